"""Matrix factorizations on devices that lack them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def linalg(function: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Call a function of ``torch.linalg``, by way of the CPU unless the device is CUDA.

    Apple's GPU has no eigenvalues and no SVD, and factors no complex matrix.
    """
    device = tensors[0].device
    if device.type == "cuda":
        return function(*tensors, **options)
    result = function(*(each.cpu() for each in tensors), **options)
    return result.to(device) if isinstance(result, Tensor) else [x.to(device) for x in result]
