"""Blur kernels by name, and on another grid."""

import math

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array

SHAPES = '"gaussian:SIGMA", "disc:RADIUS" or "motion:LENGTH,DEGREES"'
_ARGUMENTS = {"gaussian": (1,), "disc": (1,), "disk": (1,), "motion": (1, 2)}
_MAX_SIZE = 500


def is_named(text: str) -> bool:
    """Tell whether `text` means a named shape rather than a file."""
    return text.partition(":")[0].strip().lower() in _ARGUMENTS


def named_kernel(text: str, ndim: int) -> Array:
    """Return the kernel that `text` names, with an odd size and a sum of 1."""
    name, _, listed = text.lower().replace(" ", "").partition(":")
    try:
        values = [float(value) for value in listed.replace(":", ",").split(",")]
    except ValueError:
        values = []
    if len(values) not in _ARGUMENTS.get(name, ()) or not (
        0 < values[0] <= _MAX_SIZE and math.isfinite(values[-1])
    ):
        raise ValueError(
            f"kernel {text!r} is not one of {SHAPES}, with a size in pixels up to {_MAX_SIZE}."
        )
    size = values[0]
    if name == "motion":
        kernel = _line(size, math.radians(values[1] if len(values) > 1 else 0))
        kernel = kernel.sum(0) if ndim == 1 else kernel
    else:
        reach = math.ceil(4 * size if name == "gaussian" else size)
        distance = np.sqrt(
            sum(line**2 for line in np.ix_(*[np.arange(-reach, reach + 1.0)] * ndim))
        )
        kernel = (
            np.exp(-((distance / size) ** 2) / 2)
            if name == "gaussian"
            else (size + 0.5 - distance).clip(0, 1)
        )
    return kernel / kernel.sum()


def _line(length: float, angle: float) -> Array:
    """Draw a smooth-edged segment, turned anticlockwise from the horizontal."""
    reach = math.ceil(length / 2)
    down, right = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    along = right * math.cos(angle) - down * math.sin(angle)
    across = right * math.sin(angle) + down * math.cos(angle)
    return (length / 2 + 0.5 - np.abs(along)).clip(0, 1) * (1 - np.abs(across)).clip(0)


def bicubic_kernel(factor: int) -> Array:
    """Return Keys' cubic (a = -0.5) stretched by `factor`, centred on a block of that many pixels."""
    size = 4 * factor - factor % 2
    t = np.abs(np.arange(size) - (size - 1) / 2) / factor
    taps = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    return taps / taps.sum()


def resampled(kernel: Array, steps: list[float]) -> Array:
    """Return a kernel on pixels that are `steps` times as long along each axis, about the same centre."""
    # A longer pixel gathers light over its length, which adds this much to the kernel's variance.
    widths = np.sqrt((np.square(steps) - 1).clip(0) / 12)
    smooth = scipy.ndimage.gaussian_filter(kernel, widths, mode="constant")
    reaches = [round(n // 2 / step) for n, step in zip(kernel.shape, steps, strict=True)]
    lines = (
        np.arange(n) if step == 1 else n // 2 + step * np.arange(-reach, reach + 1)
        for n, step, reach in zip(kernel.shape, steps, reaches, strict=True)
    )
    places = np.meshgrid(*lines, indexing="ij")
    found = scipy.ndimage.map_coordinates(smooth, places, mode="grid-constant")
    return found.clip(min(kernel.min(), 0))  # A spline rings.
