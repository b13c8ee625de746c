"""Makes a user's own network, receiver or loss fit for training, and tells each from any other."""

import copy
import logging

import torch
from torch import Tensor, nn

from maim_torch._utils.checks import describe
from maim_torch._utils.seeds import draw_seed
from maim_torch.channel import awgn
from maim_torch.runs import custom
from maim_torch.runs.source import DTYPE, as_global_stream, stream
from maim_torch.selectors import Selector
from maim_torch.selectors.learned.logits import LogitSelector
from maim_torch.selectors.objectives import LossFunction, objective_for
from maim_torch.selectors.storage import selector_bytes
from maim_torch.selectors.trainable import TrainableSelector, design_noise
from maim_torch.signal import Modulator, Signal
from maim_torch.training.data import TrainingChannels

_USES, _LEAST_BLOCKS = 256, 16  # for one rating of a design
_SURE_LLR = 100.0  # stands for an infinite one
_CPU = torch.device("cpu")


def network_from_factory(data: TrainingChannels) -> nn.Module:
    """Call the factory that ``selector`` names, as the benchmark does."""
    config = data.config
    link = data.region, config.anchors, custom.symbols_for_user(config.make_signal())
    custom.import_object(config.selector, "selector")  # first, since an import may draw too
    with as_global_stream(config.seed, "weights", device=_CPU):
        network = custom.from_factory(
            config.selector, link, {"antenna_gap": config.antenna_gap}, {}
        )
    if not isinstance(network, nn.Module) or isinstance(network, Selector):
        raise ValueError(
            f"{config.selector} must give an nn.Module from h to logits, got {describe(network)}"
        )
    return network


def logit_selector(network: nn.Module, data: TrainingChannels) -> LogitSelector:
    """Wrap a user's ``network``, and refuse one that cannot be trained or stored."""
    config, name = data.config, type(network).__name__
    if not any(each.requires_grad for each in network.parameters()):
        raise ValueError(f"{name} has no parameters to train")
    signal = config.make_signal()
    signal = signal.with_symbols(signal.symbols.to(data.validation))
    no = design_noise(config, signal, data)
    selector = LogitSelector(network, config.anchors, signal, data.region, no)
    selector.set_antenna_gap(config.antenna_gap)
    # This first call also gives lazy layers their weights.
    h = data.validation[:2].to(next(network.parameters()).device)
    seeded = as_global_stream(config.seed, "weights", device=h.device)
    with seeded, custom.eval_mode(network), torch.enable_grad():
        if not selector.logits(h).requires_grad:
            raise ValueError(f"the logits of {name} carry no gradient to its parameters")
    try:
        selector_bytes(selector)
    except (AttributeError, KeyError, ValueError) as error:
        raise ValueError(f"safetensors cannot hold the state of {name}: {error}") from None
    return selector


class CrossEntropy:
    """The objective of ``--detector``: the cross-entropy of that receiver's LLRs, in nats a bit."""

    def __init__(self, given: str, signal: Signal, seed: int, h: Tensor, no: float) -> None:
        self.modulator = Modulator(signal.with_symbols(signal.symbols.detach().clone()))
        exact = signal.with_symbols(signal.symbols.detach().to(_CPU, DTYPE))
        self.receiver = custom.Receiver(given, exact, seed, f"the detector {given}")
        # The channels' own precision is faster, if the receiver bears it.
        self.receiver.precision = h.dtype
        self.receiver.other_precision = torch.complex64 if h.dtype == DTYPE else DTYPE
        self.receiver.tried(lambda: self(h, h.real.new_full((len(h),), no)))

    def __call__(self, channels: Tensor, no: Tensor) -> Tensor:
        signal = self.modulator.signal
        num_bits = signal.num_bits(signal.anchors_each(channels.shape[1]))
        shape = len(channels), max(_LEAST_BLOCKS, _USES // signal.block_size), num_bits
        bits = torch.randint(2, shape, device=_CPU).to(channels.device)
        x = self.modulator.to(channels.device)(bits, channels)
        y = awgn(x, no, generator=torch.default_generator)  # the CPU's, on any device
        # Its stream is named by a draw from ours, so all designs meet the same impairment too.
        llrs = self.receiver.llrs((draw_seed(None),), y, channels, float(no[0]), shape).to(no)
        llrs = llrs.nan_to_num(posinf=_SURE_LLR, neginf=-_SURE_LLR)
        return nn.functional.softplus(llrs * (1 - 2 * bits)).mean((1, 2))


def at_rest(objective: LossFunction, channels: Tensor, no: Tensor) -> Tensor:
    """Call ``objective`` with any networks in it in eval mode, so that it stays one function."""
    with custom.eval_mode(objective):
        return objective(channels, no)


def network_fingerprint(selector: LogitSelector, h: Tensor) -> str:
    """Hash a network's code, and its logits on ``h`` under standard weights.

    Its own first weights may be random, and a script must resume all the same.
    """
    trial, generator = copy.deepcopy(selector).eval(), stream("standard weights")
    h = h.to(next(trial.network.parameters()).device)
    with torch.no_grad(), as_global_stream("network trial", device=h.device):
        for part in trial.modules():
            getattr(part, "reset_running_stats", lambda: None)()
        for weight in trial.network.parameters():
            draws = torch.randn(weight.shape, generator=generator)
            weight.copy_(draws / max(1, weight[:1].numel() if weight.ndim else 1) ** 0.5)
        logits = trial.network(trial.in_own_precision(h)).nan_to_num(0, 0, 0)
    shapes = {name: list(value.shape) for name, value in trial.network.state_dict().items()}
    behavior = f"{shapes} {logits.abs().mean():.2e} {logits.diff().abs().mean():.2e}"
    return custom.code_fingerprint(behavior, custom.source_code(selector.network))


def objective_fingerprint(
    objective: LossFunction, selector: TrainableSelector, anchors: Tensor
) -> str:
    """Hash an objective's code, its weights, and its loss on ``anchors``."""
    goal, no = (
        objective_for(function=objective),
        anchors.real.new_full((len(anchors),), selector.no),
    )
    with torch.no_grad(), custom.eval_mode(objective):
        first, second = (goal.loss(anchors, selector.signal, no) for _ in range(2))
    behavior = f"{first.mean():.2e}"
    if not first.allclose(second, rtol=1e-4, atol=0):
        behavior = ""
        logging.getLogger("maim_torch").warning(
            "Warning: the objective draws from another source than PyTorch's global stream. The "
            "designs that a step compares then meet different noise, so training is far slower, "
            "and a resumed run does not repeat an unbroken one."
        )
    function = objective.receiver.function if isinstance(objective, CrossEntropy) else objective
    found = custom.code_fingerprint(behavior, custom.source_code(function))
    return custom.with_weights(found, function)
