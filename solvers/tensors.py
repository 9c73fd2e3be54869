"""One way to handle NumPy's arrays and tensors, which here are PyTorch's or CuPy's.

Neither library is imported unless the caller has done so.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
AnyArray: TypeAlias = Any

_NAMESPACES: dict[type, Any] = {}


def is_tensor(x: Any) -> bool:
    """Tell whether this is an array of PyTorch or CuPy."""
    return not isinstance(x, (np.ndarray, float)) and (
        array_api_compat.is_torch_array(x) or array_api_compat.is_cupy_array(x)
    )


def namespace(x: AnyArray) -> Any:
    """Return the functions that suit this array."""
    if (kind := type(x)) not in _NAMESPACES:
        _NAMESPACES[kind] = array_api_compat.array_namespace(x) if is_tensor(x) else np
    return _NAMESPACES[kind]


def first_tensor(*values: Any) -> AnyArray | None:
    """Return the first of these that is a tensor."""
    return next(filter(is_tensor, values), None)


def is_tracked(*values: Any) -> bool:
    """Tell whether autograd is recording what is done with any of these."""
    wanted = any(getattr(value, "requires_grad", False) is True for value in values)
    return wanted and sys.modules["torch"].is_grad_enabled()


def is_recording(x: AnyArray) -> bool:
    """Tell whether autograd would record what is done with x, if anything wanted a gradient."""
    return hasattr(x, "detach") and sys.modules["torch"].is_grad_enabled()


def is_local(x: AnyArray) -> bool:
    """Tell whether this lies in main memory, where NumPy can see it without a copy."""
    return not is_tensor(x) or getattr(x.device, "type", None) == "cpu"


def suits_numpy(x: AnyArray, *parameters: Any) -> bool:
    """Tell whether a fast path for NumPy can do the work on x, with no transfer and no gradient lost."""
    return not is_tensor(x) or (is_local(x) and not is_tracked(x, *parameters))


def detached(x: Any) -> Any:
    """Return a tensor's values as NumPy's, to measure or to check them; and anything else as it is."""
    if not is_tensor(x):
        return x
    if not hasattr(x, "detach"):
        return x.get()
    return (x.float() if x.is_floating_point() and x.itemsize < 4 else x).numpy(force=True)


def constant(x: Any) -> Any:
    """Return the same values where they are, with no record for autograd."""
    return x.detach() if hasattr(x, "detach") else x


def as_array(values: Any, name: str) -> Array:
    """Return the values as NumPy's, unless that would lose a gradient."""
    if is_tracked(values):
        raise TypeError(
            f"{name} requires a gradient, which this call cannot give; detach it first."
        )
    return np.asarray(detached(values))


def is_complex(x: Any) -> bool:
    """Tell whether an array or a number is."""
    return x.is_complex() if hasattr(x, "is_complex") else np.iscomplexobj(x)


def size_of(x: Any) -> int:
    """Return the number of entries."""
    return x.numel() if hasattr(x, "numel") else np.size(x)


def eps_of(x: AnyArray) -> float:
    """Return the relative precision of the entries."""
    return float(namespace(x).finfo(x.real.dtype).eps)


def copied(x: AnyArray) -> AnyArray:
    """Return the values in new memory. A gradient passes through."""
    return x.clone() if hasattr(x, "clone") else x.copy()


def placed(values: Any, like: AnyArray) -> AnyArray:
    """Return `values` with their own type, as the kind of array that `like` is, on its device."""
    if not is_tensor(like):
        return np.asarray(detached(values))
    if not hasattr(like, "detach"):
        return namespace(like).asarray(values)
    if not hasattr(values, "detach"):  # PyTorch takes no read-only memory, and no negative stride.
        values = np.require(detached(values), requirements=["W", "C"])
    return sys.modules["torch"].as_tensor(values, device=like.device)


def cast(values: Any, like: AnyArray) -> AnyArray:
    """Return `values` as `placed` does, real or complex as they are, in the precision of `like`."""
    if type(values) is type(like) and values.dtype == like.dtype and values.device == like.device:
        return values
    values, xp, dtype = placed(values, like), namespace(like), like.real.dtype
    dtype = xp.result_type(dtype, xp.complex64) if is_complex(values) else dtype
    return values.astype(dtype, copy=False) if xp is np else xp.astype(values, dtype, copy=False)


def subtract_into(out: AnyArray, a: AnyArray, b: AnyArray) -> AnyArray:
    """Set `out` to ``a - b``, and return it."""
    if not is_tensor(out):
        return np.subtract(a, b, out=out)
    out[...] = a - b
    return out


def linear_map(forward: Callable[[Any], Any], adjoint: Callable[[Any], Any], x: AnyArray) -> Any:
    """Return ``forward(x)``. Autograd takes `adjoint` for its derivative, and stores nothing."""
    if not is_tracked(x):
        return forward(x)
    from .autograd import LinearMap

    return LinearMap.apply(x, forward, adjoint)


def with_gradient(
    value: AnyArray, inputs: Sequence[Any], pull_back: Callable[[Any], Sequence[Any]]
) -> AnyArray:
    """Return `value`. From the gradient of a loss in it, `pull_back` gives that in each of `inputs`."""
    if not is_tracked(*inputs):
        return value
    from .autograd import Stated

    return Stated.apply(value.detach, pull_back, *inputs)


def without_gradient(value: AnyArray, inputs: Sequence[Any], why: str) -> AnyArray:
    """Return a value that depends on `inputs`, and raises if a gradient is asked of it."""

    def refuse(_: Any) -> Any:
        raise NotImplementedError(f"There is no gradient, since {why}.")

    return with_gradient(value, inputs, refuse)


def followed(result: Any, x: AnyArray, source: str, *parameters: Any) -> AnyArray:
    """Return what a caller's function made of x, as an array like x. It must not have lost a gradient."""
    if is_tracked(result) or not is_tensor(x):
        return cast(result, x)
    why = f"autograd cannot follow {source}; keep it in tensors, without detach, no_grad or NumPy"
    return without_gradient(cast(result, x), [x, *parameters], why)


def on_host(function: Callable[..., Array], x: AnyArray, *others: Any, why: str = "") -> AnyArray:
    """Return what a function of NumPy's arrays gives, as an array like x. `why` it has no gradient."""
    if not is_tensor(x):
        return function(x, *others)
    result = cast(function(detached(x), *(plain(other) for other in others)), x)
    return without_gradient(result, [x, *others], why) if why else result


def plain(value: Any) -> Any:
    """Return a tensor as a float if it is one number, and else `detached`."""
    return detached(value).item() if is_tensor(value) and not value.ndim else detached(value)


def unrecorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, made to run with no record for autograd."""
    return sys.modules["torch"].no_grad()(function) if "torch" in sys.modules else function


def is_module(value: Any) -> bool:
    """Tell whether this is a PyTorch module."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def input_like(function: Any, x: AnyArray) -> Any:
    """Return a tensor of the type and on the device that a function of PyTorch's should get x in.

    Those are a module's own; or else those of a tensor x; or else the defaults.
    """
    import torch

    held = itertools.chain(function.parameters(), function.buffers()) if is_module(function) else ()
    weights = [tensor for tensor in held if tensor.is_floating_point() or tensor.is_complex()]
    return max(weights, key=torch.numel, default=x if hasattr(x, "detach") else torch.empty(0))
