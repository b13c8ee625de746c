"""Path lists in any form, and paths or taps that must not pass for ports."""

import re
import shlex

import numpy as np
import pytest

import maim_torch as mt
from tests.io.writers import random_channel, save_hdf5, save_npz, save_v5, save_v73

RNG = np.random.default_rng(0)
GAINS = random_channel(5)
ZENITH, AZIMUTH, DELAYS = RNG.uniform(0.2, 3, 5), RNG.uniform(-3, 3, 5), RNG.uniform(0, 1e-7, 5)
X, COUNT = np.arange(5) / 100, np.arange(5)
SMALL = {"half_width": 0.1}


def assert_is_traced(loaded, gains=GAINS, zenith=ZENITH, azimuth=AZIMUTH, channel=0, antenna=0):
    """A plane wave in three dimensions, on ports in the y–z plane."""
    ports = np.insert(loaded.region.positions.numpy(), 0, 0, axis=1)
    sine = np.sin(zenith)
    waves = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith)])
    expected = np.exp(2j * np.pi / loaded.region.wavelength * ports @ waves) @ gains
    np.testing.assert_allclose(loaded.h[channel, :, antenna], expected, atol=1e-9)


def save_table(path, columns):
    rows = zip(*(np.broadcast_to(each, 5).tolist() for each in columns.values()), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))


def advice(error, number=0):
    """The options of one of the ``--columns`` that a refusal offers."""
    items = re.findall(r"--columns((?: '[^']*'| \w+=[\w./]*\w)+)", str(error))[number]
    return dict(item.split("=") for item in shlex.split(items))


FORMS = pytest.mark.parametrize("save", [save_table, save_npz, save_v5, save_hdf5])


@FORMS
@pytest.mark.parametrize(
    "names", [("theta_t", "phi_t"), ("zod", "aod"), ("DoD_theta", "DoD_phi"), ("zenith", "azimuth")]
)
def test_a_ray_tracers_angles_put_the_region_in_its_y_z_plane(load_arrays, caplog, save, names):
    caplog.set_level("INFO", "maim_torch")
    rays = {"h": GAINS, names[0]: ZENITH, names[1]: AZIMUTH, "tau": DELAYS, "phi_r": -AZIMUTH}
    with pytest.raises(ValueError, match=f"'{names[0]}' and '{names[1]}'.*--angle-unit"):
        load_arrays(rays, save)
    assert_is_traced(load_arrays(rays, save, angle_unit="rad", **SMALL))
    assert "y–z plane" in caplog.text
    as_paper = {"theta_rad": names[0], "phi_rad": names[1]}
    loaded = load_arrays(rays, save, columns=as_paper, **SMALL)
    assert_is_traced(loaded, azimuth=np.pi / 2 - AZIMUTH)
    one_named = load_arrays(rays, save, columns={"theta": names[0]}, angle_unit="rad", **SMALL)
    assert one_named.h.equal(loaded.h)


@FORMS
def test_an_angle_from_the_horizon_is_no_zenith_angle(load_arrays, save):
    rays = {"h": GAINS, "zod_deg": 90 - np.degrees(ZENITH), "aod_rad": AZIMUTH}
    with pytest.raises(ValueError, match="never negative") as refusal:
        load_arrays(rays, save)
    assert_is_traced(load_arrays(rays, save, columns=advice(refusal.value), **SMALL))


@FORMS
@pytest.mark.parametrize(
    "names", [("aod_el", "aod_az"), ("DepartureZenith", "DepartureAzimuth"), ("theta", "azimuth")]
)
def test_rays_of_unclear_angles_are_refused_with_both_ways_out(load_arrays, save, names):
    rays = {"h": GAINS, names[0]: ZENITH, names[1]: AZIMUTH, "delay": DELAYS}
    with pytest.raises(ValueError, match="would be read as ports") as refusal:
        load_arrays(rays, save)
    as_paths = load_arrays(rays, save, columns=advice(refusal.value), angle_unit="rad", **SMALL)
    assert_is_traced(as_paths)
    as_ports = load_arrays(rays, save, columns=advice(refusal.value, 1))
    np.testing.assert_array_equal(as_ports.h.flatten(), GAINS)


@FORMS
@pytest.mark.parametrize(
    "beside",
    [
        {"delay_ns": DELAYS},
        {"PropagationDelay": DELAYS},
        {"aoa": AZIMUTH},
        {"AngleOfDeparture_1": AZIMUTH},
        {"thetas": ZENITH},
        {"AoDAz": AZIMUTH},
        {"x": X, "tau": DELAYS, "theta_r": ZENITH},
        {"x": X, "theta_t": ZENITH, "phi_t": AZIMUTH},
    ],
    ids=" ".join,
)
def test_angles_or_delays_beside_the_values_must_be_set_aside(load_arrays, save, beside):
    with pytest.raises(ValueError, match="=none") as refusal:
        load_arrays({"h": GAINS} | beside, save)
    loaded = load_arrays({"h": GAINS} | beside, save, columns=advice(refusal.value, -1))
    np.testing.assert_array_equal(loaded.h.flatten(), GAINS)


@FORMS
@pytest.mark.parametrize(
    "beside",
    [
        {"time": COUNT, "temperature": ZENITH, "snr_db": AZIMUTH, "tx": COUNT},
        {"delay_spread": DELAYS, "group_delay": DELAYS, "azimuth": 30.0, "delay": 1e-9},
        {"x": X, "delay_ns": DELAYS},
        {"x": X, "azimuth": AZIMUTH, "elevation": ZENITH},
        {"x": X, "theta_t": 1.0, "phi_t": 2.0},
    ],
    ids=" ".join,
)
def test_other_extras_stay_harmless(load_arrays, save, beside):
    np.testing.assert_array_equal(load_arrays({"h": GAINS} | beside, save).h.flatten(), GAINS)


def test_taps_are_no_antennas_but_a_simulations_truth_may_lie_beside_it(load_arrays):
    h, x = random_channel((8, 5)), np.arange(8) / 100
    for taps in h, h.T:
        with pytest.raises(ValueError, match=r"impulse response.*delay=none"):
            load_arrays({"h": taps, "x": x, "tau": 1e-9 * COUNT})
    assert load_arrays({"h": h, "x": x, "tau": 1e-9 * COUNT}, axes="qk").h.shape == (5, 8, 1)
    truth = {"theta": ZENITH, "phi": AZIMUTH, "delay": DELAYS}
    assert load_arrays({"h": h.T, "x": x} | truth).h.shape == (5, 8, 1)
    assert load_arrays({"h": h[:, 0], "g": GAINS} | truth).h.shape == (1, 8, 1)
    assert load_arrays({"h": h[0], "g": GAINS} | truth).h.shape == (1, 5, 1)
    assert load_arrays({"h": h, "x": x, "g": GAINS} | truth).h.shape == (1, 8, 5)
    assert load_arrays({"h": h, "x": x, "y": X} | truth, axes="xy").h.shape == (1, 40, 1)
    with pytest.raises(ValueError, match="would be read as ports"):
        load_arrays({"h": GAINS, "AngleOfDeparture": np.stack([AZIMUTH, ZENITH])})


def test_a_row_of_gains_for_each_frequency(load_arrays):
    rays = {"h": np.stack([GAINS, 2 * GAINS]), "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    loaded = load_arrays(rays | {"f": [2e9, 3e9]}, axes="kl", frequency=3e9, **SMALL)
    assert (loaded.names, round(loaded.region.wavelength, 3)) == (["3 GHz"], 0.1)
    assert_is_traced(loaded, 2 * GAINS)


def test_paths_of_several_links_are_not_added_in_silence(load_arrays):
    rays = {"tx_id": COUNT // 3, "h": GAINS, "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    with pytest.raises(ValueError, match="several links"):
        load_arrays(rays, save_npz)
    with pytest.raises(ValueError, match="several links") as refusal:
        load_arrays(rays, save_table)
    loaded = load_arrays(rays, save_table, columns=advice(refusal.value), **SMALL)
    assert_is_traced(loaded, GAINS[3:], ZENITH[3:], AZIMUTH[3:], channel=1)
    assert_is_traced(load_arrays(rays, save_table, columns={"channel": "none"}, **SMALL))


def test_columns_names_the_parts_of_a_path_list_among_arrays(load_arrays):
    parts = {"P": 20 * np.log10(abs(GAINS)), "A": np.angle(GAINS), "u": ZENITH, "v": AZIMUTH}
    columns = {"gain_db": "P", "phase": "A", "zenith": "u", "azimuth": "v", "delay_ns": "w"}
    rays = parts | {"w": DELAYS, "fc": 3e9}
    loaded = load_arrays(rays, columns=columns, angle_unit="rad", **SMALL)
    assert_is_traced(loaded)
    assert loaded.region.wavelength == pytest.approx(0.1, rel=1e-3)


def test_sionnas_arrays_give_a_channel_for_each_link(load_arrays):
    a = random_channel((2, 3, 2, 1, 5))
    zenith, azimuth = RNG.uniform(0, 3, (2, 2, 2, 5))
    rays = {"a": a, "theta_t": zenith, "phi_t": azimuth}
    loaded = load_arrays(rays, angle_unit="rad", **SMALL)
    for rx, antenna, tx in np.ndindex(2, 3, 2):
        paths = a[rx, antenna, tx, 0], zenith[rx, tx], azimuth[rx, tx]
        assert_is_traced(loaded, *paths, channel=2 * rx + tx, antenna=antenna)
    with pytest.raises(ValueError, match="synthetic_array"):
        load_arrays({"a": a, "theta_t": abs(a), "phi_t": abs(a)}, angle_unit="rad")
    with pytest.raises(ValueError, match="one transmit antenna"):
        load_arrays(rays | {"a": a.repeat(2, 3)}, angle_unit="rad")


@pytest.mark.parametrize("axes", [None, "kl", "lk"])
def test_channels_of_paths_may_be_padded_with_nan(load_arrays, axes):
    rays = {"h": GAINS, "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    rays = {name: np.stack([each, np.r_[each[:2], [np.nan] * 3]]) for name, each in rays.items()}
    loaded = load_arrays(
        {k: v.T if axes == "lk" else v for k, v in rays.items()}, axes=axes, **SMALL
    )
    assert_is_traced(loaded)
    assert_is_traced(loaded, GAINS[:2], ZENITH[:2], AZIMUTH[:2], channel=1)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_each_struct_may_have_its_own_number_of_paths(load_arrays, save):
    links = tuple({"h": GAINS[:n], "zod_rad": ZENITH[:n], "aod_rad": AZIMUTH[:n]} for n in (5, 3))
    loaded = load_arrays({"links": links}, save, **SMALL)
    assert_is_traced(loaded, GAINS[:3], ZENITH[:3], AZIMUTH[:3], channel=1)


def test_axes_tells_antennas_from_channels_of_shared_angles(load_arrays):
    rays = {"h": np.stack([GAINS, 2 * GAINS], -1), "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    with pytest.raises(ValueError, match="--axes lr"):
        load_arrays(rays, columns={"zenith": "zod_rad"})
    assert_is_traced(load_arrays(rays, axes="lr", **SMALL), 2 * GAINS, antenna=1)
    assert_is_traced(load_arrays(rays, axes="lk", **SMALL), 2 * GAINS, channel=1)


@pytest.mark.parametrize(
    ("first", "others", "names"),
    [("# a", "a", ["a"]), ("%a", "a", ["a"]), ("# b", "a", ["a"]), ("#1", "a", ["#1", "a"])],
)
def test_a_commented_row_is_no_channel(load_arrays, first, others, names):
    rays = {"channel": [first, *[others] * 4], "h": GAINS, "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    loaded = load_arrays(rays, save_table, **SMALL)
    assert loaded.names == names
    assert_is_traced(loaded, GAINS[1:], ZENITH[1:], AZIMUTH[1:], channel=-1)


def test_one_name_in_two_spellings_is_refused(tmp_path, load_arrays):
    rays = {"channel": ["Lab", *["lab"] * 4], "h": GAINS, "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    with pytest.raises(ValueError, match="'Lab', 'lab' differ only in case"):
        load_arrays(rays, save_table)
    (tmp_path / "t.csv").write_text("channel,x,h\na,0,1i\na,1,2i\nA,0,3i\nA,1,4i\n")
    assert mt.load_channels(tmp_path / "t.csv").names == ["a", "A"]
