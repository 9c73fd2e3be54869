"""A filter that flattens the spectrum of correlated noise, at full size or on a reduced image."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.noise.model import FREQUENCIES
from patchops.operators.channels import from_planes, to_planes
from patchops.operators.pyramid import in_plane_axes, radial_frequencies

# Whitening lifts nothing by more than this over the noisiest frequency of its plane, or of any
# plane. Whitening in full would sharpen the image past what the prior expects.
_MOST_LIFT, _MOST_PLANE_LIFT = 2.0, 2.5
# The filter reaches only this many pixels, so that a strong edge does not ring.
_REACH = 4


@dataclass(frozen=True)
class Whitener:
    """Turns noise with a `NoiseModel`'s spectrum into nearly white noise, `level` times as strong.

    Images have their channels last. Coarse luminance keeps its scale.
    """

    spectrum: Array

    @property
    def level(self) -> float:
        """The whitened noise's deviation, over that of the model."""
        return float(self.spectrum[0, 0])

    def forward(self, image: Array) -> Array:
        """Whiten."""
        return self._filter(image, 1)

    def inverse(self, image: Array) -> Array:
        """Undo `forward`."""
        return self._filter(image, -1)

    def halved(self, ndim: int) -> "Whitener":
        """Return the whitener for an image that `pyramid.halve` has reduced."""
        # Below the lowest frequency that was measured, a Gaussian continues any rise.
        lowest, second = self.spectrum[:, 0], self.spectrum[:, 1]
        power = FREQUENCIES[0] ** 2 / (FREQUENCIES[1] ** 2 - FREQUENCIES[0] ** 2)
        at_zero = lowest * np.clip(lowest / second, 1, 4) ** power
        known = np.append(0, FREQUENCIES) ** 2
        logs = np.log(np.column_stack([at_zero, self.spectrum]))
        levels = np.exp([np.interp((FREQUENCIES / 2) ** 2, known, row) for row in logs])
        return Whitener(levels / math.sqrt(2 ** min(ndim, 2)))

    def _filter(self, image: Array, power: int) -> Array:
        planes, axes = to_planes(image), in_plane_axes(image.ndim - 1)
        loudest = self.spectrum.max()
        for plane, levels in zip(planes, self.spectrum, strict=True):
            levels = levels.clip(max(levels.max() / _MOST_LIFT, loudest / _MOST_PLANE_LIFT))
            response = _short_response(self.level / levels, [plane.shape[axis] for axis in axes])
            spectrum = scipy.fft.dctn(plane, axes=axes) * response**power
            plane[...] = scipy.fft.idctn(spectrum, axes=axes)
        return from_planes(planes)


def _short_response(gains: Array, sides: list[int]) -> Array:
    """Return, on the DCT of this size, the short filter that is nearest to these radial gains."""
    grid = (32,) * len(sides)
    response = np.interp(radial_frequencies(grid), FREQUENCIES, gains)
    for axis, side in enumerate(sides):
        known, wanted = (
            np.cos(np.pi * np.outer(np.arange(n) / n, np.arange(_REACH + 1))) for n in (32, side)
        )
        response = np.moveaxis(
            np.tensordot(wanted @ np.linalg.pinv(known), response, (1, axis)), 0, axis
        )
    return response
