"""Checks of arguments, with errors that name the cause and the remedy."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = int | Sequence[int]
Seed: TypeAlias = int | np.random.Generator


class RestorationWarning(UserWarning):
    """A result may be poor. The message names the likely cause, and the argument to change.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=po.RestorationWarning):
    ...     po.denoise(np.random.default_rng(0).normal(128, 20, (64, 64)), sigma=0.08)
    Traceback (most recent call last):
    patchops._runtime.checks.RestorationWarning: sigma is 0.08, but the image shows noise of about ...
    """


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or equal to it if that is allowed."""
    bound = "zero or more" if allow_zero else "above zero"
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not an array of shape {np.shape(value)}.")
    if hasattr(value, "requires_grad"):
        value = _solvers().as_array(value, name)
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, {bound}, not {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        raise ValueError(f"{name} must be finite and {bound}, not {value}.")
    return float(value)


def scalar(value: Any, name: str, *, allow_zero: bool = False) -> Any:
    """Return an array's one value as `number` does; but as a tensor, if it wants a gradient."""
    if not hasattr(value, "requires_grad"):
        return number(
            np.squeeze(value) if hasattr(value, "shape") else value, name, allow_zero=allow_zero
        )
    checked = number(value.numpy(force=True).squeeze(), name, allow_zero=allow_zero)
    return value.reshape(()) if value.requires_grad else checked


def parameter(values: Any, name: str) -> Any:
    """Return finite values in double precision; but a tensor that wants a gradient, as it is."""
    if getattr(values, "requires_grad", False):
        finite(values.detach(), name)
        return values
    return finite(values, name).astype(np.float64)


def one_of(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not any(value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def per_axis(value: Shape, name: str, ndim: int | None = None) -> tuple[int, ...]:
    """Return a positive int for each axis; a single int stands for all `ndim` of them."""
    values: tuple[Any, ...] = tuple(value) if np.ndim(value) else (value,) * (ndim or 1)  # type: ignore[arg-type]
    if not values or ndim not in (None, len(values)):
        raise ValueError(f"{name} needs one entry for each of {ndim or 'its'} axes, not {value!r}.")
    return tuple(whole_number(entry, f"Each entry of {name}") for entry in values)


def axis_index(channel_axis: Any, ndim: int) -> int:
    """Return `channel_axis` counted from the front."""
    if not isinstance(channel_axis, numbers.Integral) or not -ndim <= int(channel_axis) < ndim:
        raise ValueError(
            f"channel_axis={channel_axis!r} is no axis of a {ndim}-D array; "
            "pass the axis that holds the channels, or None if there is none."
        )
    return int(channel_axis) % ndim


def numeric(values: ArrayLike, name: str, *, allow_complex: bool = False) -> Array:
    """Return `values` as a non-empty array of numbers, without copying."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first, for example with inpaint.")
    array = (
        np.asarray(values) if isinstance(values, np.ndarray) else _solvers().as_array(values, name)
    )
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} is complex; pass its real and imaginary parts as two channels.")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not of {array.dtype}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    return array


def _solvers() -> Any:
    from patchops import solvers  # Not before it is needed, since it brings SciPy.

    return solvers


def finite(values: ArrayLike, name: str, *, allow_complex: bool = False) -> Array:
    """Return `values` as a non-empty array of finite numbers, without copying."""
    array = numeric(values, name, allow_complex=allow_complex)
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        count = array.size - np.count_nonzero(np.isfinite(array))
        raise ValueError(
            f"{name} holds {count} NaN or infinite values; replace them, or fill them with inpaint."
        )
    return array


def floating(values: Any) -> Any:
    """Return an array in C order, or a tensor, in single precision; or double if its type needs it."""
    if not isinstance(values, np.ndarray) and (tools := _solvers()).is_tensor(values):
        xp = tools.namespace(values)
        is_exact = xp.isdtype(values.dtype, ("bool", "integral"))
        least = xp.float64 if is_exact and values.itemsize > 2 else xp.float32
        return xp.astype(values, least, copy=False) if is_exact or values.itemsize < 4 else values
    array = np.asarray(values)
    single = np.result_type(array.dtype, np.float32) in (np.float32, np.complex64)
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array, np.complex64 if single else np.complex128)
    return np.ascontiguousarray(array, np.float32 if single else np.float64)


def spatial_ndim(shape: tuple[int, ...], channel_axis: int | None, name: str = "image") -> int:
    """Return how many axes an image has besides its channels."""
    if channel_axis is not None:
        axis_index(channel_axis, len(shape))
    elif len(shape) >= 3 and shape[-1] in (3, 4):
        raise ValueError(
            f"{name} has shape {shape}, which looks like colour: pass channel_axis=-1. "
            "If it is a thin volume, move its short axis to the front."
        )
    ndim = len(shape) - (channel_axis is not None)
    if not 1 <= ndim <= 3:
        raise ValueError(
            f"{name} must have 1 to 3 axes besides its channels, not {ndim}; loop over any others."
        )
    return ndim


def time_first(array: Any, time_axis: Any, channel_axis: int | None) -> tuple[Any, int | None]:
    """Return a view with time as its first axis, and the place of any channels in it."""
    ndim = np.ndim(array)
    if (
        not isinstance(time_axis, numbers.Integral)
        or not -ndim <= int(time_axis) < ndim
        or ndim < 2
    ):
        raise ValueError(
            f"time_axis={time_axis!r} is no axis of a series of shape {np.shape(array)}."
        )
    order = sorted(range(ndim), key=lambda axis: axis != int(time_axis) % ndim)
    channels = None if channel_axis is None else order.index(axis_index(channel_axis, ndim))
    if channels == 0:
        raise ValueError("time_axis and channel_axis name the same axis; each needs its own.")
    series = array.transpose(order)
    spatial_ndim(series.shape[1:], axis_in_part(channels, ndim), "Each frame")
    return series, channels


def axis_in_part(axis: int | None, ndim: int, dropped: int = 1) -> int | None:
    """Return where an axis lies in one frame or slice, once so many leading axes are `dropped`."""
    return None if axis is None else max(axis_index(axis, ndim) - dropped, 0)


def channels_last(values: ArrayLike, channel_axis: int | None, name: str = "image") -> Array:
    """Return a view of a finite, real image with its channels on a last axis, of 1 for grey."""
    array = finite(values, name)
    spatial_ndim(array.shape, channel_axis, name)
    return method_axes(array, channel_axis)


def method_axes(array: Array, channel_axis: int | None) -> Array:
    """Return a view with the channels on a last axis, of 1 for grey."""
    return array[..., None] if channel_axis is None else moved_axis(array, channel_axis, -1)


def caller_axes(pixels: Array, channel_axis: int | None) -> Array:
    """Undo `method_axes`."""
    return pixels[..., 0] if channel_axis is None else moved_axis(pixels, -1, channel_axis)


def moved_axis(array: Any, source: int, target: int) -> Any:
    """Do as `numpy.moveaxis` does, to a tensor too."""
    return getattr(type(array), "moveaxis", np.moveaxis)(array, source, target)


def spatial_axes(ndim: int, channel_axis: int | None) -> list[int]:
    """Return every axis but the channels'."""
    channels = None if channel_axis is None else axis_index(channel_axis, ndim)
    return [axis for axis in range(ndim) if axis != channels]


def covering_stride(stride: Any, side: int) -> int:
    """Return `stride` as an int that skips no pixel between patches of this side."""
    if whole_number(stride, "stride") > side:
        raise ValueError(
            f"A stride of {stride} would skip pixels; keep it within the patch's size."
        )
    return int(stride)
