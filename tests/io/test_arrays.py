import io
import struct
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import maim_torch as mt
from tests.io.writers import port_table, random_channel, save_npy, save_npz, save_v5, save_v73

H = random_channel((2, 6, 3))
POSITIONS = random_channel((6, 2), 1).real
X, Y, GRID = np.array([0.0, 1, 2]), np.array([5.0, 7]), H[0, :, 0].reshape(2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("save", [save_npy, save_npz, save_v5, save_v73])
@settings(max_examples=3)
@given(shape=st.tuples(st.integers(1, 3), st.integers(4, 9), st.integers(1, 3)))
def test_a_random_channel_reads_back_equal(tmp_path_factory, save, shape):
    h, positions = random_channel(shape), random_channel((shape[1], 2), 1).real
    path = tmp_path_factory.mktemp("array") / "file"
    save(path, {"h": h, "positions": positions, "other": 1j * positions})
    loaded = mt.load_channels(path)
    np.testing.assert_array_equal(loaded.h, h)
    assert save is save_npy or np.array_equal(loaded.region.positions, positions)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_matlab_cells_parts_and_vectors(load_arrays, save):
    np.testing.assert_array_equal(
        load_arrays({"links": list(H), "positions": POSITIONS}, save).h, H
    )
    loaded = load_arrays(
        {"H_re": H[0, :, :1].real, "H_im": H[0, :, :1].imag, "x": np.arange(6.0)}, save
    )
    np.testing.assert_array_equal(loaded.h, H[:1, :, :1])
    assert loaded.region.positions[5].tolist() == [5, 0]


@pytest.mark.parametrize(
    ("variables", "options", "expected"),
    [
        ({"h": H[0, :, 0]}, {}, H[:1, :, :1]),
        ({"h": H[..., 0], "positions": POSITIONS}, {}, H[..., :1]),
        ({"h": H[0], "positions": POSITIONS.T}, {}, H[:1]),
        ({"h": H[..., 0].T}, {"axes": "qk"}, H[..., :1]),
        ({"h": H.T}, {"axes": "rqk"}, H),
        ({"h": np.array(1.5), "H": H}, {}, H),
        ({"a": H, "b": 2 * H}, {"variable": "b"}, 2 * H),
        ({"a": H.real, "b": H.imag}, {"variable": "a,b"}, H),
    ],
)
def test_variables_and_axes(load_arrays, variables, options, expected):
    np.testing.assert_array_equal(load_arrays(variables, **options).h, expected)


@pytest.mark.parametrize(
    ("variables", "axes"),
    [
        ({"h": GRID, "x": X, "y": Y}, "yx"),
        ({"h": GRID.T, "x": X, "y": Y}, "xy"),
        ({"h": GRID.T, "x": X, "y": Y}, None),
        ({"h": GRID, "x": np.meshgrid(X, Y)[0], "y": np.meshgrid(X, Y)[1]}, "yx"),
        ({"h": GRID.T, "x": np.meshgrid(X, Y)[0].T, "y": np.meshgrid(X, Y)[1].T}, "xy"),
        ({"h": GRID, "positions": [[x, y] for x in X for y in Y]}, "yx"),
    ],
)
def test_grids_are_numbered_with_x_fastest(load_arrays, variables, axes):
    loaded = load_arrays(variables, axes=axes)
    assert loaded.region.positions.tolist() == [[x, y] for y in Y for x in X]
    np.testing.assert_array_equal(loaded.h.flatten(), GRID.flatten())


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"h": H[0]}, {}, "ambiguous.*--axes"),
        ({"h": H[0, :3], "x": X, "y": X}, {}, "ambiguous.*--axes"),
        ({"h": GRID, "x": X, "y": Y}, {"axes": "xy"}, "do not fit.*they fit --axes yx"),
        ({"h": H.swapaxes(0, 1), "positions": POSITIONS}, {}, "--axes qkr or --axes qrk"),
        ({"h": H}, {"axes": "kq"}, "names 2 axes"),
        ({"h": H[0]}, {"axes": "qq"}, "each axis once"),
        ({"h": abs(H)}, {}, "magnitudes only"),
        ({"rx": X, "ix": X}, {}, "no complex variable"),
        ({"a": H, "b": H}, {}, "several.*--variable"),
        ({"a": H}, {"variable": "b"}, "not among.*'a'"),
        ({"h": np.array([{}, 1j])}, {}, "pickled"),
        ({"h": H * np.nan}, {}, "no port has a value"),
    ],
)
def test_nothing_is_guessed(load_arrays, variables, options, message):
    with pytest.raises(ValueError, match=message):
        load_arrays(variables, **options)


@pytest.mark.slow
def test_small_files_that_declare_huge_arrays_are_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**10,)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    save_v73(tmp_path / "c.mat", {})
    with h5py.File(tmp_path / "c.mat", "a") as file:
        file.create_dataset("h", (10**5, 10**5), complex, chunks=True)
    save_v5(tmp_path / "d.mat", {"h": GRID}, compress=False)
    content = (tmp_path / "d.mat").read_bytes()
    (tmp_path / "d.mat").write_bytes(
        content.replace(struct.pack("ii", 2, 3), struct.pack("ii", 10**5, 10**5))
    )
    for name in "a.npy", "b.npz", "c.mat", "d.mat":
        with pytest.raises(ValueError, match="GiB once unpacked, above the limit"):
            mt.load_channels(tmp_path / name)


WRITERS = {
    "a.csv": (lambda path, _: path.write_text(port_table(H, POSITIONS)), 300),
    "a.npy": (save_npy, 300),
    "a.npz": (save_npz, 300),
    "v5.mat": (lambda path, variables: save_v5(path, variables, compress=False), 8),
    "v73.mat": (save_v73, 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_reads_or_raises_the_clear_error(tmp_path, name):
    (save, trials), path, rng, errors = WRITERS[name], tmp_path / name, np.random.default_rng(0), []
    save(path, {"h": H, "positions": POSITIONS})
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for trial in range(trials):
        content = whole[: rng.integers(len(whole))] if trial % 2 else whole.copy()
        if trial % 2 == 0:
            content[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
        path.write_bytes(content.tobytes())
        try:
            assert mt.load_channels(path).h.isfinite().all()
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all(error.startswith(f"cannot read {path}: ") for error in errors)


def test_sionna_paths_leave_in_the_transmitters_y_z_plane():
    traced = SimpleNamespace(
        synthetic_array=True,
        cir=lambda **_: (
            np.arange(2, dtype=np.complex64).reshape(1, 2, 1, 1, 1, 1),
            np.zeros((1, 1, 1)),
        ),
        theta_t=np.full((1, 1, 1), np.pi / 3),
        phi_t=np.full((1, 1, 1), np.pi / 2),
    )
    paths = mt.paths_from_sionna(traced)
    assert paths.gains.tolist() == [[[[0, 1]]]]
    torch.testing.assert_close(paths.directions.flatten(), torch.tensor([0.75**0.5, 0.5]))
    facing = mt.paths_from_sionna(traced, orientation=(np.pi / 2, 0, 0))
    torch.testing.assert_close(facing.directions.flatten(), torch.tensor([0, 0.5]))


def test_each_sionna_transmitter_has_its_own_orientation():
    # Three transmitters, receivers and paths, so that a mix-up of axes cannot hide behind a shape.
    traced = SimpleNamespace(
        synthetic_array=True,
        cir=lambda **_: (np.ones((3, 1, 3, 1, 3, 1), np.complex64), np.zeros((3, 3, 3))),
        theta_t=np.full((3, 3, 3), np.pi / 2),
        phi_t=np.full((3, 3, 3), 1.0),
    )
    yaws = np.array([0.0, 0.4, 1.0])
    directions = mt.paths_from_sionna(traced, [(yaw, 0, 0) for yaw in yaws]).directions
    expected = np.broadcast_to(np.sin(1 - yaws)[:, None], (3, 3, 3))
    np.testing.assert_allclose(directions[..., 0], expected, atol=1e-6)
    with pytest.raises(ValueError, match="one row per transmitter"):
        mt.paths_from_sionna(traced, np.zeros((2, 3)))


def test_a_sionna_transmitter_turns_by_yaw_pitch_and_roll():
    """Its frame is the scene's, turned about z, then about the new y, then about the new x."""
    (yaw, pitch, roll), zenith, azimuth = (0.3, -0.8, 1.1), 1.0, 2.0
    traced = SimpleNamespace(
        synthetic_array=True,
        cir=lambda **_: (np.ones((1,) * 6, complex), np.zeros((1, 1, 1))),
        theta_t=np.full((1, 1, 1), zenith),
        phi_t=np.full((1, 1, 1), azimuth),
    )

    def turned(first, second, angle):
        cos, sin = np.cos(angle), np.sin(angle)
        return cos * first + sin * second, cos * second - sin * first

    x, y, z = np.eye(3)
    x, y = turned(x, y, yaw)
    z, x = turned(z, x, pitch)
    y, z = turned(y, z, roll)
    ray = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    directions = mt.paths_from_sionna(traced, (yaw, pitch, roll)).directions
    np.testing.assert_allclose(directions.flatten(), [y @ ray, z @ ray])
