"""The transmitter's last stage, which weights what the antennas send, and the places of qam_svd."""

from torch import Tensor

from maim_torch._utils.geometry import at_ports, channels_at
from maim_torch.benchmark.stages import Anchors, ChannelBatch, Stage, StageContext
from maim_torch.benchmark.transmitter import PortSelection
from maim_torch.channel import MAChannel
from maim_torch.precoding.svd import svd_ports, svd_precoder
from maim_torch.precoding.weights import best_weights
from maim_torch.runs.options import noise_power
from maim_torch.selectors.expected import ExpectedBound
from maim_torch.selectors.objectives import objective_for
from maim_torch.space import Space


class Precoding(Stage[ChannelBatch]):
    """Adds no weights of its own.

    Attributes:
        allows_for_doubt: Whether it designs on a posterior, if the CSI comes with one.
    """

    allows_for_doubt = False

    def __call__(self, known: ChannelBatch, anchors: Anchors) -> Anchors:
        """Return ``anchors`` with the weights that the ``known`` channels call for."""
        return anchors


class _OptimizedPrecoding(Precoding):
    uses_channel = may_improve = True

    def __init__(self, context: StageContext) -> None:
        config, self.context = context.config, context
        # The option stays in the context, since the stages before this one design for it too.
        self.code_rate = context.options.get("code_rate", config.code_rate)
        self.goal = objective_for(code_rate=self.code_rate, target=config.required_ber)
        self.no = noise_power(config.design_snr_db)


class AnchorWeights(_OptimizedPrecoding):
    """The suffix ``+precode``, which gives each anchor a complex weight."""

    allows_for_doubt = True

    def __init__(self, context: StageContext) -> None:
        super().__init__(context)
        if context.design_error or context.options.get("position_error"):
            raise ValueError(
                f"{context.name}: +precode knows no position error, and would undo a design for "
                "it; leave out +precode, or /robust and the option position_error"
            )

    def __call__(self, known: ChannelBatch, anchors: Anchors) -> Anchors:
        context, goal, posterior = self.context, self.goal, known.posterior
        if anchors.ports is None:
            assert known.paths is not None
            assert anchors.positions is not None
            channel = MAChannel(context.region("+continuous"))
            channels = channel.at(known.paths, anchors.positions, context.config.offsets())
        elif posterior is not None and posterior.variance.any():
            expected = ExpectedBound(posterior.feature_covariance, goal.target)
            goal, channels = expected.linear(at_ports(posterior.features(), anchors.ports))
            channels = channels * posterior.power.sqrt().view(-1, 1, 1)
        else:
            channels = channels_at(known.h, anchors.ports)
        weights = best_weights(channels, context.signal, self.no, goal)
        return anchors._replace(weights=weights)

    def fingerprint(self, example: ChannelBatch) -> None:
        """Refuse what has no expected bound, before the run's folder is made."""
        is_unsure = example.posterior is not None and example.posterior.variance.any()
        if is_unsure and (self.code_rate is not None or self.context.signal.has_blocks):
            raise ValueError(
                f"{self.context.name}: the expected bound of a posterior is that of single, "
                "uncoded uses, so +precode takes no dwell or code_rate with it"
            )


class SvdPrecoding(_OptimizedPrecoding):
    """The streams of ``qam_svd``. It takes the channel that it knows for the true one."""

    def __call__(self, known: ChannelBatch, anchors: Anchors) -> Anchors:
        assert anchors.ports is not None
        channels, num_bits = at_ports(known.h, anchors.ports), self.context.config.num_bits()
        weights, bits = svd_precoder(channels, num_bits, self.no, self.goal)
        return anchors._replace(weights=weights, stream_bits=bits)


class SvdPorts(PortSelection):
    """Where the antennas of ``qam_svd`` stand, for its ``precoding``."""

    uses_channel = may_improve = True

    def __init__(self, context: StageContext, precoding: SvdPrecoding) -> None:
        config, source = context.config, context.source
        space = Space(source.region, config.num_transmitters, config.antenna_gap)
        self.strips = space.strips(len(source.ports))
        self.num_bits, self.goal = config.num_bits(), precoding.goal

    def __call__(self, known: ChannelBatch) -> Tensor:
        return svd_ports(known.h, self.strips, self.num_bits, self.goal)
