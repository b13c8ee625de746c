"""Each cell of the manual's table of features says what the commands really do.

The rows of the selectors are the contract in ``selectors/test_contract.py``. The other "Yes" cells
keep that contract through their commands: feasible, distinct, and no worse than Scheme 6.
"""

import re
import shlex
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import maim_torch as mt
from maim_torch.runs.config import read_config
from maim_torch.selectors.learned.logits import LogitSelector
from tests.helpers import ROOT, check_feasible, draw, read_csv
from tests.training.test_own_training import Net

pytestmark = pytest.mark.slow

COLUMNS = {
    "Several antennas": "--num-transmitters 2",
    "A dwell": "--dwell 2",
    "Subcarriers": "--num-subcarriers 2 --bandwidth 1e6 --delay-spread 1e-6",
    "A limit on travel": "--max-travel 0.3",
    "A code": "--code-rate 0.5",
    "Ports without positions": "--iid-ports 8",
}
LINK = "--half-width 0.2 --correlation 0.7 --num-receivers 2"
BENCHMARK = f"benchmark {LINK} --anchors 2 --num-channels 1 --snr-db 10 --max-bits 500 --baselines"
TRAIN = f"train {LINK} --anchors 2 --steps 1 --batch-size 1 --validation-channels 2"
RECEIVER = "--detector maim_torch.example_receiver:phase_noise --design-snr-db 10"
SEARCH = f"{BENCHMARK} --schemes scheme6+refine"
SCHEME6 = f"{SEARCH} scheme6"
ROWS = {
    "Scheme 1": f"{BENCHMARK} --schemes scheme1 scheme1/two_stage scheme1/cluster --anchors 4",
    "Schemes 3 and 4": f"{BENCHMARK} --schemes scheme3 scheme4",
    "Schemes 2, 5 and 6": f"{BENCHMARK} --schemes scheme2 scheme5 scheme6 coas edas",
    "`learned`": f"{BENCHMARK} --schemes learned gumbel scheme6+refine",
    "`gumbel` and": None,  # which no command takes
    "Those three, with several antennas": f"{SEARCH} --num-transmitters 2",
    "Those three, for a code": f"{SEARCH} --code-rate 0.5",
    "Those three, with a limit on travel": f"{SEARCH} --max-travel 0.3",
    "`+continuous`": f"{BENCHMARK} --schemes scheme6+continuous scheme6",
    "`+precode`, `optimize": f"{BENCHMARK} --schemes scheme6+precode scheme6",
    "`qam_svd` with": f"{BENCHMARK} qam_svd --schemes scheme6 --num-transmitters 2",
    "Correlated receive": f"{SCHEME6} --receive-correlation 0.9",
    "Another required BER": f"{SCHEME6} --required-ber 1e-5 --reference scheme6",
    "Files": f"{SCHEME6} --channels channels.csv --wavelength 0.3",
    "Probes": f"{SCHEME6} --probes 8",
    "Adaptive probes": f"{SCHEME6} --probes 8 --probing adaptive",
    "An old channel ": f"{SCHEME6} --csi-correlation 0.9",
    "An old channel,": f"{SEARCH}/robust --csi-correlation 0.9",
    "Pilots": f"{SCHEME6} scheme6/err_var --pilots 1",
    "A pilot budget": f"{SCHEME6} scheme6/err_var --pilot-budget 8",
    "Position error, simulated": f"{SCHEME6} --position-error 0.003",
    "Position error, designed for": f"{SEARCH}/robust --position-error 0.003",
    "Information rates": f"{SCHEME6} --rates",
    "Importance sampling": f"{SCHEME6} --estimator importance",
    "`maim design`": f"design {LINK} --bits 4 --num-channels 1",
    "Training learned costs": f"{TRAIN} {RECEIVER}",
    "Training your own network": f"{TRAIN} {RECEIVER} --selector {Net.__module__}:Net",
    "Training the greedy": f"{TRAIN} --network greedy",
    "Training the target network": f"{TRAIN} --network targets --num-heads 4 --num-receivers 1",
    "Training `fixed`": f"{TRAIN} --selector fixed",
    "Training an alphabet": f"{TRAIN} --learn-alphabet",
}
PATHS = "re,im,theta_deg,phi_deg,delay_ns\n1,0,90,20,0\n0,1,40,100,300\n0.5,0.5,120,60,900\n"
PORTS = "re,im\n1,0\n0,2\n-1,1\n2,1\n"
# For each numbered reason of the page, what the command's refusal must speak of.
CAUSES = {
    "1": "Scheme 1",
    "2": "positions",
    "4": "delays",
    "5": "/robust",
    "6": "importance",
    "7": "takes no part in training",
    "8": "target network|training of fixed",
    "9": "learned costs",
    "10": "expected bound|uncoded link",
    "11": "qam_svd with several antennas",
    "12": "required_ber is for an uncoded link",
}


def cells():
    page = (ROOT / "docs/reference/combinations.md").read_text("utf-8").split("\n## ")[0]
    lines = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("|")]
    (_, *columns), _, *rows = ([cell.strip() for cell in line] for line in lines)
    for title, *answers in rows:
        [row] = [key for key in ROWS if f"{title} ".startswith(key)]
        for column, answer in zip(columns, answers, strict=True):
            is_of_selectors = answer == "Yes" and row.startswith(("Schemes", "`learned", "Those"))
            if answer and ROWS[row] and not (is_of_selectors and "without" not in column):
                yield pytest.param(row, column, answer, id=f"{row}: {column}")


def check_run(folder):
    config = read_config(folder / "config.yaml")
    count, limit = config["num_transmitters"], config["max_travel"]
    region = mt.Region.grid(0.2, correlation=0.7)
    if config.get("iid_ports") or (
        config["channels"] and "theta" not in Path(config["channels"]).read_text()
    ):
        region = mt.Region.line(1.0, config["iid_ports"] or 4)
    if config["command"] == "design":
        rows = [row for row in read_csv(folder / "candidates.csv") if row["scheme6_snr_db"]]
        assert (
            min(float(row["scheme6_snr_db"]) - float(row["required_snr_db"]) for row in rows)
            > -0.01
        )
    elif config.get("learn_alphabet"):
        symbols = torch.tensor(read_config(folder / "benchmark.yaml")["symbols"])
        assert torch.pdist(symbols).min() > 0.1
        assert symbols.square().sum(1).mean() == pytest.approx(1)
    elif config["command"] == "train":
        keys = "num_transmitters", "dwell", "num_subcarriers"
        signal = mt.Signal(mt.qam(4), **{key: config[key] for key in keys})
        h = signal.unflatten(
            draw(2, region, config["num_receivers"] * (signal.num_subcarriers or 1))
        )
        placed = None if config["iid_ports"] else region
        if ":" in config["selector"]:
            (network := Net(placed, 2, signal)).load_state_dict(
                load_file(folder / "selector.safetensors")
            )
            selector = LogitSelector(network.eval(), 2, signal, placed, 0.1)
        else:
            selector = mt.make_selector(config["selector"], placed, 2, signal, checkpoint=folder)
        ports = selector(h).ports
        check_feasible(region.positions[ports], region, count)
    else:
        rows = {row["scheme"]: row for row in read_csv(folder / "channels.csv")}
        for row in (row for row in rows.values() if row["required_snr_db"]):  # all but Scheme 1
            listed = re.findall(r"[-\d.e]+", row["ports"] or row["positions"])
            places = torch.tensor([*map(float, listed)])
            places = (
                region.positions[places.long()] if row["ports"] else places.double().view(-1, 2)
            )
            check_feasible(places[None], region, count, max_travel=limit)
        if "scheme6" in rows and not config["probes"] and config["csi_correlation"] == 1:
            paper = float(rows["scheme6"]["required_snr_db"])
            assert all(
                float(row["required_snr_db"]) <= paper + 0.01
                for row in rows.values()
                if "+" in row["scheme"]
            )
        assert all(
            0 <= float(row["ber"]) <= float(row["ber_high"])
            for row in read_csv(folder / "results.csv")
        )


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(("row", "column", "answer"), list(cells()))
def test_a_pair_runs_or_is_refused_for_its_reason(maim, tmp_path, monkeypatch, row, column, answer):
    monkeypatch.chdir(tmp_path)
    flags = COLUMNS[column]
    if row == "Files":  # the file itself has the delays, or lacks the positions
        Path("channels.csv").write_text(PORTS if "--iid-ports" in flags else PATHS)
        flags = re.sub(r"--(delay-spread|iid-ports) \S+", "", flags)
    status, _, remarks = maim(*shlex.split(f"{ROWS[row]} {flags} --out run"))
    if answer == "Yes":
        assert status == 0, remarks
        check_run(Path("run"))
    else:
        assert status == 2
        assert re.search(CAUSES[re.fullmatch(r"No \((\d+)\)", answer)[1]], remarks.splitlines()[-1])
