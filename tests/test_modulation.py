import cmath
import itertools

import pytest
import torch
from torch import nn

import maim_torch as mt
from maim_torch.baselines import BASELINES
from tests import reference
from tests.helpers import C128, ROOT


def neighbor_bits(symbols):
    gaps = (symbols[:, None] - symbols).abs().fill_diagonal_(9)
    assert gaps.min() > 0.01
    pairs = (gaps < 1.001 * gaps.min()).nonzero().tolist()
    return sum((a ^ b).bit_count() for a, b in pairs) / len(pairs)


@pytest.mark.parametrize("make", [mt.qam, mt.psk])
@pytest.mark.parametrize("order", [2, 4, 8, 16, 64, 256])
def test_gray_alphabets(make, order):
    assert neighbor_bits(make(order, dtype=C128)) == 1
    assert make(order).abs().square().mean() == pytest.approx(1)


def test_each_label_has_its_textbook_symbol():
    levels = {0b00: -3, 0b01: -1, 0b11: 1, 0b10: 3}
    square = [complex(levels[label >> 2], levels[label & 3]) / 10**0.5 for label in range(16)]
    assert mt.qam(16, dtype=C128).tolist() == pytest.approx(square)
    counterclockwise = mt.psk(8, dtype=C128)[[0, 1, 3, 2, 6, 7, 5, 4]].tolist()
    assert counterclockwise == pytest.approx([cmath.rect(1, cmath.pi * k / 4) for k in range(8)])


@pytest.mark.parametrize(
    ("order", "bits", "energy"), [(32, 1.15, 20), (128, 1.07, 82), (512, 1.03, 330)]
)
def test_cross_alphabets(order, bits, energy):
    symbols = mt.qam(order, dtype=C128)
    assert neighbor_bits(symbols) == pytest.approx(bits, abs=0.005)
    lattice = torch.view_as_real(symbols) * energy**0.5
    assert torch.allclose(lattice % 2, torch.ones(()).double())
    assert lattice.abs().max().round() == 3 * (order / 8) ** 0.5 - 1


@pytest.mark.parametrize(
    ("order", "no", "exact"),
    [(4, 0.25, reference.q_function(2)), (16, 0.08, reference.qam16_ber(0.08))],
)
def test_ber_matches_the_closed_form(order, no, exact):
    symbols, channel = mt.qam(order), torch.ones(1, 1) + 0j
    bits = torch.randint(2, (200_000, mt.bits_per_use(1, order)))
    llr = mt.MLDetector(symbols, "maxlog")(
        mt.awgn(mt.Modulator(symbols)(bits, channel), no), channel, no
    )
    assert ((llr > 0) != bits).float().mean() == pytest.approx(exact, rel=0.03)


def test_the_first_bits_choose_the_anchor_and_the_rest_the_symbol():
    channels, symbols = torch.randn(3, 4, 2, dtype=C128), mt.psk(8, dtype=C128)
    bits = torch.tensor(list(itertools.product([0, 1], repeat=5)))
    expected = torch.stack([channels[:, c] * symbols[m] for c in range(4) for m in range(8)], 1)
    torch.testing.assert_close(mt.Modulator(symbols)(bits, channels), expected)


def test_loading_a_state_leaves_the_callers_alphabet_alone():
    symbols = mt.qam(4)
    modulator = mt.Modulator(symbols)
    modulator.load_state_dict(mt.Modulator(mt.psk(4)).state_dict())
    assert torch.equal(modulator.symbols, mt.psk(4))
    assert torch.equal(symbols, mt.qam(4))


def test_scheme1_draws_from_the_generator():
    modulator, h = mt.Modulator(mt.qam(1), torch.arange(8) % 2), torch.arange(8.0)[:, None] + 0j
    first, again, other = (
        modulator(torch.ones(50, 1), h, generator=torch.Generator().manual_seed(seed))
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_scheme1_draws_each_port_of_the_named_cell_equally_often():
    h = torch.arange(5.0).unsqueeze(-1) + 0j
    sent = mt.Modulator(mt.qam(1), torch.tensor([1, 0, 1, 0, 1]))(torch.ones(9000, 1), h)
    shares = sent.real.long().flatten().bincount() / 9000
    assert shares.tolist() == pytest.approx([1 / 3, 0, 1 / 3, 0, 1 / 3], abs=0.02)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, C128])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_casts_keep_the_imaginary_parts(trained, dtype):
    symbols = nn.Parameter(mt.qam(4)) if trained else mt.qam(4)
    model = nn.Sequential(mt.Modulator(symbols)).to(dtype).double().float()
    assert torch.equal(model[0].symbols, mt.qam(4))
    assert [id(each) for each in model.parameters()] == [id(symbols)] * trained
    assert not any(each.is_complex() for each in model.buffers())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.qam(12), "nearest are 8 and 16"),
        (lambda: mt.Modulator(torch.ones(4)), "symbols must be a complex"),
        (lambda: mt.Modulator(mt.qam(4))(torch.ones(5, 2), torch.ones(2, 1) + 0j), "S, 3"),
        (lambda: mt.Modulator(mt.qam(2))(-torch.ones(5, 2), torch.ones(2, 1) + 0j), "0 or 1"),
        (lambda: mt.Modulator(mt.qam(2), torch.tensor([0, 0, 1, 3])), "cell 2 is empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_print_shows_the_settings():
    assert str(mt.Modulator(mt.qam(16))) == "Modulator(order=16)"
    with_cells = mt.Modulator(mt.qam(8), torch.tensor([0, 1, 1]))
    assert str(with_cells) == "Modulator(order=8, num_cells=2, num_ports=3)"


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_pickles_of_earlier_releases_print(version):
    stored = torch.load(ROOT / f"tests/stored/{version}/modules/pickles.pt", weights_only=False)
    assert str(stored["modulator"]) == "Modulator(order=4)"
    assert str(stored["modulator_cells"]) == (
        "Modulator(order=4, trainable_symbols=True, num_cells=4, num_ports=36)"
    )


@pytest.mark.parametrize(
    ("name", "channel", "power"),
    [
        ("qam", [1, 1], 1),
        ("qam_best_mean", [2, 2j], 1),
        ("qam_best_peak", [2, 2j], (18 / 10) / (98 / 42)),  # the peaks of 16-QAM and 64-QAM
        ("qam_fixed_port", [0.5, 1j], 1),
    ],
)
def test_a_qam_baseline_has_its_port_and_power(name, channel, power):
    baseline, h = BASELINES[name], torch.tensor([[[2.5, 0], [0.5, 1j], [2, 2j]]])
    for region in None, mt.Region.line(0.1, 3):
        assert baseline.channels(h, baseline.ports(h, region)).tolist() == [[channel]]
    torch.testing.assert_close(
        baseline.loading(4, mt.qam(16)).signal.symbols, mt.qam(64) * power**0.5
    )


@pytest.mark.parametrize(("count", "dwell", "bands"), [(1, 1, None), (2, 3, None), (2, 2, 3)])
@pytest.mark.parametrize(("num_anchors", "order"), [(4, 4), (1, 2), (2, 1)])
def test_mapped_bits_are_read_in_the_documented_order(count, dwell, bands, num_anchors, order):
    alphabet = nn.Parameter(mt.qam(order))
    signal = mt.Signal(alphabet, num_transmitters=count, dwell=dwell, num_subcarriers=bands)
    bits = torch.randint(2, (2, 5, signal.num_bits(num_anchors)))
    anchors, symbols = mt.Modulator(signal).map(bits.float())
    assert anchors.shape == (2, 5, count)
    assert symbols.shape == (2, 5 * dwell, *[bands] * bool(bands), count)
    assert symbols.requires_grad
    stream, by_use = iter(bits[1].flatten().tolist()), symbols[1].reshape(5, -1, count)

    def number(size):
        return int("0" + "".join(str(next(stream)) for _ in range(size.bit_length() - 1)), 2)

    for block, antenna in itertools.product(range(5), range(count)):
        assert anchors[1, block, antenna] == number(num_anchors)
        for sent in by_use[block, :, antenna]:
            assert sent == alphabet[number(order)]


def test_map_gives_scheme1s_cells_and_refuses_what_are_no_bits():
    scheme1 = mt.Modulator(mt.qam(2), torch.tensor([1, 1, 0]))
    assert scheme1.map(torch.tensor([[1, 0], [0, 0]]))[0].tolist() == [[1], [0]]
    two = mt.Modulator(mt.Signal(mt.qam(4), num_transmitters=2))
    for modulator, bits, message in [
        (scheme1, torch.ones(1, 3), r"S, 2\]"),
        (two, torch.ones(1, 5), "4 . 2·log2 N"),
        (two, torch.ones(1, 2), "4 . 2·log2 N"),
        (two, torch.ones(1, 1000), "4 . 2·log2 N"),
        (two, [[0] * 4], "got list"),
        (two, torch.full((1, 4), 2), "0 or 1, got 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            modulator.map(bits)


@pytest.mark.slow
def test_map_compiles_with_dynamic_shapes():
    modulator = mt.Modulator(mt.Signal(mt.qam(4), num_transmitters=2, dwell=3))
    compiled = torch.compile(modulator.map, fullgraph=True, dynamic=True, backend="eager")
    for shape in (2, 5, 16), (3, 7, 16), (3, 7, 18):
        bits = torch.randint(2, shape)
        torch.testing.assert_close(compiled(bits), modulator.map(bits))
