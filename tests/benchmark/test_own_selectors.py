"""A user's selector is run with the care that a user's receiver gets."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import maim_torch as mt
from maim_torch.benchmark import BenchmarkConfig, run_benchmark
from tests.helpers import TINY, TINY_BENCHMARK, flags, read_csv

pytestmark = pytest.mark.usefixtures("blank_figures")

CONFIG = BenchmarkConfig(**TINY, schemes=[], baselines=[], num_channels=3, snr_db=5, max_bits=100)
HERE = "tests.benchmark.test_own_selectors"


class Scorer(nn.Module):
    """Single-precision weights, and two layers that act differently in training."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(25), nn.Dropout(0.5), nn.Linear(25, 25))

    def forward(self, h):
        return self.layers(h[..., 0].abs()).topk(4).indices


def untrained(region, num_anchors, symbols):
    return Scorer()


def scheme6(region, num_anchors, symbols, max_travel=None):
    ours = mt.make_selector("scheme6", region, num_anchors, symbols, max_travel=max_travel)
    return lambda h: ours(h).ports


def ports(results, scheme):
    return [row["ports"] for row in results.channels if row["scheme"] == scheme]


@pytest.mark.parametrize(
    "wrap", [lambda net: net, lambda net: net.forward, lambda net: lambda h: net(h)]
)
def test_a_network_rests_in_eval_mode_at_its_own_precision(wrap):
    net, seen = Scorer(), []
    net.layers[2].eval()
    net.layers.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0]))
    results = run_benchmark(CONFIG, selectors={"mine": wrap(net)})
    assert [each.training for each in net.layers] == [True, True, False]
    assert net.layers[0].num_batches_tracked == 0
    expected = net.eval().layers(seen[-1]).topk(4).indices.tolist()
    assert ports(results, "mine") == [" ".join(map(str, each)) for each in expected]


@pytest.mark.slow
def test_a_factorys_random_weights_follow_the_commands_seed_also_in_two_processes(maim, tmp_path):
    settings = TINY_BENCHMARK | {"schemes": f"{HERE}:untrained", "num_channels": 10}
    for folder, devices in ("a", 1), ("a", 1), ("b", 2):
        torch.rand(1)
        command = *flags(settings), "--devices", devices, "--out", tmp_path / folder
        assert maim("benchmark", *command)[0] == 0
    assert read_csv(tmp_path / "a/channels.csv") == read_csv(tmp_path / "b/channels.csv")


def test_a_scripts_own_seed_decides_a_factorys_weights():
    torch.manual_seed(5)
    made = run_benchmark(replace(CONFIG, schemes=[{"name": "a", "selector": f"{HERE}:untrained"}]))
    torch.manual_seed(5)
    assert made.channels == run_benchmark(CONFIG, selectors={"a": Scorer()}).channels


def test_a_network_that_is_called_through_another_method_rests_too():
    net, modes = Scorer(), []

    def select(h):
        modes.append(net.training)
        return net.forward(h)

    run_benchmark(CONFIG, selectors={"mine": select})
    assert (set(modes), net.training) == ({False}, True)


def test_other_weights_are_another_run_even_if_the_first_choices_agree(tmp_path):
    net = Scorer()
    run_benchmark(CONFIG, tmp_path, {"mine": net})
    net.layers[2].bias.data += 1
    with pytest.raises(ValueError, match="a different run"):
        run_benchmark(CONFIG, tmp_path, {"mine": net})


@pytest.mark.parametrize(("weight", "offset"), [(1, 0), (0.9j, 0), (1, 0.1)])
def test_channels_that_are_no_multiples_of_the_ports_get_one_warning(weight, offset, caplog):
    def select(h):
        channels = (weight * h[:, :4] + offset).to(torch.complex64)
        return mt.Selection(torch.arange(4).expand(len(h), 4), channels)

    run_benchmark(replace(CONFIG, num_channels=9, num_receivers=2), selectors={"mine": select})
    assert caplog.text.count("leave out any precoding") == (offset != 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "link"),
    [
        ("+refine", {}),
        ("+refine", {"num_transmitters": 2, "anchors": 2}),
        ("+refine", {"dwell": 3, "design_snr_db": 5}),
        ("+refine", {"max_travel": 0.1}),
        ("+refine", {"code_rate": 0.5, "num_channels": 1}),
        ("+refine", {"probes": 12, "pilots": 1}),
        ("+refine+continuous", {}),
        ("+refine/robust", {"position_error": 0.01}),
    ],
)
def test_refine_after_a_users_scheme6_is_scheme6_refine(suffix, link):
    starts = "scheme6", f"{HERE}:scheme6"
    schemes = [{"selector": each + suffix, "options": {"effort": 2}} for each in starts]
    rows = run_benchmark(replace(CONFIG, schemes=schemes, **link)).channels
    ours, theirs = (
        [row["required_snr_db"] for row in rows if row["scheme"] == each + suffix]
        for each in starts
    )
    assert ours
    assert theirs == pytest.approx(ours)


def test_refine_follows_a_function_by_its_name():
    first = {"first": lambda h: torch.arange(4).expand(len(h), 4)}
    refined, plain = run_benchmark(replace(CONFIG, schemes="first+refine"), selectors=first).summary
    assert refined["required_snr_db"] < plain["required_snr_db"] - 1


def test_refine_keeps_each_of_a_users_antennas_within_the_travel():
    own = {"corners": lambda h: torch.tensor([0, 1, 23, 24]).expand(len(h), 4)}
    link = {"num_transmitters": 2, "num_receivers": 2, "anchors": 2, "max_travel": 0.1}
    config = replace(CONFIG, schemes="corners+refine", **link)
    results = run_benchmark(config, selectors=own)
    refined, plain = results.summary
    assert refined["required_snr_db"] < plain["required_snr_db"] - 1
    for design in ports(results, "corners+refine"):
        for antenna in design.split("|"):
            first, second = config.grid().positions[[*map(int, antenna.split())]]
            assert (first - second).norm() <= 0.1 + 1e-6
