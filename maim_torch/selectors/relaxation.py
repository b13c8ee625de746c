"""The Gumbel-softmax relaxation of the choice of ports, on which the selectors here are trained.

Each anchor has a logit for each port. Gumbel noise is added to the logits, and their largest
entries give a hard design. The loss of an anchor is then

    Σ_q softmax((logits + noise) / temperature)_q · (the loss if that anchor moved to port q).

So the Gumbel-softmax mixes the *costs* of the ports and not their channels: a mixture of far-apart
ports would be a channel that no port has.

References:
    Jang, Gu and Poole, "Categorical reparameterization with Gumbel-softmax", ICLR, 2017.

    Maddison, Mnih and Teh, "The Concrete distribution: A continuous relaxation of discrete random
    variables", ICLR, 2017.
"""

import torch
from torch import Tensor

from maim_torch._utils.checks import check_positive, describe, draws_from, is_real_tensor
from maim_torch._utils.seeds import draw_seed
from maim_torch.selectors.base import Selector
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.moves import moved
from maim_torch.selectors.objectives import BOUND, LossFunction, Objective, OwnLoss, objective_for
from maim_torch.selectors.problem import Problem
from maim_torch.selectors.search import SearchState
from maim_torch.signal import Signal, as_signal
from maim_torch.space import Space

CONTEXT_ANCHORS = 16
RATED_PORTS = 4  # of each anchor in one step, without pair costs


def ports_from_logits(logits: Tensor) -> Tensor:
    """Distinct ports ``[..., T·N]`` from each anchor's logits over the ports, ``[..., T·N, Q]``.

    The largest logit fixes its anchor on its port, then the largest among the remaining anchors
    and ports, and so on. A logit of −∞ bars a port. Of equal logits, the first wins. It never
    goes back, so leave each anchor more ports than the others can take from it.

    Example:
        >>> ports_from_logits(torch.tensor([[2.0, 1.0, 0.0], [3.0, 0.0, 0.0]]))
        tensor([1, 0])
    """
    _check_logits(logits)
    size, num_ports = logits.shape[-2:]
    # No anchor can be pushed beyond its T·N best ports.
    left, best = logits.detach().reshape(-1, size, num_ports).sort(descending=True, stable=True)
    left, best = left[..., :size].clone(), best[..., :size]
    ports, rows = torch.zeros_like(best[..., 0]), torch.arange(len(best), device=best.device)
    is_stuck = torch.zeros_like(rows, dtype=torch.bool)
    for _ in range(size):
        logit, place = left.flatten(1).max(1)
        ports[rows, place // size] = port = best.flatten(1)[rows, place]
        left[rows, place // size] = -torch.inf
        left.masked_fill_(best == port[:, None, None], -torch.inf)
        is_stuck |= logit.isneginf()
    if is_stuck.any():
        raise ValueError(
            "logits leave an anchor no port: all that are not −∞ went to other anchors"
        )
    return ports.view(logits.shape[:-1])


def gumbel_loss(
    logits: Tensor,
    h: Tensor,
    symbols: Tensor | Signal,
    no: float | Tensor,
    *,
    objective: LossFunction | None = None,
    temperature: float = 1,
    entropy: float = 0,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""A loss ``[...]`` that trains a network's ``logits`` to choose good anchors on ``h``.

    With Gumbel noise :math:`g` added to the logits :math:`z`, :func:`ports_from_logits` gives a
    design of A = T·N anchors. Let :math:`L_{a,q}` be its loss if anchor a alone moved to port q.
    The result is the Gumbel-softmax mean of these losses, less a bonus for the entropy H in nats:

    .. math::
        \frac{1}{A} \sum_{a=1}^{A} \left( \sum_{q} \mathrm{softmax}\left(\frac{z_a + g_a}{\tau}
        \right)_q L_{a,q} - \beta\, H(\mathrm{softmax}(z_a)) \right)

    An anchor skips the ports on which others stand. For sure logits, the result is the loss of
    their design. Gradients reach the logits alone.

    By default L is ``log_union_bound``, to about 1% of the bound for blocks, and down to bounds of
    1e-20. With an ``objective``, or with several antennas in blocks, each move must be rated on its
    own. The softmax then spans each anchor's four largest noisy logits.

    Args:
        logits: ``[..., T·N, Q]``, with the anchors in label order. A logit of −∞ bars a port; use
            that to keep each of several antennas to its ``strip_ports``.
        h: The channels ``[..., Q, R]`` or ``[..., Q, F, R]``, with the batch of ``logits``.
        symbols: The alphabet ``[M]`` in label order, or a ``Signal``.
        no: The noise power to design for.
        objective: Your own L, as ``objective(channels, no)``. It needs no gradient. All designs of
            a channel meet the same draws from PyTorch's global stream, and each call has new ones.
        temperature: The temperature τ.
        entropy: The weight β. Let it fade in training, such as from 0.3 to 0.01.
        generator: Draws the Gumbel noise, and seeds the objective's draws.

    References:
        Jang, Gu and Poole, "Categorical reparameterization with Gumbel-softmax", ICLR, 2017.

    Example:
        >>> import maim_torch as mt
        >>> h = mt.MAChannel(mt.Region.line(0.3, 32))(mt.sample_paths(8))
        >>> logits = torch.zeros(8, 4, 32, requires_grad=True)
        >>> gumbel_loss(logits, h, mt.qam(4), no=0.05).mean().backward()
        >>> logits.grad.shape
        torch.Size([8, 4, 32])
    """
    _check_logits(logits)
    check_positive("temperature", temperature)
    check_positive("entropy", entropy, allow_zero=True)
    if no is None:
        raise ValueError("gumbel_loss needs the noise power no, got None")
    signal, (size, num_ports) = as_signal(symbols), logits.shape[-2:]
    link = Selector(signal.anchors_each(size, "the number of rows of logits"), signal)
    problem = link.pose(h, no, with_new_draws(objective, generator))
    if (*logits.shape[:-2], num_ports) != (wanted := signal.flatten(h).shape[:-1]):
        raise ValueError(
            f"logits must be {[*wanted[:-1], size, wanted[-1]]} for h {list(h.shape)}, got "
            f"{describe(logits)}"
        )
    flat = logits.reshape(-1, size, num_ports).to(problem.h.real.dtype)
    if not len(flat):
        return flat.sum((1, 2)).view(logits.shape[:-2])
    loss = softmax_mean(*rated_moves(problem, flat, generator), temperature)
    return (loss - entropy * entropy_of(flat)).mean(-1).view(logits.shape[:-2])


def rated_moves(
    problem: Problem, logits: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The noisy logits of the moves from a design that ``logits`` draw, and the moves' losses."""
    noisy = logits + gumbel_noise(logits, generator)
    design = ports_from_logits(noisy)
    noisy = noisy.masked_fill(taken_by_others(design, noisy.shape[-1]), -torch.inf)
    with torch.no_grad(), torch.autocast(logits.device.type, enabled=False):
        if problem.has_pair_costs:
            return noisy, _log_bounds_if_moved(problem, design)
        losses = losses_if_moved(problem, design, ports := likeliest_ports(noisy, design))
    return top(noisy, ports), losses


def entropy_of(logits: Tensor) -> Tensor:
    """The entropy in nats of each anchor's choice."""
    log_shares = logits.log_softmax(-1)
    return -(log_shares.exp() * log_shares.nan_to_num(neginf=0)).sum(-1)


def standardized(losses: Tensor) -> Tensor:
    """The ``losses`` of each anchor's moves less their mean, over the spread in the whole batch."""
    excess = losses - losses.mean(-1, keepdim=True)
    return excess / excess.std(correction=0).clamp(min=torch.finfo(excess.dtype).tiny)


def _check_logits(logits: Tensor) -> None:
    is_real = is_real_tensor(logits) and logits.ndim > 1
    if not (is_real and 0 < logits.shape[-2] <= logits.shape[-1]):
        raise ValueError(
            "logits must be a real tensor [..., T·N, Q] with at least as many ports as anchors, "
            f"got {describe(logits)}"
        )
    if not (logits < torch.inf).all():
        raise ValueError("logits must be finite, or −∞ to bar a port; got NaN or +∞")


def in_strips(logits: object, h: Tensor, space: Space, num_anchors: int, name: str) -> Tensor:
    """The ``logits`` that the network ``name`` gave for ``h``, with −∞ outside each one's strip."""
    shape = [len(h), space.num_transmitters * num_anchors, h.shape[1]]
    if not (is_real_tensor(logits) and [*logits.shape] == shape):
        raise ValueError(
            f"{name} must give real logits {shape}, one row for each anchor, for h "
            f"{list(h.shape)}; got {describe(logits)}"
        )
    if not (logits < torch.inf).all():
        raise ValueError(f"{name} gave logits that are NaN or +∞")
    is_outside = logits.new_ones(space.num_transmitters, h.shape[1], dtype=torch.bool)
    for antenna, ports in enumerate(space.strips(h.shape[1], num_anchors)):
        is_outside[antenna, ports.to(logits.device)] = False
    return logits.masked_fill(is_outside.repeat_interleave(num_anchors, 0), -torch.inf)


def with_new_draws(function: LossFunction | None, generator: torch.Generator | None) -> Objective:
    """The objective of one training step, which must not meet the draws of the step before."""
    goal = objective_for(function=function)
    return OwnLoss(goal.function, draw_seed(generator)) if isinstance(goal, OwnLoss) else BOUND


def taken_by_others(design: Tensor, num_ports: int) -> Tensor:
    """``[K, T·N, Q]``: whether another anchor of ``design`` stands on each port."""
    is_own = design.unsqueeze(-1) == torch.arange(num_ports, device=design.device)
    return is_own.any(1, keepdim=True) & ~is_own


def likeliest_ports(noisy: Tensor, design: Tensor) -> Tensor:
    """``[K, T·N, P]``: each anchor's own port, and then those of its largest ``noisy`` logits.

    Where too few ports are allowed, its own fills the list.
    """
    own, count = design.unsqueeze(-1), min(RATED_PORTS, noisy.shape[-1])
    logits, ports = noisy.detach().scatter(-1, own, torch.inf).topk(count)
    return ports.where(~logits.isneginf(), own)


def top(noisy: Tensor, ports: Tensor) -> Tensor:
    """The ``noisy`` logits of :func:`likeliest_ports`, with −∞ for those that fill the list."""
    is_filler = ports == ports[..., :1]
    is_filler[..., 0] = False
    return noisy.gather(-1, ports).masked_fill(is_filler, -torch.inf)


def losses_if_moved(problem: Problem, design: Tensor, ports: Tensor) -> Tensor:
    """The objective ``[K, T·N, P]`` with each anchor on each of its :func:`likeliest_ports`."""
    moves = [moved(design, anchor, own[:, 1:]) for anchor, own in enumerate(ports.unbind(1))]
    losses = problem.rate(torch.cat([design.unsqueeze(1), *moves], 1), problem.objective_no)
    if not losses.isfinite().all():
        raise ValueError(
            "objective is infinite for a design, so it gives no gradient; give a finite penalty "
            "that grows with the violation"
        )
    stays = losses[:, None, :1].expand(-1, len(moves), -1)
    return torch.cat([stays, losses[:, 1:].view(*ports.shape[:2], ports.shape[2] - 1)], -1)


def _log_bounds_if_moved(problem: Problem, design: Tensor) -> Tensor:
    """The log bound ``[K, T·N, Q]`` for every move of one anchor, from the pair costs."""
    assert problem.no is not None
    limits, size = torch.finfo(problem.no.dtype), problem.num_anchors
    costs = BOUND.pair_costs(problem.signal, size, problem.no.clamp(limits.eps**2, limits.max))
    assert costs is not None
    ports = Candidates.all_ports(problem.h)
    anchors = ports.features_at(design).unflatten(1, (-1, size))
    states = [
        SearchState.start(costs.of_antenna(antenna, anchors), ports, own)
        for antenna, own in enumerate(design.split(size, 1))
    ]
    return torch.cat([log_costs_if_moved(state, size)[0] for state in states], 1)


def log_costs_if_moved(state: SearchState, context: int = CONTEXT_ANCHORS) -> tuple[Tensor, Tensor]:
    """The log cost ``[K, N, P]`` if one anchor moved to one port, and the present cost ``[K]``.

    Beyond ``context`` anchors the other anchors' cost is scaled down to that of so many, so that
    one move still shows.
    """
    own_costs, pair_weights = state.own_costs, state.pair_weights().flatten(2)
    port_costs = own_costs.unsqueeze(1).baddbmm(pair_weights, state.pair_table.flatten(1, 2))
    anchor_costs = port_costs.gather(-1, state.indices.unsqueeze(-1)).squeeze(-1)
    cost = (anchor_costs + own_costs.gather(1, state.indices)).sum(-1) / 2
    others_share = min(1.0, context / port_costs.shape[1])
    others_costs = others_share * (cost.unsqueeze(-1) - anchor_costs).clamp(min=0)
    return (port_costs + others_costs.unsqueeze(-1)).log_(), cost


def softmax_mean(noisy: Tensor, losses: Tensor, temperature: float) -> Tensor:
    """The mean of each anchor's ``losses`` over its ports, weighted by its ``noisy`` logits."""
    return ((noisy / temperature).softmax(-1) * losses).sum(-1)


def gumbel_noise(like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Standard Gumbel draws ``−ln(−ln u)`` in the shape of ``like``, always finite.

    They are made on the generator's device, or else on the CPU, and then moved.
    """
    uniform = torch.rand(like.shape, dtype=like.dtype, **draws_from(generator, "cpu"))
    limits = torch.finfo(like.dtype)
    return uniform.to(like.device).clamp_(limits.tiny, 1 - limits.eps).log_().neg_().log_().neg_()


def annealed(ends: tuple[float, float], progress: float) -> float:
    """The geometric interpolation between ``ends``, at ``progress`` from 0 to 1."""
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
