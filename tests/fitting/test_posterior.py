"""``ChannelPosterior`` against the written-out Gaussian formulas, and its calibration."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from tests.helpers import C128, SMALL, draw

SLANTED = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(1) * torch.tensor([0.6, 0.8])
REGIONS = {
    "plane": SMALL,
    "rail": mt.Region.line(0.6, 60),
    "slanted rail": mt.Region(SLANTED, 0.3),
    "irregular": mt.Region(torch.rand(70, 2, generator=torch.Generator()).double(), 0.3),
}


def isotropic(region):
    places = region.positions.numpy() @ [1, 1j] / region.wavelength
    return np.sinc(2 * np.abs(places[:, None] - places))


def learned_covariance(posterior, channel):
    """The prior as a whole table, from a sum over its plane waves."""
    prior = posterior._prior
    directions = torch.cartesian_prod(prior.x.directions, prior.y.directions)
    waves = torch.exp(2j * math.pi * (torch.view_as_real(prior.places) @ directions.T))
    table = ((waves * prior.powers[channel].flatten()) @ waves.mH).numpy()
    return table + float(prior.isotropic[channel]) * isotropic(posterior.region)


def conditioned(covariance, ports, samples, no, mean=0):
    """The textbook's mean and covariance."""
    mean = mean + np.zeros((len(covariance), samples.shape[1]))
    gain = covariance[:, ports] @ np.linalg.inv(
        covariance[np.ix_(ports, ports)] + no * np.eye(len(ports))
    )
    return mean + gain @ (samples - mean[ports]), covariance - gain @ covariance[ports]


def probed(h, region, count, no=0.01, **options):
    posterior = mt.ChannelPosterior(region, h.shape[-1], batch=h.shape[:-2])
    for _ in range(count):
        ports = posterior.next_probes(**options)
        samples = torch.take_along_dim(h, ports.unsqueeze(-1), -2)
        posterior = posterior.update(ports, mt.awgn(samples, no), no)
    return posterior


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("count", [9, 21], ids=["isotropic", "learned"])
def test_mean_and_covariance_are_the_gaussian_formulas(name, count):
    region, power = REGIONS[name], torch.tensor([1e-8, 9.0], dtype=torch.float64)
    h = draw(2, region, 2) * power.sqrt()[:, None, None]
    ports = torch.randint(len(region.positions), (2, count))  # some twice
    no = power.unsqueeze(1) * torch.linspace(0.01, 0.05, count)
    samples = mt.awgn(torch.take_along_dim(h, ports.unsqueeze(-1), 1), no)
    prior = posterior = mt.ChannelPosterior(region, 2, batch=2, power=power)
    for part in torch.arange(count).split(3):
        posterior = posterior.update(ports[:, part], samples[:, part], no[:, part])
    assert posterior.ports.equal(ports)
    assert posterior.samples.equal(samples)
    assert_close(prior.update(ports, samples, no).mean, posterior.mean)
    assert not prior.mean.any()
    features = posterior.features()
    for k in range(2):
        table = isotropic(region) if count < 16 else learned_covariance(posterior, k)
        scale, noise = float(power[k]), (no[k] / power[k]).numpy()
        mean, covariance = conditioned(table, ports[k].numpy(), samples[k].numpy(), noise)
        assert np.allclose(posterior.mean[k], mean, rtol=0, atol=1e-6 * scale**0.5)
        assert np.allclose(posterior.variance[k] / scale, covariance.diagonal().real, atol=1e-6)
        for some in slice(None), slice(5):  # many ports of a grid take another way
            ours = posterior.feature_covariance(features[[k], :3], features[[k], some])
            assert np.allclose(ours[0].T, covariance[some, :3], atol=1e-6)


def test_the_prior_learns_where_a_path_comes_from():
    paths = mt.Paths(torch.ones(1, 1, dtype=C128), torch.tensor([[0.5, -0.25]]))
    h = mt.MAChannel(SMALL)(paths)
    posterior = probed(h, SMALL, 32)
    prior = posterior._prior
    i, j = divmod(int(prior.powers.argmax()), prior.powers.shape[2])
    assert (float(prior.x.directions[i]), float(prior.y.directions[j])) == (0.5, -0.25)
    assert (posterior.mean - h).abs().square().mean() < 0.03


@pytest.mark.parametrize(
    ("count", "num_paths", "receivers", "limits"),
    [(12, 200, 1, (0.93, 0.97)), (24, 12, 1, (0.85, 0.99)), (40, 12, 2, (0.9, 0.999))],
)
def test_the_95_percent_discs_cover_the_channel(count, num_paths, receivers, limits):
    region = mt.Region.grid(0.6, correlation=0.5)
    h = mt.MAChannel(region)(mt.sample_paths(48, num_paths, receivers, angles="isotropic"))
    posterior = probed(h, region, count)
    errors = (h - posterior.mean).abs().square() / posterior.variance.unsqueeze(-1)
    assert limits[0] < (errors < -math.log(0.05)).float().mean() < limits[1]


def test_next_probes_are_distinct_and_new_while_any_port_is():
    region = mt.Region.line(0.3, 12)
    posterior = probed(draw((2, 3), region), region, 7)
    rest = posterior.next_probes(5)
    assert (
        torch.cat([posterior.ports, rest], -1)
        .sort()
        .values.equal(torch.arange(12).expand(2, 3, -1))
    )
    assert posterior.next_probes(12).sort().values.equal(torch.arange(12).expand(2, 3, -1))
    first = region.positions[mt.ChannelPosterior(region).next_probes(3)]
    assert torch.pdist(first).min() > 0.1  # a plan heeds its own probes


def test_a_standing_antenna_finds_a_stronger_port_with_its_own_probes():
    region = mt.Region.grid(correlation=0.7)
    h = draw(24, region, dtype=torch.cfloat)

    def found(posterior):
        best = posterior.mean.abs().argmax(1, keepdim=True)
        return h.gather(1, best).abs().log10().mean() * 20

    ports = torch.randint(len(region.positions), (24, 24))
    blind = mt.ChannelPosterior(region, batch=24).update(
        ports, mt.awgn(h.gather(1, ports[..., None]), 0.01), 0.01
    )
    assert found(probed(h, region, 24, best_port=True)) > found(blind) + 0.5


def test_exact_samples_on_every_port_give_the_channel():
    h = draw(dtype=torch.cfloat)
    posterior = mt.ChannelPosterior(SMALL).update(torch.arange(len(h)), h, 0)
    assert posterior.mean.dtype == torch.cfloat
    assert_close(posterior.mean, h, atol=0.02, rtol=0)
    assert posterior.variance.max() < 1e-3


def test_an_old_channel_and_new_probes_combine_by_the_formulas():
    old, ports = 5 * draw(receivers=2), np.array([3, 70, 99])
    power, samples = float(old.abs().square().mean()), old[ports] * 1j
    posterior = mt.ChannelPosterior.outdated(SMALL, old, 0.8)
    assert_close(posterior.mean, 0.8 * old)
    assert_close(posterior.variance, torch.full_like(old[:, 0].real, 0.36 * power))
    prior = power * isotropic(SMALL)
    mean, covariance = conditioned(0.36 * prior, ports, samples.numpy(), 0.1, 0.8 * old.numpy())
    later = mt.ChannelPosterior.outdated(SMALL, posterior.update(ports, samples, 0.1), 0.5)
    assert np.allclose(later.mean, 0.5 * mean)
    covariance, features = 0.25 * covariance + 0.75 * prior, later.features()
    assert np.allclose(later.variance, covariance.diagonal())
    assert np.allclose(power * later.feature_covariance(features, features)[0], covariance.T)


def test_numpy_integers_and_an_empty_batch_serve():
    posterior, h = mt.ChannelPosterior(SMALL, batch=np.int64(2)), draw(2)
    assert (
        posterior.update(np.uint8([3, 140])[::-1], h[:, :2], 0.1).ports.tolist() == [[140, 3]] * 2
    )
    assert probed(h[:0], SMALL, 17).mean.shape == (0, 144, 1)


def test_bad_input_is_named():
    posterior, one = mt.ChannelPosterior(SMALL), torch.ones(1, 1, dtype=C128)
    calls = {
        "from 0 to 143, got 144": lambda: posterior.update([144], one, 0.1),
        "from 0 to 143, got -1": lambda: posterior.update([-1], one, 0.1),
        "ports must be integers": lambda: posterior.update([0.5], one, 0.1),
        "samples must be finite": lambda: posterior.update([1], one * math.nan, 0.1),
        r"must be \[2\] and \[2, 1\]": lambda: posterior.update([1, 2], one, 0.1),
        "no must be": lambda: posterior.update([1], one, torch.tensor(-1.0)),
        "at most the 144 ports": lambda: posterior.next_probes(145),
        "power must be": lambda: mt.ChannelPosterior(SMALL, power=0),
        "region must be a Region": lambda: mt.ChannelPosterior(None),
        "correlation must be": lambda: mt.ChannelPosterior.outdated(SMALL, draw(), 1.5),
        "region's 144 ports": lambda: mt.ChannelPosterior.outdated(SMALL, one, 0.5),
        "channel 0 has only zeros": lambda: mt.ChannelPosterior.outdated(SMALL, 0 * draw(), 0.5),
    }
    for cause, call in calls.items():
        with pytest.raises(ValueError, match=cause):
            call()
    for scale in 1e-4, 100:
        with pytest.warns(UserWarning, match="times the stated power"):
            posterior.update([1], scale * one, 1e-10)
