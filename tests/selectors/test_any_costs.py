"""The three searches on costs that know nothing of channels, and on renumbered candidates."""

import itertools
from dataclasses import dataclass, replace

import pytest
import torch

import maim_torch as mt
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import PairCosts
from maim_torch.selectors.gumbel import gumbel_search
from maim_torch.selectors.learned.greedy import LinkFeatures, construct
from maim_torch.selectors.objectives import Objective
from maim_torch.selectors.search import local_search

REGION = mt.Region.line(1.0, 21)
PORTS = torch.tensor([[17, 2, 9, 20, 5, 12, 0, 14], [3, 19, 8, 1, 11, 16, 6, 13]])
HAMMING = torch.tensor([[(a ^ b).bit_count() for b in range(4)] for a in range(4)]).double()


@dataclass(frozen=True)
class Charges(PairCosts):
    """Charges on a line repel each other, and a spring pulls each to the origin."""

    spring: torch.Tensor  # [K]

    def __getitem__(self, channels):
        return replace(self, spring=self.spring[channels])

    def own(self, ports):
        return self.spring[:, None] * ports[..., 0].square()

    def against(self, anchors, prepared):
        repulsion = 1 / (0.1 + (anchors - prepared.mT).abs())
        return torch.stack([repulsion, repulsion.square()], 2)


COSTS = Charges(HAMMING, torch.tensor([1.0, 30.0]).double())
CANDIDATES = Candidates.all_ports(REGION.positions[:, :1].expand(2, -1, -1), REGION).subset(PORTS)


def energy(channel, ports, hamming=None):
    x = REGION.positions[list(ports), 0].tolist()
    total = float(COSTS.spring[channel]) * sum(each**2 for each in x)
    for a, b in itertools.combinations(range(len(x)), 2):
        repulsion = 1 / (0.1 + abs(x[a] - x[b]))
        total += repulsion + (hamming or (a ^ b).bit_count()) * repulsion**2
    return total


def test_candidates_keep_their_numbers_and_positions():
    indices = torch.tensor([[3, 0], [1, 7]])
    some = CANDIDATES.subset(indices)
    assert some.ports.tolist() == [[20, 17], [19, 13]]
    assert some[1:].positions.equal(REGION.positions[None, [19, 13]])
    assert some.features.equal(some.positions[..., :1])
    assert CANDIDATES.indices_of(some.ports).equal(indices)
    assert Candidates.all_ports(some.features).positions is None


def test_local_search_ends_where_no_move_or_swap_helps():
    for channel, ports in enumerate(local_search(COSTS, CANDIDATES, PORTS[:, :4]).tolist()):
        free = set(PORTS[channel].tolist()) - set(ports)
        moves = [[*ports[:c], q, *ports[c + 1 :]] for c in range(4) for q in free]
        swaps = [[{a: b, b: a}.get(q, q) for q in ports] for a in ports for b in ports]
        assert len(free) == 4
        assert energy(channel, ports) < energy(channel, PORTS[channel, :4].tolist())
        assert min(energy(channel, each) for each in moves + swaps) > 0.999 * energy(channel, ports)


def test_the_gumbel_softmax_finds_the_optimum():
    found = gumbel_search(COSTS, CANDIDATES, 300, 3.0, torch.Generator().manual_seed(0))
    for channel, ports in enumerate(found.tolist()):
        designs = itertools.permutations(PORTS[channel].tolist(), 4)
        assert energy(channel, ports) == pytest.approx(min(energy(channel, d) for d in designs))


def test_the_greedy_adds_the_cheapest_port():
    ones = torch.ones(2, 8).double()
    state = construct(
        COSTS,
        CANDIDATES,
        LinkFeatures(ones, ones, ones[:, :4]),
        8,
        lambda step: step.log_costs.masked_fill(step.is_taken, 99).argmin(1, keepdim=True),
    )
    for channel, ports in enumerate(state.ports().tolist()):
        expected = []
        for _ in range(4):
            free = [q for q in PORTS[channel].tolist() if q not in expected]
            expected.append(min(free, key=lambda q: energy(channel, [*expected, q], hamming=2)))
        assert ports == expected
    totals = [energy(*each) for each in enumerate(state.ports().tolist())]
    assert COSTS.total(CANDIDATES.features_at(state.indices)).tolist() == pytest.approx(totals)


@pytest.mark.parametrize("name", ["scheme6+refine", "gumbel"])
def test_a_new_objective_needs_only_a_loss(monkeypatch, name):
    """The recipe of docs/contributing.md."""

    class Power(Objective):
        follows_snr = False

        def loss(self, channels, signal, no):
            return -channels.abs().square().sum((1, 2))

    monkeypatch.setattr("maim_torch.selectors.objective_for", lambda *_, **__: Power())
    h = torch.randn(3, 12, 1, dtype=torch.complex128)
    ports = mt.make_selector(name, None, 4, mt.qam(4))(h, 0.1).ports
    assert ports.sort().values.equal(h[..., 0].abs().topk(4).indices.sort().values)
