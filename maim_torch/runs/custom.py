"""Imports, calls and fingerprints a user's own selector or detector."""

import functools
import inspect
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from maim_torch._utils.checks import describe, is_real_tensor
from maim_torch.fitting.posterior import ChannelPosterior
from maim_torch.runs.source import DTYPE, as_global_stream
from maim_torch.runs.stored import BUILT_IN, CUSTOM, WITH_WEIGHTS, fingerprint, weights_fingerprint
from maim_torch.selectors import Selector
from maim_torch.signal import Signal

_Result = TypeVar("_Result")
_CPU = torch.device("cpu")


def import_object(path: str, role: str) -> Any:
    """Import the object ``module:name``. The module may lie in the working folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(path.replace(".py:", ":"))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise ValueError(f"cannot import the {role} {path}: {error}") from None


def symbols_for_user(signal: Signal) -> Tensor | Signal:
    """Return a copy of the signal for a user's factory: on the paper's link, a tensor."""
    symbols = signal.symbols.clone()
    return symbols if signal.is_plain else signal.with_symbols(symbols)


def from_factory(
    path: str, link: tuple[Any, ...], settings: Mapping[str, Any], options: Mapping[str, Any]
) -> Any:
    """Call a selector's factory on ``link``, ``options``, and the ``settings`` that it asks for."""
    factory = import_object(path, "selector")
    asked = {key: value for key, value in settings.items() if value and asks_for(factory, key)}
    if problem := signature_error(factory, *link, **(keywords := asked | dict(options))):
        raise ValueError(f"{path} must take (region, num_anchors, symbols, **options): {problem}")
    return factory(*link, **keywords)


def signature_error(function: Any, *arguments: Any, **keywords: Any) -> str | None:
    """Say why ``function`` cannot be called with these arguments, or return ``None``."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        return str(error)
    return None


def asks_for(function: Callable[..., Any], name: str) -> bool:
    """Tell whether a user's own code has the parameter ``name``, and has not bound it already."""
    if isinstance(function, functools.partial):
        return name not in function.keywords and asks_for(function.func, name)
    return not _is_ours(function) and name in inspect.signature(function).parameters


def takes_posterior(function: Callable[..., Any]) -> bool:
    """Tell whether a user's selector has a parameter ``posterior``, which must be its first."""
    call = getattr(function, "forward", function)
    try:
        names = [*inspect.signature(call).parameters] if asks_for(call, "posterior") else []
    except (TypeError, ValueError):  # compiled code may have no signature
        return False
    if "posterior" in names[1:]:
        raise ValueError(
            "a selector gets a posterior in place of h, so it must be its first parameter"
        )
    return bool(names)


def _is_ours(definition: object) -> bool:
    return str(getattr(definition, "__module__", "")).startswith("maim_torch.")


def source_code(function: Callable[..., Any]) -> str | None:
    """Return the code of a function or of an object's class, or "" if it cannot be found.

    A user may also pass one of this package's own selectors or detectors. For those it returns
    ``None``, since their code changes between releases while their results stay.
    """
    definition = function if inspect.isroutine(function) else type(function)
    if _is_ours(definition):
        return None
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return ""


def code_fingerprint(behavior: str, code: str | None) -> str:
    """Hash what a selector or detector did in a trial, together with its :func:`source_code`."""
    found = fingerprint(f"{behavior}{code or ''}".encode())
    return (BUILT_IN if code is None else CUSTOM) + found


def with_weights(found: str, function: Callable[..., Any]) -> str:
    """Join the fingerprint ``found`` with that of the weights of ``function``, if it has any."""
    weights = weights_of(function)
    return found + WITH_WEIGHTS + weights_fingerprint(weights) if weights else found


def owning_module(function: Callable[..., Any]) -> nn.Module | None:
    """Return the ``nn.Module`` that ``function`` is, or is a method of."""
    found = getattr(function, "__self__", function)
    return found if isinstance(found, nn.Module) else None


def weights_of(function: Callable[..., Any]) -> dict[str, Tensor]:
    """Return the tensors in the state of the module that ``function`` is, or is a method of."""
    module = owning_module(function)
    state = {} if module is None else module.state_dict()
    return {
        name: value
        for name, value in state.items()
        if isinstance(value, Tensor) and not value.is_meta
    }


class Inference:
    """Calls a user's ``function`` without gradients, in eval mode and on a seeded stream.

    ``name`` stands for it in messages. It gets its channels in ``precision``, and on the CPU if it
    has failed on the run's device: a factory's symbols lie there, and NumPy needs it.
    """

    other_precision = torch.complex64
    _needs_cpu: bool | None = None  # known after its first call on another device

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name, self.precision = function, name, DTYPE

    def __call__(
        self,
        key: tuple[object, ...],
        signals: Sequence[Tensor | ChannelPosterior],
        *more: Any,
        **keywords: Any,
    ) -> Any:
        """Call it on copies of the complex ``signals``. ``key`` names its random stream."""

        def call(device: torch.device) -> Any:
            copies = [
                each.to(device, self.precision, copy=True)
                if isinstance(each, Tensor)
                else each.to(device, self.precision)
                for each in signals
            ]
            moved = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in keywords.items()}
            with as_global_stream(*key, device=device), torch.no_grad(), eval_mode(self.function):
                return self.function(*copies, *more, **moved)

        module = None if isinstance(self.function, Selector) else owning_module(self.function)
        if module is not None:
            for weights in chain(module.parameters(), module.buffers()):
                return call(weights.device)
        device = (signals[0] if isinstance(signals[0], Tensor) else signals[0].power).device
        if self._needs_cpu is not None or device == _CPU:
            return call(_CPU if self._needs_cpu else device)
        try:
            result, self._needs_cpu = call(device), False
        except Exception as error:  # a user's code can fail in any way
            result, self._needs_cpu = call(_CPU), True
            logging.getLogger("maim_torch").warning(
                "Warning: %s runs on the CPU, since it fails on %s: %s. To keep the whole run "
                "there, pass --accelerator cpu.",
                self.name[0].lower() + self.name[1:],
                device,
                str(error).partition("\n")[0].rstrip("."),
            )
        return result

    def tried(self, call: Callable[[], _Result]) -> _Result:
        """Make a first ``call``, and go over to the other precision if the function needs that."""
        try:
            return call()
        except RuntimeError:  # most networks have single-precision weights
            self.precision = self.other_precision
            result = call()
            name = self.name[0].upper() + self.name[1:]
            logging.getLogger("maim_torch").info(
                "%s gets %s.", name, str(self.precision).removeprefix("torch.")
            )
            return result


class Receiver(Inference):
    """A user's detector. ``given`` is that, a factory that makes it, or the import path of one."""

    def __init__(self, given: Any, signal: Signal, seed: int, name: str) -> None:
        target = import_object(given, "detector") if isinstance(given, str) else given
        symbols = symbols_for_user(signal)
        is_factory = owning_module(target) is None and not signature_error(target, symbols)
        # A factory's random weights must be the same when the run resumes.
        with as_global_stream(seed, "detector", device=signal.symbols.device):
            super().__init__(target(symbols) if is_factory else target, name)
        call = getattr(self.function, "forward", self.function)
        problem = signature_error(call, "y", "channels", "no")
        self.err_var_problem = signature_error(call, "y", "channels", "no", err_var=0.0)
        if problem and self.err_var_problem:
            raise ValueError(
                f"{name} must take (y, channels, no), or be a factory that takes (symbols) and "
                f"gives one: {problem}"
            )
        self.needs_err_var = problem is not None
        self.asks_for_err_var = not self.err_var_problem and asks_for(call, "err_var")

    def llrs(
        self,
        key: tuple[object, ...],
        y: Tensor,
        channels: Tensor,
        no: float,
        shape: Sequence[int],
        err_var: float | None = None,
    ) -> Tensor:
        """Return its LLRs, which must have this ``shape``. ``key`` names its random stream."""
        keywords = {}
        if err_var is not None or self.needs_err_var:
            # A tensor without axes serves code that expects a number, or a tensor.
            real = self.precision.to_real()
            keywords["err_var"] = torch.tensor(err_var or 0.0, dtype=real)
        llrs = self(key, [y, channels], no, **keywords)
        if not (is_real_tensor(llrs) and llrs.shape == (*shape,)):
            raise ValueError(f"{self.name} must give real LLRs {[*shape]}, got {describe(llrs)}")
        if llrs.isnan().any():
            raise ValueError(f"{self.name} gave NaN at no = {no:.3g}")
        return llrs


def _held_by(function: Callable[..., Any]) -> list[Any]:
    """Return ``function``, and the values that it names, has bound, or keeps as attributes."""
    if isinstance(function, functools.partial):
        return [*_held_by(function.func), *function.args, *function.keywords.values()]
    held = [function, *getattr(getattr(function, "__self__", function), "__dict__", {}).values()]
    if inspect.isfunction(function):
        with suppress(ValueError):  # a variable that is not yet assigned
            nonlocals, named_globals, *_ = inspect.getclosurevars(function)
            held += [*nonlocals.values(), *named_globals.values()]
    return held


@contextmanager
def eval_mode(function: Callable[..., Any]) -> Iterator[None]:
    """Let dropout and batch statistics rest for a while, in each module that ``function`` calls."""
    in_training: list[nn.Module] = []

    def rest(module: nn.Module, _: object = None) -> None:
        if not torch.compiler.is_compiling():
            for part in module.modules():
                if part.training:
                    part.training = False
                    in_training.append(part)

    # The hook finds a network that is called further down.
    hook = register_module_forward_pre_hook(rest)
    try:
        for module in map(owning_module, _held_by(function)):
            if module is not None:
                rest(module)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*global hooks on modules")
            yield
    finally:
        hook.remove()
        for part in in_training:
            part.training = True
