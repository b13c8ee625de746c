"""``LearnedCostSelector``: its start, its costs, its learning and its file."""

import itertools
import math

import pytest
import torch
from torch.nn.functional import softplus

import maim_torch as mt
from maim_torch.example_receiver import phase_noise
from maim_torch.selectors.learned import costs as learned
from tests import reference
from tests.helpers import C128, ROOT, SMALL, draw

QPSK = mt.qam(4)
ALPHABETS = {
    "qpsk": QPSK,
    "16-qam": 2 * mt.qam(16),
    "8-psk": mt.psk(8),
    "ssk": QPSK[:1],
    "on-off": torch.tensor([0, 1 + 0.3j]),
}


def disturbed(*arguments):
    """A selector whose costs are not the bound's."""
    selector = mt.LearnedCostSelector(*arguments)
    with torch.no_grad():
        for layers in selector.network.children():
            layers[-1].weight.normal_(std=0.2)
    return selector


def literal_cost(selector, channels, no):
    """The sum over all pairs of joint points, each of which goes through the network alone."""
    unit, network = 5 * math.sqrt(selector.no), selector.network
    points = [
        torch.view_as_real(h * s / unit).T[..., None] for h in channels for s in selector.symbols
    ]
    total = sum(
        (i ^ j).bit_count()
        * reference.q_function(unit * math.sqrt(network.squared_distance(a, b) / (2 * no)))
        for (i, a), (j, b) in itertools.permutations(enumerate(points), 2)
    )
    alone = sum(float(network.point_cost(each)) for each in points) / len(selector.symbols)
    return total / (len(points) * math.log2(len(points))) + alone


@pytest.mark.parametrize("alphabet", ALPHABETS)
@pytest.mark.parametrize("receivers", [1, 3])
def test_it_starts_as_scheme6_with_refine(alphabet, receivers):
    symbols, h = ALPHABETS[alphabet], draw(6, receivers=receivers)
    selector = mt.LearnedCostSelector(4, symbols, receivers, 0.05, SMALL)
    search = mt.make_selector("scheme6+refine", None, 4, symbols)
    assert selector(h).ports.equal(search(h, 0.05).ports)
    assert selector(h, 0.2).ports.equal(search(h, 0.2).ports)


@torch.no_grad()
@pytest.mark.parametrize("alphabet", ALPHABETS)
def test_the_pair_costs_are_a_sum_over_all_pairs_of_points(alphabet, monkeypatch):
    monkeypatch.setattr(learned, "_CHUNK_PAIRS", 4)
    selector, h = disturbed(2, ALPHABETS[alphabet].to(C128), 2, 0.05), draw(2, receivers=2) / 2
    costs, ports = selector._costs(selector.pose(h, 0.3))
    totals = costs.total(ports.features[:, [5, 70]])
    literal = [literal_cost(selector, each[[5, 70]], 0.3) for each in h]
    assert totals.tolist() == pytest.approx(literal, rel=1e-5)


@torch.no_grad()
def test_no_single_move_lowers_the_learned_cost():
    selector, hs = disturbed(4, QPSK[:2], 2, 0.2), draw(16, receivers=2)[:, ::8]
    plain = mt.make_selector("scheme6+refine", None, 4, QPSK[:2])(hs, 0.2).ports
    h = hs[(selector(hs).ports.sum(1) != plain.sum(1))][0]  # one on which the costs matter
    ports = selector(h).ports.tolist()
    free = set(range(len(h))) - set(ports)
    moves = [[*ports[:anchor], port, *ports[anchor + 1 :]] for anchor in range(4) for port in free]
    lowest = min(literal_cost(selector, h[each], 0.2) for each in moves)
    assert literal_cost(selector, h[ports], 0.2) <= lowest * 1.001


def transmit(channels, no, uses):
    bits = torch.randint(2, (len(channels), uses, 5))
    return phase_noise(QPSK)(mt.awgn(mt.Modulator(QPSK)(bits, channels), no), channels, no), bits


@pytest.mark.parametrize("pairs", [2**14, 2**10], ids=["all ports", "a sample"])
def test_a_users_loop_lowers_the_ber_on_fresh_channels(pairs, monkeypatch, tmp_path):
    monkeypatch.setattr(learned, "_PAIRS_IN_TRAINING", pairs)
    monkeypatch.setattr(learned, "_PAIRS_IN_SEARCH", pairs)

    def objective(channels, no):
        llr, bits = transmit(channels, no, 64)
        return softplus(llr * (1 - 2 * bits)).mean((1, 2))

    selector = mt.LearnedCostSelector(8, QPSK, 2, 0.04)
    optimizer = torch.optim.Adam(selector.parameters(), lr=0.02)
    for step in range(25):
        optimizer.zero_grad()
        selector.loss(draw(4, receivers=2, seed=step, dtype=torch.cfloat), objective).backward()
        optimizer.step()
    selector.save(tmp_path / "costs.safetensors")
    loaded = mt.make_selector("learned", SMALL, 8, QPSK, checkpoint=tmp_path / "costs.safetensors")
    h = draw(16, receivers=2, seed=99, dtype=torch.cfloat)
    assert loaded(h).ports.equal(selector(h).ports)
    assert all(len(set(each)) == 8 for each in loaded(h).ports.tolist())
    search = mt.make_selector("scheme6+refine", None, 8, QPSK)
    sent = (transmit(each(h, 0.04).channels, 0.04, 2000) for each in (search, loaded))
    before, after = (((llr > 0) != bits).sum() for llr, bits in sent)
    assert after < before / 2
    for scale in 0.1, 10:
        with pytest.warns(UserWarning, match="scale it as in training"):
            loaded(scale * h)


def test_the_loss_shows_the_objective_and_its_gradient_has_no_scale():
    selector, h = disturbed(4, QPSK, 2, 0.05), draw((2, 3), receivers=2)

    def gradient(factor):
        selector.zero_grad()
        selector.generator = torch.Generator()
        loss = selector.loss(h, lambda channels, no: factor * channels[:, 0, 0].real + no)
        loss.backward()
        return loss.item(), selector.network.pair[0].weight.grad

    assert gradient(0)[0] == pytest.approx(0.05)
    assert not gradient(0)[1].any()
    torch.testing.assert_close(gradient(1)[1], gradient(1000)[1])
    assert gradient(1)[1].any()


def test_it_serves_as_few_ports_as_anchors():
    selector, h = disturbed(4, QPSK, 1, 0.05), draw(2)[:, :4]
    assert selector.loss(h, None).isfinite()
    assert selector(h).ports.sort().values.tolist() == [[0, 1, 2, 3]] * 2


def test_refine_with_an_objective_goes_on_from_the_learned_design(tmp_path, caplog):
    (selector := disturbed(2, QPSK, 1, 0.05)).save(tmp_path)
    h, link = draw(2), (None, 2, QPSK)
    own = selector(h).channels

    def distance(channels, no):  # only the learned designs have none
        return (channels.unsqueeze(1) - own).abs().sum((2, 3)).amin(1).sign()

    refined = mt.make_selector("learned+refine", *link, checkpoint=tmp_path, objective=distance)
    assert refined(h, selector.no).channels.equal(own)
    assert not caplog.text
    mt.make_selector("learned+refine", *link, checkpoint=tmp_path)
    assert "undoes what these costs have learned" in caplog.text


def test_what_it_cannot_serve_is_refused(tmp_path):
    selector = mt.LearnedCostSelector(4, QPSK, 2, 0.05)
    selector.save(tmp_path)
    for key in "num_transmitters", "dwell", "num_subcarriers":
        with pytest.raises(ValueError, match="learned costs"):
            mt.LearnedCostSelector(2, mt.Signal(QPSK, **{key: 2}), 2, 0.05)
        with pytest.raises(ValueError, match="learned costs"):
            mt.make_selector("learned", None, 2, mt.Signal(QPSK, **{key: 2}), checkpoint=tmp_path)
    for option in {"max_travel": 0.3}, {"code_rate": 0.5}:
        with pytest.raises(ValueError, match="take no max_travel or code_rate"):
            mt.make_selector("learned", SMALL, 4, QPSK, checkpoint=tmp_path, **option)
    with pytest.raises(ValueError, match="learned for 2 receive antenna"):
        selector(draw())
    with pytest.raises(ValueError, match="far from the scale"):
        selector(1e-20 * draw(receivers=2, dtype=torch.cfloat))
    with pytest.raises(ValueError, match="objective gave NaN"):
        selector.loss(draw(2, receivers=2), lambda _, no: no * math.nan)
    with pytest.raises(ValueError, match="no must be"):
        mt.LearnedCostSelector(4, QPSK, 2, 0)


def test_a_stored_file_gives_the_ports_that_it_gave():
    folder = ROOT / "tests/stored/v4/costs"
    selector = mt.make_selector("learned", None, 8, QPSK, checkpoint=folder)
    expected = [int(each) for each in (folder / "ports.txt").read_text().split()]
    assert selector(draw(2, receivers=2)).ports.flatten().tolist() == expected
