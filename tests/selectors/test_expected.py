"""The expected bound against a Monte Carlo average, and the selectors on a posterior."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.fixed import FadingCosts
from tests import reference
from tests.fitting.test_posterior import conditioned, isotropic, probed
from tests.helpers import C128, SMALL, check_feasible, draw

QPSK = mt.qam(4, dtype=C128)


def expected(posterior, ports, signal, no):
    """The bound ``[K]``, from the loss and from the pair costs, at unit power."""
    goal = ExpectedBound(posterior.feature_covariance)
    features = torch.take_along_dim(posterior.features(), ports.unsqueeze(-1), 1)
    costs = goal.pair_costs(signal, ports.shape[1], torch.full((len(ports),), no).double())
    return goal.loss(features, signal, no).exp(), costs and costs.total(features)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return torch.tensor(vectors * values.clip(0) ** 0.5).to(C128)


@pytest.mark.parametrize(
    "signal", [mt.Signal(mt.qam(8, dtype=C128)), mt.Signal(QPSK, num_transmitters=2)]
)
@pytest.mark.parametrize("receivers", [1, 3])
def test_it_is_the_mean_bound_of_channels_drawn_from_the_posterior(signal, receivers):
    h, probes, anchors = draw(receivers=receivers), np.arange(0, 144, 17), [1, 18, 19, 90]
    posterior = mt.ChannelPosterior(SMALL, receivers).update(probes, h[probes], 0.05)
    mean, covariance = conditioned(isotropic(SMALL), probes, h[probes].numpy(), 0.05)
    errors = root(covariance[np.ix_(anchors, anchors)]) @ torch.randn(
        20_000, 4, receivers, dtype=C128
    )
    bounds = mt.union_bound(torch.tensor(mean[anchors]) + errors, signal, no := 0.05 * receivers)
    loss, total = expected(posterior, torch.tensor([anchors]), signal, no)
    assert float(loss) == pytest.approx(float(bounds.mean()), abs=4 * float(bounds.std()) / 141)
    assert total is None or float(total) == pytest.approx(float(loss), rel=0.02)
    goal = ExpectedBound(posterior.feature_covariance)
    snr_db = goal.required_snr_db(posterior.features()[:, anchors], signal, float(loss))
    assert float(snr_db) == pytest.approx(-10 * np.log10(no), abs=1e-6)


def test_it_is_the_bound_at_zero_variance_and_the_cost_of_fixed_at_zero_mean():
    h, ports, signal = draw(receivers=2), torch.tensor([[4, 50, 77, 120]]), mt.Signal(QPSK)
    exact = mt.ChannelPosterior.outdated(SMALL, h, 1, power=1)
    bound = reference.union_bound(h[ports[0]], QPSK, 0.1)
    assert float(expected(exact, ports, signal, 0.1)[0]) == pytest.approx(bound, rel=1e-4)
    blind = mt.ChannelPosterior.outdated(SMALL, h, 0, power=1)
    costs = FadingCosts.build(QPSK, 4, torch.tensor([0.1]).double())
    costs = FadingCosts(**vars(costs) | {"num_receivers": 2})
    assert_close(expected(blind, ports, signal, 0.1)[0], costs.total(root(isotropic(SMALL))[ports]))


@pytest.mark.parametrize("no", [None, 0.02])
@pytest.mark.parametrize(
    ("name", "transmitters", "options"),
    [
        ("scheme6+refine", 1, {}),
        ("scheme2+refine", 1, {"effort": 2}),
        ("gumbel", 1, {"steps": 60}),
        ("learned", 1, {}),
        ("learned+refine", 1, {"max_travel": 0.35}),
        ("learned", 1, {"max_travel": 0.35}),
        ("scheme6+refine", 2, {"antenna_gap": 0.05}),
        ("gumbel", 2, {"steps": 20}),
        ("learned", 2, {}),
    ],
)
def test_an_optimizing_selector_lowers_it(name, transmitters, options, no):
    signal, size = mt.Signal(QPSK, num_transmitters=transmitters), 4 // transmitters
    posterior = probed(draw(3), SMALL, 8)
    selector = mt.make_selector(name, SMALL, size, signal, **options)
    ports, channels = selector(posterior, no)
    assert channels.equal(torch.take_along_dim(posterior.mean, ports.unsqueeze(-1), 1))
    limits = options.get("antenna_gap", 0), options.get("max_travel")
    check_feasible(SMALL.positions[ports], SMALL, transmitters, *limits)
    ours, on_mean = (
        expected(posterior, each, signal, no or 1e-3)[0].log().mean()
        for each in (ports, selector(posterior.mean, no).ports)
    )
    assert ours < on_mean - 0.05


def test_scale_and_symbol_energy_change_nothing():
    h, probes = draw(2, receivers=2), torch.arange(0, 144, 7)

    def ports(scale, symbols, no):
        prior = mt.ChannelPosterior(SMALL, 2, batch=2, power=scale**2)
        posterior = prior.update(probes, scale * h[:, probes], 0.01 * scale**2)
        return (
            mt.make_selector("scheme6+refine", None, 4, symbols)(posterior, no).ports.sort().values
        )

    assert ports(1, QPSK, 0.3).equal(ports(1e-5, 3 * QPSK, 0.3 * 9e-10))
    assert not ports(1, QPSK, 0.3).equal(ports(1, QPSK, 0.003))


def test_rounding_does_not_choose_the_design():
    h, selector = draw(12), mt.make_selector("scheme6+refine", None, 4, QPSK)
    ports = [
        selector(mt.ChannelPosterior.outdated(SMALL, each, 0.9)).ports for each in (h, 1e-6 * h, *h)
    ]
    assert ports[0].equal(ports[1])
    assert ports[0].equal(torch.stack(ports[2:]))


def test_other_selectors_take_the_mean_and_so_does_certainty():
    posterior, h = probed(draw(2), SMALL, 8), draw(2)
    for name in "scheme2", "scheme3", "scheme6", "coas":
        selector = mt.make_selector(name, SMALL, 4, QPSK)
        assert selector(posterior).ports.equal(selector(posterior.mean).ports)
    for name, size in ("scheme6+refine", 4), ("learned", 16):
        selector, exact = (
            mt.make_selector(name, SMALL, size, QPSK),
            mt.ChannelPosterior.outdated(SMALL, h, 1),
        )
        assert selector(exact).ports.equal(selector(exact.mean).ports)
        assert len(selector.train()(posterior).ports[0].unique()) == size


def test_without_any_probe_the_search_spreads_the_anchors():
    prior, signal = mt.ChannelPosterior(SMALL, 2).to("cpu", C128), mt.Signal(QPSK)
    designs = [
        mt.make_selector(name, SMALL, 4, QPSK)(prior, 0.05).ports
        for name in ("scheme2+refine", "scheme2")
    ]
    searched, even = (expected(prior, each[None], signal, 0.05)[0] for each in designs)
    assert searched <= even
    assert torch.pdist(SMALL.positions[designs[0]]).min() > 0.1


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        ({"dwell": 2}, {}, "no dwell or subcarriers"),
        ({"num_subcarriers": 2}, {}, "no dwell or subcarriers"),
        ({}, {"code_rate": 0.5}, "no code_rate"),
        ({}, {"position_error": 0.003}, "position_error takes no posterior"),
        ({}, {"objective": lambda _, no: no}, "takes no posterior"),
    ],
)
def test_what_has_no_expected_bound_is_refused(signal, options, cause):
    selector = mt.make_selector("scheme6+refine", SMALL, 2, mt.Signal(QPSK, **signal), **options)
    with pytest.raises(ValueError, match=cause):
        selector(probed(draw(), SMALL, 3), 0.1)


def test_a_posterior_of_another_region_is_refused():
    other = mt.Region(2 * SMALL.positions, SMALL.wavelength)
    with pytest.raises(ValueError, match="another region"):
        mt.make_selector("scheme3", other, 2, QPSK)(probed(draw(), SMALL, 3))
