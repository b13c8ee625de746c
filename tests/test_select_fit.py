"""``maim select`` with ``--fit`` and ``+continuous``."""

import csv
import io
import re

import numpy as np
import pytest
import torch

import maim_torch as mt
from tests.helpers import C128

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
