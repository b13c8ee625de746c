"""``maim select`` with ``--fit`` and ``+continuous``."""

import csv
import io
import re

import numpy as np
import pytest
import torch

import maim_torch as mt
from maim_torch.commands.select import judge_fits
from maim_torch.io import ChannelSet
from tests.helpers import C128

pytestmark = pytest.mark.slow

QPSK = mt.qam(4, dtype=C128)
CHANNEL = mt.MAChannel(mt.Region.grid())


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measure(positions, num_paths=5, receivers=1):
    """Write probes.npz, and give its paths on the scale at which the command reads it."""
    paths = mt.sample_paths((), num_paths, receivers, dtype=C128)
    paths.gains /= CHANNEL.at(paths, positions).abs().square().mean().sqrt()
    samples = mt.awgn(CHANNEL.at(paths, positions), 1e-3)
    np.savez("probes.npz", h=1e-5 * samples[None].numpy(), positions=positions.numpy())
    return mt.Paths(paths.gains / samples.abs().square().mean().sqrt(), paths.directions)


def scatter(count):
    return torch.rand(count, 2, dtype=torch.double) * 2 - 1


def positions_in(output):
    rows = list(csv.DictReader(io.StringIO(output)))
    assert {row["port"] for row in rows} == {""}
    return torch.tensor([[float(row[axis]) for axis in "xy"] for row in rows], dtype=torch.double)


def figures_in(remarks):
    """The numbers in the row of channel 0, for each table."""
    rows = re.findall(r"^0 +(.*)$", remarks, re.MULTILINE)
    return [[float(cell) for cell in re.findall(r"-?[\d.]+", row)] for row in rows]


def test_fifty_probes_beat_scheme_6_with_perfect_knowledge_as_predicted(maim, tmp_path):
    probes = scatter(50)
    paths = measure(probes)
    status, output, remarks = maim("select", "probes.npz", "--fit", "--plot", "fit.png")
    assert status == 0
    anchors = positions_in(output)
    assert ((anchors >= probes.amin(0) - 1e-9) & (anchors <= probes.amax(0) + 1e-9)).all()
    snr_db = float(mt.required_snr_db(CHANNEL.at(paths, anchors), QPSK))
    scheme6 = mt.make_selector("scheme6", None, 16, QPSK)(CHANNEL(paths))
    assert snr_db < mt.required_snr_db(scheme6.channels, QPSK) - 1
    (predicted, _), (num_paths, held_out_db, *_) = figures_in(remarks)
    assert predicted == pytest.approx(snr_db, abs=0.2)
    assert (num_paths, held_out_db) == (5, pytest.approx(-29.5, abs=2))
    assert "prediction" in remarks
    assert "Warning" not in remarks
    assert (tmp_path / "fit.png").exists()


@pytest.mark.parametrize(
    ("positions", "flags", "cause"),
    [
        (lambda: scatter(16), [], "too few probes (now 16)"),
        (lambda: scatter(30), ["--wavelength", 1], "wrong --wavelength (now 1 m)"),
        (lambda: torch.cartesian_prod(*[torch.arange(6.0).double() / 3] * 2), [], "regular grid"),
        (
            lambda: torch.view_as_real((3.2j * scatter(64)[:, 0]).exp() / 2),
            [],
            "part of the rectangle",
        ),
    ],
)
def test_a_bad_fit_is_told_with_its_cause_and_the_measured_ports_result(
    maim, positions, flags, cause
):
    measure(positions(), num_paths=16)
    status, _, remarks = maim("select", "probes.npz", "--fit", "--scheme", "scheme6", *flags)
    assert status == 0
    assert "Warning: the fit is bad" in remarks
    assert cause in remarks
    without_fit = figures_in(maim("select", "probes.npz")[2])
    assert figures_in(remarks)[-1] == without_fit[0][:1]


def test_a_slanted_rail_with_two_antennas_and_a_position_error(maim):
    measure(scatter(30)[:, :1] * torch.tensor([0.6, 0.8]), receivers=2)
    flags = "--fit", "--scheme", "scheme6+continuous", "--position-error", 0.003, "--plot", "a.pdf"
    status, output, _ = maim("select", "probes.npz", *flags)
    x, y = positions_in(output).T
    assert status == 0
    torch.testing.assert_close(0.8 * x, 0.6 * y, atol=1e-6, rtol=0)


def test_anchors_stay_on_a_slanted_rail_whose_positions_are_noisy(maim):
    heading, normal = torch.tensor([[0.8, 0.6], [-0.6, 0.8]], dtype=torch.double)
    paths = measure(scatter(100)[:, :1] * heading + 0.002 * torch.randn(100, 2))
    _, output, remarks = maim("select", "probes.npz", "--fit", "--scheme", "scheme6+continuous")
    anchors = positions_in(output)
    assert (anchors @ normal).abs().max() < 0.002
    true_db = float(mt.required_snr_db(CHANNEL.at(paths, anchors), QPSK))
    assert figures_in(remarks)[0][0] == pytest.approx(true_db, abs=0.3)
    assert "Warning" not in remarks


def drifting_scan(maim, order, degrees):
    """The remarks on a 12 × 12 scan in that order, and by how many dB they are too optimistic."""
    ticks = 0.12 * torch.arange(12.0).double()
    positions = torch.cartesian_prod(ticks, ticks)[order]
    paths = mt.sample_paths((), 5, dtype=C128)
    paths.gains /= CHANNEL.at(paths, positions).abs().square().mean().sqrt()
    drift = (1j * torch.linspace(0, degrees, 144).deg2rad()).exp().unsqueeze(-1)
    samples = mt.awgn(CHANNEL.at(paths, positions) * drift, 1e-3)
    np.savez("probes.npz", h=samples[None].numpy(), positions=positions.numpy())
    status, output, remarks = maim("select", "probes.npz", "--fit", "--plot", "fit.png")
    assert status == 0
    true_db = float(mt.required_snr_db(CHANNEL.at(paths, positions_in(output)), QPSK))
    return remarks, true_db - figures_in(remarks)[0][0]


def test_a_scan_in_rows_hides_its_drift_and_is_not_called_good(maim):
    remarks, optimism_db = drifting_scan(maim, torch.arange(144), 90)
    assert optimism_db > 3
    assert "good" not in remarks
    for words in "drift unchecked", "drift cannot be seen", "in random order":
        assert words in remarks


def test_in_random_order_drift_shows_as_a_bad_fit(maim):
    remarks, optimism_db = drifting_scan(maim, torch.randperm(144), 0)
    assert abs(optimism_db) < 0.3
    assert "good" in remarks
    assert "drift" not in remarks
    remarks, _ = drifting_scan(maim, torch.randperm(144), 90)
    assert "cannot be seen" not in remarks
    for words in "the fit is bad", "drift of the phase", "source so close", "limit of 64":
        assert words in remarks


def test_a_long_dense_rail_exceeds_the_limit_of_paths_and_needs_no_fit(maim):
    measure(mt.Region.line(9.0, 401).positions, num_paths=300)
    remarks = maim("select", "probes.npz", "--fit", "--scheme", "scheme6")[2]
    assert "near the limit of 64 paths" in remarks
    assert "this dense needs no fit" in remarks
    assert "too few probes" not in remarks


@pytest.mark.parametrize("scale", [1e-100, 1e-4, 30])
@pytest.mark.parametrize(("no", "is_bad"), [(1e-4, False), (0.1, True)])
def test_the_verdict_does_not_depend_on_the_scale(scale, no, is_bad):
    probes, paths = mt.Region(scatter(40), 0.3), mt.sample_paths(1, 3, 2, dtype=C128)
    h = mt.MAChannel(probes)(paths)
    h = mt.awgn(h / h.abs().square().mean().sqrt(), no)
    h *= scale / h.abs().square().mean().sqrt()
    measured = ChannelSet(h, probes, ["0"], torch.arange(40))
    snr_db = torch.tensor([20 - 20 * np.log10(scale)])  # 20 dB over the mean power
    fit = mt.fit_paths(probes.positions, h, 0.3)
    [verdict] = judge_fits(measured, fit, probes.positions[None, :16], snr_db)
    assert verdict.tolerated_db == pytest.approx(-18)
    assert verdict.held_out_db == pytest.approx(10 * np.log10(no), abs=2.5)
    assert verdict.is_bad == is_bad


def test_a_path_list_needs_no_fit(maim, tmp_path):
    rows = ["1,0,60,30", "0,0.8,100,120", "-0.5,0.2,140,70"]
    (tmp_path / "paths.csv").write_text("\n".join(["re,im,theta_deg,phi_deg", *rows]))
    flags = "--scheme", "scheme6+continuous", "--plot", "a.png"
    status, output, remarks = maim("select", "paths.csv", *flags)
    paths = mt.load_channels("paths.csv").at_unit_power().paths
    snr_db = float(mt.required_snr_db(CHANNEL.at(paths, positions_in(output)), QPSK))
    [(reported, scheme6)] = figures_in(remarks)
    assert (status, reported) == (0, pytest.approx(snr_db, abs=1e-3))
    assert snr_db < scheme6 - 0.3
    assert "lists the paths themselves" in maim("select", "paths.csv", "--fit")[2]


def test_mistakes_are_refused_by_name(maim):
    measure(scatter(4))
    np.save("bare.npy", np.ones((1, 20, 1), complex))
    for message, command in [
        ("pass --fit", "probes.npz --scheme scheme6+continuous"),
        ("too few probes", "probes.npz --fit --scheme scheme6"),
        ("--position-error", "probes.npz --fit --scheme scheme6+continuous/robust"),
        ("needs the ports' positions", "bare.npy --fit"),
    ]:
        status, output, remarks = maim("select", *command.split())
        assert (status, output) == (2, "")
        assert message in remarks
