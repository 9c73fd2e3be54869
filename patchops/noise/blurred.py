"""The noise in a blurred image, read where the kernel leaves little of the scene.

The highest frequencies will not do: compression and resampling empty them. But a scene's power falls
with frequency, so its power at one frequency bounds that at all higher ones. What the data holds
beyond that bound, once blurred, is noise, or is something that the kernel cannot explain.
"""

import math

import numpy as np
import scipy.fft
import scipy.signal

from patchops._runtime.checks import Array
from patchops.noise.model import FREQUENCIES
from patchops.operators.channels import to_planes

_BLOCK, _MOST_BLOCKS, _SHORTEST = 96, 36, 24
_RING = 0.02
# A scene's power is taken to go on falling at half the rate that it shows, and at most as this power
# of the frequency. That of a star field does not fall at all.
_FALL = 1.2
# Frequencies count where the scene's bound is under this share of what is there, and where the kernel
# passes less than the second share of the power.
_MOSTLY_NOISE, _MOST_PASSED = 0.5, 0.1
_FEWEST_COEFFICIENTS = 40


def unexplained_power(pixels: Array, kernel: Array) -> Array | None:
    """Return the noise's power at `FREQUENCIES`, shape (channels, 6); None if the blur hides none.

    Rows are for the DCT across channels, as in a `NoiseModel`. A volume is read within its slices.
    """
    sides = _block_sides(pixels, kernel)
    if min(sides) < _SHORTEST or np.greater(kernel.shape[-2:], sides).any():
        return None
    axes = tuple(range(-len(sides), 0))
    # Of a volume's kernel, the plane through which most passes bounds all the others.
    passed = np.abs(scipy.fft.rfftn(kernel, sides, axes))
    passed = passed.sum(0) if kernel.ndim == 3 else passed
    # The window smears each frequency over its neighbours, and so fills the kernel's zeros.
    passed = _smeared(passed**2, sides)
    lines = [scipy.fft.fftfreq(n) for n in sides[:-1]] + [scipy.fft.rfftfreq(sides[-1])]
    rings = np.rint(np.sqrt(sum(line**2 for line in np.ix_(*lines))) / _RING).astype(int)
    found = [
        _noise_by_ring(*_periodogram(plane, sides), passed, rings) for plane in to_planes(pixels)
    ]
    return None if any(row is None for row in found) else np.array(found)


def windowed_variances(deviations: Array, kernel: Array) -> Array:
    """Return each channel's mean variance under the same windows, which favour the image's middle."""
    signs, sides = (
        np.random.default_rng(0).choice([-1, 1], deviations.shape[:-1]),
        _block_sides(deviations, kernel),
    )
    return np.array(
        [_periodogram(signs * plane, sides)[0].mean() for plane in np.moveaxis(deviations, -1, 0)]
    )


def _block_sides(pixels: Array, kernel: Array) -> tuple[int, ...]:
    return tuple(
        min(n, max(_BLOCK, 4 * k)) for n, k in zip(pixels.shape, kernel.shape, strict=False)
    )[-2:]


def _smeared(power: Array, sides: tuple[int, ...]) -> Array:
    axes = tuple(range(len(sides)))
    lines = [0.75 + 0.25 * np.cos(2 * np.pi * scipy.fft.fftfreq(n)) for n in sides]
    correlation = scipy.fft.irfftn(power, sides, axes) * math.prod(np.ix_(*lines))
    return scipy.fft.rfftn(correlation, axes=axes).real.clip(1e-12)


def _periodogram(plane: Array, sides: tuple[int, ...]) -> tuple[Array, int]:
    """Return the mean power of windowed blocks, and how many there were."""
    windows = np.lib.stride_tricks.sliding_window_view(plane, sides, tuple(range(-len(sides), 0)))
    grid = windows.shape[: plane.ndim]
    most = round(_MOST_BLOCKS ** (1 / plane.ndim))
    steps = [1] * (plane.ndim - len(sides)) + [side // 2 for side in sides]
    starts = [
        np.linspace(0, n - 1, min(1 + (n - 1) // step, most)).astype(int)
        for n, step in zip(grid, steps, strict=True)
    ]
    blocks = windows[np.ix_(*starts)].reshape(-1, *sides).astype(np.float64)
    taper = math.prod(np.ix_(*(scipy.signal.windows.tukey(n + 2, 0.7)[1:-1] for n in sides)))
    axes = tuple(range(1, blocks.ndim))
    blocks -= blocks.mean(axes, keepdims=True)
    powers = np.abs(scipy.fft.rfftn(blocks * taper, axes=axes)) ** 2
    return powers.mean(0) / np.sum(taper**2), len(blocks)


def _noise_by_ring(power: Array, n_blocks: int, passed: Array, rings: Array) -> Array | None:
    frequencies, levels, bound = [], [], math.inf
    coarse, finer = (
        power[r].sum() / passed[r].sum()
        for r in ((rings > 0) & (rings < 4), (rings > 3) & (rings < 8))
    )
    fall = float(
        np.clip(0.5 * np.log((coarse + 1e-300) / (finer + 1e-300)) / np.log(2.5) - 0.2, 0, _FALL)
    )
    for ring in range(2, min(rings.max(), round(0.6 / _RING)) + 1):
        if not (here := rings == ring).any():
            continue
        seen, gains = power[here], passed[here]
        bound *= ((ring - 1) / ring) ** fall
        quiet = gains * bound < _MOSTLY_NOISE * np.mean(seen[gains <= np.median(gains)])
        quiet &= gains < _MOST_PASSED
        if (
            quiet.sum() >= max(0.25 * quiet.size, 1)
            and quiet.sum() * n_blocks >= _FEWEST_COEFFICIENTS
        ):
            frequencies.append(ring * _RING)
            # The median passes over the peaks of a regular texture.
            typical = min(np.mean(seen[quiet]), 2 * np.median(seen[quiet]))
            levels.append(max(typical - np.mean(gains[quiet]) * bound, 0.0))
        # One ring of a small image is a noisy guide, and the least of many would be too low.
        margin = 1 + 3 / math.sqrt(seen.size * n_blocks)
        bound = min(bound, margin * float(seen.sum() / gains.sum()))
    if len(levels) < 3:
        return None
    smooth = np.convolve(np.pad(levels, 1, "edge"), np.ones(3) / 3, "valid")
    # Below where it can be seen, noise is taken to be as loud as anywhere above.
    return np.interp(FREQUENCIES, frequencies, np.maximum.accumulate(smooth[::-1])[::-1])
