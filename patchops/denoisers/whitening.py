"""Coloured noise, removed by a denoiser that knows only white noise."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.operators import pyramid
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.spectrum import NoiseSpectrum, in_planes, interpolated, real_frequencies

# Takes an image, its sigma and its pilots, and returns the estimate.
OnWhiteNoise: TypeAlias = Callable[[Array, float, tuple[Array, ...]], Array]

# Bands with less than this share of the mean power are not lifted further. Whitening in full would
# sharpen the image past what a prior of natural images expects.
_FLOOR = 0.35


def through_whitening(
    denoise: OnWhiteNoise,
    image: Array,
    sigma: float,
    pilots: Sequence[Array],
    spectrum: NoiseSpectrum,
    halved: bool,
) -> Array:
    """Whiten, denoise, and undo the filter on the change alone. Images have their channels last.

    If `halved`, blotches wider than a patch are found on an image of half the size.
    """
    whitener = Whitener(spectrum, image.shape[:-1])
    white = whitener.forward(image)
    estimate = denoise(white, sigma * whitener.level, tuple(map(whitener.forward, pilots)))
    change = whitener.backward(estimate - white)
    if halved and pyramid.can_halve(image):
        small, *guides = map(pyramid.halve, (image, *pilots))
        coarse = through_whitening(denoise, small, sigma, guides, _halved(spectrum), False)
        change = pyramid.merge(change, coarse - small)
    return image + change


class Whitener:
    """Makes noise of this spectrum nearly white, and `level` times as strong. Edges keep their height.

    Where the power is under a floor, the filter stops rising. A denoiser then takes
    too much from those bands, so `backward` gives them only their share of its change.
    """

    def __init__(self, spectrum: NoiseSpectrum, shape: tuple[int, ...]) -> None:
        self._rotation, power = in_planes(spectrum)
        grid = power.shape[:-1]
        assumed = np.maximum(power, _FLOOR * power.mean() + 1e-30)
        # The level is that which a natural image's own frequencies meet in the brightest plane.
        squares = sum(line**2 for line in np.ix_(*map(scipy.fft.fftfreq, grid)))
        grey = assumed @ self._rotation.sum(1) ** 2 / len(self._rotation)
        self.level = math.exp(np.average(np.log(grey), weights=1 / (squares + 1 / 256)) / 2)
        self._margins = [
            (n // 2, scipy.fft.next_fast_len(side + n, True) - side - n // 2)
            for n, side in zip(grid, shape, strict=True)
        ]
        self._padded = [side + sum(pair) for side, pair in zip(shape, self._margins, strict=True)]
        lines = real_frequencies(self._padded)
        lift, share = (
            np.moveaxis(interpolated(values.astype(np.float32), lines), -1, 0)
            for values in (self.level / np.sqrt(assumed), power / assumed)
        )
        self._responses = lift, share / lift

    def forward(self, image: Array) -> Array:
        """Whiten."""
        return self._filtered(image, self._responses[0])

    def backward(self, change: Array) -> Array:
        """Return the change to the image, given that to the whitened one."""
        return self._filtered(change, self._responses[1])

    def _filtered(self, image: Array, response: Array) -> Array:
        planes = np.pad(to_planes(image, self._rotation), [(0, 0), *self._margins], "symmetric")
        axes = range(1, planes.ndim)
        planes = scipy.fft.irfftn(scipy.fft.rfftn(planes, axes=axes) * response, self._padded, axes)
        inner = (slice(before, -after) for before, after in self._margins)
        return from_planes(planes[:, *inner], self._rotation)


def _halved(spectrum: NoiseSpectrum) -> NoiseSpectrum:
    """Return the spectrum after `pyramid.halve`, which keeps the lower half of the frequencies."""
    axes = pyramid.in_plane_axes(spectrum.ndim)
    lines = [
        scipy.fft.fftfreq(n) / (1 + (axis in axes))
        for axis, n in enumerate(spectrum.power.shape[:-1])
    ]
    return NoiseSpectrum(interpolated(spectrum.power, lines) / 2 ** len(axes), spectrum.mixing)
