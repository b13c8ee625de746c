"""``maim select`` with a dwell, subcarriers and a limit on travel, against written-out blocks."""

import re

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.plots import figures, plot_anchors, plot_constellation, plot_selection
from tests.commands.test_select_antennas import column, printed_noise
from tests.reference import block_bound

C, CARRIER, BPSK = 299_792_458, 1e9, mt.qam(2, dtype=torch.complex128)
RNG = np.random.default_rng(3)
GAINS = RNG.normal(size=(4, 2, 2)) @ [1, 1j] / 3
THETA, PHI, DELAYS = *RNG.uniform(0, np.pi, (2, 4)), RNG.uniform(0, 1e-7, 4)
PROBES = RNG.uniform(0, 0.5, (60, 2))
LINK = "--anchors", 4, "--order", 2, "--normalize", "none"
RAYS = "rays.npz", "--axes", "lr", "--half-width", 0.2, *LINK
BAND, OFFSETS = ("--num-subcarriers", 2, "--bandwidth", 100e6), np.array([-25e6, 25e6])


def field(positions, offsets=None):
    """The plane waves at ``positions``, ``[P, R]`` or ``[P, F, R]``."""
    if offsets is None:
        return field(positions, np.zeros(1))[:, 0]
    lead = np.asarray(positions) @ [np.sin(THETA) * np.cos(PHI), np.cos(THETA)] / C
    hertz = offsets[:, None]
    return np.exp(2j * np.pi * ((CARRIER + hertz) * lead[:, None] - hertz * DELAYS)) @ GAINS


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("rays.npz", h=GAINS, theta_rad=THETA, phi_rad=PHI, tau=DELAYS, fc=CARRIER)
    np.savez("scan.npz", h=field(PROBES), positions=PROBES, fc=CARRIER)
    np.savez("sweep.npz", h=field(PROBES, OFFSETS), positions=PROBES, f=CARRIER + OFFSETS)


def check(result, offsets=None, dwell=1, max_travel=np.inf, num_transmitters=1):
    """The printed anchors keep the limit, and their true channels need the printed SNR."""
    status, output, remarks = result
    assert status == 0, remarks
    anchors = column(output, "x", "y")
    assert max(torch.pdist(own).max() for own in anchors.chunk(num_transmitters)) <= max_travel
    channels = field(anchors, offsets).reshape(len(anchors), -1, 2)
    ours, scheme6 = printed_noise(remarks)
    bound = block_bound(channels, BPSK.numpy(), ours, num_transmitters, dwell)
    assert bound == pytest.approx(1e-3, rel=0.02)
    return ours, scheme6


@pytest.mark.slow
@pytest.mark.parametrize(("dwell", "offsets", "max_travel"), [(3, None, None), (2, OFFSETS, 0.15)])
def test_paths_give_anchors_for_blocks_on_and_off_the_grid(maim, dwell, offsets, max_travel):
    flags = *RAYS, "--effort", 1, "--dwell", dwell, *(() if offsets is None else BAND)
    flags += ("--max-travel", max_travel) if max_travel else ()
    link = offsets, dwell, (max_travel or np.inf) + 1e-6
    on_grid, scheme6 = check(maim("select", *flags), *link)
    off_grid, _ = check(maim("select", *flags, "--scheme", "learned+refine+continuous"), *link)
    assert off_grid > on_grid > scheme6


def test_scheme6_beside_the_design_keeps_the_limit_too(maim):
    result = maim("select", *RAYS, "--max-travel", 0.1, "--scheme", "scheme6")
    ours, scheme6 = check(result, max_travel=0.1)
    assert ours == scheme6


def test_a_sweep_is_one_channel_also_for_two_antennas(maim):
    flags = "sweep.npz", "--axes", "qfr", "--num-subcarriers", 2, *LINK
    check(maim("select", *flags), OFFSETS)
    result = maim("select", *flags, "--num-transmitters", 2, "--scheme", "scheme6")
    check(result, OFFSETS, num_transmitters=2)


@pytest.mark.slow
def test_a_fit_serves_a_dwell_within_a_limit_on_travel(maim):
    flags = "--fit", "--effort", 1, "--dwell", 2, "--max-travel", 0.1
    result = maim("select", "scan.npz", *LINK, *flags)
    no, _ = check(result, dwell=2, max_travel=0.1 + 1e-6)
    tolerated_db = float(re.search(r"(\S+) +good$", result[2], re.MULTILINE)[1])
    power = np.mean(abs(field(PROBES)) ** 2)
    assert tolerated_db == pytest.approx(10 * np.log10(no / 2 / power) + 2, abs=0.01)


@pytest.mark.slow
def test_a_fit_serves_two_antennas_with_a_dwell(maim):
    flags = "--fit", "--num-transmitters", 2, "--dwell", 2, "--anchors", 2, *LINK[2:]
    result = maim("select", "scan.npz", *flags, "--scheme", "scheme6+refine")
    ours, scheme6 = check(result, dwell=2, num_transmitters=2)
    assert ours > scheme6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("missing.npz", "--fit", *BAND), "--fit finds no delays"),
        (("missing.npz", "--position-error", 0.01, "--dwell", 2), "but dwell is 2"),
        (("missing.npz", "--position-error", 0.01, *BAND), "but num_subcarriers is 2"),
        (("scan.npz", *BAND), "need a frequency sweep"),
        (("sweep.npz", "--axes", "qfr", *BAND, "--scheme", "scheme6+continuous"), "leave out +"),
        (("scan.npz", "--axes", "qr", "--positions", "none", "--max-travel", 1), "positions, and"),
        (("scan.npz", "--fit", "--max-travel", 1e-4), "max_travel"),
    ],
)
def test_what_cannot_work_is_refused_before_a_fit(maim, monkeypatch, flags, cause):
    monkeypatch.delattr("maim_torch.commands.select.fit_sweep")
    status, output, remarks = maim("select", *flags, *LINK)
    assert (status, output) == (2, "")
    assert cause in remarks.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["scheme6", "scheme6+continuous"])
def test_the_plot_has_the_bands_rms_and_the_middle_subcarriers_points(maim, monkeypatch, scheme):
    drawn = []
    monkeypatch.setattr(figures, "save_figure", lambda figure, _: drawn.append(figure))
    _, output, _ = maim("select", *RAYS, *BAND, "--dwell", 2, "--scheme", scheme, "--plot", "a.png")
    left, right = drawn[0].axes[:2]
    ports = mt.Region.grid(0.2, C / CARRIER).positions
    rms = np.sqrt((abs(field(ports, OFFSETS)) ** 2).sum(-1).mean(-1))
    np.testing.assert_allclose(left.collections[0].get_array().ravel(), rms)
    points = np.outer(field(column(output, "x", "y"), OFFSETS)[:, 1, 0], BPSK).ravel()
    np.testing.assert_allclose(right.collections[0].get_offsets().data @ [1, 1j], points, atol=1e-4)
    assert "subcarrier 2 of 2" in right.get_title()


def test_the_plots_refuse_channels_that_do_not_fit_the_signal():
    h, ports = torch.from_numpy(field(PROBES, OFFSETS)), torch.arange(4)
    with pytest.raises(ValueError, match=r"one channel \[Q, R\]"):
        plot_anchors(None, h, ports)
    with pytest.raises(ValueError, match=r"one channel \[Q, R\]"):
        plot_selection(None, h[None], ports[None], BPSK, [""])
    with pytest.raises(ValueError, match="F = 3 subcarriers"):
        plot_constellation(h[:4], mt.Signal(BPSK, num_subcarriers=3))
    with pytest.raises(ValueError, match="N, F, R"):
        plot_constellation(h[:4, 0], mt.Signal(BPSK, num_subcarriers=2))
