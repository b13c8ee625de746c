"""Our labels, symbols and subcarriers beside Sionna's, and the link on its blocks."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig
from tests.helpers import C128, ROOT, SMALL, draw
from tests.project.test_examples import EXAMPLE


@pytest.mark.parametrize("width", [2, 4, 6, 8, 10])
def test_3gpp_labels_are_those_of_sionnas_mapper(width):
    from sionna.phy.mapping import Mapper

    bits = torch.randint(2, (4000, width), generator=torch.Generator().manual_seed(0))
    symbols, y = mt.qam(2**width, labels="3gpp"), Mapper("qam", width, device="cpu")(bits.float())
    assert_close(mt.Modulator(symbols).map(bits)[1], y)
    assert mt.MLDetector(symbols).decide_bits(y, torch.ones(1, 1) + 0j).equal(bits)


@pytest.mark.parametrize("name", ["scheme6", "scheme6+refine", "learned"])
@pytest.mark.parametrize(("anchors", "order"), [(16, 4), (4, 16)])
def test_the_labels_change_no_design(name, anchors, order):
    h, required = draw(3), []
    for labels in "gray", "3gpp":
        symbols = mt.qam(order, labels, dtype=C128)
        channels = mt.make_selector(name, SMALL, anchors, symbols)(h).channels
        required.append(mt.required_snr_db(channels, symbols))
    assert_close(*required, rtol=0, atol=1e-4)


def test_other_labels_are_refused():
    for order in 2, 8, 32:
        with pytest.raises(ValueError, match="for square QAM"):
            mt.qam(order, labels="3gpp")
    with pytest.raises(ValueError, match="'gray' or '3gpp', got '5g'"):
        mt.qam(4, labels="5g")


@pytest.mark.parametrize(("count", "shift"), [(4, 0.5), (5, 0)])
def test_an_even_number_of_subcarriers_lies_half_a_spacing_above_sionnas(count, shift):
    from sionna.phy.channel import subcarrier_frequencies

    ours = BenchmarkConfig(num_subcarriers=count, bandwidth=count * 1e3, delay_spread=1e-6)
    theirs = subcarrier_frequencies(count, 1e3, device="cpu")
    assert np.allclose(ours.offsets(), theirs + shift * 1e3)


def test_an_impulse_response_is_no_list_of_rays():
    with pytest.raises(ValueError, match=r"result of Sionna RT's PathSolver, got tuple.*CDL"):
        mt.paths_from_sionna((torch.ones(2), torch.ones(2)))


@pytest.mark.slow
def test_the_link_estimates_what_it_sends_and_gains_from_iterations():
    exec(EXAMPLE.findall((ROOT / "docs/tasks/sionna.md").read_text())[0], link := {})
    message, y, estimates, err_var = link["transmit"](4, 1e-8)
    coded = link["encoder"](message).view(4, link["S"], -1)
    assert_close(mt.Modulator(link["signal"])(coded, estimates), y, rtol=0, atol=2e-3)
    assert_close(err_var, torch.full_like(err_var, 1e-8), rtol=1e-3, atol=0)
    message, y, estimates, err_var = link["transmit"](150, no := 0.2)
    once, iterated = (
        (link["receive"](y, estimates, no, err_var, rounds) != message).any(1).sum()
        for rounds in (1, 4)
    )
    assert 0 < iterated < 0.85 * once
