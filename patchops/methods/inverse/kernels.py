"""A caller's blur kernel, from an array, a name or a file."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite
from patchops.formulations.sampling_grid import LEAST_RESPONSE
from patchops.io.kernel import read_kernel
from patchops.methods.inverse.diagnosis import warn
from patchops.operators.blur_kernels import SHAPES, is_named, named_kernel

KernelLike: TypeAlias = ArrayLike | str | os.PathLike[str]

# A background that holds more than this share of a kernel's light does visible harm.
_MOST_BACKGROUND = 0.04


def as_kernel(kernel: KernelLike, ndim: int, channel_axis: int | None = None) -> Array:
    """Return a kernel with `ndim` axes. One with fewer blurs the last axes.

    It is scaled to a sum of 1, unless that sum is no gain to divide by, as a wavelet's is not.
    """
    if isinstance(kernel, str) and is_named(kernel):
        kernel = named_kernel(kernel, ndim)
    elif isinstance(kernel, str | os.PathLike):
        if not Path(kernel).is_file():
            raise FileNotFoundError(f"kernel {str(kernel)!r} is no file, nor one of {SHAPES}.")
        kernel = read_kernel(Path(kernel))[0]
    taps = finite(kernel, "kernel").astype(np.float64)
    if channel_axis is not None and taps.ndim > ndim and taps.shape[channel_axis] == 1:
        taps = taps.squeeze(channel_axis)
    while taps.ndim > ndim and len(taps) == 1:
        taps = taps[0]
    if taps.ndim > ndim:
        raise ValueError(
            f"kernel has shape {taps.shape}, but the image has only {ndim} axes to blur."
        )
    if not taps.any():
        raise ValueError("kernel is all zeros.")
    peak = np.abs(scipy.fft.rfftn(taps)).max()
    gain = taps.sum() if taps.sum() > LEAST_RESPONSE * peak else 1.0
    return taps.reshape((1,) * (ndim - taps.ndim) + taps.shape) / gain


def check_kernel(taps: Array) -> None:
    """Warn of the two usual faults of a measured point-spread function. The data cannot show them."""
    taps = taps.squeeze() if taps.size > 1 else taps
    background = 0.0
    if min(taps.shape) >= 7:
        rim = np.ones(taps.shape, bool)
        rim[(slice(1, -1),) * taps.ndim] = False
        radii = np.sqrt(sum(np.ix_(*(np.linspace(-1, 1, n) ** 2 for n in taps.shape))))[rim]
        near, far = (
            np.median(taps[rim][part])
            for part in (radii <= np.median(radii), radii >= np.median(radii))
        )
        # A true tail still falls from the sides to the corners.
        if 0.6 * abs(near) < abs(far) < 0.25 * taps.max():
            background = float(np.median(taps[rim]))
    if abs(share := background * taps.size) > _MOST_BACKGROUND:
        warn(
            f"The kernel seems to sit on a flat background, which holds {share:.0%} of its sum. If it "
            "is a measured PSF, subtract the median of its border, or crop it."
        )
    core = (taps - background - 0.1 * (taps.max() - background)).clip(0)
    if not core.any():
        return
    shift = np.array(scipy.ndimage.center_of_mass(core)) - np.array(taps.shape) // 2
    middle = 2 * (shift + np.array(taps.shape) // 2) - (np.array(taps.shape) - 1)
    mirrored = scipy.ndimage.shift(np.flip(core), middle, order=1)
    # Camera shake has no centre; but a spot that is its own mirror image has.
    symmetric = np.vdot(core, mirrored) > 0.93 * np.linalg.norm(core) * np.linalg.norm(mirrored)
    if symmetric and np.abs(shift).max() > 0.75:
        warn(
            f"The kernel is off centre by {np.round(shift, 1).tolist()} pixels, so the result is "
            "shifted by as much. If that is not meant, centre the kernel on its entry at shape // 2."
        )
