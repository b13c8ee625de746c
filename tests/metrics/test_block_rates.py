"""The information rates of signals with a dwell or subcarriers."""

import pytest
import torch
from torch.testing import assert_close

import maim_torch as mt
from maim_torch.metrics.crossing import crossing_snr_db
from tests.detectors.cases import Operations
from tests.helpers import C128
from tests.reference import all_blocks, pam_rates

both_rates = pytest.mark.parametrize("bitwise", [False, True])


@both_rates
@pytest.mark.parametrize(
    ("count", "num_anchors", "order", "dwell", "num_subcarriers"),
    [
        (1, 4, 4, 2, None),
        (1, 2, 8, 1, 2),
        (1, 4, 2, 2, 2),
        (1, 4, 4, 1, 1),
        (1, 1, 4, 3, None),
        (1, 4, 1, 3, None),
        (2, 2, 2, 1, 2),
        (2, 2, 2, 3, None),
    ],
)
def test_they_match_all_blocks_as_points(
    count, num_anchors, order, dwell, num_subcarriers, bitwise
):
    signal = mt.Signal(
        mt.qam(order), num_transmitters=count, dwell=dwell, num_subcarriers=num_subcarriers
    )
    h = torch.randn(count * num_anchors, num_subcarriers or 1, 2, dtype=torch.complex64)
    points = torch.tensor(all_blocks(h, signal.symbols, count, dwell), dtype=h.dtype).flatten(1)
    no, channels = torch.tensor([2.0, 0.4]), signal.unflatten(h.flatten(1))[None]
    expected = mt.information_rate(points[None], mt.qam(1), no, bitwise=bitwise)
    found = mt.information_rate(channels, signal, no, bitwise=bitwise)
    assert_close(found, expected / signal.block_size, rtol=0, atol=0.02)


def test_anchors_that_look_alike_spoil_the_bits_of_a_long_block():
    """With h and −h the sign of all BPSK symbols stays open, which costs a joint code nothing."""
    signal, channels = mt.Signal(mt.qam(2), dwell=256), torch.tensor([[1 + 0j], [-1]])
    bpsk = pam_rates([-1, 1], 1.0)[0]
    assert mt.information_rate(channels, signal, 1.0) == pytest.approx(bpsk, abs=0.005)
    assert mt.information_rate(channels, signal, 1.0, bitwise=True) == pytest.approx(0, abs=1e-4)
    assert mt.information_rate(channels, signal, 1e-10) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@both_rates
def test_many_subcarriers_take_bounded_memory_and_reach_the_rate_of_known_anchors(bitwise):
    signal = mt.Signal(mt.qam(2), num_subcarriers=1024)
    amplitudes = torch.tensor([[1, 0.5], [0.5, 1]]).repeat(1, 512)
    channels = (amplitudes.unsqueeze(-1) + 0j).requires_grad_()
    saved = []
    with (
        Operations() as operations,
        torch.autograd.graph.saved_tensors_hooks(
            lambda x: saved.append(x.numel()) or x, lambda x: x
        ),
    ):
        rate = mt.information_rate(channels, signal, 1.0, bitwise=bitwise)
    known = (pam_rates([-1, 1], 1.0)[0] + pam_rates([-0.5, 0.5], 1.0)[0]) / 2
    assert rate.item() == pytest.approx(known + 1 / 1024, abs=0.003)
    assert max(operations.largest, sum(saved)) <= 2**20
    assert torch.autograd.grad(rate, channels)[0].isfinite().all()


@both_rates
def test_they_are_a_loss_in_all_three_arguments(bitwise, monkeypatch):
    monkeypatch.setattr("maim_torch.metrics.information._CHUNK_SCORES", 512)

    def rate(channels, symbols, no):
        signal = mt.Signal(symbols, num_transmitters=2, dwell=2, num_subcarriers=2)
        return mt.information_rate(channels, signal, no, bitwise=bitwise, num_samples=8)

    channels, no = torch.randn(2, 4, 2, 1, dtype=C128), torch.tensor([0.5, 2.0]).double()
    inputs = [each.requires_grad_() for each in (channels, mt.qam(2, dtype=C128), no)]
    assert torch.autograd.gradcheck(rate, inputs, fast_mode=True, check_forward_ad=True)
    each = torch.vmap(torch.func.grad(rate), (0, None, 0))(*inputs)
    assert_close(each, torch.autograd.grad(rate(*inputs).sum(), channels)[0])


def test_batches_and_generators():
    signal, channels = mt.Signal(mt.qam(4), dwell=3), torch.randn(3, 2, 4, 1, dtype=C128)

    def rate(channels, no, seed=None):
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return mt.information_rate(channels, signal, no, num_samples=256, generator=generator)

    rates = rate(channels, torch.tensor([1, 0.5, 0.25]))
    assert (rates.shape, rates.dtype) == ((3, 2), torch.float64)
    assert_close(rate(channels[1, 1], 0.5), rates[1, 1])
    assert rate(channels[:0], 1).shape == (0, 2)
    first, again, other = (rate(channels[0, 0], 1, seed) for seed in (1, 1, 2))
    assert first == again != other


def test_the_snr_at_which_a_rate_crosses_a_level_can_be_found():
    signal = mt.Signal(mt.qam(4), dwell=2, num_subcarriers=2)
    channels = torch.randn(2, 4, 2, 1, dtype=torch.complex64)

    def rate(channels, symbols, no=1.0):
        own = signal.with_symbols(symbols)
        return mt.information_rate(channels, own, no, bitwise=True, num_samples=512)

    snr_db = crossing_snr_db(lambda *link: 1.5 - rate(*link), channels, signal.symbols)
    assert_close(rate(channels, signal.symbols, 10 ** (-snr_db / 10)), torch.full((2,), 1.5))
