"""The target network: it predicts where in the complex plane the anchors' channels should lie.

With one receive antenna, the ports' values form a cloud in the plane. The network sees the cloud's
outline, and each of its heads proposes N *targets*. One pass of coordinate descent then replaces
each target by a real port. Heads are trained by multiple choice learning, a winner-takes-most rule
under which each comes to serve the clouds that it suits.

References:
    Guzman-Rivera, Batra and Kohli, "Multiple choice learning: Learning to produce multiple
    structured outputs", NeurIPS, 2012.

    Jang, Gu and Poole, "Categorical reparameterization with Gumbel-softmax", ICLR, 2017.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import pad, smooth_l1_loss

from maim_torch._utils.checks import (
    check_complex,
    check_count,
    check_positive,
    describe,
    draws_from,
)
from maim_torch._utils.geometry import (
    at_ports,
    first_argmax_,
    first_max,
    real_coordinates,
    squared_norm,
)
from maim_torch.channel import MAChannel, sample_paths
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.metrics.bound import required_snr_db
from maim_torch.region import Region
from maim_torch.selectors.base import Selection
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.classical import Scheme6
from maim_torch.selectors.costs import BoundCosts, PairCosts
from maim_torch.selectors.objectives import BOUND
from maim_torch.selectors.refine import Refine
from maim_torch.selectors.relaxation import annealed, gumbel_noise
from maim_torch.selectors.search import SearchState, one_pass
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector, check_same_signal
from maim_torch.signal import Signal, as_signal, check_plain

_NAME = "the target network, unlike the greedy one,"
_PLACED_HEADS_DENSE = 3
_PLACED_HEADS_SPARSE = 8
_TRAINED_HEADS = 3
_EXPLORATION = 0.2
# From the first training step to the last:
_BLUR = (0.22, 0.11)
_HEAD_TEMPERATURE = (0.3, 0.05)

_SECTORS = 32

_NEAR_PORTS = 16
_STRONG_PORTS_PER_ANCHOR = 4
_DENSE_PORTS_PER_POINT = 12
_CHUNK_DISTANCES = 2**17

_EVEN_SHARE = 0.2
_OUTSIDE_PENALTY = 50.0


class LearnedSelector(TrainableSelector):
    r"""The target network: a learned selector for one receive antenna and any layout of ports.

    The constructor gives it untrained.

    Each head of a network proposes N target values for the anchors' channels, and the network rates
    its heads. The targets of the best-rated few are placed on ports, and the design with the lowest
    union bound wins.

    In training mode the returned ``channels`` are Gumbel-softmax mixtures of the ports q near each
    target :math:`t_c`, with Gumbel noise :math:`g`, the temperature :math:`\tau`, and a width
    :math:`b` of a fifth of the distance between neighboring joint points:

    .. math:: \tilde h_c = \sum_q h_q
        \operatorname{softmax}_q\big((g_q - |h_q - t_c|^2 / b^2) / \tau\big)

    They carry gradients to the weights, while ``ports`` stay the hard selection. A receiver's loss
    on the mixtures can fall while the hard selection gets worse, so judge it after ``.eval()``.

    Args:
        num_heads: The number of heads. Each starts from ``scheme6+refine`` on a random channel.
        width: Of the two hidden layers.
        temperature: Of the Gumbel-softmax.
        templates: Complex starting points ``[H, N]`` for the heads, instead of random ones.
        generator: Draws the starting weights, and the Gumbel noise.

    References:
        Jang, Gu and Poole, "Categorical reparameterization with Gumbel-softmax", ICLR, 2017.

    Example:
        >>> import maim_torch as mt
        >>> selector = LearnedSelector(4, mt.qam(4), num_heads=2)
        >>> h = mt.MAChannel(mt.Region.grid())(mt.sample_paths(3))
        >>> mt.log_union_bound(selector(h).channels, mt.qam(4), no=0.01).mean().backward()
        >>> selector.network.templates.grad.shape
        torch.Size([2, 4, 2])
    """

    kind = "targets"
    format_version = 1
    network: "TargetNetwork"

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor | Signal,
        region: Region | None = None,
        *,
        num_heads: int = 64,
        width: int = 256,
        temperature: float = 1.0,
        templates: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
        check_plain(self.signal, _NAME)
        symbols = as_signal(symbols).symbols
        check_count("num_heads", num_heads)
        check_count("width", width)
        check_positive("temperature", temperature)
        self.temperature = temperature
        self.generator = generator
        if templates is None:
            paths = sample_paths(num_heads, generator=generator, dtype=symbols.dtype)
            h = MAChannel(Region.grid())(paths).to(symbols.device)
            templates = refined_templates(h, symbols, num_anchors)
        check_complex("templates", templates, "H, N")
        if templates.ndim != 2 or templates.shape[1] != num_anchors or not len(templates):
            raise ValueError(f"templates must be [H, {num_anchors}], got {describe(templates)}")
        spacing = math.sqrt(2 / (num_anchors * len(symbols)))
        self.network = TargetNetwork(templates, symbols.detach(), spacing, width, generator)

    @classmethod
    def untrained(
        cls, recipe: Recipe, symbols: Signal, examples: Examples, generator: torch.Generator
    ) -> Self:
        check_plain(symbols, _NAME)
        h = examples.draw(recipe.num_heads, "templates", varied=False)
        _check_one_receiver(h)
        templates = refined_templates(h, symbols.symbols, recipe.anchors)
        return cls(
            recipe.anchors, symbols, width=recipe.width, templates=templates, generator=generator
        )

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Signal, region: Region | None
    ) -> Self:
        templates, held = (torch.view_as_complex(tensors[key]) for key in ("templates", "symbols"))
        check_plain(symbols, _NAME)
        check_same_signal(templates.shape[1], Signal(held), num_anchors, symbols)
        return cls(
            num_anchors,
            symbols,
            region,
            width=tensors["ratings.weight"].shape[1],
            templates=templates.to(symbols.symbols.device),
            generator=torch.Generator(),  # loading leaves the caller's random stream alone
        )

    def normalize(
        self, h: Tensor, no: float | Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        _check_one_receiver(h)
        return super().normalize(h, no)

    def propose(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """Targets ``[K, H, N]`` and ratings ``[K, H]`` for ``h`` relative to its strongest port."""
        weights = {name: value.to(h.real) for name, value in self.network.named_parameters()}
        targets, ratings = functional_call(self.network, weights, outline(h))
        return targets, ratings

    @torch.no_grad()
    def place(
        self, h: Tensor, symbols: Tensor, targets: Tensor, no: Tensor | None
    ) -> tuple[Tensor, Tensor, PairCosts]:
        """Each head's ports ``[K, H, N]`` and bound ``[K, H]``, and the costs of each head."""
        noise = BOUND.noise(targets[:, 0].unsqueeze(-1), Signal(symbols), no)
        costs = BoundCosts.build(symbols, self.num_anchors, noise)
        dense = ports_are_dense(h.shape[1], self.num_anchors, len(symbols))
        place = place_among_few if dense else place_among_all
        ports = place(costs, Candidates.all_ports(h, self.region), targets)
        by_head = costs[_channel_of_each_head(targets)]
        anchors = at_ports(h, ports.flatten(1)).view(-1, self.num_anchors, 1)
        return ports, by_head.total(anchors).view(ports.shape[:2]), by_head

    def mixture(self, h: Tensor, targets: Tensor, blur: float) -> tuple[Tensor, Tensor]:
        """Each target's near ports ``[K, H, N, 16]``, and their Gumbel-softmax weights.

        ``blur`` is the mixture's width, as a share of the distance between neighboring points. It
        must stay local: a mixture of far-apart ports is no channel that a port has.
        """
        check_positive("temperature", self.temperature)
        ports = near_ports(targets, h)
        values = at_ports(h, ports.flatten(1)).view(*ports.shape, 1)
        logits = (
            -squared_norm(values - targets[..., None, None]) / (blur * self.network.spacing) ** 2
        )
        noisy = logits + gumbel_noise(logits, self.generator)
        gaps = noisy - noisy.detach().amax(-1, keepdim=True)
        temperature = max(self.temperature, torch.finfo(gaps.dtype).eps)
        return ports, (gaps / temperature).clamp(min=-30).softmax(-1)

    def choose(self, h: Tensor, symbols: Tensor, no: Tensor | None) -> Tensor:
        return self._best_head(relative_to_strongest(h), symbols, no)[0]

    def forward(self, h: Tensor | ChannelPosterior, no: float | Tensor | None = None) -> Selection:
        if not (self.training and isinstance(h, Tensor) and h.numel()):
            return super().forward(h, no)
        scaled, symbols, noise = self.normalize(h, no)
        with torch.autocast(h.device.type, enabled=False):
            relative = relative_to_strongest(scaled)
            ports, targets, rating = self._best_head(relative, symbols, noise)
            near, weights = self.mixture(relative, targets.unsqueeze(1), blur=0.2)
        values = at_ports(h.reshape(scaled.shape), near.flatten(1)).view(near.shape)
        # The ratings join the graph with zero gradient, as DDP wants every weight to be used.
        channels = (weights * values).sum(-1) + 0 * rating[:, None, None]
        shape = (*h.shape[:-2], self.num_anchors)
        return Selection(ports.view(shape), channels.view(*shape, 1))

    @classmethod
    def suits(cls, num_receivers: int, num_settings: int) -> bool:
        return num_receivers == num_settings == 1

    def prepare(self, examples: Examples) -> None:
        _check_one_receiver(examples.validation)
        super().prepare(examples)

    def parameter_groups(self, recipe: Recipe) -> list[dict[str, Any]]:
        templates = self.network.templates
        layers = [value for value in self.network.parameters() if value is not templates]
        return [
            {"params": [templates], "lr": recipe.template_rate * self.network.spacing},
            {"params": layers, "lr": recipe.learning_rate},
        ]

    def loss(self, h: Tensor, progress: float, recipe: Recipe) -> tuple[Tensor, Tensor]:
        """A few well-rated heads are placed on each channel, and learn from the outcome."""
        scaled, symbols, _ = self.normalize(h, None)
        relative = relative_to_strongest(scaled)
        targets, ratings = self.propose(relative)
        explored = ratings.detach() - _EXPLORATION * gumbel_noise(ratings, self.generator)
        heads = explored.argsort()[:, :_TRAINED_HEADS]
        targets, ratings = at_ports(targets, heads), ratings.gather(1, heads)
        ports, placed_bound, costs = self.place(relative, symbols, targets.detach(), None)

        def channels_at(ports: Tensor) -> Tensor:
            return at_ports(relative, ports.flatten(1)).view(ports.shape)

        def log_bound_of(points: Tensor) -> Tensor:
            return costs.total(points.flatten(0, 1).unsqueeze(-1)).log().view_as(ratings)

        # The bound on mixtures knows where ports are; that on the targets is free of their noise.
        log_bound = (1 - recipe.mixture_weight) * log_bound_of(targets)
        if recipe.mixture_weight:
            near, weights = self.mixture(relative, targets, annealed(_BLUR, progress))
            mixtures = (weights * channels_at(near)).sum(-1)
            log_bound = log_bound + recipe.mixture_weight * log_bound_of(mixtures)
        miss = miss_penalty(targets, channels_at(ports), self.network.spacing)
        outcome = placed_bound.log()
        shares = head_shares(outcome, annealed(_HEAD_TEMPERATURE, progress))
        misrating = rating_loss(ratings, outcome)
        loss = (shares * (log_bound + recipe.pull * miss)).sum(-1).mean() + misrating
        return loss, (shares * log_bound).sum(-1).mean().detach()

    def _best_head(
        self, h: Tensor, symbols: Tensor, no: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The winning head's ports and targets ``[K, N]``, and its rating ``[K]``."""
        targets, ratings = self.propose(h)
        dense = ports_are_dense(h.shape[1], self.num_anchors, len(symbols))
        heads = ratings.argsort(stable=True)[
            :, : _PLACED_HEADS_DENSE if dense else _PLACED_HEADS_SPARSE
        ]
        ports, bounds, _ = self.place(h, symbols, at_ports(targets, heads), no)
        rows, winner = torch.arange(len(h), device=h.device), bounds.argmin(-1)
        head = heads[rows, winner]
        return ports[rows, winner], targets[rows, head], ratings[rows, head]


def _check_one_receiver(h: Tensor) -> None:
    check_complex("h", h, "Q, R")
    if h.shape[-1] != 1:
        raise ValueError(
            f"a target network serves one receive antenna, but h has {h.shape[-1]}; a greedy one "
            "serves any number: use learned without a checkpoint, or train with --network greedy"
        )


def refined_templates(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """Starting points ``[H, N]`` for the heads: ``scheme6+refine`` on ``h`` ``[H, Q, 1]``."""
    refine = Refine(Scheme6(num_anchors, symbols.detach()))
    return refine.forward(relative_to_strongest(h)).channels.squeeze(-1)


def relative_to_strongest(h: Tensor) -> Tensor:
    """``h`` ``[K, Q, 1]`` over its value at the strongest port: free of scale and phase."""
    return h / at_ports(h, first_max(squared_norm(h)).unsqueeze(-1))


def outline(h: Tensor) -> Tensor:
    """The largest and smallest magnitude in each angular sector, ``[K, 2 · sectors]``.

    It describes the cloud of port values whatever the number and layout of the ports. The inner
    edge tells of the ring that a strong direct path makes.
    """
    x, y = h[..., 0].real.contiguous(), h[..., 0].imag.contiguous()
    sector = (y.atan2(x) * (_SECTORS / math.tau)).round().long() % _SECTORS
    power, empty = x * x + y * y, x.new_zeros(len(x), _SECTORS)
    outer = empty.scatter_reduce(1, sector, power, "amax", include_self=False).sqrt()
    inner = empty.scatter_reduce(1, sector, power, "amin", include_self=False).sqrt()
    return torch.cat([6 * (outer - 0.75), 3 * inner], -1)  # roughly zero mean and unit spread


def seeded_linear(
    inputs: int, outputs: int, scale: float, like: Tensor, generator: torch.Generator | None
) -> nn.Linear:
    """A layer with zero biases and normal weights of variance ``scale² / inputs``."""
    # Built without weights, so that only the caller's generator is drawn from.
    linear = nn.Linear(inputs, outputs, device="meta")
    weight = torch.randn(outputs, inputs, **draws_from(generator, None))
    linear.weight = nn.Parameter(weight.to(like) * scale / math.sqrt(inputs))
    linear.bias = nn.Parameter(like.new_zeros(outputs))
    return linear


class TargetNetwork(nn.Module):
    """Proposes H heads of N targets, each a template plus a correction, and rates the heads.

    Args:
        templates: ``[H, N]`` complex points in the unit disc.
        symbols: The alphabet. Before training, heads are rated by their templates' bounds.
        spacing: The rough distance between neighboring joint points, the unit of corrections.
    """

    def __init__(
        self,
        templates: Tensor,
        symbols: Tensor,
        spacing: float,
        width: int,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__()
        self.spacing = spacing
        self.templates = nn.Parameter(torch.view_as_real(templates).clone())

        def layer(inputs: int, outputs: int, scale: float) -> nn.Linear:
            return seeded_linear(inputs, outputs, scale, templates.real, generator)

        hidden = layer(2 * _SECTORS, width, 0.7), nn.GELU(), layer(width, width, 0.7), nn.GELU()
        self.body = nn.Sequential(*hidden)
        self.corrections = layer(width, self.templates.numel(), 0)
        self.ratings = layer(width, len(templates), 0)
        snr_db = required_snr_db(templates.detach().unsqueeze(-1), symbols).clamp(max=100)
        self.ratings.bias = nn.Parameter((snr_db - snr_db.median()).clamp(max=10) / 20)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.body(features)
        corrections = self.corrections(hidden).view(-1, *self.templates.shape)
        targets = torch.view_as_complex(self.templates + self.spacing * corrections)
        return targets, self.ratings(hidden)


def ports_are_dense(num_ports: int, num_anchors: int, order: int) -> bool:
    """Whether a few candidates for each target are both enough and cheaper than all ports."""
    candidates = _NEAR_PORTS + _STRONG_PORTS_PER_ANCHOR * num_anchors
    return num_ports >= max(_DENSE_PORTS_PER_POINT * order, candidates) * num_anchors


def near_ports(targets: Tensor, h: Tensor) -> Tensor:
    """Up to 16 distinct ports ``[K, H, N, 16]`` near each of the ``targets`` ``[K, H, N]``.

    The ports of ``h`` ``[K, Q, 1]`` are dealt into 16 groups, and each group gives its nearest.
    That finds most of the nearest ports in a fraction of the time of a sort.
    """
    num_ports = h.shape[1]
    count = min(_NEAR_PORTS, num_ports)
    x, y = real_coordinates(h)
    # The product of the two factors is −|target − port|², up to a constant for each target.
    right = pad(torch.stack([x, y, x * x + y * y], 1), (0, -num_ports % count))
    right[:, 2, num_ports:] = 1e6  # padding lies far away
    right = right.unflatten(2, (-1, count)).mT.flatten(2)
    flat = targets.detach().flatten(1)
    left = torch.stack([2 * flat.real, 2 * flat.imag, -torch.ones_like(flat.real)], -1)
    step = max(1, _CHUNK_DISTANCES // (flat.shape[1] * num_ports))
    ranks = [
        first_argmax_((rows @ columns).unflatten(-1, (count, -1)), -1)
        for rows, columns in zip(left.split(step), right.split(step), strict=True)
    ]
    ports = torch.cat(ranks) * count + torch.arange(count, device=h.device)
    return ports.view(*targets.shape, count)


def place_among_all(costs: PairCosts, candidates: Candidates, targets: Tensor) -> Tensor:
    """The ports ``[K, H, N]`` for H heads of ``targets`` ``[K, H, N]``, each free to take any port.

    Outermost first, an anchor takes the free port with the lowest bound, while the targets not
    yet placed stand in for their anchors.
    """
    own_costs, placed = costs.own(candidates.features), []
    for head in targets.unbind(1):
        labels = head.abs().argsort(descending=True, stable=True)
        table = costs.between(head.gather(1, labels).unsqueeze(-1), candidates.features)
        unplaced = torch.full_like(labels, -1)
        state = SearchState(costs, candidates, own_costs, table, unplaced, labels)
        one_pass(state)
        placed.append(state.ports())
    return torch.stack(placed, 1)


def place_among_few(costs: PairCosts, candidates: Candidates, targets: Tensor) -> Tensor:
    """Like :func:`place_among_all`, but among each target's near ports and the strongest ports.

    Strong ports are few and far between, and the best design hinges on them.
    """
    h, num_anchors = candidates.features, targets.shape[-1]
    strongest = squared_norm(h).topk(_STRONG_PORTS_PER_ANCHOR * num_anchors).indices
    shared = strongest[:, None, None].expand(*targets.shape, -1)
    shortlists = candidates.subset(torch.cat([near_ports(targets, h), shared], -1).flatten(1))
    # From here on, each head counts as a channel, with a shortlist of C ports for each label.
    costs = costs[_channel_of_each_head(targets)]
    anchors = targets.flatten(0, 1).unsqueeze(-1).clone()
    numbers = shortlists.ports.view(len(anchors), num_anchors, -1)  # [K·H, N, C]
    values = shortlists.features.view(*numbers.shape, 1)
    own = costs.own(values.flatten(1, 2)).view_as(numbers)
    weights = costs.label_weights().flatten(1).unsqueeze(1)
    rows, ports = torch.arange(len(anchors), device=h.device), torch.full_like(numbers[..., 0], -1)
    for label in anchors[..., 0].abs().argsort(descending=True, stable=True).T:
        near, near_values = numbers[rows, label], values[rows, label]
        table = costs.between(anchors, near_values).flatten(1, 2)
        cost = (weights[label] @ table).squeeze(1) + own[rows, label]
        taken = (near.unsqueeze(1) == ports.unsqueeze(2)).any(1)
        best = cost.masked_fill_(taken, torch.inf).argmin(-1)
        ports[rows, label], anchors[rows, label] = near[rows, best], near_values[rows, best]
    return ports.view_as(targets)


def _channel_of_each_head(targets: Tensor) -> Tensor:
    return torch.arange(len(targets), device=targets.device).repeat_interleave(targets.shape[1])


def miss_penalty(targets: Tensor, placed: Tensor, spacing: float) -> Tensor:
    """How far ``targets`` ``[K, H, N]`` lie from the channels they were ``placed`` on: ``[K, H]``.

    It keeps targets where placement can follow, and levels off for anchors placed far away.
    """
    misses = squared_norm((targets - placed).unsqueeze(-1)) / spacing**2
    miss = 4 * (4 * misses).log1p().mean(-1)
    # No port lies outside the unit disc, and there that weak penalty would let targets escape.
    outside = (targets.abs() - 1).clamp(min=0) / spacing
    return miss + _OUTSIDE_PENALTY * outside.square().mean(-1)


def head_shares(log_bounds: Tensor, temperature: float) -> Tensor:
    """Each head's weight ``[K, H]``. The best learn most, so heads specialize."""
    shares = (-log_bounds / temperature).softmax(-1)
    return shares.lerp(shares.mean(-1, keepdim=True), _EVEN_SHARE)


def rating_loss(ratings: Tensor, log_bounds: Tensor) -> Tensor:
    """How badly ``ratings`` ``[K, H]`` predict the placed heads' log bounds."""
    errors = ratings - log_bounds  # only the order of a channel's heads matters
    return smooth_l1_loss(errors, errors.mean(-1, keepdim=True).expand_as(errors), beta=0.2)
