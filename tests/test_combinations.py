"""Each cell of the manual's table of features says what the commands really do."""

import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import ROOT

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
SEARCH, SCHEME6 = f"{BENCHMARK} --schemes scheme6+refine", f"{BENCHMARK} --schemes scheme6"
ROWS = {
    "Scheme 1": f"{BENCHMARK} --schemes scheme1 scheme1/two_stage scheme1/cluster --anchors 4",
    "Schemes 3 and 4": f"{BENCHMARK} --schemes scheme3 scheme4",
    "Schemes 2, 5 and 6": f"{BENCHMARK} --schemes scheme2 scheme5 scheme6 coas edas",
    "`learned`": f"{BENCHMARK} --schemes learned gumbel scheme6+refine",
    "Those three, with several antennas": f"{SEARCH} --num-transmitters 2",
    "Those three, for a code": f"{SEARCH} --code-rate 0.5",
    "Those three, with a limit on travel": f"{SEARCH} --max-travel 0.3",
    "`+continuous`": f"{BENCHMARK} --schemes scheme6+continuous",
    "Files": f"{SCHEME6} --channels channels.csv --wavelength 0.3",
    "Probes": f"{SCHEME6} --probes 8",
    "Pilots": f"{SCHEME6} scheme6/err_var --pilots 1",
    "Position error, simulated": f"{SCHEME6} --position-error 0.003",
    "Position error, designed for": f"{SEARCH}/robust --position-error 0.003",
    "Information rates": f"{SCHEME6} --rates",
    "Importance sampling": f"{SCHEME6} --estimator importance",
    "`maim design`": f"design {LINK} --bits 4 --num-channels 1",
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
    "3": "several transmit antennas",
    "4": "delays",
    "5": "/robust",
    "6": "importance",
    "7": "takes no part in training",
    "8": "target network|training of fixed",
}


def cells():
    page = (ROOT / "docs/reference/combinations.md").read_text("utf-8").split("\n## ")[0]
    lines = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("|")]
    (_, *columns), _, *rows = ([cell.strip() for cell in line] for line in lines)
    for title, *answers in rows:
        [row] = [key for key in ROWS if title.startswith(key)]
        for column, answer in zip(columns, answers, strict=True):
            if answer:
                yield pytest.param(row, column, answer, id=f"{row}: {column}")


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
    else:
        assert status == 2
        assert re.search(CAUSES[re.fullmatch(r"No \((\d)\)", answer)[1]], remarks.splitlines()[-1])
