from functools import partial

import pytest

import maim_torch as mt
from maim_torch.io import hdf5, load, matlab
from tests.io.writers import save_npz


@pytest.fixture
def load_arrays(tmp_path, monkeypatch):
    """Write variables and read them back, in this process since a child takes far longer."""

    def directly(reader, path, wanted):
        return reader.read(str(path), wanted)

    def read(variables, save=save_npz, **options):
        save(tmp_path / "file", variables)
        return mt.load_channels(tmp_path / "file", **options)

    monkeypatch.setitem(load._ARRAY_READERS, "matlab", partial(directly, matlab))
    monkeypatch.setitem(load._ARRAY_READERS, "hdf5", partial(directly, hdf5))
    return read
