"""Several transmit antennas in the benchmark, against a link that is written anew in NumPy."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, load_results, run_benchmark
from maim_torch.runs.source import ChannelSource
from maim_torch.strips import strip_ports
from tests import reference
from tests.helpers import C128, SMALL, draw, flags, snapshot

LINK = {"num_transmitters": 2, "anchors": 2, "schemes": ["scheme6"], "baselines": []}
LINK |= {"snr_db": [10], "max_bits": 1e3}
SETTINGS = LINK | {"half_width": 0.3, "correlation": 0.7, "num_receivers": 2, "num_channels": 2}
CONFIG = BenchmarkConfig(**SETTINGS)
PRECISE = {"min_errors": 100_000, "max_bits": 2e6}
QPSK, QAM8 = mt.qam(4, dtype=C128), mt.qam(8, dtype=C128)
PLACES = SMALL.positions.double().numpy()


def column(rows, key, scheme="scheme6"):
    return [row[key] for row in rows if row["scheme"] == scheme]


def ports_in(text):
    return [[int(port) for port in own.split()] for own in text.split(" | ")]


def places_in(row):
    """The anchors' positions ``[T, N, 2]`` from a row of ``channels.csv``."""
    if row["ports"]:
        return PLACES[ports_in(row["ports"])]
    each = [re.findall(r"\((\S+), (\S+)\)", own) for own in row["positions"].split(" | ")]
    return np.array(each, float)


def field_of(config, k):
    """The run's k-th channel as a function of position, from its paths."""
    paths = ChannelSource(config, k + 1, 0, "benchmark").paths(slice(k, k + 1))
    directions, gains = paths.directions[0].numpy(), paths.gains[0].numpy()
    return lambda places: np.exp(2j * np.pi / 0.3 * places @ directions.T) @ gains


def designs(results, scheme="scheme6", config=None):
    """Each channel's field, and the anchors' positions on it."""
    rows = [row for row in results.channels if row["scheme"] == scheme]
    return [(field_of(config or results.config, k), places_in(row)) for k, row in enumerate(rows)]


def points_of(field, places, symbols):
    return reference.joint_points(field(places.reshape(-1, 2)), symbols, len(places))


def bound_of(points, snr_db):
    return reference.union_bound(points, torch.ones(1), 10 ** (-snr_db / 10))


def link(field, places, symbols, snr_db, sigma=0, pilots=None, knows_error=False, uses=20_000):
    """The sent labels ``[S]`` and the receiver's log-likelihoods ``[S, labels]``."""
    rng, no, symbols = np.random.default_rng(0), 10 ** (-snr_db / 10), symbols.numpy()
    count, num_anchors = places.shape[:2]

    def noise(power, *shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] * math.sqrt(power / 2)

    choices = itertools.product(range(num_anchors), range(len(symbols)))
    anchor, symbol = np.array([*itertools.product(choices, repeat=count)]).T  # [T, labels] each
    sent, h = rng.integers(anchor.shape[1], size=uses), field(places)
    known = h + noise(no / pilots if pilots else 0, uses, *h.shape)
    y, points, variance = noise(no, uses, h.shape[-1]), 0, no
    for t in range(count):
        s = symbols[symbol[t]] / math.sqrt(count)
        landed = places[t, anchor[t, sent]] + sigma * rng.normal(size=(uses, 2))
        y = y + field(landed) * s[sent, None]
        points = points + known[:, t, anchor[t]] * s[:, None]
        variance = variance + (no / pilots * abs(s) ** 2 if knows_error else 0)
    distances = (abs(y[:, None] - points) ** 2).sum(-1)
    return sent, -distances / variance - h.shape[-1] * np.log(variance)


def ber_of(sent, scores):
    wrong = (sent ^ scores.argmax(1)).astype(np.uint8)
    return np.unpackbits(wrong).sum() / (len(sent) * math.log2(scores.shape[1]))


def assert_ber(results, scheme, symbols, config=None, rel=0.05, **impairments):
    (snr_db,), (ber,) = results.config.snr_db, column(results.points, "ber", scheme)
    links = [
        link(*each, symbols, snr_db, **impairments) for each in designs(results, scheme, config)
    ]
    assert ber == pytest.approx(np.mean([ber_of(*each) for each in links]), rel=rel)


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"num_transmitters": 3, "order": 2},
        {"num_transmitters": 3, "anchors": 1},
        {"anchors": 4, "order": 1},
        {"antenna_gap": 0.2},
        pytest.param({"probes": [10], "num_paths": 3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_tables_rate_the_sum_of_all_antennas_on_the_true_channel(setting):
    config = replace(CONFIG, schemes=["scheme6", "scheme3"], **setting)
    results, symbols = run_benchmark(config), config.make_symbols()
    required = column(results.channels, "required_snr_db", "scheme3")
    for k, design in enumerate(designs(results, "scheme3")):
        assert design[1].shape == (config.num_transmitters, config.anchors, 2)
        points = points_of(*design, symbols)
        bound = column(results.counts, "bound", "scheme3")[k]
        assert bound == pytest.approx(bound_of(points, 10), rel=1e-4)
        assert bound_of(points, required[k]) == pytest.approx(1e-3, rel=1e-3)
        least = min(np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2))
        assert column(results.channels, "min_distance", "scheme3")[k] == pytest.approx(least, 1e-4)
    (averaged,) = column(results.summary, "averaged_snr_db")
    bounds = [bound_of(points_of(*each, symbols), averaged) for each in designs(results)]
    assert np.mean(bounds) == pytest.approx(1e-3, rel=0.01)
    num_bits = math.log2(len(points))
    assert results.points[0]["ebn0_db"] == pytest.approx(10 - 10 * math.log10(num_bits))


@pytest.mark.parametrize("gap", [0, 0.2])
def test_gains_are_over_scheme_6_in_each_strip(gap):
    results = run_benchmark(replace(CONFIG, schemes=["scheme2"], antenna_gap=gap))
    strips = PLACES[PLACES[:, 0] < -gap / 2], PLACES[PLACES[:, 0] > gap / 2]
    for k, row in enumerate(results.channels):
        field = field_of(CONFIG, k)
        places = [own[reference.scheme6(field(own), QPSK.numpy(), 2)] for own in strips]
        points = points_of(field, np.array(places), QPSK)
        snr_db = row["required_snr_db"] + row["gain_db"]
        assert bound_of(points, snr_db) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "setting"),
    [
        ("scheme6", {}),
        ("scheme6", {"num_transmitters": 3, "order": 2}),
        ("scheme6", {"estimator": "importance", "snr_db": [6]}),
        ("scheme6", {"position_error": 0.03, "snr_db": [20]}),
        ("scheme6", {"position_error": 0.03, "snr_db": [20], "anchors": 1, "order": 8}),
        ("scheme6", {"pilots": 1}),
        ("scheme6/err_var", {"pilots": 0.25, "order": 8, "anchors": 1, "snr_db": [14]}),
        ("scheme6+continuous", {"position_error": 0.03, "pilots": 2, "antenna_gap": 0.2}),
    ],
    ids=str,
)
def test_the_ber_is_that_of_the_written_out_link(scheme, setting):
    config = replace(CONFIG, schemes=[scheme], **PRECISE | setting)
    impairments = {"sigma": config.position_error[0], "pilots": config.pilots}
    impairments["knows_error"] = scheme.endswith("/err_var")
    assert_ber(run_benchmark(config), scheme, config.make_symbols(), **impairments)


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{}, {"num_transmitters": 3, "order": 2}], ids=str)
def test_the_ber_meets_the_bound_at_a_high_snr(setting):
    config = replace(CONFIG, num_channels=1, num_receivers=4, **setting)
    snr_db = run_benchmark(config).summary[0]["required_snr_db"] + 1
    config = replace(config, snr_db=[snr_db], min_errors=1000, max_bits=1e7)
    (counted,) = run_benchmark(config).points
    assert counted["ber"] == pytest.approx(counted["bound"], rel=0.15)
    near, far = run_benchmark(
        replace(config, snr_db=[snr_db, snr_db + 5], estimator="importance")
    ).points
    assert near["ber"] == pytest.approx(counted["ber"], rel=0.12)
    assert far["ber"] == pytest.approx(far["bound"], rel=0.01)


@pytest.mark.slow
def test_err_var_sums_the_errors_of_all_antennas():
    def written_out(signal):
        def detect(y, channels, no, err_var):
            sent = torch.cartesian_prod(signal.symbols, signal.symbols) / 2**0.5  # [64, T]
            variance = no + err_var * sent.abs().square().sum(-1)
            distances = (y[:, :, None] - (sent @ channels)[:, None]).abs().square().sum(-1)
            best = (distances / variance + 2 * variance.log()).argmin(-1, keepdim=True)
            return (best >> torch.arange(5, -1, -1) & 1) - 0.5

        return detect

    mine = {"name": "mine", "selector": "scheme6", "detector": written_out}
    config = replace(CONFIG, anchors=1, order=8, pilots=0.5, max_bits=1e4, min_errors=10**4)
    counts = run_benchmark(replace(config, schemes=["scheme6", "scheme6/err_var", mine])).counts
    assert column(counts, "errors", "scheme6/err_var") == column(counts, "errors", "mine")
    assert column(counts, "errors") != column(counts, "errors", "mine")


@pytest.mark.slow
def test_both_ways_to_the_rates_give_those_of_the_written_out_link():
    mine = {"name": "mine", "selector": "scheme6", "detector": mt.MLDetector}
    results = run_benchmark(replace(CONFIG, schemes=["scheme6", mine], rates=True, snr_db=[4]))
    rates, labels = [], np.arange(64)
    for design in designs(results):
        sent, scores = link(*design, QPSK, 4)
        scores -= logsumexp(scores, 1, keepdims=True)
        right = [(labels ^ sent[:, None]) >> bit & 1 == 0 for bit in range(6)]
        of_bits = sum(logsumexp(scores, 1, b=each).mean() for each in right)
        rates.append([scores[range(len(sent)), sent].mean(), of_bits])
    rate, bitwise = 6 + np.mean(rates, 0) / math.log(2)
    integrated, simulated = results.rates
    assert (integrated["method"], simulated["method"]) == ("integrated", "simulated")
    assert integrated["rate"] == pytest.approx(rate, abs=0.04)
    assert [row["bitwise_rate"] for row in results.rates] == pytest.approx([bitwise] * 2, abs=0.04)


@pytest.mark.slow
def test_the_summary_says_that_standing_antennas_have_no_position_error():
    link = {"num_transmitters": 2, "anchors": 1, "half_width": 0.1, "num_channels": 2}
    config = BenchmarkConfig(**link, schemes=["scheme6"], snr_db=[0], position_error=[0, 0.03])
    results = run_benchmark(config)
    errors = {row["position_error"] for row in results.points if row["scheme"] == "qam_standing"}
    bounds = [row["bound"] for row in results.points if row["scheme"] == "qam_standing"]
    assert errors == {0, 0.03}
    assert bounds[0] == bounds[1] > 0
    assert "The QAM baselines do not move" in str(results)


def test_position_error_on_a_scan_is_that_on_its_paths(tmp_path):
    h = np.stack([field_of(CONFIG, k)(PLACES) for k in range(2)])
    np.savez(tmp_path / "h.npz", h=h, positions=PLACES)
    file = {"channels": tmp_path / "h.npz", "axes": "kqr", "wavelength": 0.3, "normalize": "none"}
    config = BenchmarkConfig(**LINK | PRECISE | file | {"snr_db": [20]}, position_error=0.02)
    assert_ber(run_benchmark(config), "scheme6", QPSK, CONFIG, rel=0.15, sigma=0.02)


@pytest.mark.parametrize("is_sweep", [False, True])
def test_a_file_without_positions_is_cut_into_runs_of_ports(tmp_path, is_sweep):
    h = draw(3, SMALL, 2).numpy()
    np.savez(tmp_path / "h.npz", h=h, **{"freq": 1e9 + 1e5 * np.arange(3)} if is_sweep else {})
    file = {"channels": tmp_path / "h.npz", "normalize": "none"}
    config = BenchmarkConfig(**LINK | file, axes="fqr" if is_sweep else "kqr")
    results = run_benchmark(config)
    for channel, row, counts in zip(h, results.channels, results.counts, strict=True):
        first, second = (reference.scheme6(own, QPSK.numpy(), 2) for own in np.split(channel, 2))
        assert ports_in(row["ports"]) == [first, [72 + port for port in second]]
        points = reference.joint_points(channel[np.ravel(ports_in(row["ports"]))], QPSK, 2)
        assert counts["bound"] == pytest.approx(bound_of(points, 10))
    with pytest.raises(ValueError, match="antenna_gap needs the ports' positions"):
        run_benchmark(replace(config, antenna_gap=0.1))


@pytest.mark.slow
def test_anchors_off_the_grid_keep_the_gap_and_lower_the_bound():
    names = ["scheme6", "scheme6+continuous", "qam_standing", "qam_standing+continuous"]
    results = run_benchmark(replace(CONFIG, schemes=names, antenna_gap=0.4, num_channels=4))
    for name, symbols in ("scheme6", QPSK), ("qam_standing", QAM8):
        on_grid = column(results.channels, "required_snr_db", name)
        moved = column(results.channels, "required_snr_db", f"{name}+continuous")
        assert np.mean(moved) < np.mean(on_grid)
        for design, snr_db in zip(designs(results, f"{name}+continuous"), moved, strict=True):
            assert (design[1][..., 0] * [[-1], [1]] >= 0.2 - 1e-6).all()
            assert bound_of(points_of(*design, symbols), snr_db) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("design_snr_db", [None, -5])
def test_standing_antennas_take_the_best_pair_of_ports(design_snr_db):
    config = replace(CONFIG, schemes=["qam_standing"], antenna_gap=0.3, num_channels=4)
    results = run_benchmark(replace(config, design_snr_db=design_snr_db))
    strips = PLACES[PLACES[:, 0] < -0.15], PLACES[PLACES[:, 0] > 0.15]
    pairs, signal = np.array([*itertools.product(*strips)]), mt.Signal(QAM8, num_transmitters=2)

    def cost(channels):
        if design_snr_db is None:
            return mt.required_snr_db(torch.from_numpy(channels), signal)
        return mt.log_union_bound(torch.from_numpy(channels), signal, 10**0.5)

    excess = [
        cost(h(places[:, 0])) - cost(h(pairs)).min()
        for h, places in designs(results, "qam_standing")
    ]
    assert excess == pytest.approx([0] * 4, abs=1e-3)


@pytest.mark.slow
def test_standing_antennas_send_the_same_bits_without_position_error():
    config = replace(CONFIG, schemes=["qam_standing"], position_error=0.05, **PRECISE)
    results = run_benchmark(config)
    assert results.points[0]["bound"] is not None
    assert_ber(results, "qam_standing", QAM8)
    assert_ber(run_benchmark(replace(config, pilots=1)), "qam_standing", QAM8, pilots=1)


@pytest.mark.slow
def test_standing_antennas_see_only_the_probes():
    config = replace(CONFIG, schemes=["qam_standing"], num_paths=3)
    (perfect,) = run_benchmark(config).summary
    few, many = run_benchmark(replace(config, probes=[4, 60], probe_snr_db=120)).summary
    assert many["required_snr_db"] == pytest.approx(perfect["required_snr_db"], abs=0.01)
    assert few["required_snr_db"] > perfect["required_snr_db"] + 0.5


@pytest.mark.slow
def test_clean_probes_of_a_sweep_give_the_anchors_of_perfect_knowledge(tmp_path):
    field, ratios = field_of(replace(CONFIG, num_paths=3), 0), np.array([0.9, 1, 1.1])
    h = [field(PLACES * ratio) for ratio in ratios]
    np.savez(tmp_path / "h.npz", h=h, freq=299_792_458 / 0.3 * ratios, positions=PLACES)
    config = BenchmarkConfig(**LINK, channels=tmp_path / "h.npz", axes="fqr", antenna_gap=0.2)
    perfect = run_benchmark(config).channels
    probed = run_benchmark(replace(config, probes=[60], probe_snr_db=120)).channels
    assert column(probed, "ports") == column(perfect, "ports")
    assert all((places_in(row)[..., 0] * [[-1], [1]] >= 0.1).all() for row in probed)


def test_one_standing_antenna_is_qam_at_the_best_port():
    config = replace(CONFIG, num_transmitters=1, baselines=["qam_standing", "qam_best_mean"])
    counts = run_benchmark(replace(config, schemes=[], snr_db=[0], num_channels=8)).counts
    for key in "errors", "bound":
        assert column(counts, key, "qam_standing") == column(counts, key, "qam_best_mean")


def test_the_other_baselines_are_one_antenna_with_all_the_bits():
    names = ["qam", "qam_best_mean", "qam_best_peak", "qam_fixed_port"]
    config = replace(CONFIG, schemes=[], baselines=names, snr_db=[0], antenna_gap=0.3)
    several, one = (
        run_benchmark(each)
        for each in (config, replace(config, num_transmitters=1, antenna_gap=0, anchors=16))
    )
    assert (several.points, several.counts) == (one.points, one.counts)


@pytest.mark.slow
def test_the_command_has_its_own_defaults_and_says_how_many_antennas_send(maim, tmp_path):
    settings = {key: SETTINGS[key] for key in SETTINGS.keys() - {"schemes", "baselines"}}
    status, output, _ = maim("benchmark", *flags(settings), "--antenna-gap", 0.1, "--out", tmp_path)
    assert status == 0
    assert "Scheme 6 in each strip" in output
    results = load_results(tmp_path)
    names = [row["scheme"] for row in results.summary]
    assert (names[0], names[-1]) == ("scheme2", "qam_standing")
    assert [len(own) for own in ports_in(results.channels[0]["ports"])] == [2, 2]
    (axes,) = results.plot(axis="ebn0").axes
    assert "T = 2, gap 0.1 m, N = 2" in axes.get_title()
    assert axes.lines[0].get_xdata() == pytest.approx([10 - 10 * math.log10(6)])
    assert maim("plot", tmp_path, "--schemes", "qam_standing")[0] == 0


@pytest.mark.slow
def test_a_run_resumes_on_two_processes_but_not_with_other_antennas(tmp_path):
    config = replace(CONFIG, num_channels=9, baselines=["qam_standing"], antenna_gap=0.1)
    config = replace(config, position_error=0.01, pilots=2)
    whole = run_benchmark(config, tmp_path)
    lines = (tmp_path / "progress.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "progress.jsonl").write_text("".join(lines[:4]))
    resumed = run_benchmark(replace(config, devices=2), tmp_path)
    assert (resumed.channels, resumed.counts) == (whole.channels, whole.counts)
    before = snapshot(tmp_path)
    for key, value in ("num_transmitters", 3), ("antenna_gap", 0.2):
        with pytest.raises(ValueError, match=f"different run: its {key}"):
            run_benchmark(replace(config, **{key: value}), tmp_path)
    assert snapshot(tmp_path) == before


def strongest(region, num_anchors, symbols, antenna_gap=0):
    count = 1 if type(symbols) is torch.Tensor else symbols.num_transmitters
    assert count > 1 or type(symbols) is torch.Tensor
    strips = strip_ports(region, len(region.positions), count, antenna_gap)
    return lambda h: torch.cat(
        [own[h[:, own].norm(dim=-1).topk(num_anchors).indices] for own in strips], 1
    )


@pytest.mark.parametrize("setting", [{"antenna_gap": 0.4}, {"num_transmitters": 1}], ids=str)
def test_users_factories_get_the_signal_and_the_gap(setting):
    def detector(symbols):
        assert isinstance(symbols, mt.Signal) == ("antenna_gap" in setting)
        return mt.MLDetector(symbols, "maxlog")

    mine = {"name": "mine", "selector": f"{__name__}:strongest", "detector": detector}
    results = run_benchmark(replace(CONFIG, schemes=["coas", mine], snr_db=[0], **setting))
    assert column(results.channels, "ports", "mine") == column(results.channels, "ports", "coas")
    assert column(results.counts, "errors", "mine") == column(results.counts, "errors", "coas")


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        ([0, 1], r"integer ports \[2, 4\]"),
        ([0, 0, 10, 11], "distinct ports"),
        ([10, 11, 0, 1], "gave antenna 0 the port 10"),
        ([0, 1, 11, 6], "gave antenna 1 the port 6"),  # in the gap
    ],
)
def test_a_users_selector_must_keep_each_antenna_in_its_strip(tmp_path, ports, message):
    mine = {"mine": lambda h: torch.tensor(ports).expand(len(h), -1)}
    with pytest.raises(ValueError, match=message):
        run_benchmark(replace(CONFIG, antenna_gap=0.2), tmp_path / "run", mine)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("selector", "options", "setting", "message"),
    [
        ("scheme1", {}, {}, "Scheme 1 works with one transmit antenna only"),
        ("scheme1/two_stage", {}, {}, "Scheme 1 works with one"),
        ("scheme1/cluster", {}, {}, "Scheme 1 works with one"),
        ("scheme6+refine/robust", {}, {"position_error": 0.01}, "/robust works with one"),
        ("scheme6+continuous/robust", {}, {"position_error": 0.01}, "/robust works with one"),
        ("scheme6+refine", {"position_error": 0.01}, {}, "position_error.* works with one"),
        ("scheme6+continuous", {"position_error": 0.01}, {}, "position_error works with one"),
        ("qam_standing/robust", {}, {"num_transmitters": 1}, "/robust needs"),
        ("scheme6", {"antenna_gap": 0.1}, {}, "a setting of the run"),
        ("scheme6", {}, {"antenna_gap": 0.7}, "leaves no room"),
        ("scheme6", {}, {"anchors": 32}, "above the limit of 4,096"),
    ],
)
def test_what_several_antennas_cannot_do_is_refused_before_there_is_a_folder(
    tmp_path, selector, options, setting, message
):
    schemes = [{"selector": selector, "options": options}]
    with pytest.raises(ValueError, match=message):
        run_benchmark(replace(CONFIG, schemes=schemes, **setting), tmp_path / "run")
    assert not (tmp_path / "run").exists()
