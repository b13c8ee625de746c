"""The target network's selector: one pass of the network, then one placement of each anchor."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.func import functional_call

from maim_torch.channel import MAChannel, sample_paths
from maim_torch.checks import check_complex, check_count, check_positive, describe
from maim_torch.geometry import at_ports, squared_norm
from maim_torch.region import Region
from maim_torch.selectors.alphabets import check_same_signal
from maim_torch.selectors.base import Selection
from maim_torch.selectors.classical import Scheme6
from maim_torch.selectors.costs import PairCosts, search_noise
from maim_torch.selectors.network import TargetNetwork, outline, relative_to_strongest
from maim_torch.selectors.placement import (
    near_ports,
    place_among_all,
    place_among_few,
    ports_are_dense,
)
from maim_torch.selectors.randomness import annealed, gumbel_noise
from maim_torch.selectors.refine import Refine
from maim_torch.selectors.target_loss import head_shares, miss_penalty, rating_loss
from maim_torch.selectors.trainable import Examples, Recipe, TrainableSelector

_PLACED_HEADS_DENSE = 3
_PLACED_HEADS_SPARSE = 8
_TRAINED_HEADS = 3
_EXPLORATION = 0.2
# From the first training step to the last:
_BLUR = (0.22, 0.11)
_HEAD_TEMPERATURE = (0.3, 0.05)


class LearnedSelector(TrainableSelector):
    """An untrained selector for one receive antenna, and any number and layout of ports.

    A network proposes heads of N target points and rates them. The best-rated few are placed on
    ports, and the one with the lowest bound wins. In training mode the returned ``channels`` are
    Gumbel-softmax mixtures of the ports near that head's targets, and carry gradients to the
    weights; ``ports`` stay the hard selection. A receiver's loss on the mixtures can fall while
    the hard selection gets worse, so judge it after ``.eval()``.

    Args:
        num_heads: The number of heads. Each starts from ``scheme6+refine`` on a random channel.
        width: Of the two hidden layers.
        temperature: Of the Gumbel-softmax.
        templates: Complex starting points ``[H, N]`` for the heads, instead of random ones.
        generator: Draws the starting weights, and the Gumbel noise.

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
    network: TargetNetwork

    def __init__(
        self,
        num_anchors: int,
        symbols: Tensor,
        region: Region | None = None,
        *,
        num_heads: int = 64,
        width: int = 256,
        temperature: float = 1.0,
        templates: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(num_anchors, symbols, region)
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
        cls, recipe: Recipe, symbols: Tensor, examples: Examples, generator: torch.Generator
    ) -> Self:
        h = examples.draw(recipe.num_heads, "templates", varied=False)
        _check_one_receiver(h)
        templates = refined_templates(h, symbols, recipe.anchors)
        return cls(
            recipe.anchors, symbols, width=recipe.width, templates=templates, generator=generator
        )

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], num_anchors: int, symbols: Tensor, region: Region | None
    ) -> Self:
        templates, held = (torch.view_as_complex(tensors[key]) for key in ("templates", "symbols"))
        check_same_signal(templates.shape[1], held, num_anchors, symbols)
        return cls(
            num_anchors,
            symbols,
            region,
            width=tensors["ratings.weight"].shape[1],
            templates=templates.to(symbols.device),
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
        noise = search_noise(targets[:, 0].unsqueeze(-1), symbols, no)
        costs = PairCosts.build(symbols, self.num_anchors, noise)
        dense = ports_are_dense(h.shape[1], self.num_anchors, len(symbols))
        ports = (place_among_few if dense else place_among_all)(costs, h, targets)
        by_head = costs.repeat(targets.shape[1])
        anchors = at_ports(h, ports.flatten(1)).view(-1, self.num_anchors, 1)
        return ports, by_head.bound(anchors).view(ports.shape[:2]), by_head

    def mixture(self, h: Tensor, targets: Tensor, blur: float) -> tuple[Tensor, Tensor]:
        """Each target's near ports ``[K, H, N, 16]``, and their Gumbel-softmax weights.

        ``blur`` is the reach of a target, in spacings. The mixture must stay local: that of
        far-apart ports is no channel that a port has.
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

    def forward(self, h: Tensor, no: float | Tensor | None = None) -> Selection:
        if not (self.training and h.numel()):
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
            return costs.bound(points.flatten(0, 1).unsqueeze(-1)).log().view_as(ratings)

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
            f"a target network serves one receive antenna, but h has {h.shape[-1]}; the greedy "
            "serves any number: use learned without a checkpoint, or train with --network greedy"
        )


def refined_templates(h: Tensor, symbols: Tensor, num_anchors: int) -> Tensor:
    """Starting points ``[H, N]`` for the heads: ``scheme6+refine`` on ``h`` ``[H, Q, 1]``."""
    refine = Refine(Scheme6(num_anchors, symbols.detach()))
    return refine.forward(relative_to_strongest(h)).channels.squeeze(-1)
