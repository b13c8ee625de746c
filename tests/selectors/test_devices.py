"""What accelerators need, as far as a CPU can show it."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import maim_torch as mt
from maim_torch.selectors.relaxation import gumbel_noise
from maim_torch.selectors.search import distinct_draws
from maim_torch.training import SelectorTraining, TrainConfig
from tests.helpers import draw


class Elsewhere(torch.Generator):
    """A generator that reports another device than that of the channels."""

    device = torch.device("cpu", 1)


class DrawsOnOwnDevice(TorchFunctionMode):
    """Refuses a draw for another device than its generator's, as CUDA does."""

    draws = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if kwargs and kwargs.get("generator") is not None:
            assert kwargs.get("device") == kwargs["generator"].device, function
            self.draws += 1
        return function(*args, **kwargs or {})


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [each for each in tree_leaves([args, result]) if torch.is_tensor(each)]
        assert not {each.dtype for each in tensors if each.ndim} & {torch.double, torch.cdouble}
        return result


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scheme6+refine", {"effort": 2}),
        ("gumbel", {"steps": 2}),
        ("learned", {}),
        ("learned", {"checkpoint": "greedy"}),
    ],
)
def test_every_draw_is_made_on_the_generators_device(name, options):
    selector = mt.make_selector(name, None, 16, mt.qam(4), generator=Elsewhere(), **options)
    h = draw()
    with DrawsOnOwnDevice() as mode:
        selector.train()(h)
    assert mode.draws


def test_draws_arrive_on_the_channels_device():
    meta, generator = torch.device("meta"), torch.Generator()
    assert gumbel_noise(torch.empty(3, device=meta), generator).is_meta
    assert distinct_draws(2, 5, generator, meta).is_meta


@pytest.mark.parametrize("network", ["targets", "greedy"])
def test_training_in_single_precision_needs_no_float64(network):
    config = TrainConfig(
        network=network, anchors=4, order=8, half_width=0.2, num_heads=2, validation_channels=2
    )
    module = SelectorTraining.from_config(config)
    assert {value.dtype for value in module.state_dict().values()} == {torch.float32}
    h = module.data.draw(2)
    with NoDoubles():
        module.training_step(h, 0).backward()
        module.validate()
    assert module.best.symbols.equal(config.make_symbols())
