import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.selectors import costs as costs_module
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.costs import BoundCosts, ExponentialCosts, PositionErrorCosts
from maim_torch.selectors.relaxation import gumbel_noise
from maim_torch.selectors.search import SearchState, move_each_once
from tests import reference
from tests.helpers import C128, SMALL, draw

QPSK = mt.qam(4, dtype=C128)


def snr_db(name, h, anchors=8, symbols=QPSK, **options):
    return mt.required_snr_db(
        mt.make_selector(name, None, anchors, symbols, **options)(h).channels, symbols
    )


@pytest.mark.parametrize("symbols", [mt.qam(1), QPSK, mt.qam(16), torch.tensor([0, 1 + 0j])])
@pytest.mark.parametrize("chunk", [50, 10**6])
def test_costs_add_up_to_the_bound(symbols, chunk, monkeypatch):
    monkeypatch.setattr(costs_module, "_CHUNK_TERMS", chunk)
    anchors, no = torch.randn(3, 4, 2, dtype=C128), torch.tensor([0.1, 0.3, 2.0]).double()
    costs = BoundCosts.build(symbols.to(C128), 4, no)
    assert_close(costs.total(anchors), mt.union_bound(anchors, symbols, no))


@pytest.mark.parametrize("receivers", [1, 3])
@pytest.mark.parametrize("chunk", [50, 10**6])
def test_exponential_costs_are_the_bound_with_erfcs_tangent(receivers, chunk, monkeypatch):
    monkeypatch.setattr(costs_module, "_CHUNK_TERMS", chunk)
    symbols, anchors, no = mt.qam(8, dtype=C128), torch.randn(4, receivers, dtype=C128), 0.05
    points = [(each * s).numpy() for each in anchors for s in symbols]
    slope = -math.exp(-4) / math.sqrt(4 * math.pi) / math.erfc(2)  # of ln erfc(√x) at x = 4
    total = 0
    for a, b in itertools.permutations(range(32), 2):
        x = np.linalg.norm(points[a] - points[b]) ** 2 / (4 * no)
        total += (a ^ b).bit_count() * math.erfc(2) * math.exp(slope * (x - 4)) / 2
    costs = ExponentialCosts.build(symbols, 4, torch.tensor([no], dtype=torch.float64))
    assert float(costs.total(anchors[None])) == pytest.approx(total / (32 * 5), rel=2e-3)


def test_costs_take_no_matrix_product_of_distances_where_it_may_be_rounded(monkeypatch):
    anchors, costs = (
        torch.randn(3, 4, 2, dtype=torch.complex64),
        BoundCosts.build(mt.qam(4), 4, torch.ones(3)),
    )
    rounding = SimpleNamespace(matmul=SimpleNamespace(fp32_precision="tf32"))
    monkeypatch.setattr(torch.backends, "mkldnn", rounding)
    monkeypatch.setattr(torch.Tensor, "bmm", None)
    assert_close(costs.total(anchors), mt.union_bound(anchors, mt.qam(4), 1.0), rtol=2e-3, atol=0)


def test_each_anchor_moves_at_most_once_and_the_best_move_comes_first():
    h, no, start = draw(2, receivers=2)[:, ::4], 0.1, [0, 1, 2, 3]
    costs = BoundCosts.build(QPSK, 4, torch.full((2,), no, dtype=torch.float64))
    state = SearchState.start(costs, Candidates.all_ports(h), torch.tensor([start] * 2))
    move_each_once(state)
    for channel, found in zip(h, state.ports().tolist(), strict=True):
        design, waiting = start, set(range(4))
        while waiting:
            free = set(range(36)) - set(design)
            trials = [design, *([*design[:c], q, *design[c + 1 :]] for c in waiting for q in free)]
            best = trials[mt.union_bound(channel[torch.tensor(trials)], QPSK, no).argmin()]
            if best == design:
                break
            design, waiting = best, {c for c in waiting if best[c] == design[c]}
        assert found == design != start


def test_costs_under_position_error_match_a_literal_sum():
    symbols, sloped, no = mt.qam(8, dtype=C128), torch.randn(2, 3, 2, dtype=C128), 0.1
    points = [(each * s).numpy() for each in sloped for s in symbols]
    total = 0
    for a, b in itertools.permutations(range(16), 2):
        gap = points[b][0] - points[a][0]
        length = np.linalg.norm(gap)
        spread = sum(np.vdot(slope, gap / length).real ** 2 for slope in points[a][1:])
        total += (a ^ b).bit_count() * reference.q_function(length / 2 / math.sqrt(no / 2 + spread))
    costs = PositionErrorCosts.build(symbols, 2, torch.tensor([no], dtype=torch.float64))
    assert float(costs.total(sloped.view(1, 2, 6))) == pytest.approx(total / 64)


@pytest.mark.parametrize(("anchors", "receivers"), [(4, 1), (4, 2), (32, 1)])
def test_no_move_or_swap_improves_a_refined_design(anchors, receivers):
    h, no = draw(receivers=receivers), 0.3 / anchors
    ports = mt.make_selector("scheme5+refine", None, anchors, QPSK)(h, no).ports.tolist()
    slots = sorted({0, 1, anchors // 2, anchors - 1})
    moves = [[*ports[:c], q, *ports[c + 1 :]] for c in slots for q in range(144) if q not in ports]
    swaps = [[{a: b, b: a}.get(q, q) for q in ports] for a, b in itertools.combinations(ports, 2)]
    others = mt.union_bound(h[torch.tensor(moves + swaps)], QPSK, no)
    assert others.min() >= (1 - 2e-4) * mt.union_bound(h[ports], QPSK, no)


def test_effort_finds_the_optimum_of_a_small_problem():
    h = draw()[::13]
    designs = torch.tensor(list(itertools.permutations(range(len(h)), 4)))
    assert_close(
        snr_db("scheme6+refine", h, 4, effort=30), mt.required_snr_db(h[designs], QPSK).min()
    )


@pytest.mark.parametrize("receivers", [1, 4])
def test_refining_never_loses(receivers):
    h = draw(6, receivers=receivers)
    refined = snr_db("scheme6+refine", h)
    assert (refined <= snr_db("scheme6", h)).all()
    assert (snr_db("scheme6+refine", h, effort=4) <= refined).all()
    assert (snr_db("gumbel+refine", h, steps=1) <= refined).all()


@pytest.mark.parametrize(("receivers", "least"), [(1, 0.7), (4, 0.3)])
def test_gumbel_learns(receivers, least):
    h = draw(4, mt.Region.grid(0.5, correlation=0.7), receivers)
    with torch.inference_mode():
        assert (snr_db("scheme6", h) - snr_db("gumbel", h)).mean() > least


def test_gumbel_draws_are_finite_and_standard(monkeypatch):
    noise = gumbel_noise(torch.empty(4_000_000))
    assert (noise.mean(), noise.var()) == pytest.approx((np.euler_gamma, math.pi**2 / 6), abs=0.01)
    monkeypatch.setattr(torch, "rand", lambda *_, **__: torch.tensor([0.0, 1.0]))
    assert gumbel_noise(torch.empty(2)).isfinite().all()


def test_a_temperature_near_zero_works_and_zero_is_refused():
    assert snr_db("gumbel", draw(dtype=torch.complex64), steps=5, temperature=1e-30).isfinite()
    with pytest.raises(ValueError, match="temperature must be positive"):
        snr_db("gumbel", draw(), temperature=0)


def test_position_error_and_cells_need_positions():
    for name, options in ("scheme6+refine", {"position_error": 0.01}), ("scheme3", {}):
        with pytest.raises(ValueError, match="positions"):
            mt.make_selector(name, None, 4, QPSK, **options)
    with pytest.raises(ValueError, match="unknown selector 'scheme7'"):
        mt.make_selector("scheme7", SMALL, 4, QPSK)
