"""``gumbel_loss`` and ``ports_from_logits`` against literal loops."""

import math

import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.selectors import relaxation
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import BoundCosts
from maim_torch.selectors.gumbel import _Relaxation
from tests import reference
from tests.helpers import C128

BPSK, QPSK = mt.psk(2, dtype=C128), mt.qam(4, dtype=C128)
# The anchors of each antenna, the signal, and the error of the log bound that the docs allow.
SIGNALS = {
    "plain": (4, mt.Signal(3 * QPSK), 1e-6),
    "one anchor": (1, mt.Signal(mt.qam(16, dtype=C128)), 1e-6),
    "ssk": (4, mt.Signal(QPSK[:1]), 1e-6),
    "two antennas": (2, mt.Signal(QPSK, num_transmitters=2), 1e-6),
    "dwell": (2, mt.Signal(QPSK, dwell=2), 0.02),
    "subcarriers": (2, mt.Signal(BPSK, num_subcarriers=3), 0.02),
    "two antennas with a dwell": (2, mt.Signal(BPSK, num_transmitters=2, dwell=2), 1e-4),
}


def literal_ports(logits):
    pairs = sorted((-x, a, q) for a, row in enumerate(logits.tolist()) for q, x in enumerate(row))
    ports = {}
    for _, anchor, port in pairs:
        if anchor not in ports and port not in ports.values():
            ports[anchor] = port
    return [ports[anchor] for anchor in range(len(logits))]


def literal_loss(logits, noise, loss_of, temperature, entropy, most=None):
    noisy, total = logits + noise, 0
    design = literal_ports(noisy)
    for anchor, own in enumerate(design):
        others = [q for q in noisy[anchor].argsort(descending=True).tolist() if q not in design]
        ports = [own, *(q for q in others if logits[anchor, q] > -math.inf)][:most]
        losses = [loss_of([*design[:anchor], q, *design[anchor + 1 :]]) for q in ports]
        shares = (noisy[anchor, ports] / temperature).softmax(0)
        total = total + shares @ torch.tensor(losses, dtype=shares.dtype)
        allowed = logits[anchor][logits[anchor].isfinite()]
        total = total - entropy * torch.distributions.Categorical(logits=allowed).entropy()
    return total / len(design)


@pytest.fixture
def noise(monkeypatch):
    """The Gumbel noise of the calls so far."""
    drawn, draw = [], relaxation.gumbel_noise
    monkeypatch.setattr(
        relaxation, "gumbel_noise", lambda *args: drawn.append(draw(*args)) or drawn[-1]
    )
    return drawn


def case(name, num_ports=9):
    size, signal, tolerance = SIGNALS[name]
    h = 2 * torch.randn(2, num_ports, signal.num_subcarriers or 1, 2, dtype=C128)
    logits = torch.randn(2, signal.num_transmitters * size, num_ports, dtype=torch.float64)
    logits[:, 0, 3:8] = logits[:, -1, 0] = -math.inf
    return signal, h, logits.requires_grad_(), tolerance


def assert_same_loss(loss, literal, logits, tolerance):
    assert_close(loss, literal, rtol=0, atol=tolerance)
    ours, theirs = (torch.autograd.grad(each.sum(), logits)[0] for each in (loss, literal))
    assert_close(ours, theirs, rtol=0, atol=tolerance)
    assert theirs.abs().max() > 2 * tolerance


@pytest.mark.parametrize("name", SIGNALS)
def test_the_loss_and_its_gradient_are_a_sum_over_moves(name, noise):
    signal, h, logits, tolerance = case(name)
    no = torch.tensor([0.7, 1.5], dtype=torch.float64)
    given = signal.unflatten(h.flatten(2))
    loss = mt.gumbel_loss(logits, given, signal, no, temperature=0.7, entropy=0.2)
    link = signal.num_transmitters, signal.dwell

    def literal(k):
        def log_bound(ports):
            return math.log(reference.block_bound(h[k, ports], signal.symbols, float(no[k]), *link))

        return literal_loss(
            logits[k], noise[0][k], log_bound, 0.7, 0.2, 4 if min(link) > 1 else None
        )

    assert_same_loss(loss, torch.stack([literal(0), literal(1)]), logits, tolerance)


@pytest.mark.parametrize("name", SIGNALS)
def test_an_objective_rates_four_ports_at_the_true_scale(name, noise):
    signal, h, logits, _ = case(name)

    def objective(channels, no):
        weights = torch.arange(1, channels.shape[1] + 1)
        return (channels.flatten(2).real.sum(-1) * weights).sum(-1).detach() / no

    loss = mt.gumbel_loss(logits, signal.unflatten(h.flatten(2)), signal, 0.5, objective=objective)
    literal = [
        literal_loss(logits[k], noise[0][k], lambda q, k=k: objective(h[k, q][None], 0.5), 1, 0, 4)
        for k in range(2)
    ]
    assert_same_loss(loss, torch.stack(literal), logits, 1e-9)


def test_the_designs_of_a_channel_meet_the_same_draws_and_each_call_has_new_ones():
    logits, h = torch.randn(3, 4, 9, requires_grad=True), torch.randn(3, 9, 1, dtype=torch.cfloat)

    def loss(**generator):
        return mt.gumbel_loss(
            logits, h, QPSK, 1, objective=lambda _, no: torch.rand(len(no)), **generator
        )

    first, second = loss(), loss()
    assert len({*first.tolist(), *second.tolist()}) == 6
    assert torch.autograd.grad(first.sum(), logits)[0].abs().max() < 1e-7
    state = torch.get_rng_state()
    assert loss(generator=torch.Generator()).equal(loss(generator=torch.Generator()))
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize("num_anchors", [4, 32])
def test_sure_logits_give_the_bound_of_their_design_in_any_batch(num_anchors):
    h = torch.randn(2, 3, 40, 2, dtype=C128)
    logits = 99 * torch.eye(num_anchors, 40).expand(2, 3, -1, -1)
    expected = [reference.union_bound(each[:num_anchors], BPSK, 0.1) for each in h.flatten(0, 1)]
    assert_close(
        mt.gumbel_loss(logits, h, BPSK, 0.1).exp(), torch.tensor(expected).view(2, 3).double()
    )
    assert mt.gumbel_loss(logits[0, 0], h[0, 0], BPSK, 0.1).shape == ()
    assert mt.gumbel_loss(logits[:0], h[:0], BPSK, 0.1).shape == (0, 3)


def test_gumbel_steps_along_the_gradient_of_gumbel_loss(noise):
    # Each anchor has ports of its own, since `gumbel` does not skip the ports of the others.
    h, no = torch.randn(2, 12, 2, dtype=C128), torch.full((2,), 0.3, dtype=torch.float64)
    logits = torch.randn(2, 4, 12).double() - 200 * (1 - torch.eye(4).repeat(1, 3))
    mt.gumbel_loss(logits.requires_grad_(), h, QPSK, no, temperature=3).sum().backward()
    ours = _Relaxation(Candidates.all_ports(h), 4, 3.0, False, 1.0)
    ours.logits.copy_(logits.detach())
    ours.step(BoundCosts.build(QPSK, 4, no), noise[0], 0, None)
    assert_close(
        ours.logits.grad, 4 * 3 * logits.grad, atol=1e-6, rtol=0
    )  # Adam ignores the factor


def test_ports_are_distinct_and_the_largest_logit_goes_first():
    logits = torch.randn(50, 5, 6).round(decimals=1)  # with ties
    assert mt.ports_from_logits(logits).tolist() == [literal_ports(each) for each in logits]
    assert mt.ports_from_logits(torch.zeros(2, 3, 3, 3)).tolist() == [[[0, 1, 2]] * 3] * 2


@pytest.mark.parametrize(
    ("logits", "cause"),
    [
        (torch.zeros(2, 4, 8), r"must be \[2, 4, 9\]"),
        (torch.zeros(3, 4, 9), r"must be \[2, 4, 9\]"),
        (torch.zeros(2, 3, 9), "power of two"),
        (torch.zeros(2, 16, 9), "at least as many ports"),
        (torch.zeros(2, 4, 9, dtype=torch.long), "real tensor"),
        (torch.full((2, 4, 9), math.nan), "NaN"),
        (torch.tensor([0, 0, 0, *[-math.inf] * 6]).expand(2, 4, 9), "leave an anchor no port"),
    ],
)
def test_bad_logits_are_named(logits, cause):
    with pytest.raises(ValueError, match=cause):
        mt.gumbel_loss(logits, torch.randn(2, 9, 1, dtype=C128), QPSK, 0.1)
