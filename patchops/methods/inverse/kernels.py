"""A caller's blur kernel, from an array, a name or a file."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite
from patchops.io.kernel import read_kernel
from patchops.operators.blur_kernels import SHAPES, is_named, named_kernel

KernelLike: TypeAlias = ArrayLike | str | os.PathLike[str]


def as_kernel(kernel: KernelLike, ndim: int, channel_axis: int | None = None) -> Array:
    """Return a kernel with `ndim` axes and a sum of 1. One with fewer blurs the last axes."""
    if isinstance(kernel, str) and is_named(kernel):
        kernel = named_kernel(kernel, ndim)
    elif isinstance(kernel, str | os.PathLike):
        if not Path(kernel).is_file():
            raise FileNotFoundError(f"kernel {str(kernel)!r} is no file, nor one of {SHAPES}.")
        kernel = read_kernel(Path(kernel))
    taps = finite(kernel, "kernel").astype(np.float64)
    if channel_axis is not None and taps.ndim > ndim and taps.shape[channel_axis] == 1:
        taps = taps.squeeze(channel_axis)
    while taps.ndim > ndim and len(taps) == 1:
        taps = taps[0]
    if taps.ndim > ndim:
        raise ValueError(
            f"kernel has shape {taps.shape}, but the image has only {ndim} axes to blur."
        )
    if abs(taps.sum()) <= 1e-6 * np.abs(taps).sum():
        raise ValueError(
            "kernel sums to zero, so it erases the image's brightness; use a blur kernel."
        )
    return taps.reshape((1,) * (ndim - taps.ndim) + taps.shape) / taps.sum()
