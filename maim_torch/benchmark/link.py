"""The stages after the transmitter: the impairments of the link, and the detection.

The ideal link is y = h_c s_m + n, for the anchor c, the symbol m and complex Gaussian noise n of
power ``no`` on each receive antenna. The signals of T transmit antennas add, each scaled by 1/√T.
The receiver knows every h_c exactly. An impairment changes the channel that a signal passes
through, or the channels that the receiver is given.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maim_torch._utils.geometry import at_ports
from maim_torch.baselines import BitLoading
from maim_torch.benchmark.stages import WORD_BITS, Anchors, Stage, StageContext, blocks_in
from maim_torch.channel import awgn
from maim_torch.detectors import ClusterDetector, MLDetector, TwoStageDetector
from maim_torch.detectors.base import Method
from maim_torch.modulation import bits_to_labels, labels_to_bits
from maim_torch.precoding.weights import weighted
from maim_torch.runs import custom
from maim_torch.runs.source import stream
from maim_torch.runs.stored import weights_fingerprint
from maim_torch.signal import Modulator, Signal

_log = logging.getLogger("maim_torch")

FRAME_USES = 64  # uses that share one noisy channel estimate
_CHUNK_ESTIMATES = 2**16
_CHUNK_LANDINGS = 2**12  # of all antennas and subcarriers, on each channel
_CHUNK_POSTERIORS = 2**20
_TRIAL_USES = 512
_TRIAL_NOISE = 0.1  # enough for doubtful decisions, which tell detectors apart


class Transmission(NamedTuple):
    """What an impairment may know about S blocks on each of the K channels in ``batch``."""

    batch: slice
    anchors: Anchors
    anchor_index: Tensor  # [K, S·T], the row of the anchors for each block and antenna
    no: float
    generator: torch.Generator


class Impairment(Stage[Anchors]):
    """A departure from the ideal link, for which the union bound does not account.

    ``frame_blocks`` successive blocks share one random draw of it, so their errors come in bursts.
    """

    bound_holds = False
    frame_blocks = 1

    def transmit(self, h_actual: Tensor, transmission: Transmission) -> Tensor:
        """Return the channel ``[K, S·T, R]`` that each antenna's signal meets in each block."""
        return h_actual

    def receive(
        self, y: Tensor, channels: Tensor, transmission: Transmission
    ) -> tuple[Tensor, Tensor]:
        """Return the detector's ``y`` and ``channels``, which may be padded and cut into frames."""
        return y, channels

    def max_blocks(self, anchors: Anchors) -> int | None:
        """Return how many blocks of each channel fit into memory at once, or ``None`` for any."""
        return None


class PositionError(Impairment):
    """Each antenna misses its anchor by its own random offset, which is new for every block.

    The signal passes through h(p_c + e) with e ~ N(0, std² I), in meters, while the receiver still
    assumes h(p_c). The channel at the offset is exact if the paths are known, and is interpolated
    between the ports of a measured scan.
    """

    def __init__(self, context: StageContext, std: float) -> None:
        context.region("position_error").warn_of_assumed_wavelength()
        self.source, self.std = context.source, std
        self.channels_each = context.signal.num_transmitters * (context.signal.num_subcarriers or 1)
        if not self.source.has_paths:
            self.revision = " interpolated"
            _ = self.source.interpolator  # so that a coarse scan is refused at once

    def transmit(self, h_actual: Tensor, transmission: Transmission) -> Tensor:
        batch, anchors, index, _, generator = transmission
        offsets = self.std * torch.randn(
            *index.shape, 2, generator=generator, dtype=h_actual.real.dtype
        )
        if anchors.positions is not None:
            h = self.source.at(batch, at_ports(anchors.positions, index) + offsets)
        else:
            assert anchors.ports is not None
            h = self.source.off_port(batch, anchors.ports.gather(1, index), offsets, generator)
        return h if anchors.weights is None else weighted(h, anchors.weights.gather(1, index))

    def max_blocks(self, anchors: Anchors) -> int | None:
        return max(1, _CHUNK_LANDINGS // self.channels_each)


class PilotEstimation(Impairment):
    """Least-squares (LS) channel estimation from ``count`` pilots for each anchor.

    P pilots of unit energy give the estimate h_c + e, with e ~ CN(0, no / P) on each receive
    antenna and subcarrier. That error is drawn directly, anew for each frame: the whole blocks that
    fit into 64 uses, or one longer block. The detector takes the estimate for the true channel,
    unless it is given no / P as ``err_var``. The pilots' own time and energy are not counted.

    Each anchor is sounded alone, with the whole transmit power, so the error does not depend on the
    number of transmit antennas. Its pilots carry its weight, as its symbols do. Under SVD precoding
    each antenna is sounded, and the receiver is told the precoder and the loading.

    References:
        J.-J. van de Beek, O. Edfors, M. Sandell, S. K. Wilson and P. O. Börjesson, "On channel
            estimation in OFDM systems", IEEE Vehicular Technology Conference, 1995.
    """

    def __init__(self, count: float, signal: Signal) -> None:
        self.count, self.frame_blocks = count, blocks_in(FRAME_USES, signal)
        self.frame_length = self.frame_blocks * signal.dwell

    def receive(
        self, y: Tensor, channels: Tensor, transmission: Transmission
    ) -> tuple[Tensor, Tensor]:
        padded = torch.nn.functional.pad(y.flatten(2), (0, 0, 0, -y.shape[1] % self.frame_length))
        frames = padded.reshape(len(y), -1, self.frame_length, *y.shape[2:])
        each_frame = channels.unsqueeze(1).expand(-1, frames.shape[1], *channels.shape[1:])
        anchors, generator = transmission.anchors, transmission.generator
        with_error = partial(awgn, no=transmission.no / self.count, generator=generator)
        if anchors.weights is None or anchors.stream_bits is None:
            estimates = with_error(each_frame)
        else:
            shape = len(y), anchors.weights.shape[-1], frames.shape[1] * y.shape[-1]
            errors = anchors.precoded(with_error(y.new_zeros(shape)))
            estimates = each_frame + errors.unflatten(-1, (frames.shape[1], -1)).transpose(1, 2)
        return frames.flatten(0, 1), estimates.flatten(0, 1)

    def max_blocks(self, anchors: Anchors) -> int | None:
        return self.frame_blocks * max(1, _CHUNK_ESTIMATES // anchors.channels[0].numel())


# Each takes a context and a position error, and gives its stage if the run asks for it.
IMPAIRMENTS: list[Callable[[StageContext, float], Impairment | None]] = [
    lambda context, error: PositionError(context, error) if error else None,
    lambda context, _: PilotEstimation(context.pilots, context.signal) if context.pilots else None,
]


def build_impairments(context: StageContext, position_error: float) -> list[Impairment]:
    """Return the impairments of one curve, in the order in which they are applied."""
    return [stage for make in IMPAIRMENTS if (stage := make(context, position_error))]


class Trial(NamedTuple):
    """What a detector is tried on before a run: any anchors, and a noise power of the run."""

    anchors: Anchors
    no: float


class Detection(Stage[Trial], ABC):
    """The stage that turns the received signal into bits or LLRs.

    ``llr_summary`` describes a custom detector's LLRs in the trial of :meth:`fingerprint`. The
    processes of a run compare it, to make sure that all have the same detector.
    """

    llr_summary = ""
    pilots: float | None = None  # set if the detector is told the error of their estimates

    def err_var(self, no: float) -> float | None:
        """Return the error variance that the detector is told, if any."""
        return no / self.pilots if self.pilots else None

    @abstractmethod
    def __call__(self, y: Tensor, channels: Tensor, no: float, key: object) -> Tensor:
        """Decide the bits ``[K, S, B]`` from ``y`` ``[K, S·D, R]``; ``key`` seeds any draws."""

    @abstractmethod
    def soft(
        self, y: Tensor, channels: Tensor, no: float, key: object
    ) -> tuple[Tensor, Tensor | None]:
        """Return the LLRs ``[K, S, B]``, and the labels' log posteriors ``[K, S, 2^B]`` if any."""


class BuiltInDetector(Detection):
    """Runs one of the package's detectors.

    Its hard decision is the point nearest to y among those that it searches, as in the paper. With
    ``/err_var`` the points have unequal noise, so it is the label of the largest likelihood.
    """

    def __init__(self, context: StageContext, detector: MLDetector) -> None:
        self.detector, self.num_bits = detector, context.config.num_bits()
        self.pilots = context.pilots if context.uses_err_var else None

    def __call__(self, y: Tensor, channels: Tensor, no: float, key: object) -> Tensor:
        if not self.pilots:
            return labels_to_bits(self.detector.decide(y, channels), self.num_bits)
        step = max(1, _CHUNK_POSTERIORS // (y.shape[1] << self.num_bits))
        labels = [
            self.detector.log_posterior(frames, known, no, self.err_var(no)).argmax(-1)
            for frames, known in zip(y.split(step), channels.split(step), strict=True)
        ]
        return labels_to_bits(torch.cat(labels), self.num_bits)

    def soft(self, y: Tensor, channels: Tensor, no: float, key: object) -> tuple[Tensor, Tensor]:
        err_var = self.err_var(no)
        llrs = self.detector(y, channels, no, err_var=err_var)
        return llrs, self.detector.log_posterior(y, channels, no, err_var)


class BlockDetector(Detection):
    """Decides the likeliest block, part by part of a :class:`BitLoading`.

    A block has too many labels to list, so there are no log posteriors.
    """

    def __init__(self, context: StageContext, loading: BitLoading) -> None:
        self.loading = loading
        self.pilots = context.pilots if context.uses_err_var else None

    def __call__(self, y: Tensor, channels: Tensor, no: float, key: object) -> Tensor:
        if self.pilots:  # the signs of max-log LLRs are the bits of the likeliest block
            return self._llrs("maxlog", y, channels, no) > 0
        bits = [
            MLDetector(part.signal).decide_bits(own, part.band(channels))
            for part, own in zip(self.loading.parts, self.loading.split(y), strict=True)
        ]
        return torch.cat(bits, -1)

    def soft(self, y: Tensor, channels: Tensor, no: float, key: object) -> tuple[Tensor, None]:
        return self._llrs("app", y, channels, no), None

    def _llrs(self, method: Method, y: Tensor, channels: Tensor, no: float) -> Tensor:
        llrs = [
            MLDetector(part.signal, method)(own, part.band(channels), no, err_var=self.err_var(no))
            for part, own in zip(self.loading.parts, self.loading.split(y), strict=True)
        ]
        return torch.cat(llrs, -1)


class CustomDetector(Detection):
    """Runs a user's own detector, and decides each bit by the sign of its LLR.

    ``given`` is the detector, a factory that makes it from the symbols, or the import path of one.
    A detector with a parameter ``err_var`` gets the pilots' error variance there. The package's own
    classes have one too, but get it only under ``/err_var``, as in their built-in schemes.
    """

    bound_holds = False

    def __init__(self, context: StageContext, cells: Tensor | None, given: Any) -> None:
        self.name, self.modulator = context.name, Modulator(context.signal, cells)
        self.num_bits = context.config.num_bits()
        name = f"the detector of {self.name}"
        self.run = custom.Receiver(given, context.signal, context.config.seed, name)
        self.code = custom.source_code(self.run.function)  # a worker could not find a script's
        if context.uses_err_var and self.run.err_var_problem:
            raise ValueError(f"{name} must take err_var= for /err_var: {self.run.err_var_problem}")
        self.may_omit_err_var = not (self.run.needs_err_var or context.uses_err_var)
        takes_err_var = context.uses_err_var or self.run.asks_for_err_var
        self.pilots = context.pilots if takes_err_var else None
        if self.pilots:  # earlier releases passed none, so a run that they began counts again
            self.revision = " err_var"

    def __call__(self, y: Tensor, channels: Tensor, no: float, key: object) -> Tensor:
        return self.soft(y, channels, no, key)[0] > 0

    def soft(self, y: Tensor, channels: Tensor, no: float, key: object) -> tuple[Tensor, None]:
        return self._llrs(y, channels, no, key, bool(self.pilots)), None

    def _llrs(
        self, y: Tensor, channels: Tensor, no: float, key: object, with_err_var: bool
    ) -> Tensor:
        shape = len(y), y.shape[1] // self.modulator.dwell, self.num_bits
        err_var = self.err_var(no) or 0.0 if with_err_var else None
        return self.run.llrs(("detect", key), y, channels, no, shape, err_var)

    def fingerprint(self, example: Trial) -> str | None:
        """Hash the detector's code, its weights and its decisions on a fixed trial input.

        The trial also finds out whether the detector needs single precision.
        """
        known = example.anchors.channels
        generator, channels = stream("detector trial"), known.cpu()
        shape = len(channels), blocks_in(_TRIAL_USES, self.modulator.signal), self.num_bits
        bits = torch.randint(2, shape, generator=generator)
        y = awgn(
            self.modulator(bits, channels, generator=generator), _TRIAL_NOISE, generator=generator
        )
        trial = y.to(known), known, example.no, "trial"
        # An optional err_var is left out at first, so that stored runs keep their fingerprints.
        llrs = self.run.tried(lambda: self._llrs(*trial, self.run.needs_err_var))
        if self.pilots:
            self._try_err_var(trial)
        sizes = llrs.flatten(0, 1).abs()
        self.llr_summary = " ".join(f"{x:.3e}" for x in [*sizes.mean(0), *sizes.amax(0)])
        words = (llrs > 0).split(WORD_BITS, -1)
        decided = "".join(str(bits_to_labels(word).tolist()) for word in words)
        weights = weights_fingerprint(custom.weights_of(self.run.function))
        return custom.code_fingerprint(decided + weights, self.code)

    def _try_err_var(self, trial: tuple[Tensor, Tensor, float, str]) -> None:
        precision = self.run.precision
        try:
            self.run.tried(lambda: self._llrs(*trial, True))
        except Exception as error:
            if not self.may_omit_err_var:
                raise
            # It may be older than err_var here, and mean something else by that name.
            self.pilots, self.revision, self.run.precision = None, "", precision
            _log.warning(
                "Warning: the detector of %s gets no err_var, since it fails on a tensor without "
                "axes: %s",
                self.name,
                error,
            )
        else:
            _log.info("The detector of %s gets no/%g as err_var.", self.name, self.pilots)


def _two_stage(context: StageContext, cells: Tensor | None) -> Detection:
    assert cells is not None
    num_cells = context.config.anchors
    centers = context.region("its cells").center_ports(num_cells)
    top_k = context.options.pop("top_k", min(4, num_cells))
    return BuiltInDetector(context, TwoStageDetector(context.signal.symbols, cells, centers, top_k))


def _cluster(context: StageContext, cells: Tensor | None) -> Detection:
    assert cells is not None
    sizes = context.options.pop("num_clusters", 512), context.options.pop("top_k", 16)
    return BuiltInDetector(context, ClusterDetector(context.signal.symbols, cells, *sizes))


# Each is built from a context and Scheme 1's cells; all but "ml" need them.
DETECTORS: dict[str, Callable[[StageContext, Tensor | None], Detection]] = {
    "ml": lambda context, cells: BuiltInDetector(context, MLDetector(context.signal, cells=cells)),
    "two_stage": _two_stage,
    "cluster": _cluster,
}
