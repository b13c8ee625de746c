"""The fused CPU kernel, which goes from ``y`` to LLRs while the scores stay in the cache.

Numba compiles it. It takes a *tile* of 16 uses at a time, one in each lane of the processor's
vectors, and so reads as if it were for one use:

1. The matched filter gives each joint point's score in float64, as in ``matched_filter``.
2. Less the largest, a score is rounded to the inputs' precision, and its likelihood is written as
   ``mantissa · 2^exponent``. That takes one exponential, and sets no limit to an LLR.
3. The likelihoods are summed over each half of the bits, and then for each value of each bit. A sum
   takes its largest term's exponent, and shifts the others to it. Max-log needs just that exponent.
4. An LLR is the logarithm of the ratio of two sums.

The backward pass computes a tile again, and goes through these steps in reverse. The file has three
parts: the calls from PyTorch, the kernel, and its vector type. Numba's cache watches one file only.
"""

import logging
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, event
from torch import Tensor

from maim_torch._utils.threads import in_parallel
from maim_torch.detectors._engine.kernels import Frames
from maim_torch.detectors._engine.llrs import LN2, MAX_PRIOR

LANES = 16
_SCORES_PER_THREAD = 2**18  # fewer are not worth waking one
_NUM_TABLES = 20
_EXP2_SERIES = np.array([LN2**n / math.factorial(n) for n in range(13)])
_LOG2_SERIES = np.array([2 / LN2 / (2 * n + 1) for n in range(13)])

Lanes: TypeAlias = Any  # a number for each use of a tile
Table: TypeAlias = Any  # an array of those
Array: TypeAlias = Any  # NumPy's


class Inputs(NamedTuple):
    """:class:`Frames` as real matrices, or their gradients. What is absent has no columns.

    Within a tile, each is a table instead, with the lanes of each column.
    """

    channels: Any  # [K, T·N·2R]
    symbols: Any  # [1, 2M], with the factor 1/√T
    err_var: Any  # [K, N·R] or [K, N]; only for T = 1
    y: Any  # [K·S, 2R]
    no: Any  # [K·S, 1]
    prior: Any  # [K·S, B]


class Plan(NamedTuple):
    """What a call's shapes and alphabet decide. The points are numbered first, then the sums."""

    exact: bool
    num_points: int
    num_transmitters: int
    num_anchors: int
    frame_length: int
    terms: Array  # the numbers of what each sum adds, one sum after another
    first_terms: Array  # where each sum begins among those
    by_energy: Array  # the symbols' labels, with those of equal noise side by side
    first_of_level: Array  # where each such energy level begins


class FusedKernel:
    """The kernel for one call with ``count`` transmitters. ``code`` is from :func:`compiled`."""

    def __init__(self, code: Callable[..., None], frames: Frames, count: int, exact: bool) -> None:
        arrays: list[Array] = [None if each is None else _as_array(each) for each in frames]
        channels, symbols, err_var, y, no, prior = arrays
        (num_frames, length, width), num_anchors = y.shape, channels.shape[1] // count
        num_uses, num_points = num_frames * length, (num_anchors * len(symbols)) ** count
        real = np.promote_types(y.dtype, channels.real.dtype)
        errors, priors, levels = np.empty((1, 0)), np.empty((1, 0), real), _one_level(len(symbols))
        if err_var is not None:
            errors = err_var.astype(float, copy=False).reshape(num_frames, -1)
            levels = _energy_levels(symbols.real**2 + symbols.imag**2)
        if prior is not None:
            priors = prior.reshape(num_uses, -1).clip(-MAX_PRIOR, MAX_PRIOR, dtype=real)
        self.code, self.frames = code, frames
        self.given = Inputs(
            np.ascontiguousarray(channels, _complex(real)).view(real).reshape(num_frames, -1),
            (symbols / math.sqrt(count)).view(float)[None],
            errors,
            y.astype(real, copy=False).reshape(num_uses, width),
            no.reshape(num_uses, 1),
            priors,
        )
        self.plan = Plan(exact, num_points, count, num_anchors, length, *_sums(num_points), *levels)
        most = num_uses * num_points // _SCORES_PER_THREAD
        self.num_threads = max(1, min(most, torch.get_num_threads()))

    def llrs(self) -> Tensor:
        """The LLRs ``[K, S, B]``."""
        y, num_bits = self.given.y, self.plan.num_points.bit_length() - 1
        llrs = np.empty((len(y), num_bits), y.dtype)
        self._run(llrs, [self.given] * self.num_threads, is_backward=False)
        return torch.from_numpy(llrs.reshape(-1, self.plan.frame_length, num_bits))

    def gradients(self, d_llrs: Tensor) -> list[Tensor | None]:
        """The gradient of each input that requires one."""
        needed = [each is not None and each.requires_grad for each in self.frames]
        pairs = zip(self.given, needed, strict=True)
        total = Inputs(*[np.zeros((len(x), x.shape[1] * wanted), x.dtype) for x, wanted in pairs])
        # Threads share no use, but they may share a frame, and so add to copies.
        others = [[*map(np.zeros_like, total[:3]), *total[3:]] for _ in range(self.num_threads - 1)]
        flat = d_llrs.numpy(force=True).reshape(len(self.given.y), -1)
        self._run(flat, [total, *map(Inputs._make, others)], is_backward=True)
        for other in others:
            for sums, own in zip(total[:3], other, strict=False):
                sums += own
        if total.symbols.size:
            total.symbols[:] /= math.sqrt(self.plan.num_transmitters)
        if total.prior.size:
            total.prior[abs(self.given.prior) >= MAX_PRIOR] = 0

        def like(values: Any, gradient: Array) -> Tensor:
            gradient = gradient.view(_complex(gradient.dtype)) if values.is_complex() else gradient
            return torch.from_numpy(gradient.reshape(values.shape)).to(values.dtype)

        return [like(x, d) if d.size else None for x, d in zip(self.frames, total, strict=True)]

    def _run(self, llrs: Array, d_given: list[Inputs], is_backward: bool) -> None:
        given, plan, count = self.given, self.plan, self.num_threads
        rows = (
            plan.num_points + len(plan.first_terms) + given.channels.shape[1] + given.symbols.size
        )

        def run_part(n: int) -> None:
            memory = np.empty((_NUM_TABLES, rows + 2 | 1, LANES))  # odd, to spread over the cache
            start, stop = n * len(llrs) // count, (n + 1) * len(llrs) // count
            self.code(given, d_given[n], plan, llrs, is_backward, start, stop, memory)

        in_parallel(run_part, count)


def _as_array(values: Tensor) -> Array:
    if values.dtype in (torch.bfloat16, torch.complex32):  # as under autocast; NumPy has neither
        values = values.to(torch.promote_types(values.dtype, torch.float32))
    return values.numpy(force=True)


def _complex(real: np.dtype[Any]) -> np.dtype[Any]:
    return np.promote_types(real, np.complex64)


def _energy_levels(energies: Array) -> tuple[Array, Array]:
    """The ``by_energy`` and ``first_of_level`` of a :class:`Plan`."""
    order = energies.argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(energies[order], prepend=-1, append=-1))
    return order.astype(np.uint32), firsts.astype(np.uint32)


@cache
def _one_level(order: int) -> tuple[Array, Array]:
    return _energy_levels(np.ones(order))


@cache
def _sums(num_points: int) -> tuple[Array, Array]:
    """The ``terms`` and ``first_terms``: rows, columns, and then each bit's zeros and its ones."""
    grid = np.arange(num_points).reshape(1 << (num_points.bit_length() - 1) // 2, -1)
    sums = [*grid, *grid.T]
    for first, size in (num_points, len(grid)), (num_points + len(grid), len(grid.T)):
        for shift in reversed(range(size.bit_length() - 1)):
            sums += [first + np.flatnonzero(np.arange(size) >> shift & 1 == bit) for bit in (0, 1)]
    return np.concatenate(sums).astype(np.uint32), np.cumsum([0, *map(len, sums)], dtype=np.uint32)


def compiled(dtype: torch.dtype) -> Any:
    """The machine code for a real ``dtype``, from Numba's cache on the disk if it is there."""
    double, indices = types.float64[:, :], types.uint32[::1]
    real = types.float32[:, :] if dtype == torch.float32 else double
    inputs = types.NamedTuple((real, types.float64[:, ::1], double, real, double, real), Inputs)
    plan = types.NamedTuple((types.boolean, *[types.intp] * 4, *[indices] * 4), Plan)
    memory = types.float64[:, :, ::1]
    signature = inputs, inputs, plan, real, types.boolean, types.intp, types.intp, memory
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    with event.install_listener("numba:compile", _Announcer(dtype)):
        with suppress(Exception):  # a cache that cannot be written
            kernel = numba.njit(cache=True, **options)(_run_tiles)
            with suppress(Exception):
                return kernel.compile(signature)
            kernel.recompile()  # which empties a damaged cache
            return kernel.compile(signature)
        return numba.njit(**options)(_run_tiles).compile(signature)


class _Announcer(event.Listener):
    def __init__(self, dtype: torch.dtype) -> None:
        self.precision = str(dtype).removeprefix("torch.")

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func is _run_tiles:
            logging.getLogger("maim_torch").warning(
                "Compiling the fast detector for %s, which takes a few seconds.", self.precision
            )

    def on_end(self, ended: Any) -> None:
        """There is nothing to add."""


# The kernel.

_inlined = extending.register_jitable(forceinline=True, error_model="numpy")


def _run_tiles(
    given: Inputs,
    d_given: Inputs,
    plan: Plan,
    llrs: Array,
    is_backward: bool,
    start: int,
    stop: int,
    memory: Array,
) -> None:
    """Write the ``llrs`` of the uses from ``start`` to ``stop``.

    In the backward pass ``llrs`` holds their gradients, and those of the inputs add to ``d_given``.
    """
    now, d_now, real = _tables(memory, 0), _tables(memory, 6), llrs.dtype.type(0)
    scores, rest = _table(memory, 12, 0.0), _table(memory, 13, 0.0)
    mantissas, exponents = _table(memory, 14, real), _table(memory, 15, real)
    slopes, outputs = _table(memory, 16, real), _table(memory, 17, real)
    uses = _scalars(_table(memory, 18, np.uintp(0)))
    frames = _scalars(_table(memory, 19, np.uintp(0)))
    num_bits, length = llrs.shape[1], plan.frame_length
    by_bit = plan.num_points + len(plan.first_terms) - 1 - 2 * num_bits
    _clear(d_now.symbols, given.symbols.shape[1])
    loaded = -1  # the frame whose channel fills all lanes, if one does
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for lane in range(LANES):
            uses[lane] = first + min(lane, count - 1)  # spare lanes repeat the last use
        if not loaded * length <= first <= (loaded + 1) * length - count:
            if is_backward and first > start:
                _add_lanes(d_now.channels, d_given.channels, frames)
                _add_lanes(d_now.err_var, d_given.err_var, frames)
            for lane in range(LANES):
                frames[lane] = uses[lane] // np.uintp(length)
            loaded = first // length if frames[0] == frames[LANES - 1] else -1
            _read_lanes(now.channels, given.channels, frames)
            _read_lanes(now.err_var, given.err_var, frames)
            if is_backward:
                _clear(d_now.channels, given.channels.shape[1])
                _clear(d_now.err_var, given.err_var.shape[1])
        _read_lanes(now.y, given.y, uses)
        _read_lanes(now.no, given.no, uses)
        _read_lanes(now.prior, given.prior, uses)

        _score(given, now, plan, rest, scores)
        _add_prior(now.prior, given.prior.shape[1], scores)
        nan = _split(scores, plan, mantissas, exponents)
        _sum(plan, mantissas, exponents, plan.exact or is_backward)
        if not is_backward:
            for bit in range(num_bits):
                zero, one = by_bit + 2 * bit, by_bit + 2 * bit + 1
                llr = exponents[one] - exponents[zero]
                llr = llr + (_log2(mantissas[one] / mantissas[zero]) if plan.exact else nan)
                outputs[bit] = llr * LN2
            for bit in range(num_bits):
                for lane in range(LANES):
                    llrs[uses[lane], bit] = _scalars(outputs)[bit * LANES + lane]
            continue

        _read_lanes(outputs, llrs, uses)
        for bit in range(num_bits):
            for lane in range(count, LANES):
                _scalars(outputs)[bit * LANES + lane] = 0
            zero, one = by_bit + 2 * bit, by_bit + 2 * bit + 1
            slopes[zero] = -1 * outputs[bit] / mantissas[zero]
            slopes[one] = outputs[bit] / mantissas[one]
        _clear(slopes, by_bit)
        _sum_backward(plan, exponents, slopes)
        for point in range(plan.num_points):  # now the gradients of ln p(y | point)
            scores[point] = _lanes(slopes[point] * mantissas[point] + nan, scores)
        _prior_backward(d_now.prior, d_given.prior.shape[1], scores)
        _score_backward(given, d_given, now, d_now, plan, rest, scores)
        _add_lanes(d_now.y, d_given.y, uses)
        _add_lanes(d_now.no, d_given.no, uses)
        _add_lanes(d_now.prior, d_given.prior, uses)
    if is_backward:
        _add_lanes(d_now.channels, d_given.channels, frames)
        _add_lanes(d_now.err_var, d_given.err_var, frames)
        for lane in range(LANES):
            frames[lane] = 0
        _add_lanes(d_now.symbols, d_given.symbols, frames)


@_inlined
def _score(given: Inputs, now: Inputs, plan: Plan, rest: Table, scores: Table) -> None:
    """``log2 p(y | point)``. The last transmitter is scored on the others' ``rest``."""
    width, order, num_anchors = given.y.shape[1], len(plan.by_energy), plan.num_anchors
    num_errors, no = given.err_var.shape[1] // num_anchors, now.no[0]
    zero, scale, last = _lanes(0, scores), 1 / LN2 / no, (plan.num_transmitters - 1) * num_anchors
    for others in range(plan.num_points // (num_anchors * order)):
        _subtract_others(given, now, plan, others, rest)
        distance = zero
        for j in range(width):
            distance = distance + rest[j] * rest[j] * scale
        for anchor in range(num_anchors):
            row, point = (last + anchor) * width, (others * num_anchors + anchor) * order
            for level in range(len(plan.first_of_level) - 1):
                first, stop = plan.first_of_level[level], plan.first_of_level[level + 1]
                z_re, z_im, power, offset = zero, zero, zero, zero if num_errors else distance
                weight, log_variance = scale, zero
                for r in range(width // 2):
                    h_re, h_im = now.channels[row + 2 * r], now.channels[row + 2 * r + 1]
                    y_re, y_im = rest[2 * r], rest[2 * r + 1]
                    if r < num_errors:  # or else the antennas share the first one's variance
                        energy = _symbol(given, plan.by_energy[first])[2]
                        error = now.err_var[anchor * num_errors + r] * energy
                        weight = 1 / LN2 / _larger(0, no + error)  # a negative one leads to NaN
                        log_variance = _log2(error * scale + 1 / LN2)  # up to a constant
                    if num_errors:
                        offset = offset + (y_re * y_re + y_im * y_im) * weight + log_variance
                    w_re, w_im = h_re * weight, h_im * weight
                    z_re = z_re + w_re * y_re + w_im * y_im
                    z_im = z_im + w_re * y_im - w_im * y_re
                    power = power + w_re * h_re + w_im * h_im
                z_re, z_im = z_re + z_re, z_im + z_im
                for place in range(first, stop):
                    m = plan.by_energy[place]
                    s_re, s_im, energy = _symbol(given, m)
                    scores[point + m] = z_re * s_re - offset + z_im * s_im - power * energy


@_inlined
def _score_backward(
    given: Inputs,
    d_given: Inputs,
    now: Inputs,
    d_now: Inputs,
    plan: Plan,
    rest: Table,
    d_scores: Table,
) -> None:
    """The derivatives of ``−Σ (|g|²/v + ln v)``, with the gap ``g = y − h·s`` at each antenna."""
    width, order, num_anchors = given.y.shape[1], len(plan.by_energy), plan.num_anchors
    num_errors, no = given.err_var.shape[1] // num_anchors, now.no[0]
    zero, scale, last = _lanes(0, d_scores), 1 / no, (plan.num_transmitters - 1) * num_anchors
    needs_more = d_given.no.shape[1] + d_given.err_var.shape[1] + d_given.symbols.shape[1] > 0
    _clear(d_now.y, width)
    d_no = zero
    for others in range(plan.num_points // (num_anchors * order)):
        _subtract_others(given, now, plan, others, rest)
        for j in range(0, width, 2):
            y_re, y_im, d_y_re, d_y_im = rest[j], rest[j + 1], zero, zero
            for anchor in range(num_anchors):
                row, point = (last + anchor) * width, (others * num_anchors + anchor) * order
                e = anchor * num_errors + min(j // 2, num_errors - 1)
                h_re, h_im = now.channels[row + j], now.channels[row + j + 1]
                d_h_re, d_h_im = zero, zero
                for m in range(order):
                    s_re, s_im, energy = _symbol(given, m)
                    inverse = 1 / (no + now.err_var[e] * energy) if num_errors else scale
                    g_re, g_im = y_re - h_re * s_re + h_im * s_im, y_im - h_re * s_im - h_im * s_re
                    weight = d_scores[point + m] * (2 * inverse)
                    d_re, d_im = g_re * weight, g_im * weight  # the gradient of the point h·s
                    d_y_re, d_y_im = d_y_re - d_re, d_y_im - d_im
                    d_h_re = d_h_re + d_re * s_re + d_im * s_im
                    d_h_im = d_h_im + d_im * s_re - d_re * s_im
                    if needs_more:
                        d_variance = 0.5 * weight * ((g_re * g_re + g_im * g_im) * inverse - 1)
                        d_no = d_no + d_variance
                        _add_product(d_now.symbols, 2 * m, d_re, d_im, h_re, h_im)
                        if num_errors:
                            d_now.err_var[e] = d_now.err_var[e] + d_variance * energy
                            d_energy = 2 * d_variance * now.err_var[e]
                            _add(d_now.symbols, 2 * m, d_energy * s_re, d_energy * s_im)
                _add(d_now.channels, row + j, d_h_re, d_h_im)
            _add(d_now.y, j, d_y_re, d_y_im)
            for antenna in range(plan.num_transmitters - 1):
                row, m = _sent(plan, others, antenna)
                j_h, (s_re, s_im, _) = row * width + j, _symbol(given, m)
                h_re, h_im, d_re, d_im = now.channels[j_h], now.channels[j_h + 1], d_y_re, d_y_im
                _add_product(d_now.channels, j_h, d_re, d_im, -s_re, -s_im)
                _add_product(d_now.symbols, 2 * m, d_re, d_im, -1 * h_re, -1 * h_im)
    d_now.no[0] = d_no


@_inlined
def _subtract_others(given: Inputs, now: Inputs, plan: Plan, others: int, rest: Table) -> None:
    """``y`` less the signals of all transmitters but the last, with the joint label ``others``."""
    width = given.y.shape[1]
    for j in range(width):
        rest[j] = now.y[j]
    for antenna in range(plan.num_transmitters - 1):
        row, m = _sent(plan, others, antenna)
        s_re, s_im, _ = _symbol(given, m)
        for j in range(0, width, 2):
            h_re, h_im = now.channels[row * width + j], now.channels[row * width + j + 1]
            _add_product(rest, j, h_re, h_im, -s_re, s_im)


@_inlined
def _sent(plan: Plan, others: int, antenna: int) -> tuple[int, int]:
    """That antenna's row of ``channels``, and its symbol."""
    order = len(plan.by_energy)
    for _ in range(plan.num_transmitters - 2 - antenna):
        others //= plan.num_anchors * order
    return antenna * plan.num_anchors + others // order % plan.num_anchors, others % order


@_inlined
def _symbol(given: Inputs, m: int) -> tuple[float, float, float]:
    """Its real part, its imaginary part and its energy."""
    s_re, s_im = given.symbols[0, np.uintp(2 * m)], given.symbols[0, np.uintp(2 * m + 1)]
    return s_re, s_im, s_re * s_re + s_im * s_im


@_inlined
def _add_prior(prior: Table, num_bits: int, scores: Table) -> None:
    """The likelier value of a bit adds zero, so that a huge prior costs the others no precision."""
    for bit in range(num_bits):
        llr = prior[bit] * (1 / LN2)
        if_one, if_zero = _larger(0, -1 * llr), _larger(0, llr)
        for point in range(1 << num_bits):
            is_one = point >> (num_bits - 1 - bit) & 1
            scores[point] = scores[point] - (if_one if is_one else if_zero)


@_inlined
def _prior_backward(d_prior: Table, num_bits: int, d_scores: Table) -> None:
    for bit in range(num_bits):
        total = _lanes(0, d_scores)
        for point in range(1 << num_bits):
            if point >> (num_bits - 1 - bit) & 1:
                total = total + d_scores[point]
        d_prior[bit] = total


@_inlined
def _split(scores: Table, plan: Plan, mantissas: Table, exponents: Table) -> Lanes:
    """Write the points' likelihoods. It gives zero, or a NaN that max-log would lose."""
    peak, total = scores[0], _lanes(0, mantissas)
    for point in range(plan.num_points):
        peak = _larger(peak, scores[point])
    for point in range(plan.num_points):
        score = _lanes(scores[point] - peak, mantissas)
        if plan.exact:
            exponents[point] = exponent = _rounded(score)
            mantissas[point] = _series(_EXP2_SERIES, score - exponent)
        else:
            exponents[point], mantissas[point] = score, _lanes(1, mantissas)
            total = total + 0 * score
    return total


@_inlined
def _sum(plan: Plan, mantissas: Table, exponents: Table, with_mantissas: bool) -> None:
    for n in range(len(plan.first_terms) - 1):
        first, stop = plan.first_terms[n], plan.first_terms[n + 1]
        largest, total = exponents[plan.terms[first]], _lanes(0, mantissas)
        for place in range(first, stop):
            largest = _larger(largest, exponents[plan.terms[place]])
        for place in range(first, stop if with_mantissas else first):
            term = plan.terms[place]
            total = total + mantissas[term] * _shift(exponents[term] - largest, plan.exact)
        exponents[plan.num_points + n], mantissas[plan.num_points + n] = largest, total


@_inlined
def _sum_backward(plan: Plan, exponents: Table, slopes: Table) -> None:
    """From the ``slopes`` by the last sums' mantissas to those by the points'."""
    for n in range(len(plan.first_terms) - 2, -1, -1):
        largest, slope = exponents[plan.num_points + n], slopes[plan.num_points + n]
        for place in range(plan.first_terms[n], plan.first_terms[n + 1]):
            term = plan.terms[place]
            slopes[term] = slopes[term] + slope * _shift(exponents[term] - largest, plan.exact)


@_inlined
def _shift(gap: Lanes, exact: bool) -> Lanes:
    """``2^gap``, or for max-log whether the gap is zero. The floor avoids slow denormal numbers."""
    return _power_of_two(_larger(-10 * _num_bytes(gap), gap if exact else gap * 1e30))


@_inlined
def _log2(x: Lanes) -> Lanes:
    """By the series of ``ln m = 2·atanh((m − 1)/(m + 1))``, for a mantissa m near 1."""
    exponent = _exponent(x * 2**0.5)
    nearest = _power_of_two(exponent)
    t = (x - nearest) / (x + nearest)
    return exponent + t * _series(_LOG2_SERIES, t * t)


@_inlined
def _series(coefficients: Array, x: Lanes) -> Lanes:
    """Horner's rule, to the degree 6 in single precision and 12 in double."""
    degree = 3 * _num_bytes(x) // 2
    total = x * coefficients[degree] + coefficients[degree - 1]
    for n in range(degree - 2, -1, -1):
        total = total * x + coefficients[n]
    return total


@_inlined
def _add(table: Table, j: int, real: Lanes, imag: Lanes) -> None:
    table[j], table[j + 1] = table[j] + real, table[j + 1] + imag


@_inlined
def _add_product(table: Table, j: int, a_re: Lanes, a_im: Lanes, b_re: Lanes, b_im: Lanes) -> None:
    """Add ``a·b*`` to the complex number at ``j``."""
    _add(table, j, a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im)


@_inlined
def _read_lanes(table: Table, matrix: Array, rows: Array) -> None:
    for column in range(matrix.shape[1]):
        for lane in range(LANES):
            _scalars(table)[column * LANES + lane] = matrix[rows[lane], column]


@_inlined
def _add_lanes(table: Table, matrix: Array, rows: Array) -> None:
    for column in range(matrix.shape[1]):
        for lane in range(LANES):
            matrix[rows[lane], column] += _scalars(table)[column * LANES + lane]


@_inlined
def _clear(table: Table, count: int) -> None:
    for n in range(count):
        table[n] = _lanes(0, table)


@_inlined
def _tables(memory: Array, n: int) -> Inputs:
    first = _table(memory, n, 0.0), _table(memory, n + 1, 0.0), _table(memory, n + 2, 0.0)
    last = _table(memory, n + 3, 0.0), _table(memory, n + 4, 0.0), _table(memory, n + 5, 0.0)
    return Inputs(first[0], first[1], first[2], last[0], last[1], last[2])


# The vector type. With it, each operation above is one of LLVM's on a whole vector. Left to itself,
# Numba would vectorize only some innermost loops, and keep no value in a register between them.


class _LanesType(types.Type):
    """``LANES`` numbers, with +, −, × and ÷. A plain number stands for itself in every lane."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@extending.register_model(_LanesType)  # type: ignore[untyped-decorator]
def _model(manager: Any, kind: _LanesType) -> Any:
    number = manager.lookup(kind.dtype).get_value_type()
    return extending.models.PrimitiveModel(manager, kind, ir.VectorType(number, LANES))


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    vector = context.get_value_type(wanted)
    if isinstance(given, _LanesType):
        resize = builder.fptrunc if given.dtype.bitwidth > wanted.dtype.bitwidth else builder.fpext
        return value if given == wanted else resize(value, vector)
    number, first = context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0)
    single = builder.insert_element(vector(None), number, first)
    return builder.shuffle_vector(single, single, ir.VectorType(first.type, LANES)(None))


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let ``function`` take two lanes of one precision, or lanes and a number."""

    def result(first: Any, second: Any) -> _LanesType | None:
        kinds = {each for each in (first, second) if not isinstance(each, types.Number)}
        return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), _LanesType) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, kind = zip(values, signature.args, strict=True), signature.return_type
        return emit(builder, *(_convert(context, builder, x, given, kind) for x, given in pairs))

    extending.type_callable(function)(lambda _: result)
    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        extending.lower_builtin(function, *kinds)(lower)


def _larger(first: Lanes, second: Lanes) -> Lanes:
    """The larger in each lane, or the second where one is NaN."""


_FUSE = ("contract",)  # a product and a sum may be one instruction
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(_larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

# An intrinsic gets its arguments' types, and gives its signature and what emits its code.
_intrinsic: Callable[[Any], Any] = extending.intrinsic


@_intrinsic
def _table(_: Any, memory: Any, n: Any, like: Any) -> Any:
    """Table ``n`` of ``memory``, as an aligned pointer to lanes of the type of ``like``."""
    kind = types.CPointer(_LanesType(like))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, word = context.make_array(memory)(context, builder, values[0]), values[1].type
        offset = builder.mul(values[1], builder.extract_value(array.strides, 0))
        address = builder.add(builder.ptrtoint(array.data, word), offset)
        aligned = builder.and_(builder.add(address, word(8 * LANES)), word(-8 * LANES))
        return builder.inttoptr(aligned, context.get_value_type(kind))

    return kind(memory, types.intp, like), emit


@_intrinsic
def _scalars(_: Any, table: Any) -> Any:
    """A table as plain numbers, with the lane fastest."""
    kind = types.CPointer(table.dtype.dtype)
    return kind(table), lambda context, build, _, x: build.bitcast(*x, context.get_value_type(kind))


@_intrinsic
def _lanes(_: Any, value: Any, table: Any) -> Any:
    """A number, or lanes, in the precision of ``table``."""
    kind = table.dtype
    return kind(value, table), lambda context, build, _, x: _convert(
        context, build, x[0], value, kind
    )


@_intrinsic
def _num_bytes(_: Any, x: Any) -> Any:
    size = x.dtype.bitwidth // 8
    return types.intp(x), lambda context, *_: context.get_constant(types.intp, size)


@_intrinsic
def _rounded(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.rint.v{LANES}f{x.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return x(x), emit


def _format(x: _LanesType) -> tuple[Any, int, int]:
    """The integers that are as wide as ``x``, the bits of its mantissa, and its exponent's bias."""
    limits = np.finfo(str(x.dtype))
    return ir.VectorType(ir.IntType(limits.bits), LANES), limits.nmant, limits.maxexp - 1


@_intrinsic
def _power_of_two(_: Any, x: Any) -> Any:
    """``2^x`` for an integer x, which adding a large number brings into a float's last bits."""
    integers, digits, bias = _format(x)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        last = builder.fadd(values[0], values[0].type([2.0**digits + bias] * LANES))
        bits = builder.shl(builder.bitcast(last, integers), integers([digits] * LANES))
        return builder.bitcast(bits, values[0].type)

    return x(x), emit


@_intrinsic
def _exponent(_: Any, x: Any) -> Any:
    """``⌊log2 x⌋`` for a positive x."""
    integers, digits, bias = _format(x)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(builder.bitcast(values[0], integers), integers([digits] * LANES))
        return builder.sitofp(builder.sub(bits, integers([bias] * LANES)), values[0].type)

    return x(x), emit
