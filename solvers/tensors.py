"""Passing arrays to and from other frameworks, none of which is imported unless the caller did."""

import itertools
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray


def as_array(values: Any, name: str) -> NDArray[Any]:
    """Return a tensor or an array of any framework as NumPy's, if it is in main memory."""
    device = str(getattr(values, "device", "cpu"))
    if "cpu" not in device.lower():
        raise ValueError(
            f"{name} is on the device {device}, but patchops works on the CPU; move it there, with "
            ".cpu() for a tensor or .get() for a CuPy array."
        )
    if hasattr(values, "detach"):
        values = values.detach().resolve_conj().resolve_neg()
        values = values.float() if values.is_floating_point() and values.itemsize < 4 else values
        return values.numpy()
    return np.asarray(values)


def is_module(value: Any) -> bool:
    """Tell whether this is a PyTorch module."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def tensor_dtype(function: Any, name: str) -> Any:
    """Return the real type of a module's weights, which must be on the CPU; or else the default."""
    import torch

    held = itertools.chain(function.parameters(), function.buffers()) if is_module(function) else ()
    weights = [tensor for tensor in held if tensor.is_floating_point() or tensor.is_complex()]
    if elsewhere := [tensor.device for tensor in weights if tensor.device.type != "cpu"]:
        raise ValueError(
            f"{name} has weights on the device {elsewhere[0]}, but patchops works on the CPU; pass "
            'it after .to("cpu").'
        )
    return max(weights, key=torch.numel).real.dtype if weights else torch.get_default_dtype()


def as_tensor(values: NDArray[Any], dtype: Any) -> Any:
    """Return a copy as a tensor, in the precision of the real `dtype`."""
    import torch

    tensor = torch.from_numpy(np.array(values, order="C"))
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype)
