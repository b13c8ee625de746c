import itertools

import numpy as np
import pytest
import torch

import maim_torch as mt
from tests.helpers import C128, draw

ALPHABETS = [mt.qam(1, dtype=C128), mt.qam(4, dtype=C128), mt.qam(8, dtype=C128)]


def least_distance(channels, symbols):
    points = [h * s for h in channels for s in symbols]
    return min(np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2))


@pytest.mark.parametrize("symbols", ALPHABETS, ids=len)
@pytest.mark.parametrize(
    ("ports", "anchors", "receivers"), [(9, 4, 1), (8, 4, 3), (9, 8, 2), (7, 2, 1)]
)
def test_edas_equals_brute_force(symbols, ports, anchors, receivers):
    h = draw(2, mt.Region.line(0.3, ports), receivers)
    found = mt.make_selector("edas", None, anchors, symbols)(h).ports
    for channel, chosen in zip(h.numpy(), found.tolist(), strict=True):
        subsets = [list(each) for each in itertools.combinations(range(ports), anchors)]
        distances = np.array([least_distance(channel[each], symbols.numpy()) for each in subsets])
        assert chosen == subsets[np.argmax(distances > distances.max() * (1 - 1e-12))]


@pytest.mark.parametrize(("ports", "anchors"), [(64, 4), (24, 8)])
def test_edas_admits_the_usual_sizes_and_is_never_behind_scheme6(ports, anchors):
    region, symbols = mt.Region.line(0.3, ports), ALPHABETS[1]
    h = draw(4, region, receivers=2)
    exact, greedy = (
        mt.min_joint_distance(mt.make_selector(name, region, anchors, symbols)(h).channels, symbols)
        for name in ("edas", "scheme6")
    )
    assert (exact >= greedy * (1 - 1e-12)).all()
    assert (exact > 1.01 * greedy).any()


def test_edas_refuses_large_sizes_at_once():
    with pytest.raises(ValueError, match=r"16 of 4,489 ports exceed.*scheme6"):
        mt.make_selector("edas", mt.Region.grid(), 16, mt.qam(4))
    with pytest.raises(ValueError, match=r"8 of 144 ports exceed.*scheme6"):
        mt.make_selector("edas+refine", None, 8, mt.qam(4))(draw())


def test_coas_takes_the_strongest_over_all_antennas():
    h = torch.tensor([[1, 0], [0.9, 0.9], [0, 2j], [-1, 0], [0.1, 0]])
    assert mt.make_selector("coas", None, 4, mt.qam(4))(h).ports.tolist() == [2, 1, 0, 3]
