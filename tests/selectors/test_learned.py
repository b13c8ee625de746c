import json

import pytest
import safetensors.torch
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import maim_torch as mt
from maim_torch.selectors.candidates import Candidates
from maim_torch.selectors.checkpoint import checkpoint_selector, selector_bytes
from maim_torch.selectors.costs import BoundCosts
from maim_torch.selectors.learned.targets import near_ports, place_among_all, place_among_few
from tests.helpers import C128, ROOT, draw

QPSK = mt.qam(4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "anchors", "order", "correlation", "count", "floor"),
    [
        ("headline", 16, 4, 0.9, 24, 1.25),
        ("qam32", 16, 32, 0.7, 3, 1.3),
        ("anchors128", 128, 4, 0.7, 3, 0.7),
    ],
)
def test_shipped_target_networks_beat_scheme6(name, anchors, order, correlation, count, floor):
    h = draw(count, mt.Region.grid(correlation=correlation), dtype=torch.complex64)
    symbols = mt.qam(order)
    paper, learned = (
        mt.required_snr_db(selector(h).channels, symbols)
        for selector in (
            mt.make_selector("scheme6", None, anchors, symbols),
            load(name, anchors, symbols),
        )
    )
    assert (paper - learned).mean() > floor


@pytest.mark.parametrize("place", [place_among_all, place_among_few])
def test_placement_is_one_greedy_pass_outermost_first(place):
    h, targets, no = draw()[::9], torch.randn(4, dtype=C128), 0.05  # 16 ports: all are candidates
    anchors, expected = targets.clone(), [None] * 4
    for c in targets.abs().argsort(descending=True).tolist():
        trials = anchors.repeat(16, 1)
        trials[:, c] = h[:, 0]
        order = mt.union_bound(trials.unsqueeze(-1), QPSK, no).argsort().tolist()
        expected[c] = next(q for q in order if q not in expected)
        anchors[c] = h[expected[c], 0]
    costs = BoundCosts.build(QPSK.to(C128), 4, torch.tensor([no], dtype=torch.float64))
    placed = place(costs, Candidates.all_ports(h[None]), targets[None, None])
    assert placed.flatten().tolist() == expected


def test_near_ports_hold_the_nearest():
    h, targets = draw(2)[:, :139], torch.randn(2, 3, 4, dtype=C128)
    nearest = (targets[..., None] - h.view(2, 1, 1, -1)).abs().argmin(-1, keepdim=True)
    assert (near_ports(targets, h) == nearest).sum(-1).eq(1).all()


@pytest.mark.parametrize("temperature", [1.0, 1e-30])
def test_a_bit_loss_reaches_the_weights(temperature):
    selector = mt.LearnedSelector(4, QPSK, num_heads=2, temperature=temperature)
    ports, channels = selector(draw(4, mt.Region.grid(correlation=0.7), dtype=torch.complex64))
    bits = torch.randint(2, (4, 50, 4))
    y = mt.awgn(mt.Modulator(QPSK)(bits, channels), 0.3)
    binary_cross_entropy_with_logits(mt.MLDetector(QPSK)(y, channels, 0.3), bits.float()).backward()
    assert ports.sort().values.diff().all()
    assert all(weight.grad.isfinite().all() for weight in selector.parameters())
    if temperature == 1:
        assert selector.network.templates.grad.any()
        assert selector.network.corrections.weight.grad.any()


def test_one_generator_gives_one_network_and_leaves_the_global_stream_alone():
    state = torch.get_rng_state()
    first, second = (
        mt.LearnedSelector(2, QPSK, num_heads=1, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    mt.make_selector("learned", None, 16, QPSK)
    torch.testing.assert_close(first.state_dict(), second.state_dict())
    assert torch.equal(state, torch.get_rng_state())


def test_a_target_network_refuses_several_antennas_and_names_the_way_out():
    with pytest.raises(ValueError, match=r"one receive antenna.*greedy"):
        mt.make_selector("learned+refine", None, 16, QPSK, checkpoint="headline")(draw(receivers=2))


@pytest.fixture
def saved(tmp_path):
    selector = mt.LearnedSelector(4, QPSK, num_heads=2, width=8).eval()
    (tmp_path / "s").write_bytes(selector_bytes(selector))
    return selector, tmp_path / "s"


def load(path, anchors=4, symbols=QPSK):
    return mt.make_selector("learned", None, anchors, symbols, checkpoint=path)


def test_a_checkpoint_round_trips(saved):
    torch.testing.assert_close(load(saved[1]).state_dict(), saved[0].state_dict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "order"),
    [
        ("tests/stored/v1/train", 4),
        ("tests/stored/v1/train_killed", 4),
        ("checkpoints/headline.safetensors", 4),
        ("checkpoints/qam32.safetensors", 32),
        ("checkpoints/anchors128.safetensors", 4),
    ],
)
def test_checkpoints_of_the_first_format_select_as_they_did(path, order):
    recorded = json.loads((ROOT / "tests/stored/v1/expected/selections.json").read_text())
    ports = recorded[(ROOT / path).stem]
    selector = load(ROOT / path, len(ports[0]), mt.qam(order, dtype=C128))
    assert selector(draw(2, mt.Region.grid(0.6, correlation=0.7))).ports.tolist() == ports
    assert checkpoint_selector(ROOT / path) == "learned"


def test_equal_weights_and_settings_give_equal_bytes(saved):
    settings = [{"a": 1, "b": "é"}, {"b": "é", "a": 1}] * 4
    assert len({selector_bytes(load(saved[1]), setting) for setting in settings}) == 1


def test_unfit_checkpoints_are_refused_with_the_cause(saved):
    path, content = saved[1], saved[1].read_bytes()
    with pytest.raises(ValueError, match="is for 4 anchors with 4-QAM, but the setting is 8"):
        load(path, anchors=8)
    with pytest.raises(ValueError, match="4 custom symbols"):
        load(path, symbols=QPSK[[0, 3, 1, 2]])
    cases = {
        "damaged": content[:-40],
        "checksum": content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
        "newer format": content.replace(b'"format_version":"1"', b'"format_version":"2"'),
        "unknown kind 'oracles'": content.replace(b'"kind":"targets"', b'"kind":"oracles"'),
        "not a maim-torch": safetensors.torch.save({"x": torch.ones(1)}),
    }
    for message, broken in cases.items():
        path.write_bytes(broken)
        with pytest.raises(ValueError, match=message):
            load(path)
    torch.save(saved[0], path)
    with pytest.raises(ValueError, match="no safetensors file"):
        load(path)
