"""qam_svd against exhaustive loadings and places, and against a link written anew in NumPy."""

import itertools
import math
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import erfc

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.runs.source import ChannelSource
from tests import reference
from tests.helpers import C128

LINK = {"iid_ports": 6, "num_transmitters": 2, "anchors": 1, "order": 8, "num_receivers": 2}
CONFIG = BenchmarkConfig(
    **LINK, schemes=[], baselines=["qam_svd"], num_channels=4, snr_db=[8], max_bits=1000
)


def channels_of(config):
    source = ChannelSource(config, config.num_channels, 0, "benchmark")
    return source.h(slice(0, config.num_channels)).numpy()


def numbers(text):
    return [int(each) for each in text.split(" | ")]


def sent_vectors(row):
    """What the antennas send for each label, from a row of ``channels.csv``."""
    bits, pairs = numbers(row["stream_bits"]), re.findall(r"\((\S+), (\S+)\)", row["weights"])
    weights = (np.array(pairs, float) @ [1, 1j]).reshape(len(bits), -1)
    alphabets = [mt.qam(2**each, dtype=C128).tolist() for each in bits]
    return np.array([*itertools.product(*alphabets)]) @ weights


@cache
def pairs_of(bits):
    """The distances of all pairs of b-bit QAM symbols, and their wrong bits for each symbol."""
    symbols = mt.qam(2**bits, dtype=C128).tolist()
    found = {}
    for a, b in itertools.permutations(range(2**bits), 2):
        distance = round(abs(symbols[a] - symbols[b]), 12)
        found[distance] = found.get(distance, 0) + (a ^ b).bit_count() / 2**bits
    return np.array([*found]), np.array([*found.values()])


def exhaustive_snr_db(channel, num_bits, target, steps):
    """The best of all ways to share the bits, and of a grid of ways to share the power."""
    gains = np.linalg.svd(channel, compute_uv=False) ** 2
    shares = [each for each in np.ndindex(*[steps + 1] * len(gains)) if sum(each) == steps]
    received = np.array(shares) / steps * gains

    def least_ber(snr_db):
        wrong = {
            (stream, bits): erfc(
                np.outer(np.sqrt(own * 10 ** (snr_db / 10)), pairs_of(bits)[0]) / 2
            )
            @ pairs_of(bits)[1]
            / 2
            for stream, own in enumerate(received.T)
            for bits in range(1, num_bits + 1)
        }
        loadings = [b for b in np.ndindex(*[num_bits + 1] * len(gains)) if sum(b) == num_bits]
        totals = [sum(wrong[each] for each in enumerate(bits) if each[1]) for bits in loadings]
        return np.min(totals) / num_bits

    return brentq(lambda snr_db: least_ber(snr_db) - target, -10, 50, xtol=1e-3)


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"receive_correlation": 0.95},
        {"num_receivers": 1},
        {"required_ber": 1e-6, "anchors": 2, "order": 2},
        {"num_transmitters": 3, "iid_ports": 4, "order": 4, "num_receivers": 4},
    ],
    ids=str,
)
def test_no_place_or_loading_needs_less(setting):
    config = replace(CONFIG, **setting)
    rows, count = run_benchmark(config).channels, config.num_transmitters
    strips = mt.strips.strip_ports(None, config.iid_ports, count, 0)
    for row, h in zip(rows, channels_of(config), strict=True):
        best = min(
            exhaustive_snr_db(h[[*ports]], config.num_bits(), config.required_ber, 120 // count)
            for ports in itertools.product(*(each.tolist() for each in strips))
        )
        # The run's bound also counts the errors that hit several streams at once.
        assert row["required_snr_db"] == pytest.approx(best, abs=0.06)
        sent = sent_vectors(row)
        powers = (abs(sent) ** 2).sum(1)
        assert (len(sent), powers.mean()) == (2 ** config.num_bits(), pytest.approx(1))
        assert row["peak_power_db"] == pytest.approx(10 * math.log10(powers.max()), abs=1e-6)


@pytest.mark.slow
def test_for_a_code_no_loading_needs_less():
    config = replace(CONFIG, order=4, code_rate=0.5, iid_ports=2, num_channels=3)
    for row, h in zip(run_benchmark(config).channels, channels_of(config), strict=True):
        gains, shares = np.linalg.svd(h, compute_uv=False), torch.linspace(0, 1, 21).double()

        def rate(bits, gain, share, no=10 ** (-row["required_snr_db"] / 10)):
            stream = (gain * share.sqrt() + 0j).view(-1, 1, 1)
            return mt.information_rate(stream, mt.qam(2**bits), no, bitwise=True) if bits else 0

        rates = [rate(b, gains[0], shares) + rate(4 - b, gains[1], 1 - shares) for b in (2, 3, 4)]
        assert float(torch.stack(rates).max()) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("setting", "pilots"),
    [
        ({}, math.inf),
        ({"csi_correlation": 0.8}, math.inf),
        ({"pilots": 1}, 1),
        ({"pilot_budget": 4}, 2),
        ({"estimator": "importance"}, math.inf),
    ],
    ids=str,
)
def test_the_errors_are_those_of_the_written_out_link(setting, pilots):
    config = replace(CONFIG, **setting, snr_db=[9], max_bits=3e6, min_errors=10**6, num_channels=2)
    results, rng, no, bers = run_benchmark(config), np.random.default_rng(0), 10**-0.9, []

    def noise(power, *shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] * math.sqrt(power / 2)

    for row, h in zip(results.channels, channels_of(config), strict=True):
        vectors, own, sent = (
            sent_vectors(row),
            h[numbers(row["ports"])],
            rng.integers(64, size=40_000),
        )
        y = vectors[sent] @ own + noise(no, len(sent), 2)
        points = vectors @ (own + noise(no / pilots, len(sent), 2, 2))
        wrong = sent ^ (abs(y[:, None] - points) ** 2).sum(-1).argmin(1)
        bers.append(np.unpackbits(wrong.astype(np.uint8)).sum() / (6 * len(sent)))
        at_required = 10 ** (-row["required_snr_db"] / 10)
        assert reference.union_bound(vectors @ own, np.ones(1), at_required) == pytest.approx(1e-3)
    assert results.points[0]["ber"] == pytest.approx(np.mean(bers), rel=0.04)


@pytest.mark.parametrize("setting", [{}, {"dwell": 3, "anchors": 2}, {"pilot_budget": 2}], ids=str)
def test_one_antenna_is_qam_at_the_best_port(setting):
    names = ["qam_svd", "qam_best_mean"]
    results = run_benchmark(replace(CONFIG, num_transmitters=1, baselines=names, **setting))
    for table in results.channels, results.counts:
        own, plain = ([row | {"scheme": ""} for row in table if row["scheme"] == n] for n in names)
        assert own == plain
    if not setting:
        strongest = np.linalg.norm(channels_of(CONFIG), axis=-1, keepdims=True).max(1)
        wanted = [exhaustive_snr_db(each[None], 3, 1e-3, 1) for each in strongest]
        found = [row["required_snr_db"] for row in results.channels[:4]]
        assert found == pytest.approx(wanted, abs=0.002)


def test_the_antennas_keep_their_gap_and_have_no_position_error():
    config = replace(CONFIG, iid_ports=None, half_width=0.3, correlation=0.7, antenna_gap=0.3)
    plain, missing = (run_benchmark(replace(config, position_error=each)) for each in (0, 0.05))
    x = config.grid().positions[[numbers(row["ports"]) for row in plain.channels], 0]
    assert (x[:, 1] - x[:, 0]).min() > 0.3 - 1e-6
    assert plain.points[0]["errors"] == missing.points[0]["errors"] > 0


@pytest.mark.parametrize(
    ("scheme", "setting", "cause"),
    [
        ("qam_svd", {"dwell": 2}, "qam_svd with several antennas .* no dwell"),
        ("qam_svd/err_var", {"pilots": 1}, "neither /err_var"),
        ({"selector": "qam_svd", "detector": mt.MLDetector}, {}, "your own detector"),
        ("qam_svd+precode", {}, "no anchors for"),
        ("qam_svd+continuous", {"iid_ports": None}, "no anchors for"),
        ("qam_svd/robust", {"csi_correlation": 0.9}, "/robust needs"),
        ({"selector": "qam_svd", "options": {"effort": 2}}, {}, "no option 'effort'"),
    ],
)
def test_what_it_cannot_do_is_refused(scheme, setting, cause):
    with pytest.raises(ValueError, match=cause):
        run_benchmark(replace(CONFIG, schemes=[scheme], baselines=[], **setting))
