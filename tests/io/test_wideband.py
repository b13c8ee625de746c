"""Subcarriers from a path list's delays and from a sweep, against plane waves written out."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.runs.options import Channels
from maim_torch.runs.source import ChannelSource
from tests.io.writers import random_channel, save_hdf5, save_npz, save_v5

C, CARRIER = 299_792_458, 3e9
GAINS, DELAYS = np.array([1 + 0.5j, -0.3 + 0.8j]), np.array([20e-9, 51.25e-9])
ZENITH, AZIMUTH = np.array([0.7, 2.0]), np.array([-1.1, 0.4])
RAYS = {"h": GAINS, "zod_rad": ZENITH, "aod_rad": AZIMUTH}
NARROW = {"frequency": CARRIER, "half_width": 0.03}
WIDE = NARROW | {"num_subcarriers": 4, "bandwidth": 400e6}
OFFSETS = np.array([-150e6, -50e6, 50e6, 150e6])


def save_table(path, columns):
    rows = zip(*(each.tolist() for each in np.broadcast_arrays(*columns.values())), strict=True)
    path.write_text("\n".join(";".join(map(str, row)) for row in [columns, *rows]))


def waves(region, gains=GAINS, delays=DELAYS):
    """``[Q, F]``: a step toward a path shortens its delay, at each radio frequency."""
    y, z = region.positions.numpy().T[..., None]
    return sum(
        gain
        * np.exp(-2j * np.pi * OFFSETS * delay)
        * np.exp(2j * np.pi * (CARRIER + OFFSETS) / C * (y * np.sin(a) * np.sin(b) + z * np.cos(a)))
        for gain, delay, a, b in zip(gains, delays, ZENITH, AZIMUTH, strict=False)
    )


@pytest.mark.parametrize("save", [save_table, save_npz])
@pytest.mark.parametrize(
    ("name", "unit", "columns"),
    [
        ("delay_ns", 1e-9, None),
        ("Delay [µs]", 1e-6, None),
        ("delay (s)", 1, None),
        ("tau", 1, None),
        ("ToA", 1, None),
        ("TimeOfArrivalPs", 1e-12, None),
        ("excess delay in nanoseconds", 1e-9, None),
        ("w", 1e-9, {"delay_ns": "w"}),
        ("w3_us", 1e-6, {"delay": "w3_us"}),
        ("delay_s", 1e-3, {"delay_ms": "delay_s"}),
    ],
)
def test_two_paths_turn_by_their_delays(load_arrays, save, name, unit, columns):
    rays = RAYS | {name: DELAYS / unit}
    wide = load_arrays(rays, save, columns=columns, **WIDE)
    np.testing.assert_allclose(wide.h[0, ..., 0], waves(wide.region), atol=1e-9)
    assert wide.offsets.tolist() == OFFSETS.tolist()
    narrow = load_arrays(rays, save, columns=columns, **NARROW)
    np.testing.assert_allclose(narrow.paths.delays[0], DELAYS)
    assert narrow.h.equal(load_arrays(RAYS, save, **NARROW).h)


@pytest.mark.parametrize("save", [save_table, save_npz])
@pytest.mark.parametrize(
    ("beside", "cause"),
    [
        ({}, "it has none"),
        ({"delay_spread_ns": DELAYS, "cable_delay": DELAYS, "delay2": DELAYS}, "it has none"),
        ({"delay": DELAYS * 1e9}, "no clear unit.*delay_ns=delay"),
        ({"tau": DELAYS * 1e6}, "no clear unit"),
        ({"delay [10 ns]": DELAYS * 1e8}, "no clear unit"),
        ({"delay (samples)": DELAYS}, "no clear unit"),
        ({"delay_s": DELAYS * 1e9}, "unit must be wrong"),
        ({"tau": [1e-9, -1]}, "no clear unit"),
        ({"delay_ns": [1, np.nan]}, "lacks a finite value for 1 path"),
        ({"delay_ns": DELAYS * 1e9, "tau": 2 * DELAYS}, "different delays"),
    ],
)
def test_unclear_delays_refuse_subcarriers_alone(load_arrays, save, beside, cause):
    with pytest.raises(ValueError, match=cause):
        load_arrays(RAYS | beside, save, **WIDE)
    narrow = load_arrays(RAYS | beside, save, **NARROW)
    assert narrow.paths.delays is None
    assert narrow.h.equal(load_arrays(RAYS, save, **NARROW).h)


def test_a_delays_unit_and_decimal_mark_may_stand_elsewhere(tmp_path):
    path = tmp_path / "rays.csv"
    path.write_text("h;theta;phi;tau\n;deg;deg;ns\n1i;10;20;1,5\n2i;30;40;31,250\n")
    np.testing.assert_allclose(mt.load_channels(path, **WIDE).paths.delays, [[1.5e-9, 31.25e-9]])
    path.write_text("h;theta;phi;tau_us\n;deg;deg;ns\n1i;10;20;1\n")
    with pytest.raises(ValueError, match="no clear unit"):
        mt.load_channels(path, **WIDE)
    path.write_text("h;theta_deg;phi_deg;tau_ns\n1i;10;20;31,250\n")
    with pytest.raises(ValueError, match="--decimal"):
        mt.load_channels(path, **WIDE)


def test_each_channel_and_antenna_of_a_table_has_its_own_delays(load_arrays):
    path = np.array([0, 1, 0, 0, 0])
    rays = {name: each[path] for name, each in RAYS.items()}
    late = np.array([0, 0, 7e-9, 9e-9, 11e-9])
    rays |= {"channel": [*"aaabb"], "rx": [0, 0, 1, 0, 1], "tau": DELAYS[path] + late}
    loaded = load_arrays(rays, save_table, **WIDE)
    expected = [waves(loaded.region)]
    expected += [waves(loaded.region, delays=DELAYS[:1] + each) for each in late[2:]]
    np.testing.assert_allclose(loaded.h.movedim(-1, 1).flatten(0, 1), expected, atol=1e-9)


def test_padded_arrays_keep_their_delays(load_arrays):
    rays = RAYS | {"tau": DELAYS}
    links = rays, {name: each[:1] for name, each in rays.items()}
    padded = {name: np.stack([each, [each[0], np.nan], each]) for name, each in rays.items()}
    sionna = {name: np.stack([each, [each[0], -1]])[:, None] for name, each in rays.items()}
    sionna["h"] = np.stack([GAINS, [GAINS[0], 0]]).reshape(2, 1, 1, 1, 2).repeat(3, 1)
    for variables, save in ({"links": links}, save_v5), (padded, save_hdf5), (sionna, save_npz):
        loaded = load_arrays(variables, save, **WIDE)
        expected = waves(loaded.region), waves(loaded.region, GAINS[:1])
        np.testing.assert_allclose(loaded.h[:2, ..., -1], expected, atol=1e-9)
    with pytest.raises(ValueError, match="one for each path"):
        load_arrays(RAYS | {"tau": np.zeros(3)}, **WIDE)


def test_a_path_list_needs_one_carrier_a_bandwidth_and_room(load_arrays):
    rays = RAYS | {"tau": DELAYS}
    with pytest.raises(ValueError, match="needs --bandwidth"):
        load_arrays(rays, num_subcarriers=2)
    with pytest.raises(ValueError, match="GiB"):
        load_arrays(rays, num_subcarriers=100_000, bandwidth=1e6)
    rays["f"] = [CARRIER, 2 * CARRIER]
    with pytest.raises(ValueError, match="pick one with --frequency"):
        load_arrays(rays, save_table, **WIDE | {"frequency": None})
    loaded = load_arrays(rays, save_table, **WIDE)
    np.testing.assert_allclose(loaded.h[0, ..., 0], waves(loaded.region, GAINS[:1]), atol=1e-9)


def test_a_stray_spelling_of_a_channel_is_named(load_arrays, caplog):
    load_arrays(RAYS | {"channel": ["hall", "hall."]}, save_table, **NARROW)
    assert "each spelling of 'hall' counts as another channel" in caplog.text
    scan = {"channel": ["a", "a", "a."], "f": [1e9, 2e9, 2e9], "h": 1j}
    with pytest.raises(ValueError, match=r"channel 'a\.' has the fewest"):
        load_arrays(scan, save_table, num_subcarriers=2)


def test_sionnas_delays_are_absolute_and_zero_where_it_pads():
    def cir(normalize_delays, out_type):
        assert not normalize_delays
        return np.array([1j, 0]).reshape(1, 1, 1, 1, 2, 1), np.array([[[3e-8, -1]]])

    angles = np.ones((1, 1, 2))
    traced = SimpleNamespace(synthetic_array=True, cir=cir, theta_t=angles, phi_t=angles)
    assert mt.paths_from_sionna(traced).delays.tolist() == [[[3e-8, 0]]]


SWEEP, X = 2.4e9 + 1e7 * np.arange(11), np.arange(3) / 100
H = random_channel((2, 3, 11, 2))
SCAN = {"h": H, "x": X, "f": SWEEP}


def as_arrays(folder):
    save_npz(folder / "scan", SCAN)
    return folder / "scan", {"axes": "kqfr"}


def as_table(folder):
    k, q, f, r = np.indices(H.shape)[..., ::-1, :].reshape(4, -1)  # with falling frequencies
    columns = {"channel": k, "x": X[q], "f (GHz)": SWEEP[f] / 1e9, "rx": r, "h": H[k, q, f, r]}
    save_table(folder / "scan", columns)
    return folder / "scan", {}


def as_touchstone(folder):
    rows = ["channel,x,rx,file"]
    for k, q, r in np.ndindex(2, 3, 2):
        values = zip(SWEEP, H[k, q, :, r], strict=True)
        lines = [f"{f} 0 0 {h.real} {h.imag} 0 0 0 0" for f, h in values]
        (folder / f"{k}{q}{r}.s2p").write_text("\n".join(["# Hz S RI R 50", *lines]))
        rows.append(f"{k},{X[q]},{r},{k}{q}{r}.s2p")
    (folder / "scan").write_text("\n".join(rows))
    return folder / "scan", {}


@pytest.mark.parametrize("write", [as_arrays, as_table, as_touchstone])
@pytest.mark.parametrize(
    ("options", "taken"),
    [
        ({}, range(11)),
        ({}, [0, 3, 7, 10]),
        ({}, [5]),
        ({"frequency": 2.42e9}, [0, 5, 10]),
        ({"bandwidth": 110e6}, range(11)),
        ({"bandwidth": 60e6}, [3, 5, 7]),
        ({"bandwidth": 40e6}, [3, 4, 5, 6]),  # each lies between two, and takes the lower
        ({"bandwidth": 40e6, "frequency": 2.472e9}, [6, 8]),
    ],
)
def test_each_sweep_is_one_channel(tmp_path, caplog, write, options, taken):
    caplog.set_level("INFO", "maim_torch")
    path, own = write(tmp_path)
    loaded = mt.load_channels(path, num_subcarriers=len(taken), **own, **options)
    np.testing.assert_allclose(loaded.h, H[:, :, taken])
    carrier = options.get("frequency", 2.45e9)
    assert loaded.region.wavelength == pytest.approx(C / carrier)
    np.testing.assert_allclose(loaded.offsets, SWEEP[taken] - carrier, atol=1e-3)
    assert (loaded.names, loaded.sweeps, loaded.wavelengths) == (["0", "1"], None, None)
    assert ", ".join(f"{each / 1e9:g} GHz" for each in SWEEP[taken]) + ";" in caplog.text


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"num_subcarriers": 12}, "has only 11"),
        ({}, {"bandwidth": 130e6}, "beyond the sweep"),
        ({}, {"bandwidth": 60e6, "frequency": 2.41e9}, "beyond the sweep"),
        ({}, {"bandwidth": 20e6}, "too few frequencies"),
        ({"f": np.r_[SWEEP[:5], SWEEP[5:] + 1e9]}, {"bandwidth": 1e9}, "too few frequencies"),
        ({}, {"frequency": 2.6e9}, "outside the sweep"),
        ({"f": np.arange(11)}, {"bandwidth": 1e6}, "unknown unit"),
        ({"h": H[:, :, :1], "f": 2.4e9}, {}, "need a frequency sweep"),
    ],
)
def test_subcarriers_that_the_sweep_lacks_are_refused(load_arrays, changes, options, cause):
    with pytest.raises(ValueError, match=cause):
        load_arrays(SCAN | changes, axes="kqfr", **{"num_subcarriers": 4} | options)


@pytest.mark.parametrize("null", [np.nan, 0])
@pytest.mark.parametrize(("stated", "given"), [({"fc": 5e9}, {}), ({}, {"frequency": 5e9})])
def test_ofdm_offsets_lie_around_the_carrier_without_null_ones(load_arrays, null, stated, given):
    h = H[0, :, :8, 0].copy()
    h[:, 4] = null
    scan = {"h": h, "x": X, "f_khz": 15.0 * np.arange(-4, 4)} | stated
    loaded = load_arrays(scan, num_subcarriers=7, **given)
    np.testing.assert_array_equal(loaded.h[0, ..., 0], np.delete(h, 4, 1))
    assert (loaded.offsets / 15e3).tolist() == [-4, -3, -2, -1, 1, 2, 3]
    assert loaded.region.wavelength == C / 5e9
    with pytest.raises(ValueError, match="only 7 at which every channel has values"):
        load_arrays(scan, num_subcarriers=8, **given)


def test_only_the_taken_frequencies_leave_out_a_port(load_arrays):
    h = H.copy()
    h[0, 0, 1], h[1, 2, 10] = np.nan, np.nan
    loaded = load_arrays({"h": h, "x": X}, axes="kqfr", num_subcarriers=3)
    np.testing.assert_array_equal(loaded.h, H[:, :2, ::5])
    assert loaded.offsets is None


def test_an_uneven_sweep_gives_no_frequency_twice(load_arrays):
    scan = SCAN | {"f": np.geomspace(1e9, 9e9, 11)}
    for count in range(1, 12):
        offsets = load_arrays(scan, axes="kqfr", num_subcarriers=count).offsets
        assert len(offsets.unique()) == count


@pytest.mark.parametrize("normalize", ["each", "all", "none"])
def test_one_factor_scales_a_channels_whole_band(tmp_path, normalize):
    h = H * np.array([1, 3])[:, None, None, None]
    np.savez(tmp_path / "scan.npz", **SCAN | {"h": h})
    options = {"axes": "kqfr", "num_subcarriers": 11, "normalize": normalize}
    source = ChannelSource(Channels(channels=tmp_path / "scan.npz", **options), None, 1, "test")
    each = np.mean(abs(h) ** 2, (1, 2, 3), keepdims=True)
    expected = h / np.sqrt({"each": each, "all": each.mean(), "none": 1}[normalize])
    np.testing.assert_allclose(source.h(slice(0, 2)), expected)
    assert source.mean_power == pytest.approx(np.mean(abs(expected) ** 2))
    with pytest.raises(ValueError, match="one carrier only"):
        _ = source.interpolator


@pytest.mark.parametrize("line_ports", [None, 5])
def test_scaled_paths_give_the_scaled_band_on_and_off_the_ports(tmp_path, line_ports):
    np.savez(tmp_path / "rays.npz", **RAYS, tau=DELAYS)
    setting = Channels(channels=tmp_path / "rays.npz", line_ports=line_ports, **WIDE)
    source, batch = ChannelSource(setting, None, 1, "test"), slice(0, 1)
    expected = waves(source.region)
    expected /= np.sqrt(np.mean(abs(expected) ** 2))
    np.testing.assert_allclose(source.h(batch)[0, ..., 0], expected)
    step = source.region.positions[3] - source.region.positions[0]
    moved = source.off_port(batch, torch.tensor([[0]]), step[None, None], torch.Generator())
    np.testing.assert_allclose(moved[0, 0, :, 0], expected[3])
