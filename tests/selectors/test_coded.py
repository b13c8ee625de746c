"""Designs for a code, against numerically integrated rates and against exhaustive search."""

import itertools
import pickle

import pytest
import torch
from scipy.optimize import brentq
from scipy.spatial.distance import pdist

import maim_torch as mt
from maim_torch.strips import strip_ports
from tests import reference
from tests.helpers import C128, SMALL, draw

QPSK = mt.qam(4, dtype=C128)


def pam_snr_db(levels, code_rate):
    """The SNR at which the integrated bitwise rate of real ``levels`` is that share of the bits."""
    bits = len(levels).bit_length() - 1
    return brentq(
        lambda db: reference.pam_rates(levels, 10 ** (-db / 10))[1] - code_rate * bits,
        -15,
        25,
        xtol=1e-4,
    )


@pytest.mark.parametrize("code_rate", [0.1, 0.5, 0.9])
def test_the_required_snr_is_where_the_integrated_rate_reaches_the_code_rate(code_rate):
    channels, bpsk = torch.tensor([[1 + 0j], [0.4]], dtype=C128), mt.qam(2, dtype=C128)
    expected = pam_snr_db([-1, 1, -0.4, 0.4], code_rate)
    found = mt.required_snr_db(torch.stack([channels, 1e-9j * channels]), bpsk, code_rate=code_rate)
    assert found.tolist() == pytest.approx([expected, expected + 180], abs=0.03)
    single = mt.required_snr_db(channels.cfloat(), 10 * bpsk, code_rate=code_rate)
    assert float(single) == pytest.approx(expected - 20, abs=0.03)


@pytest.mark.parametrize(
    "settings", [{"num_transmitters": 2}, {"dwell": 4}, {"dwell": 2, "num_subcarriers": 3}]
)
def test_bpsk_needs_the_same_snr_however_its_uses_are_grouped(settings):
    signal = mt.Signal(mt.qam(2, dtype=C128), **settings)
    count = signal.num_transmitters
    channels = signal.unflatten(
        (count**0.5 * torch.eye(count) + 0j).repeat(1, signal.num_subcarriers or 1)
    )
    found = mt.required_snr_db(channels, signal, code_rate=0.5)
    assert float(found) == pytest.approx(pam_snr_db([-1, 1], 0.5), abs=0.08)


def test_a_rate_that_coinciding_anchors_never_reach_needs_an_infinite_snr():
    same = torch.ones(2, 1, dtype=C128)
    assert mt.required_snr_db(same, QPSK, code_rate=0.7).isposinf()
    assert mt.required_snr_db(same, QPSK, code_rate=0.6).isfinite()


def test_gradients_reach_channels_and_symbols():
    inputs = draw(receivers=2)[[0, 70]].requires_grad_(), QPSK.clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda h, s: mt.required_snr_db(h, s, code_rate=0.5), inputs, fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned", "gumbel", "scheme6+refine", "learned+refine"])
def test_the_selectors_gain_on_their_uncoded_designs(name):
    h, options = draw(2, receivers=2).cfloat(), {"steps": 30} if name == "gumbel" else {}
    coded = mt.make_selector(name, SMALL, 8, QPSK, code_rate=0.4, **options)
    uncoded = mt.make_selector(name, SMALL, 8, QPSK, **options)
    ports, channels = pickle.loads(pickle.dumps(coded))(h)
    own, other = (
        mt.required_snr_db(each, QPSK, code_rate=0.4) for each in (channels, uncoded(h)[1])
    )
    assert (own < other - 0.5).all()
    assert {*coded(1e-6 * h[1]).ports.tolist()} == {*ports[1].tolist()}
    assert "code_rate=0.4" in str(coded)


@pytest.mark.slow
def test_two_anchors_come_near_the_best_of_all_pairs():
    h = draw(3, mt.Region.line(0.3, 9), 2).cfloat()
    pairs = torch.tensor([*itertools.combinations(range(9), 2)])
    best = mt.required_snr_db(h[:, pairs], QPSK, code_rate=0.6).amin(-1)
    found = mt.make_selector("scheme6+refine", None, 2, QPSK, code_rate=0.6)(h).channels
    assert (mt.required_snr_db(found, QPSK, code_rate=0.6) - best).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "limits"),
    [
        ({"num_transmitters": 2}, {"antenna_gap": 0.1}),
        ({"dwell": 2, "num_subcarriers": 2}, {}),
        ({}, {"max_travel": 0.15}),
    ],
    ids=["antennas", "blocks", "travel"],
)
def test_a_code_goes_with_the_other_features_on_and_off_the_grid(settings, limits):
    signal = mt.Signal(mt.qam(2), **settings)
    generator, channel = torch.Generator().manual_seed(0), mt.MAChannel(SMALL)
    paths = mt.sample_paths((), 12, 2, delay_spread=1e-6, generator=generator)
    offsets = signal.num_subcarriers and torch.tensor([-1e5, 1e5])

    def snr_db(positions):
        return float(
            mt.required_snr_db(channel.at(paths, positions, offsets), signal, code_rate=0.4)
        )

    uncoded, ports = (
        mt.make_selector("scheme6+refine", SMALL, 4, signal, code_rate=rate, **limits)(
            channel(paths, offsets)
        ).ports
        for rate in (None, 0.4)
    )
    start = SMALL.positions[ports].float()
    moved = mt.optimize_positions(
        paths, SMALL, start, signal, code_rate=0.4, offsets=offsets, **limits
    )
    assert snr_db(moved) + 0.02 < snr_db(start) <= snr_db(SMALL.positions[uncoded])
    if "max_travel" in limits:
        assert max(pdist(start).max(), pdist(moved).max()) <= 0.15 * (1 + 1e-6)
    if "antenna_gap" in limits:
        assert torch.isin(ports[:4], strip_ports(SMALL, 144, 2, 0.1)[0]).all()
        assert moved[:4, 0].max() <= -0.05 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("no", [1e-12, 0.5, 1e4])
def test_at_a_given_noise_the_rate_never_falls(no):
    paths = mt.sample_paths(2, 12, 2, generator=torch.Generator().manual_seed(1))
    channel = mt.MAChannel(SMALL)
    uncoded, coded = (
        mt.make_selector("learned", SMALL, 4, QPSK, code_rate=rate)(channel(paths), no).ports
        for rate in (None, 0.5)
    )
    moved = mt.optimize_positions(paths, SMALL, SMALL.positions[coded], QPSK, no, code_rate=0.5)
    rates = torch.stack(
        [
            mt.information_rate(channel.at(paths, each), QPSK, no, bitwise=True)
            for each in (SMALL.positions[uncoded], SMALL.positions[coded], moved)
        ]
    )
    assert (rates.diff(dim=0) > -1e-4).all()
    if no == 0.5:
        assert (rates[2] > rates[0] + 0.01).all()


@pytest.mark.slow
def test_gumbel_s_design_without_a_code_competes_unchanged():
    region, generator = mt.Region.grid(0.2), torch.Generator().manual_seed(1)
    h = mt.MAChannel(region)(mt.sample_paths(12, 12, 4, generator=generator))[2]
    uncoded, coded = (
        mt.make_selector("gumbel", region, 8, QPSK, code_rate=rate)(h).channels
        for rate in (None, 0.97)
    )
    snr_db = mt.required_snr_db(torch.stack([uncoded, coded]), QPSK, code_rate=0.97)
    assert snr_db[1] <= snr_db[0] + 0.01


def test_bad_code_rates_and_combinations_are_refused():
    paths, start = mt.sample_paths(), SMALL.positions[[0, 50]]
    for rate in 0, 1, -0.5, 1.5, float("nan"), "1/2", True:
        for call in (
            lambda r: mt.required_snr_db(draw()[:2], QPSK, code_rate=r),
            lambda r: mt.make_selector("learned", SMALL, 4, QPSK, code_rate=r),
            lambda r: mt.optimize_positions(paths, SMALL, start, QPSK, code_rate=r),
        ):
            with pytest.raises(ValueError, match="code_rate must lie strictly between 0 and 1"):
                call(rate)
    with pytest.raises(ValueError, match="not both"):
        mt.required_snr_db(draw()[:2], QPSK, 1e-2, code_rate=0.5)
    with pytest.raises(ValueError, match=r"scheme6 optimizes nothing.*scheme6\+refine does"):
        mt.make_selector("scheme6", SMALL, 4, QPSK, code_rate=0.5)
    both = {"code_rate": 0.5, "position_error": 0.01}
    with pytest.raises(ValueError, match="not for both"):
        mt.make_selector("scheme6+refine", SMALL, 4, QPSK, **both)
    with pytest.raises(ValueError, match="not for both"):
        mt.optimize_positions(paths, SMALL, start, QPSK, **both)
