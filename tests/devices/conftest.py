import pytest
import torch

from maim_torch.runs import distributed
from tests.devices import simulated


@pytest.fixture(scope="session")
def device(request):
    """The device of ``--device``."""
    name = request.config.getoption("device")
    if name is None:
        pytest.skip("name a device, as in --device cuda or --device simulated")
    if not name.startswith(simulated.NAME):
        yield torch.empty(0, device=name).device
        return
    place, choose = simulated.install(), distributed._device
    simulated.Rules.is_apple = name.endswith("mps")
    with pytest.MonkeyPatch.context() as patch, simulated.Rules():
        patch.setattr(
            distributed,
            "_device",
            lambda config, rank: choose(config, rank) if config.accelerator == "cpu" else place,
        )
        yield place


@pytest.fixture
def dtype(request, device):
    """Double precision where there is any, so that rounding does not decide a search."""
    is_apple = request.config.getoption("device").endswith("mps")
    return torch.complex64 if is_apple else torch.complex128


@pytest.fixture
def accelerator(device):
    """The setting with which a run takes the device."""
    return "mps" if device.type == "mps" else "auto"
