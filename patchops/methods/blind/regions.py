"""The parts of an image from which its kernel is found, so that the cost is bounded."""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.ndimage

from patchops._frontend.holes import nearest_known, solid_bars
from patchops._runtime.checks import Array

_PER_AXIS = 5


class Regions(NamedTuple):
    """Equal windows with channels last, along a first axis. An unknown pixel holds its nearest value."""

    pixels: Array
    known: Array

    @classmethod
    def spread_over(cls, image: Any, masked: Any, side: int) -> Self:
        """Read a grid of windows from an image with channels last; a small one stays whole."""
        sides = [n if 2 * n < 3 * side else side for n in image.shape[:2]]
        starts = [
            np.linspace(0, n - k, min(round(n / k), _PER_AXIS)).astype(int)
            for n, k in zip(image.shape, sides, strict=False)
        ]
        windows = [np.s_[i : i + sides[0], j : j + sides[1]] for i, j in itertools.product(*starts)]
        pixels = np.asarray(np.stack([image[window] for window in windows]), np.float64)
        missing = np.isnan(pixels)
        if masked is not None:
            missing |= np.asarray(np.stack([masked[window] for window in windows]))
        if count := np.count_nonzero(np.isinf(pixels) & ~missing):
            raise ValueError(f"image holds {count} infinite values; make them NaN, to be left out.")
        if missing.all():
            raise ValueError("The mask and any NaN values leave nothing known.")
        pixels = np.where(missing, pixels[~missing].mean(), pixels)
        missing |= np.stack(list(map(solid_bars, pixels)))
        return cls(np.stack(list(map(nearest_known, pixels, missing))), ~missing)


class View(NamedTuple):
    """Regions in grey and unit contrast, along a last axis, with a draw of their noise."""

    grey: Array
    known: Array
    noise: Array


def edge_measures(grey: Array, known: Array, width: int = 2) -> tuple[float, float]:
    """Return the energy and the kurtosis of an image's curvature, each in its poorest direction.

    It is taken under a Gaussian of this `width`.
    Edges make the kurtosis large. Noise, clouds and stripes leave it at a Gaussian's 3 or below.
    """
    usable = scipy.ndimage.binary_erosion(known, iterations=4)
    if not usable.any():
        return 0.0, 0.0
    down, mixed, right = (
        scipy.ndimage.gaussian_filter(grey - grey.mean(), width, order)[usable]
        for order in ((2, 0), (1, 1), (0, 2))
    )
    along = np.array([down, right, (down + right) / 2 + mixed, (down + right) / 2 - mixed])
    squares = (along - along.mean(1, keepdims=True)) ** 2 + 1e-8 * grey.var() + 1e-30
    return float(squares.mean(1).min()), float(np.min((squares**2).mean(1) / squares.mean(1) ** 2))
