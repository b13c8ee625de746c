import pytest
import torch

import maim_torch as mt
from tests.helpers import SMALL, draw, read_csv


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
