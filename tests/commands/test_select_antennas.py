"""``maim select`` with several antennas, against the written-out sum of their signals."""

import csv
import io
import re

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.plots import maps
from tests.helpers import C128, SMALL, draw
from tests.positions.test_descent import CHANNEL, QPSK, literal_joint_bound

SIGNAL = mt.Signal(QPSK, num_transmitters=2)
TWO = "--num-transmitters", 2, "--anchors", 2, "--axes", "qr", "--normalize", "none"


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def column(output, *names):
    rows = csv.DictReader(io.StringIO(output))
    values = [[float(row[name]) for name in names] for row in rows]
    return torch.tensor(values, dtype=torch.double).squeeze(-1)


def printed_noise(remarks):
    """The noise powers at the required SNRs of the scheme and of Scheme 6."""
    cells = re.search(r"^0 +(\S+) +(\S+)$", remarks, re.MULTILINE).groups()
    return [10 ** (-float(cell) / 10) for cell in cells]


@pytest.mark.parametrize("scheme", ["scheme6", "scheme6+refine"])
def test_the_strips_span_the_measured_ports_and_the_snr_is_the_joint_one(maim, scheme):
    paths = mt.sample_paths(num_receivers=2, dtype=C128)
    positions = torch.cartesian_prod(torch.arange(12.0), torch.arange(4.0)).double() / 10
    h = CHANNEL.at(paths, positions)
    h[:4], h[9] = torch.nan, torch.nan  # all of x = 0, and one port inside
    np.savez("scan.npz", h=h.numpy(), positions=positions.numpy())
    flags = *TWO, "--antenna-gap", 0.4, "--scheme"
    status, output, remarks = maim("select", "scan.npz", *flags, scheme)
    assert status == 0
    assert output.startswith("channel,antenna,index,port,x,y\n")
    assert column(output, "antenna", "index").tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert "antenna 0: x = 0.1 to 0.4 m\n  antenna 1: x = 0.8 to 1.1 m" in remarks
    anchors = column(output, "x", "y")
    torch.testing.assert_close(anchors, positions[column(output, "port").long()])
    assert anchors[:2, 0].max() <= 0.4 < 0.8 <= anchors[2:, 0].min()
    baseline = column(maim("select", "scan.npz", *flags, "scheme6")[1], "x", "y")
    for design, no in zip((anchors, baseline), printed_noise(remarks), strict=True):
        assert literal_joint_bound(paths, design, SIGNAL, no) == pytest.approx(1e-3, rel=3e-3)


def test_without_positions_the_ports_that_have_values_are_cut_into_runs(maim):
    h = draw(receivers=2)[:9]
    h[1] = torch.nan
    np.save("ports.npy", h.numpy())
    status, output, remarks = maim("select", "ports.npy", *TWO, "--anchors", 4, "--scheme", "coas")
    assert status == 0
    assert "antenna 0: ports 0 to 4\n  antenna 1: ports 5 to 8" in remarks
    assert column(output, "port").view(2, 4).sort().values.tolist() == [[0, 2, 3, 4], [5, 6, 7, 8]]


@pytest.mark.slow
@pytest.mark.parametrize("heading", [None, (0.6, -0.8), (0.0, 1.0)])
def test_a_fit_keeps_the_strips_of_its_probes_and_predicts_the_true_snr(maim, monkeypatch, heading):
    paths = mt.sample_paths((), 3, 2, dtype=C128)
    probes = torch.rand(24, 2, dtype=torch.double) + 0.5
    if heading:
        probes = probes[:, :1] * probes.new_tensor(heading)
    samples = mt.awgn(CHANNEL.at(paths, probes), 1e-6)
    np.savez("probes.npz", h=samples.numpy(), positions=probes.numpy())
    drawn = []
    monkeypatch.setattr(maps, "_draw_strips", lambda *arguments: drawn.append(arguments[-2:]) or 0)
    flags = *TWO, "--fit", "--antenna-gap", 0.3, "--scheme", "scheme6+continuous"
    status, output, remarks = maim("select", "probes.npz", *flags, "--plot", "fit.png")
    assert (status, drawn) == (0, [(2, 0.3)])
    anchors, axis = column(output, "x", "y"), int(heading == (0, 1))
    first, last = probes[:, axis].aminmax()
    from_middle = (anchors[:, axis] - (first + last) / 2) * torch.tensor([-1, -1, 1, 1])
    assert 0.15 - 1e-8 <= from_middle.min() <= from_middle.max() <= (last - first) / 2 + 1e-8
    assert f"antenna 1: {'xy'[axis]} = {(first + last) / 2 + 0.15:g} to {last:g} m" in remarks
    no, scheme6_no = printed_noise(remarks)
    assert no > scheme6_no
    assert literal_joint_bound(paths, anchors, SIGNAL, no) == pytest.approx(1e-3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("anchors", "advice"), [(2, "alone, taken as exact"), (8, "too few for 8 anchor(s) for each")]
)
def test_a_bad_fit_is_compared_with_the_measured_ports_of_each_strip(maim, anchors, advice):
    probes = torch.rand(16, 2, dtype=torch.double)
    probes[:10, 0], probes[10:, 0] = probes[:10, 0] / 4, 1 - probes[10:, 0] / 4
    np.savez("probes.npz", h=draw(receivers=2)[:16].numpy(), positions=probes.numpy())
    flags = *TWO, "--anchors", anchors, "--order", 2, "--fit", "--scheme", "scheme6"
    status, _, remarks = maim("select", "probes.npz", *flags)
    assert status == 0
    assert advice in remarks


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("scan.npz", ["--position-error", 0.01], "--position-error works with one transmit"),
        ("scan.npz", ["--scheme", "scheme6+refine/robust"], "/robust works with one transmit"),
        ("scan.npz", ["--antenna-gap", 5], "leaves no room"),
        ("scan.npz", ["--anchors", 32], "limit"),
        ("ports.npy", ["--antenna-gap", 0.1], "needs the ports' positions"),
    ],
)
def test_what_several_antennas_cannot_do_is_refused(maim, file, flags, message):
    np.savez("scan.npz", h=draw().numpy(), positions=SMALL.positions.numpy())
    np.save("ports.npy", draw().numpy())
    status, output, remarks = maim("select", file, *TWO, *flags)
    assert (status, output) == (2, "")
    assert message in remarks.splitlines()[-1]


@pytest.mark.slow
def test_standing_antennas_leave_the_grid_of_a_path_list(maim, tmp_path):
    rows = ["0.9,0.2,20,40", "-0.3,0.8,70,160", "0.4,-0.6,130,100"]
    (tmp_path / "paths.csv").write_text("\n".join(["re,im,theta_deg,phi_deg", *rows]))
    flags = "--num-transmitters", 2, "--anchors", 1, "--antenna-gap", 0.2, "--half-width", 0.3
    flags += "--normalize", "none", "--scheme", "learned+refine+continuous"
    status, output, remarks = maim("select", "paths.csv", *flags)
    assert status == 0
    anchors, paths = column(output, "x", "y"), mt.load_channels("paths.csv").paths[0]
    assert anchors[0, 0] <= -0.1 < 0.1 <= anchors[1, 0]
    bound = literal_joint_bound(paths, anchors, SIGNAL, printed_noise(remarks)[0])
    assert bound == pytest.approx(1e-3, rel=3e-3)
