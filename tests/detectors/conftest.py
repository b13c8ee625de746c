import pytest

from tests.detectors.cases import run_as_off_the_cpu


@pytest.fixture(params=["cpu", "other devices"])
def route(request, monkeypatch):
    if request.param != "cpu":
        run_as_off_the_cpu(monkeypatch)
