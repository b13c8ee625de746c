import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import maim_torch as mt
from maim_torch.codesign import Candidate, list_splits
from tests import reference
from tests.helpers import C128, SMALL, draw, read_csv
from tests.positions.test_descent import literal_joint_bound


def test_the_winner_has_the_lowest_mean_and_its_anchors_deliver_it():
    h = draw(3)
    design = mt.co_design(h, SMALL, 5)
    tried = [(each.num_anchors, each.alphabet) for each in design.candidates]
    assert tried == [
        (2, "qam"),
        (2, "psk"),
        (4, "qam"),
        (4, "psk"),
        (8, "qam"),
        (16, "qam"),
        (32, "qam"),
    ]
    assert torch.equal(design.selection.channels[1], h[1, design.selection.ports[1]])
    achieved = mt.required_snr_db(design.selection.channels, design.symbols).mean()
    assert achieved == min(each.required_snr_db.mean() for each in design.candidates)
    assert all((each.required_snr_db <= each.scheme6_snr_db).all() for each in design.candidates)
    with pytest.raises(ValueError, match="limit of 12"):
        mt.co_design(h, SMALL, 13)


@pytest.mark.slow
def test_each_candidate_holds_what_the_selectors_give_for_its_alphabet():
    h = draw(2)
    design = mt.co_design(h, SMALL, 5, effort=2)
    for each in design.candidates:
        symbols = getattr(mt, each.alphabet)(32 // each.num_anchors, dtype=h.dtype)
        start = mt.make_selector("scheme6", SMALL, each.num_anchors, symbols)(h)
        refined = mt.make_selector("scheme6+refine", SMALL, each.num_anchors, symbols, effort=2)(h)
        assert torch.equal(each.symbols, symbols)
        assert torch.equal(each.selection.ports, refined.ports)
        assert torch.equal(each.scheme6_snr_db, mt.required_snr_db(start.channels, symbols))


def test_no_split_has_more_anchors_than_there_are_ports():
    design = mt.co_design(draw()[:7], None, 4)
    assert {each.num_anchors for each in design.candidates} == {2, 4}


@pytest.mark.slow
def test_the_command_saves_a_winner_that_the_benchmark_runs(tmp_path, maim):
    status, table, _ = maim(
        "design", "--bits", 5, "--half-width", 0.2, "--num-channels", 2, "--out", tmp_path / "d"
    )
    assert status == 0
    rows = {row["design"]: row for row in read_csv(tmp_path / "d/candidates.csv")}
    assert "paper's choice" in rows["16 × 2-QAM"]["note"]
    assert all(name in table for name in (*rows, "qam_best_peak"))
    winner = next(name for name, row in rows.items() if "winner" in row["note"])
    flags = "--num-channels", 2, "--snr-db", 10, "--out", tmp_path / "b"
    assert maim("benchmark", tmp_path / "d/benchmark.yaml", *flags)[0] == 0
    assert len(read_csv(tmp_path / "b/channels.csv")[0]["ports"].split()) == int(winner.split()[0])


def test_several_antennas_share_the_bits_and_may_stand_still():
    paths = mt.sample_paths(num_receivers=2, dtype=C128)
    design = mt.co_design(mt.MAChannel(SMALL)(paths), SMALL, 6, num_transmitters=2, antenna_gap=0.3)
    tried = [(each.num_anchors, len(each.symbols), each.alphabet) for each in design.candidates]
    assert tried == [(1, 8, "qam"), (1, 8, "psk"), (2, 4, "qam"), (4, 2, "qam"), (8, 1, "qam")]
    assert design.required_snr_db == min(each.required_snr_db for each in design.candidates)
    for each in design, *design.candidates:
        anchors, no = SMALL.positions[each.selection.ports], 10 ** (-each.required_snr_db / 10)
        first, second = anchors[:, 0].view(2, -1)
        assert first.max() < -0.15 < 0.15 < second.min()
        assert literal_joint_bound(paths, anchors, each.signal, no) == pytest.approx(1e-3)


def test_the_smallest_strip_limits_the_anchors_and_the_bits_must_divide():
    h = draw(receivers=2)[:7]
    design = mt.co_design(h, None, 4, num_transmitters=2)
    assert [each.num_anchors for each in design.candidates] == [1, 2]
    for message, options in [
        ("multiple of 3, got 4", {"num_transmitters": 3}),
        ("num_transmitters", {"num_transmitters": 0}),
        ("num_transmitters is 1", {"antenna_gap": 0.1}),
        ("needs the ports' positions", {"num_transmitters": 2, "antenna_gap": 0.1}),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.co_design(h, None, 4, **options)


@pytest.mark.slow
def test_the_benchmark_repeats_a_design_for_several_antennas(tmp_path, maim):
    h, file, out = draw(2, receivers=2), tmp_path / "scan.npz", tmp_path / "d"
    np.savez(file, h=h.numpy(), positions=SMALL.positions.numpy())
    link = "design", "--channels", file, "--normalize", "none", "--bits", 4, "--out", out
    two = *link, "--num-transmitters", 2, "--antenna-gap", 0.3
    for mistake in ("--bits", 5), ("--antenna-gap", 5):
        assert maim(*two, *mistake)[0] == 2
        assert not out.exists()
    status, table, _ = maim(*two)
    assert status == 0
    assert maim(*two)[:2] == (0, table)
    for other in link, (*link, "--num-transmitters", 2):
        assert "holds a different run" in maim(*other)[2]
    rows = {row["design"]: row for row in read_csv(out / "candidates.csv")}
    assert "standing" in rows["2 × 1 × 4-QAM"]["note"]
    assert float(rows["2 × 1 × 4-QAM"]["scheme6_gain_db"]) == 0
    no = 10 ** (-float(rows["qam"]["required_snr_db"]) / 10)
    bound = reference.union_bound(torch.ones(1, 2, dtype=C128), mt.qam(16, dtype=C128), no)
    assert bound == pytest.approx(1e-3)
    flags = "--snr-db", 10, "--out", tmp_path / "b"
    assert maim("benchmark", out / "benchmark.yaml", *flags)[0] == 0
    summary = {row["scheme"]: row for row in read_csv(tmp_path / "b/summary.csv")}
    rows["scheme6+refine"] = next(row for row in rows.values() if "winner" in row["note"])
    rows["qam_standing"] = rows["2 × 1 × 4-QAM"]
    for name in "scheme6+refine", "qam_standing", "qam_best_mean", "qam_best_peak":
        found, expected = (float(each[name]["required_snr_db"]) for each in (summary, rows))
        assert found == pytest.approx(expected, abs=1e-6)


STEP = float(pdist(SMALL.positions).min())


def splits(design):
    return sorted({(each.num_anchors, len(each.symbols)) for each in design.candidates})


@pytest.mark.parametrize("blocks", [{"dwell": 2}, {"num_subcarriers": 2}])
def test_each_split_carries_the_blocks_bits_at_the_snr_that_it_states(blocks):
    paths = mt.sample_paths(num_receivers=2, delay_spread=1e-6, dtype=C128)
    offsets = torch.tensor([-3e5, 3e5]) if "num_subcarriers" in blocks else None
    h = mt.MAChannel(SMALL)(paths, offsets)
    design = mt.co_design(h, SMALL, 4, **blocks)
    assert splits(design) == [(1, 4), (4, 2), (16, 1)]
    assert design.required_snr_db == min(each.required_snr_db for each in design.candidates)
    for each in design, *design.candidates:
        assert each.signal.num_bits(each.num_anchors) == 4
        channels, no = h[each.selection.ports], 10 ** (-float(each.required_snr_db) / 10)
        channels = channels.view(each.num_anchors, -1, 2)
        bound = reference.block_bound(channels, each.symbols, no, dwell=blocks.get("dwell", 1))
        assert bound == pytest.approx(1e-3, rel=1e-3)


def test_the_splits_of_a_block_keep_the_limits_of_one_use():
    def listed(bits, num_ports=1000, **blocks):
        return list_splits(bits, mt.Signal(mt.qam(1), **blocks), None, num_ports, 0, None)

    assert listed(16, dwell=4) == [(1, 16), (16, 8), (256, 4)]
    assert listed(16, 255, dwell=2, num_subcarriers=2) == [(1, 16), (16, 8)]
    assert listed(22, dwell=2) == [(1, 2048), (4, 1024)]
    assert listed(2, 1, dwell=2) == [(1, 2)]


def test_the_limit_on_travel_leaves_out_splits_and_holds_for_the_others():
    h = draw(receivers=2)
    for options, anchors in [
        ({}, [2, 4]),
        ({"dwell": 2}, [1, 4]),
        ({"num_transmitters": 2}, [1, 2, 4]),
    ]:
        design = mt.co_design(h, SMALL, 4, max_travel=1.5 * STEP, **options)
        assert [size for size, _ in splits(design)] == anchors
        for each in design.candidates:
            for own in SMALL.positions[each.selection.ports].split(each.num_anchors):
                assert (pdist(own) <= 1.5 * STEP).all()
    assert splits(mt.co_design(h, SMALL, 4, dwell=2, max_travel=STEP / 2)) == [(1, 4)]


def test_what_has_no_design_is_refused_with_its_cause(caplog):
    h = draw()
    for message, region, bits, options in [
        ("the nearest that do: 23 and 32$", SMALL, 28, {"dwell": 16}),
        ("7 and 16.*12 bits per use would be 192", SMALL, 12, {"dwell": 16}),
        ("N up to 1 .* 2 and 4$", SMALL, 3, {"dwell": 2, "max_travel": STEP / 2}),
        ("the nearest that do: 24$", SMALL, 25, {"dwell": 2}),
        ("no room for 2 anchors", SMALL, 4, {"max_travel": STEP / 2}),
        ("max_travel needs the ports' positions", None, 4, {"max_travel": 0.1}),
        (r"h must be .*F, R", SMALL, 4, {"num_subcarriers": 2}),
        ("dwell must be", SMALL, 4, {"dwell": 0}),
    ]:
        with pytest.raises(ValueError, match=message):
            mt.co_design(h, region, bits, **options)
    assert splits(mt.co_design(h, SMALL, 2, dwell=16)) == [(4, 1)]
    assert "2 bits per use would be 32" in caplog.text


def test_a_candidate_without_the_new_fields_is_a_single_use():
    assert Candidate(2, "qam", mt.qam(4), None, None, None).signal.is_plain


@pytest.mark.slow
@pytest.mark.parametrize("from_file", [False, True])
def test_the_benchmark_repeats_a_design_for_blocks(from_file, tmp_path, maim):
    out, file = tmp_path / "d", tmp_path / "scan.npz"
    source = "--half-width", 0.1, "--num-channels", 1, "--bandwidth", 2e6, "--delay-spread", 1e-6
    link = *source, "--num-subcarriers", 2
    if from_file:
        np.savez(file, h=draw(2, receivers=2).numpy(), positions=SMALL.positions.numpy())
        link = "--channels", file, "--dwell", 2
    command = "design", *link, "--max-travel", 0.1, "--out", out
    for mistake in ("--bits", 40), ("--bits", 5, "--num-transmitters", 2):
        assert maim(*command, *mistake)[0] == 2
        assert not out.exists()
    status, table, _ = maim(*command, "--bits", 5)
    assert status == 0
    assert "5 bits per block of 2 symbol(s), or 2.5 bits per use" in table
    assert maim(*command, "--bits", 5)[:2] == (0, table)
    assert "holds a different run" in maim(*command, "--bits", 5, "--max-travel", 0.2)[2]
    rows = {row["design"]: row for row in read_csv(out / "candidates.csv")}
    assert float(rows["qam_best_mean"]["gain_db"]) == 0
    flags = "--snr-db", 5, "--num-channels", 2, "--out", tmp_path / "b"
    assert maim("benchmark", out / "benchmark.yaml", *flags)[0] == 0
    settings = (tmp_path / "b/config.yaml").read_text()
    assert "max_travel: 0.1\n" in settings
    if not from_file:  # the benchmark draws other channels
        expected = "num_subcarriers: 2\n", "bandwidth: 2000000.0\n", "delay_spread: 1.0e-06\n"
        assert all(line in settings for line in expected)
        return
    summary = {row["scheme"]: row for row in read_csv(tmp_path / "b/summary.csv")}
    rows["scheme6+refine"] = next(row for row in rows.values() if "winner" in row["note"])
    for name in "scheme6+refine", "qam", "qam_best_mean", "qam_best_peak":
        found, expected = (float(each[name]["required_snr_db"]) for each in (summary, rows))
        assert found == pytest.approx(expected, abs=1e-6)
