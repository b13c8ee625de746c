"""The fused kernel and the way for a few uses, against a literal loop; and how Numba may fail."""

import os
import re
import shutil
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import maim_torch as mt
from maim_torch._utils import threads
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from maim_torch.detectors._engine import dispatch, fused
from maim_torch.runs.distributed import thread_count
from tests import reference
from tests.detectors.cases import METHODS
from tests.graphs import one_graph
from tests.helpers import C128, ROOT, TINY_BENCHMARK

F64 = torch.float64


@pytest.fixture(autouse=True)
def _with_and_without_numba():
    """The tests here choose for themselves."""


@pytest.fixture
def fused_calls(monkeypatch):
    calls, run = [], fused.FusedKernel._run
    monkeypatch.setattr(
        fused.FusedKernel, "_run", lambda self, *x, **k: calls.append(self) or run(self, *x, **k)
    )
    return calls


@pytest.fixture(params=["fused", "fused on threads", "few uses", "general"])
def way(request, monkeypatch, fused_calls):
    """Sends calls of any size one way."""
    is_fused, count = request.param.startswith("fused"), 3 if "threads" in request.param else 1
    monkeypatch.setattr(dispatch, "_FEW_TERMS", 2**30 if request.param == "few uses" else 0)
    monkeypatch.setattr(fused, "_SCORES_PER_THREAD", 1)
    with dispatch.override(fused=is_fused), thread_count(count):
        yield
    assert {each.num_threads for each in fused_calls} == ({count} if is_fused else set())


def scattered(*shape, dtype):
    """Random values, whose strides are those of no contiguous tensor."""
    values = torch.randn(*(2 * size for size in reversed(shape)), dtype=dtype)
    return values[(slice(None, None, 2),) * len(shape)].permute(*reversed(range(len(shape))))


def literal_llrs(y, h, symbols, no, prior, err_var, method):
    """Of one use. A known bit's own LLR is its prior, and its other value is left out."""
    scores = []
    for anchor, variances in zip(h, err_var, strict=True):
        for s in symbols:
            v = no + variances * abs(s) ** 2
            scores.append(-(abs(y - anchor * s) ** 2 / v + np.log(v)).sum())
    bits = np.arange(len(scores))[:, None] >> np.arange(len(prior))[::-1] & 1
    scores = np.array(scores) - np.logaddexp(0, np.where(bits, -prior, prior)).sum(1)
    merge = np.logaddexp.reduce if method == "app" else np.max
    return [merge(scores[b == 1]) - merge(scores[b == 0]) for b in bits.T]


@pytest.mark.parametrize("dtype", [torch.complex64, C128])
@pytest.mark.parametrize(("frames", "uses"), [(1, 37), (19, 1), (3, 7), (2, 21)])
@pytest.mark.parametrize(
    ("anchors", "order", "errors"), [(16, 4, 0), (1, 2, 0), (8, 1, 3), (2, 16, 1), (2, 16, 3)]
)
def test_llrs_match_a_literal_loop(way, dtype, frames, uses, anchors, order, errors):
    real, width = dtype.to_real(), mt.bits_per_use(anchors, order)
    symbols = mt.qam(order, dtype=dtype) if errors else torch.randn(order, dtype=dtype)
    h, y = (
        scattered(frames, anchors, 3, dtype=dtype).conj(),
        scattered(frames, uses, 3, dtype=dtype),
    )
    no = 10 ** (-6 * scattered(frames, uses, dtype=real).uniform_())
    prior = scattered(frames, uses, width, dtype=real).mul_(4)
    prior[:, ::3, 0] *= torch.inf
    err_var = scattered(frames, anchors, errors, dtype=real).abs_() if errors else None
    full = torch.zeros(h.shape) if err_var is None else err_var.expand(h.shape)
    y_, h_, symbols_ = (each.to(C128).numpy(force=True) for each in (y, h, symbols))
    no_, prior_, full_ = (each.double().numpy() for each in (no, prior, full))
    for method in METHODS:
        expected = [
            literal_llrs(y_[k, s], h_[k], symbols_, no_[k, s], prior_[k, s], full_[k], method)
            for k, s in np.ndindex(frames, uses)
        ]
        llr = mt.MLDetector(symbols, method)(y, h, no, prior, err_var)
        assert llr.dtype == real
        assert llr.is_contiguous()
        found, expected = llr.flatten(0, 1).double(), torch.tensor(expected)
        tolerance = 1e-9 if dtype == C128 else 1e-5
        limited = (each.clamp(-1e20, 1e20) for each in (found, expected))
        assert_close(*limited, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("count", "anchors", "order"), [(2, 2, 4), (2, 1, 16), (3, 2, 2)])
def test_several_antennas_match_a_literal_sum(way, count, anchors, order):
    symbols, h = mt.qam(order, dtype=C128), torch.randn(5, count * anchors, 2, dtype=C128)
    y, width = torch.randn(5, 4, 2, dtype=C128), count * mt.bits_per_use(anchors, order)
    llr = mt.MLDetector(mt.Signal(symbols, num_transmitters=count))(y, h, 0.3)
    for k in 0, 4:
        terms = [(n, x, 1) for n, x in enumerate(reference.joint_points(h[k], symbols, count))]
        assert np.allclose(llr[k], [reference.llrs(use, 0.3, terms, width) for use in y[k].numpy()])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("frames", "uses"), [(1, 35), (18, 1), (2, 25)])
@pytest.mark.parametrize(("count", "errors"), [(1, 0), (1, 1), (1, 2), (2, 0), (3, 0)])
def test_gradients_match_finite_differences(way, method, frames, uses, count, errors):
    symbols = torch.randn(4 // (1 + count // 3), dtype=C128)
    signal = mt.Signal(nn.Parameter(symbols), num_transmitters=count)
    inputs = [
        symbols,
        scattered(frames, uses, 2, dtype=C128),
        scattered(frames, 2 * count, 2, dtype=C128),
        0.5 + torch.rand(frames, uses, dtype=F64),
        torch.randn(uses, signal.num_bits(2), dtype=F64),
        *[0.1 + torch.rand(frames, 2, errors, dtype=F64)] * bool(errors),
    ]

    def llrs(symbols, *inputs):
        return functional_call(mt.MLDetector(signal, method), {"symbols": symbols}, inputs)

    assert gradcheck(llrs, [each.requires_grad_() for each in inputs], fast_mode=True)


@pytest.mark.parametrize("method", METHODS)
def test_a_known_bit_has_no_gradient_and_a_nan_spoils_its_own_uses(way, method):
    detector, prior = mt.MLDetector(mt.qam(4), method), torch.tensor([torch.inf, 1, 0])
    y, h = torch.randn(3, 9, 1, dtype=torch.complex64), torch.randn(3, 2, 1, dtype=torch.complex64)
    [slope] = torch.autograd.grad(detector(y, h, 0.5, prior.requires_grad_()).sum(), prior)
    assert (slope == 0).tolist() == [True, False, False]
    y[0, 4] = h[2, 0] = torch.nan
    spoiled = torch.zeros(3, 9, dtype=torch.bool)
    spoiled[0, 4] = spoiled[2] = True
    assert detector(y, h, 0.5).isnan().any(-1).equal(spoiled)


def test_a_known_bits_own_llr_has_the_gradient_of_a_log_sum(way):
    """Where the prior swamps all scores of a side, each of them has an equal share."""
    symbols, y = mt.qam(4, dtype=C128), torch.randn(3, 1, dtype=C128)
    h = torch.randn(2, 1, dtype=C128, requires_grad=True)
    llr = mt.MLDetector(symbols)(y, h, 0.5, torch.tensor([torch.inf, 0, 0]))[:, 0]
    scores = (y[:, None] - h * symbols).abs().square() / -0.5
    expected = scores[:, 1].logsumexp(1) - scores[:, 0].mean(1)
    assert_close(*(torch.autograd.grad(each.sum(), h) for each in (llr, expected)))


def test_half_precision_erasures_and_negative_variances(way):
    detector, y, h = mt.MLDetector(mt.qam(4)), torch.randn(9, 2) + 0j, torch.randn(2, 2) + 0j
    prior, err_var = (torch.rand(shape).bfloat16().requires_grad_() for shape in [(9, 3), (2, 1)])
    llr = detector(y, h, 0.5, prior, err_var)
    assert_close(llr, detector(y, h, 0.5, prior.float(), err_var.float()))
    assert all(each.any() for each in torch.autograd.grad(llr.sum(), [prior, err_var]))
    assert_close(detector(y, h, torch.tensor(torch.inf), prior, err_var), prior.float())
    assert detector(y, h, 0.1, err_var=torch.tensor(-5.0)).isnan().all()


def test_backward_takes_what_the_hooks_have_saved(way):
    y, h = torch.randn(9, 1, dtype=C128, requires_grad=True), torch.randn(4, 1, dtype=C128)
    detector, changed = mt.MLDetector(mt.qam(4)), y * 1
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
        llr = detector(changed, h, 0.5)
    changed.detach().mul_(2)
    assert_close(*(torch.autograd.grad(each.sum(), y) for each in (llr, detector(y, h, 0.5))))


def test_many_antennas_are_not_few_uses(monkeypatch):
    monkeypatch.setattr("maim_torch.detectors.base.few_llrs", lambda *_: pytest.fail("too large"))
    with dispatch.override(fused=False):
        mt.MLDetector(mt.qam(4))(torch.ones(50, 1, 16) + 0j, torch.ones(50, 16, 16) + 0j, 0.5)


@pytest.mark.parametrize("has_openmp", [True, False])
def test_every_part_runs_once_and_an_error_comes_back(monkeypatch, has_openmp):
    if not has_openmp:
        monkeypatch.setattr(threads, "_PARALLEL", None)
    barrier, done = threading.Barrier(3, timeout=60), []  # which only three threads can pass
    threads.in_parallel(lambda n: (barrier.wait(), done.append(n)), 3)
    assert sorted(done) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda n: 1 / (n - 1), 3)


def test_the_kernel_is_chosen_by_the_call(fused_calls):
    y, h = torch.randn(100, 1, dtype=C128, requires_grad=True), torch.randn(16, 1, dtype=C128)
    detector, scheme1 = mt.MLDetector(mt.qam(4)), mt.MLDetector(mt.qam(4), cells=torch.arange(16))
    detector(y[:1], h, 0.1), scheme1(y, h, 0.1), detector.log_posterior(y, h, 0.1)
    torch.vmap(detector, (0, None, None))(y[None], h, 0.1)
    assert not fused_calls
    for detect in detector, one_graph(detector):
        fused_calls.clear()
        detect(y, h, 0.1).sum().backward()
        assert len(fused_calls) == 2


@pytest.mark.filterwarnings("ignore")
def test_a_tracer_records_what_another_input_needs():
    y, h = torch.randn(2, 100, 1, dtype=C128), torch.randn(16, 1, dtype=C128)
    detector = mt.MLDetector(mt.qam(4))
    traced = torch.fx.experimental.proxy_tensor.make_fx(lambda y: detector(y, h, 0.1))(y[0])
    for each in traced, torch.jit.trace(lambda y: detector(y, h, 0.1), y[0]):
        assert_close(each(y[1]), detector(y[1], h, 0.1))


@pytest.mark.usefixtures("blank_figures")
def test_a_benchmark_does_without_it(fused_calls):
    schemes = [{"selector": "scheme6", "detector": mt.MLDetector}]
    assert run_benchmark(
        BenchmarkConfig(**TINY_BENCHMARK | {"schemes": schemes}, rates=True)
    ).counts
    assert not fused_calls


@pytest.mark.slow
def test_its_arithmetic_is_on_vectors(monkeypatch):
    made, njit = [], numba.njit

    def uncached(**options):
        return lambda function: made.append(njit(**options | {"cache": False})(function)) or made[0]

    monkeypatch.setattr(numba, "njit", uncached)
    fused.compiled(torch.float32)
    [code] = made[0].inspect_llvm().values()
    assert len(re.findall(r"= fmul [a-z ]*<16 x float>", code)) > 10
    assert not re.findall(r"= fmul [a-z ]*float |@(?:llvm\.)?(?:exp|log)2?f?[.(]", code)


CALL = """
import sys, torch, maim_torch as mt
detector, h = mt.MLDetector(mt.qam(2)), torch.ones(1, 1) + 0j
assert "numba" not in sys.modules
{change}
for _ in range(2):
    llr = detector(0.5 * h.expand(5000, 1), h, 1.0)
from maim_torch.detectors._engine.dispatch import _load_fused
print(round(llr.mean().item(), 4), _load_fused(torch.float32) is not None)
"""


def call_in_a_copy(folder, change="", **variables):
    if not (folder / "maim_torch").exists():
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "maim_torch", folder / "maim_torch", ignore=skipped)
    command = [sys.executable, "-c", CALL.format(change=change)]
    variables = os.environ | {"NUMBA_CACHE_DIR": ""} | variables
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    return done.stdout, done.stderr


@pytest.mark.slow
def test_it_compiles_once_and_says_so_and_survives_a_damaged_cache(tmp_path):
    remark = "Compiling the fast detector for float32, which takes a few seconds.\n"
    assert call_in_a_copy(tmp_path) == ("2.0 True\n", remark)
    assert call_in_a_copy(tmp_path) == ("2.0 True\n", "")
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:50])
    assert call_in_a_copy(tmp_path) == ("2.0 True\n", remark)
    assert call_in_a_copy(tmp_path) == ("2.0 True\n", "")


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    call_in_a_copy(tmp_path, "sys.exit()", PYTHONDONTWRITEBYTECODE="1")
    (blocked := tmp_path / "maim_torch/detectors/_engine/__pycache__").touch()  # even for root
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked))
    assert call_in_a_copy(tmp_path, **homes)[0] == "2.0 True\n"
    assert not [*tmp_path.rglob("*.nbi")]


@pytest.mark.slow
def test_a_missing_numba_is_silent_and_a_broken_one_warns_once(tmp_path):
    assert call_in_a_copy(tmp_path, "sys.modules['numba'] = None") == ("2.0 False\n", "")
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    warning = "Warning: the detectors run slower, since Numba fails: ImportError: Numba needs an"
    assert call_in_a_copy(tmp_path) == ("2.0 False\n", f"{warning} older NumPy\n")
