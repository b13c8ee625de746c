"""Anchors off the grid: a local descent on their positions.

The channel is a known sum of plane waves, so the bound is a smooth function of the positions. This
module checks and scales the problem, and judges the end of the descent against its start.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from maim_torch._utils.batches import batch_shape, divided, flat_batch, noise_per_channel
from maim_torch._utils.checks import check_planar, describe
from maim_torch.channel import MAChannel, Paths, check_offsets
from maim_torch.metrics.bound import TARGET_BER, noise_at_snr
from maim_torch.positions.anchors import ShiftedAnchors
from maim_torch.positions.near_pairs import NearBound, NearDifferences, NearPairs
from maim_torch.positions.newton import DESCENT_SAMPLES, newton, quasi_newton
from maim_torch.positions.travel_limit import TravelLimit
from maim_torch.region import CELL_TOLERANCE, Region
from maim_torch.selectors.objectives import (
    LossFunction,
    Objective,
    OwnLoss,
    check_has_noise,
    check_is_allowed,
    check_one_aim,
    objective_for,
)
from maim_torch.signal import Signal, as_signal
from maim_torch.strips import StripLimits, check_antenna_gap, strip_limits

_CHUNK_TERMS = 2**18


def optimize_positions(
    paths: Paths,
    region: Region,
    positions: Tensor,
    symbols: Tensor | Signal,
    no: float | Tensor | None = None,
    *,
    position_error: float = 0,
    antenna_gap: float = 0,
    max_travel: float | None = None,
    offsets: Tensor | None = None,
    code_rate: float | None = None,
    required_ber: float = TARGET_BER,
    objective: LossFunction | None = None,
) -> Tensor:
    r"""Move the anchors at ``positions`` ``[..., N, 2]`` to a nearby minimum of the union bound.

    .. math:: \min_{t_1, \dots, t_N} \text{bound}\big(h(t_1), \dots, h(t_N);\, N_0\big)

    Here :math:`h(t)` is the channel of ``paths`` at the position :math:`t`. The method is Newton's,
    with Levenberg-Marquardt damping, and it finds a local minimum. The result ``[..., N, 2]`` is in
    meters and in label order. It is never worse than the start, and carries no gradient.

    With a ``Signal`` of T antennas, ``positions`` and the result are ``[..., T·N, 2]``, with the
    first antenna's anchors first. All move together on the joint bound. Each starts and stays in
    its antenna's strip, borders included.

    With a dwell or subcarriers it lowers the bound of whole blocks, by a quasi-Newton method.

    Args:
        paths: The channel, true or from :func:`fit_paths`.
        region: The anchors start and stay in the bounding box of its ports. If the ports lie on
            a line, the anchors move along that line.
        no: The noise power at which to lower the bound. Without it, the required SNR is lowered.
        position_error: The standard deviation of the antenna's landing error on each axis, in
            meters. The bound that accounts for it is then lowered, at ``no`` or else at the SNR
            that the start requires without that error. It needs T = 1 and no blocks.
        antenna_gap: The meters that stay empty between the strips of neighboring antennas.
        max_travel: No two anchors of one antenna end more than these meters apart. The start must
            keep to that too. One that exceeds it by rounding alone is first drawn in.
        offsets: The subcarriers' distances ``[F]`` from the carrier in hertz, as ``MAChannel``
            takes them. They are required exactly if the signal has ``num_subcarriers``, and
            ``paths`` then needs delays.
        code_rate: Lower the SNR that a binary code of this rate needs, as ``required_snr_db``
            gives it, or at a given ``no`` raise the bitwise rate. It excludes ``position_error``.
        required_ber: The BER whose SNR is lowered, without a code or ``no``.
        objective: Lower your own ``objective(channels, no)``, as ``make_selector`` takes it. Here
            it must be differentiable in ``channels``. It needs ``no``, and excludes those two.

    References:
        Marquardt, "An algorithm for least-squares estimation of nonlinear parameters", Journal of
        the SIAM 11(2), 1963.

    Example:
        >>> import maim_torch as mt
        >>> region, paths, symbols = mt.Region.grid(), mt.sample_paths(2), mt.qam(4)
        >>> ports = mt.make_selector("scheme6", region, 16, symbols)(mt.MAChannel(region)(paths))[0]
        >>> optimize_positions(paths, region, region.positions[ports], symbols).shape
        torch.Size([2, 16, 2])
    """
    channel, signal = MAChannel(region), as_signal(symbols)
    _check(paths, region, positions, signal)
    _check_band(paths, region, signal, offsets)
    strips = _strips(region, positions, signal.num_transmitters, antenna_gap)
    travel = None
    if max_travel is not None:
        travel = TravelLimit(max_travel, signal.num_transmitters)
        travel.check(positions)
    goal = objective_for(
        signal,
        code_rate=code_rate,
        position_error=position_error,
        function=objective,
        target=required_ber,
    )
    check_has_noise(goal, no)
    check_one_aim(required_ber, no)
    batch = batch_shape(paths=paths.batch, positions=positions.shape[:-2])
    # The descent for blocks takes gradients, which tensors made in inference mode would refuse.
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(positions.device.type, enabled=False),
    ):
        # One row for each channel, also where one set of paths serves many starts.
        numbers = torch.arange(paths.batch.numel()).view(paths.batch).expand(batch).flatten()
        paths = paths[None][torch.unravel_index(numbers, (1, *paths.batch))]
        dtype = paths.gains.dtype
        gains = paths.gains.to(torch.promote_types(paths.gains.dtype, positions.dtype))
        paths = replace(paths, gains=gains, directions=paths.directions.to(gains.real))
        start = flat_batch(positions.to(gains.device), batch)
        if travel is not None:
            start = travel.draw_in(start)
        # Gains and symbols of any scale become comparable, and no square underflows.
        peak, amplitude = gains.abs().amax((1, 2)), signal.symbols.abs().max().to(gains.real)
        if goal.is_users:  # which gets them as they are
            peak, amplitude = torch.ones_like(peak), torch.ones_like(amplitude)
        paths, signal = (
            paths / peak,
            signal.with_symbols(divided(signal.symbols.to(gains), amplitude)),
        )
        noise = None
        if no is not None:
            noise = noise_per_channel(no, batch, gains)
            noise = noise if goal.is_users else (noise.sqrt() / (peak * amplitude)).square()
        error = goal.position_error * 2 * math.pi / region.wavelength
        num_anchors = signal.anchors_each(start.shape[1])
        bound: NearBound | None = None
        if signal.has_blocks or not goal.has_pair_costs(signal):
            num_terms = num_anchors ** (2 * signal.num_transmitters) * (signal.num_subcarriers or 1)
        else:
            bound = (
                NearPairs(signal.symbols, num_anchors, error)
                if signal.num_transmitters == 1
                else NearDifferences(signal, num_anchors)
            )
            num_terms = bound.weights.numel()
        moved, step = start.clone(), max(1, _CHUNK_TERMS // num_terms)
        for first in range(0, len(start), step):
            part = slice(first, first + step)
            part_noise = None if noise is None else noise[part]
            anchors = ShiftedAnchors.build(
                channel, paths[part], start[part], strips, travel, offsets
            )
            moved[part] = _improve(
                anchors, start[part], signal, part_noise, bound, _in_precision(goal, dtype)
            )
    return moved.reshape(*batch, *positions.shape[-2:]).to(positions.device)


def _in_precision(goal: Objective, dtype: torch.dtype) -> Objective:
    """A user's function gets the paths' precision, as in a selector, and not the positions'."""
    if not isinstance(goal, OwnLoss):
        return goal
    return OwnLoss(lambda channels, no: goal.function(channels.to(dtype), no.to(dtype.to_real())))


def _check(paths: Paths, region: Region, positions: Tensor, signal: Signal) -> None:
    if not isinstance(paths, Paths):
        raise ValueError(
            f"paths must be a Paths, got {describe(paths)}; fit_paths finds them from probes"
        )
    check_planar("positions", positions, "N")
    num_anchors = signal.anchors_each(positions.shape[-2])
    if signal.num_bits(num_anchors) == 0:
        raise ValueError("positions and symbols must carry at least one bit, got 1 and 1")
    signal.check_size(num_anchors)
    if not (signal.symbols.isfinite().all() and signal.symbols.any()):
        raise ValueError("symbols must be finite and not all zero")
    if not (paths.gains.isfinite().all() and paths.directions.isfinite().all()):
        raise ValueError("paths must be finite, got NaN or infinity")
    if not (audible := (paths.gains != 0).flatten(-2).any(-1).flatten()).all():
        raise ValueError(
            f"paths must have a gain, but channel {int(audible.int().argmin())} has none"
        )
    lowest, highest = region.positions.detach().to(positions).aminmax(dim=0)
    slack = 1e-6 * (region.wavelength + highest.abs().maximum(lowest.abs()))  # for rounded ports
    inside = ((positions >= lowest - slack) & (positions <= highest + slack)).all(-1)
    if not inside.all():
        raise ValueError(
            f"positions must lie in the bounding box of the region's ports, from {lowest.tolist()} "
            f"to {highest.tolist()}, got {positions[~inside][0].tolist()}"
        )


def _check_band(paths: Paths, region: Region, signal: Signal, offsets: Tensor | None) -> None:
    if offsets is None:
        if signal.num_subcarriers is not None:
            raise ValueError(
                f"a signal with {signal.num_subcarriers} subcarriers needs their offsets in hertz"
            )
        return
    check_offsets(offsets, region.wavelength)
    if len(offsets) != signal.num_subcarriers:
        raise ValueError(
            f"{len(offsets)} offsets need a Signal with num_subcarriers={len(offsets)}, got "
            f"{signal.num_subcarriers}"
        )
    if paths.delays is None or not paths.delays.isfinite().all():
        raise ValueError(
            "offsets need a finite delay for each path; pass delay_spread= to sample_paths, or "
            "delays= to Paths"
        )


def _strips(
    region: Region, positions: Tensor, num_transmitters: int, antenna_gap: float
) -> StripLimits | None:
    """The strip of each of the T·N anchors, if there are several. Refuse a start outside it."""
    check_antenna_gap(antenna_gap, num_transmitters, region)
    if num_transmitters == 1:
        return None
    axis, *limits = strip_limits(region, num_transmitters, antenna_gap)
    num_anchors, places = positions.shape[-2] // num_transmitters, positions[..., axis]
    lower, upper = (each.repeat_interleave(num_anchors) for each in limits)
    # The ports of a strip may lie just outside it, and their positions may be rounded.
    slack = 4 * CELL_TOLERANCE * (region.wavelength + max(-float(lower[0]), float(upper[-1])))
    outside = (places < lower.to(places) - slack) | (places > upper.to(places) + slack)
    if outside.any():
        row = int(outside.nonzero()[0, -1])
        raise ValueError(
            f"the anchors of antenna {row // num_anchors} must start in its strip, from "
            f"{'xy'[axis]} = {lower[row]:g} to {upper[row]:g} m, got "
            f"{positions[outside][0].tolist()} in row {row} of positions"
        )
    return StripLimits(axis, lower, upper)


def _improve(
    anchors: ShiftedAnchors,
    start: Tensor,
    signal: Signal,
    no: Tensor | None,
    bound: NearBound | None,
    goal: Objective,
) -> Tensor:
    """The better of ``start`` ``[K, N, 2]`` and the end of its descent, for each channel.

    Only the union bound of single uses has a ``bound`` of near pairs.
    """

    def channels_at(positions: Tensor) -> Tensor:
        return anchors.channel.at(anchors.paths, positions, anchors.offsets)

    # The descent sees only near pairs or few samples, and unrounded positions. So the exact value
    # judges its end.
    def score(positions: Tensor) -> Tensor:
        if bound is not None and bound.position_error and no is not None:
            return bound.log_bound(anchors.field(positions), no)
        return goal.score(channels_at(positions), signal, no)

    def loss(channels: Tensor, no: Tensor) -> Tensor:
        return goal.rough(DESCENT_SAMPLES).loss(channels, signal, no)

    first = channels_at(start)
    if no is None and not goal.follows_snr:
        no = goal.noise(first, signal, None)
    if bound is None and not goal.follows_snr:
        assert no is not None
        check_is_allowed(score(start))
        shift = quasi_newton(anchors, loss, None, no, no, goal.draws(first, signal, no))
    else:
        target = goal.target if no is None else goal.lowest
        aim = math.log(target), noise_at_snr(goal.required_snr_db(first, signal, target)), no
        shift = quasi_newton(anchors, loss, *aim) if bound is None else newton(anchors, bound, *aim)
    end = anchors.positions(shift).to(start)
    if anchors.travel is not None:
        end = anchors.travel.draw_in(end)
    return end.where((score(end) < score(start) - goal.tie / 100)[:, None, None], start)
