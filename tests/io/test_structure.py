"""Files whose structure tells that the plain reading is wrong, under common and unknown titles."""

import re
import shlex

import h5py
import numpy as np
import pytest

import maim_torch as mt
from tests.io.test_paths import SMALL, assert_is_traced
from tests.io.writers import random_channel, save_npz, save_v5, touchstone

RNG = np.random.default_rng(1)
G = random_channel((3, 5))  # three links of five paths
ZENITH, AZIMUTH = RNG.uniform(0.2, 3, (3, 5)), RNG.uniform(-3, 3, (3, 5))
DELAYS = RNG.uniform(10, 200, (3, 5))
LINK, PATH = np.indices((3, 5))
SHUFFLED = RNG.permutation(15)


def save_table(path, columns):
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))


def rays(order=slice(None), **more):
    columns = {"h": G, "zod_rad": ZENITH, "aod_rad": AZIMUTH, "delay_ns": DELAYS} | more
    return {
        k: np.broadcast_to(v, G.shape).ravel()[order] for k, v in columns.items() if v is not None
    }


def offers(load, variables, save, match, **options):
    """The options of each reading that the file's refusal offers."""
    with pytest.raises(ValueError, match=match) as refusal:
        load(variables, save, **options)
    found = re.findall(r"--axes (\w+)|--columns((?: '[^']*'| \w+=[\w,]*\w)+)", str(refusal.value))
    return [{"axes": axes} if axes else {"columns": shlex.split(items)} for axes, items in found]


def assert_are_links(loaded):
    assert loaded.h.shape[::2] == (3, 1)
    for channel, k in enumerate(np.argsort(np.argsort(loaded.names))):
        assert_is_traced(loaded, G[k], ZENITH[k], AZIMUTH[k], channel)


FORMS = pytest.mark.parametrize("save", [save_table, save_npz, save_v5])


@FORMS
@pytest.mark.parametrize(
    "columns",
    [
        rays(frame=LINK, path_index=PATH),
        rays(n=PATH + 1, u=0.25 * LINK, line=5 * LINK + PATH),
        rays(SHUFFLED, ray_no=PATH, u=LINK),
        rays(u=10 + LINK, v=0.5 * PATH),
        rays(u=LINK, v=PATH, bounces=LINK * PATH % 3),
    ],
    ids=" ".join,
)
def test_links_in_one_list_are_told_by_a_count_or_a_grid(load_arrays, save, columns):
    first, *_ = offers(load_arrays, columns, save, "several links")
    assert_are_links(load_arrays(columns, save, **first, **SMALL))
    added = load_arrays(columns, save, columns={"ray": "none"}, **SMALL)
    assert_is_traced(added, G.ravel(), ZENITH.ravel(), AZIMUTH.ravel())


def test_links_may_differ_in_length_or_have_no_column(load_arrays):
    ragged = rays(PATH.ravel() < 5 - LINK.ravel(), u=LINK, v=PATH)
    assert offers(load_arrays, ragged, save_table, "count again")[0] == {"columns": ["channel=u"]}
    del ragged["u"]
    assert offers(load_arrays, ragged, save_table, "Add a column") == [{"columns": ["ray=none"]}]


def test_two_columns_name_a_channel_together(load_arrays):
    columns = rays(link=LINK // 2, u=LINK % 2, v=PATH)
    first, _ = offers(load_arrays, columns, save_table, "count again")
    assert first == {"columns": ["channel=link,u"]}
    loaded = load_arrays(columns, save_table, **first, **SMALL)
    assert loaded.names == ["0, 0", "0, 1", "1, 0"]
    assert_are_links(loaded)


@FORMS
@pytest.mark.parametrize("order", [slice(None), SHUFFLED])
@pytest.mark.parametrize("shift", [0, 0.003])
@pytest.mark.parametrize(("title", "count"), [("rx_ant", 1), ("u", 3)])
def test_paths_that_repeat_may_be_those_of_antennas(load_arrays, save, order, shift, title, count):
    zenith = ZENITH[0] + shift * LINK
    columns = rays(order, zod_rad=zenith, aod_rad=AZIMUTH[0], delay_ns=DELAYS[0], **{title: LINK})
    found = offers(load_arrays, columns, save, "paths repeat")
    assert len(found) == count
    loaded = load_arrays(columns, save, **found[count // 2], **SMALL)
    for r in range(3):
        assert_is_traced(loaded, G[r], zenith[r], AZIMUTH[0], antenna=r)


@FORMS
@pytest.mark.parametrize("has_number", [True, False])
def test_a_row_for_each_vertex_counts_once(load_arrays, save, has_number):
    repeated = np.repeat(range(5), [1, 2, 1, 3, 2])
    columns = {"u": repeated} if has_number else {}
    columns |= rays(repeated) | {"point_x": RNG.normal(size=9)}
    (only,) = offers(load_arrays, columns, save, "9 rows hold only 5")
    loaded = load_arrays(columns, save, **only, **SMALL)
    assert_is_traced(loaded, G[0], ZENITH[0], AZIMUTH[0])
    assert loaded.paths.delays.max() == pytest.approx(1e-9 * DELAYS[0].max())
    with pytest.raises(ValueError, match="other values for the ray"):
        load_arrays(rays(u=PATH), save, columns={"ray": "u"})


@FORMS
@pytest.mark.parametrize(
    "extras",
    [
        {"cluster": LINK, "number": PATH},
        {"u": LINK, "v": PATH, "delay_ns": DELAYS[:, :1]},  # clusters by their common delay
        {"bounces": PATH % 3, "los": 1 * (5 * LINK + PATH == 0), "id": 5 * LINK + PATH},
        {"time": 1.7e9 + LINK, "temperature": 20 + PATH // 3, "kind": PATH % 2},
        {"zod_rad": ZENITH[0], "aod_rad": AZIMUTH[0]},  # echoes from the same directions
    ],
    ids=" ".join,
)
def test_one_links_extras_stay_harmless(load_arrays, save, extras):
    columns = rays(**extras)
    loaded = load_arrays(columns, save, **SMALL)
    assert_is_traced(loaded, columns["h"], columns["zod_rad"], columns["aod_rad"])


@pytest.mark.parametrize(
    "columns",
    [
        rays(rx=LINK),
        rays(receiver=LINK, delay_ns=None),
        rays(rx=LINK, zod_rad=ZENITH[0], aod_rad=AZIMUTH[0], delay_ns=DELAYS[0] + 150 * LINK),
        rays(rx=LINK, zod_rad=ZENITH[0], aod_rad=AZIMUTH[0], delay_ns=None, rx_x=50 * LINK),
    ],
    ids=" ".join,
)
def test_receivers_with_other_paths_are_links(load_arrays, caplog, columns):
    (only,) = offers(load_arrays, columns, save_table, "separate links")
    loaded = load_arrays(columns, save_table, **only, **SMALL)
    assert_is_traced(loaded, G[2], columns["zod_rad"][10:], columns["aod_rad"][10:], channel=2)
    named = {"rx": "rx" if "rx" in columns else "receiver"}
    assert load_arrays(columns, save_table, columns=named, **SMALL).h.shape[::2] == (1, 3)
    assert "separate links" in caplog.text


def test_antennas_may_differ_a_little_but_not_by_most_paths(load_arrays):
    near = {"zod_rad": ZENITH[0] + 0.01 * LINK, "aod_rad": AZIMUTH[0], "delay_ns": DELAYS[0] + LINK}
    loaded = load_arrays(rays(slice(14), rx=LINK, rx_x=0.1 * LINK, **near), save_table, **SMALL)
    assert_is_traced(loaded, G[2, :4], near["zod_rad"][2, :4], AZIMUTH[0, :4], antenna=2)
    assert offers(load_arrays, rays(slice(12), rx=LINK, **near), save_table, "see other paths")


@FORMS
@pytest.mark.parametrize(
    ("extras", "count"),
    [
        ({"antenna": PATH, "subcarrier": LINK - 1}, 1),
        ({"u": PATH, "v": 0.5 * LINK, "line": 5 * LINK + PATH}, 3),
    ],
)
def test_a_grid_of_unused_columns_is_no_list_of_ports(load_arrays, save, extras, count):
    columns = {name: each.ravel() for name, each in ({"h": G} | extras).items()}
    found = offers(load_arrays, columns, save, "form a grid")
    assert len(found) == count
    np.testing.assert_array_equal(load_arrays(columns, save, **found[0]).h[..., 0], G)
    assert load_arrays(columns, save, columns={"port": "none"}).h.shape == (1, 15, 1)


@FORMS
@pytest.mark.parametrize("titles", [("row", "col"), ("stage1_mm", "stage2_mm"), ("ix", "iy")])
def test_a_grid_of_places_is_a_list_of_ports(load_arrays, save, titles):
    columns = {"h": G.ravel(), titles[0]: LINK.ravel(), titles[1]: PATH.ravel()}
    np.testing.assert_array_equal(load_arrays(columns, save).h.flatten(), G.ravel())


TAPS, X = random_channel((8, 4)), np.arange(8) / 100
TAP_DELAYS = np.array([3e-9, 20e-9, 24e-9, 90e-9]) + 1e-9 * X[:, None]


@pytest.mark.parametrize(
    ("variables", "is_known"),
    [
        ({"h": TAPS, "delay": TAP_DELAYS, "x": X}, True),
        ({"h": TAPS, "delay": TAP_DELAYS[:, [2, 0, 3, 1]], "x": X}, False),
        ({"h": TAPS, "u": TAP_DELAYS, "x": X}, False),
        ({"h": TAPS, "u": np.arange(4), "x": X}, False),
        ({"h": TAPS.T[None, None], "tau": np.arange(4.0)[:, None] + X, "x": X}, True),
        ({"h": TAPS, "tau": np.arange(4.0) + X[:, None]}, True),
    ],
)
def test_taps_are_added_and_not_taken_for_antennas(load_arrays, variables, is_known):
    found = offers(load_arrays, variables, save_v5, "runs along|ambiguous")
    shapes = [load_arrays(variables, save_v5, **each).h.shape for each in found]
    if "delay" in variables or is_known:
        assert all(shape[-1] == 1 for shape in shapes)
    summed = [each for each in found if "l" in each.get("axes", "")]
    np.testing.assert_allclose(
        load_arrays(variables, save_v5, **summed[0]).h.flatten(), TAPS.sum(1)
    )


@pytest.mark.parametrize(
    ("beside", "offered"),
    [
        ({"subcarrier": [3, 1, -1, 7]}, ["qf"]),
        ({"rx_position": 50.0 * np.eye(4, 3)}, ["qk"]),
        ({"rx_ant": np.arange(4), "rx_position": 0.1 * np.eye(4, 3)}, []),
        (
            {
                "noise": [3.0, 1.0, 4.0, 1.5],
                "timestamp": 1e9 + X,
                "snr_db": abs(TAPS),
                "u": [np.nan] * 4,
            },
            [],
        ),
    ],
)
def test_what_else_describes_an_axis(load_arrays, beside, offered):
    variables = {"h": TAPS, "x": X} | beside
    if offered:
        assert offers(load_arrays, variables, save_npz, "runs along") == [{"axes": offered[0]}]
    loaded = load_arrays(variables, axes="qr" if offered else None)
    np.testing.assert_array_equal(loaded.h[0], TAPS)


def test_no_hint_takes_paths_for_ports(load_arrays):
    variables = {"h": G.T, "zod_rad": ZENITH[0], "aod_rad": AZIMUTH[0]}
    found = offers(load_arrays, variables, save_npz, "ambiguous")
    # The last gives each of five links a direction of its own.
    assert [each["axes"] for each in found] == ["lk", "lr", "lq", "kq"]


def with_dimensions(*names, as_scales=True):
    def save(path, variables):
        with h5py.File(path, "w") as file:
            file.update(variables)
            for axis, (name, size) in enumerate(zip(names, file["h"].shape, strict=True)):
                if as_scales:
                    file.create_dataset(name, data=np.arange(size)).make_scale(name)
                    file["h"].dims[axis].attach_scale(file[name])
                else:
                    file["h"].dims[axis].label = name

    return save


@pytest.mark.parametrize("as_scales", [True, False])
def test_the_names_of_dimensions_give_the_axes(load_arrays, as_scales):
    h = random_channel((2, 8, 6))
    save = with_dimensions("rx_ant", "tx_ant", "subcarrier", as_scales=as_scales)
    np.testing.assert_array_equal(load_arrays({"h": h}, save, frequency=3e9).h, h.T)
    np.testing.assert_array_equal(
        load_arrays({"h": h}, save, num_subcarriers=6).h[0], np.moveaxis(h, 0, -1)
    )
    save = with_dimensions("run", "position", "antenna", as_scales=as_scales)
    np.testing.assert_array_equal(load_arrays({"h": h}, save).h, h)
    save = with_dimensions("spot", "tap", as_scales=as_scales)
    assert offers(load_arrays, {"h": TAPS, "x": X}, save, "'tap'") == [{"axes": "ql"}]
    save = with_dimensions("spot", "u", as_scales=as_scales)
    np.testing.assert_array_equal(load_arrays({"h": TAPS, "x": X}, save).h[..., 0], TAPS.T)


def test_a_single_port_points_to_the_axes(maim, tmp_path):
    np.save(tmp_path / "h.npy", random_channel((5, 1, 8)))
    assert "--axes kq" in maim("select", tmp_path / "h.npy", "--anchors", 4)[2].splitlines()[-1]


WEAK = 1e-5 * G[0]
LOSS = -20 * np.log10(abs(WEAK))


def polar(title, values):
    return {title: values, "phase_rad": np.angle(WEAK), "zod_rad": ZENITH[0], "aod_rad": AZIMUTH[0]}


@FORMS
@pytest.mark.parametrize(
    ("title", "values", "role"),
    [("path_loss_db", LOSS, "loss_db"), ("u", LOSS, "loss_db"), ("u", abs(WEAK) ** 2, "power")],
)
def test_a_loss_or_a_power_gives_the_amplitude(load_arrays, save, title, values, role):
    loaded = load_arrays(polar(title, values), save, columns={role: title}, **SMALL)
    assert_is_traced(loaded, WEAK, ZENITH[0], AZIMUTH[0])
    np.testing.assert_allclose(loaded.paths.gains.flatten(), WEAK)


@FORMS
@pytest.mark.parametrize("values", [abs(WEAK) ** 2, -LOSS])
def test_the_advice_on_a_power_follows_its_values(load_arrays, save, values):
    (only,) = offers(load_arrays, polar("power", values), save, "power")
    loaded = load_arrays(polar("power", values), save, **only, **SMALL)
    np.testing.assert_allclose(loaded.paths.gains.flatten(), WEAK)


def test_a_role_that_the_values_deny_is_not_taken_in_silence(load_arrays, caplog):
    loaded = load_arrays(polar("path_loss_db", LOSS), save_table, **SMALL)
    np.testing.assert_allclose(loaded.paths.gains.flatten(), WEAK)
    for title, values, role, advised in [
        ("u", LOSS, "gain_db", "loss_db=u"),
        ("power", abs(WEAK) ** 2, "magnitude", "power=power"),
    ]:
        load_arrays(polar(title, values), save_table, columns={role: title}, **SMALL)
        assert f"--columns {advised}" in caplog.text
    for values, role in (-LOSS, "loss_db"), (abs(WEAK) ** 2, "gain_db"), (-LOSS, "power"):
        with pytest.raises(ValueError, match=r"'u' .* pass --columns"):
            load_arrays(polar("u", values), save_table, columns={role: "u"})
    cabled = {"h": WEAK, "loss_db": LOSS[::-1], "phase_rad": LOSS}
    np.testing.assert_array_equal(load_arrays(cabled, save_table).h.flatten(), WEAK)


@pytest.mark.parametrize("has_time", [True, False])
def test_sionna_0_puts_a_batch_first(load_arrays, has_time):
    a = random_channel((2, 2, 3, 2, 1, 5, 1))
    zenith, azimuth = RNG.uniform(0, 3, (2, 2, 2, 2, 5))
    variables = {"a": a if has_time else a[..., 0], "theta_t": zenith, "phi_t": azimuth}
    loaded = load_arrays(variables, angle_unit="rad", **SMALL)
    for k, (batch, rx, tx) in enumerate(np.ndindex(2, 2, 2)):
        angles = zenith[batch, rx, tx], azimuth[batch, rx, tx]
        assert_is_traced(loaded, a[batch, rx, 2, tx, 0, :, 0], *angles, channel=k, antenna=2)


@pytest.mark.parametrize("noise", [[3], [3, 4], [1, 2, 3]])
@pytest.mark.parametrize("sweep", [[1, 2, 3], [3]])
def test_noise_data_may_start_at_the_last_frequency(tmp_path, sweep, noise):
    s = random_channel((len(sweep), 2, 2))
    rows = "".join(f"{each} 0.7 0.64 69 0.38\n" for each in noise)
    (tmp_path / "p.s2p").write_text(touchstone(1e9 * np.array(sweep), s) + "! noise\n" + rows)
    (tmp_path / "t.csv").write_text("x,file\n0,p.s2p\n")
    np.testing.assert_allclose(mt.load_channels(tmp_path / "t.csv").h.flatten(), s[:, 1, 0])


@pytest.mark.parametrize("order", [slice(None), SHUFFLED])
def test_a_grid_may_lack_some_rows(load_arrays, order):
    kept = np.delete(np.arange(15), 6)[order if isinstance(order, slice) else order[order < 14]]
    first, _ = offers(load_arrays, rays(kept, u=LINK, path_order=3 * PATH), save_table, "grid")
    assert first == {"columns": ["channel=u"]}
    ports = {"h": G.ravel()[kept], "antenna": PATH.ravel()[kept], "tone": LINK.ravel()[kept]}
    (only,) = offers(load_arrays, ports, save_table, "grid")
    assert load_arrays(ports, save_table, **only).h.shape == (3, 4, 1)
    assert offers(load_arrays, {"h": G.ravel(), "u": 14 * PATH.ravel() - 28}, save_table, "again")


def test_counts_of_bounces_seldom_look_like_links(load_arrays):
    rng, refused = np.random.default_rng(0), 0
    for size in [3, 4, 5, 6, 8] * 20:
        counts = dict(zip("uvw", rng.integers([[4], [3], [2]], size=(3, size)), strict=True))
        try:
            load_arrays(rays(slice(size)) | counts, save_table, half_width=0.01)
        except ValueError:
            refused += 1
    assert refused <= 2


def test_the_rays_of_a_cluster_may_leave_together(load_arrays):
    ring = {"zod_rad": ZENITH[:, :1], "aod_rad": AZIMUTH[:, :1], "delay_ns": DELAYS[:, :1]}
    split = {"n": LINK, "m": PATH, "delay_ns": DELAYS[:, :1] + 5 * (PATH > 2) * (LINK < 2)}
    for columns in rays(cluster=LINK, ray=PATH, **ring), rays(**split):
        loaded = load_arrays(columns, save_table, **SMALL)
        assert_is_traced(loaded, columns["h"], columns["zod_rad"], columns["aod_rad"])


@pytest.mark.parametrize("shape", [(20, 7), (20, 16, 7)])
@pytest.mark.parametrize("arrange", [np.sort, np.asarray])
def test_each_channel_may_have_its_own_taps(load_arrays, shape, arrange):
    variables = {"h": random_channel((20, 16, 7)), "tau": arrange(RNG.uniform(0, 1e-6, shape))}
    first, *_ = offers(load_arrays, variables, save_npz, "runs along 'tau'")
    np.testing.assert_allclose(load_arrays(variables, **first).h[..., 0], variables["h"].sum(-1))


def test_subcarriers_are_no_antennas_of_paths_or_among_equal_axes(load_arrays):
    beside = {"subcarrier": np.arange(4)}
    listed = {"h": random_channel((3, 5, 4)), "zod_rad": ZENITH, "aod_rad": AZIMUTH}
    assert offers(load_arrays, listed | beside, save_npz, "runs along 'subcarrier'") == []
    square = {"h": random_channel((5, 4, 4)), "x": X[:4]}
    assert {"axes": "kqf"} in offers(load_arrays, square | beside, save_npz, "runs along")


@pytest.mark.parametrize("name", ["path_loss_db", "freq_offset_hz", "cal_delay_ns"])
def test_each_antenna_may_have_its_own_calibration(load_arrays, name):
    variables = {"h": TAPS, "x": X, name: [80.0, 83, 79, 81], "rx_position": [10, 40, 1.5]}
    np.testing.assert_array_equal(load_arrays(variables).h[0], TAPS)


def test_a_cables_loss_is_no_channel(load_arrays):
    columns = {"x": X[:5], "loss_db": np.full(5, 3.0), "phase_rad": LOSS, "rssi": -LOSS}
    with pytest.raises(ValueError, match="does not vary"):
        load_arrays(columns, save_table)


def test_a_row_of_units_is_no_antenna(tmp_path):
    for units in "-,-,-", "-,W,deg":
        (tmp_path / "t.csv").write_text(f"rx,power (W),phase_deg\n{units}\n0,4,0\n1,9,0\n")
        assert mt.load_channels(tmp_path / "t.csv").h.tolist() == [[[2, 3]]]
