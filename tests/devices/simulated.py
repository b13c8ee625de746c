"""A simulated accelerator, whose tensors hold values in CPU memory but obey a GPU's rules.

It refuses to mix with CPU tensors, to go to NumPy, to multiply integer matrices and to draw from a
CPU's generator, and its own random stream is not the CPU's. As Apple's GPU, it also refuses double
precision and the factorizations that PyTorch has no kernel for there. Its sums and products round a
little differently, as a GPU's do. It shows nothing of memory or speed. PyTorch cannot forget a
backend, so this needs its own process.
"""

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "simulated"
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
# These take no scalar from the CPU, unlike elementwise operations.
NO_SCALARS = PRODUCTS | {"cat", "stack", "complex", "polar", "gather", "scatter", "index_select"}
ROUNDED = PRODUCTS | {"sum", "mean", "exp", "exp2", "log", "log2"}
NOT_ON_APPLE = "eigh", "svd"
ONLY_REAL_ON_APPLE = "cholesky", "solve"


class Backend(backend_registration._DummyBackendModule):
    """What ``torch.cuda`` is to CUDA."""

    stream = torch.Generator()

    def get_rng_state(self, device=None):
        return self.stream.get_state()

    def set_rng_state(self, state, device=None):
        self.stream.set_state(state)

    def manual_seed_all(self, seed):
        self.stream.manual_seed(seed + 1)

    def get_amp_supported_dtype(self):
        return [torch.float16]


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=f"{NAME}:0")
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})

    # PyTorch writes these for plain tensors only.
    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def __repr__(self):
        return f"{self.host!r} on {self.device}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        values = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(values, self.requires_grad) if is_parameter else values


class Rules(TorchDispatchMode):
    """Also catches the operations that make a tensor on the device out of nothing."""

    is_apple = False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return compute(operation, args, kwargs or {})


def check_operands(name, args, kwargs, tensors):
    here = [each for each in tensors if isinstance(each, DeviceTensor)]
    if name.startswith(("index_put", "_index_put")) or name == "index":  # indices may be the CPU's
        tensors = [args[0], *args[2:3]]
    strangers = [each for each in tensors if not isinstance(each, DeviceTensor)]
    is_mixed = any(each.ndim or name.rstrip("_") in NO_SCALARS for each in strangers)
    if name not in ("copy_", "_has_compatible_shallow_copy_type") and here and is_mixed:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a generator of the device, in {name}")
    if name.rstrip("_") in PRODUCTS and not (here[0].is_floating_point() or here[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {here[0].dtype}")
    lacking = NOT_ON_APPLE + (ONLY_REAL_ON_APPLE if any(x.is_complex() for x in here) else ())
    if Rules.is_apple and any(part in name.split("_") for part in lacking):
        raise NotImplementedError(f"{name} has no kernel on Apple's GPU")


def compute(operation, args, kwargs):
    tensors = [each for each in tree_leaves([args, kwargs]) if isinstance(each, torch.Tensor)]
    owners = {id(each.host): each for each in tensors if isinstance(each, DeviceTensor)}
    target = kwargs.get("device")
    stays = bool(owners) if target is None else target.type == NAME
    if stays or owners:
        if stays:
            check_operands(operation.overloadpacket.__name__, args, kwargs, tensors)
        args, kwargs = tree_map_only(DeviceTensor, lambda each: each.host, (args, kwargs))
        kwargs = kwargs | ({} if target is None else {"device": torch.device("cpu")})
    draws = stays and torch.Tag.nondeterministic_seeded in operation.tags
    if draws:
        cpu_state = torch.get_rng_state()
        torch.set_rng_state(Backend.stream.get_state())
    # The keys above Python's are off by now, and some resolve lazy conjugates.
    off, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with off(keys.Conjugate, False), off(keys.Negative, False), off(keys.ZeroTensor, False):
        result = operation(*args, **kwargs)
    if draws:
        Backend.stream.set_state(torch.get_rng_state())
        torch.set_rng_state(cpu_state)

    if stays and operation.overloadpacket.__name__ in ROUNDED and result.is_floating_point():
        is_odd = result.frexp().mantissa.mul(2**12).floor() % 2 == 1  # so equal values stay equal
        result = result.where(~is_odd, result.nextafter(torch.zeros_like(result)))

    def on_device(host):
        if Rules.is_apple and host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"Apple's GPU has no double precision, in {operation}")
        if not operation._schema.is_mutable or not any(host is each for each in tree_leaves(args)):
            return DeviceTensor(host)
        owner = owners.get(id(host), host)
        if (owner.shape, owner.stride()) != (host.shape, host.stride()):  # as after squeeze_
            with torch._C._DisableTorchDispatch():
                owner.data = DeviceTensor(host)
        return owner

    return tree_map_only(torch.Tensor, on_device, result) if stays else result


class SeedsOnly(torch.Generator):
    """A generator for the device gives a state for its stream, but cannot draw there itself."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.offset = int(torch.device(device).type == NAME)

    def manual_seed(self, seed):
        return super().manual_seed(seed + self.offset)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device.type == NAME


def install():
    """Make the device known to PyTorch and Lightning, and give it. Use it under ``Rules()``."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device=) is a copy
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_swap_module_params_on_conversion(True)
    torch.Generator = SeedsOnly
    AcceleratorRegistry.register(NAME, Accelerator)
    return torch.device(NAME, 0)
