"""The spectrum of an image's plain blocks under a law of variance, and whether it is that of noise."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array
from patchops.noise.level import white_level
from patchops.noise.model import NoiseModel
from patchops.noise.samples import UNCLIPPED, Clip, sample_patches, telling
from patchops.noise.spectrum import (
    BLOCK,
    floor_spread,
    is_white,
    levelled,
    mean_power,
    plain_spectrum,
    plainest_spread,
)
from patchops.noise.stabilisation import Stabiliser
from patchops.operators.channels import to_planes

_MOST_BLOCKS, _LEAST_BLOCKS = 4000, 30
# If plain blocks differ in energy by more than this, what they hold is texture and not noise.
_MOST_SPREAD = 3.0
# The very plainest blocks differ by less than the first in Gaussian noise, and by less than the second
# in noise that JPEG has quantised.
_EVEN, _UNEVEN = 1.3, 2.2
# Noise above this share of the range outweighs that quantisation.
_LOUD = 0.05
# From 0.22 down to 0.09 cycles a pixel, noise rises by less than this, and natural texture by more.
_MOST_RISE = 1.85
# The plain blocks may hold this many times the noise at the lowest frequency, and still show it.
_MOST_TEXTURE = 2.0
# Noise below this share of the range is not worth a warning.
_FAINT = 0.015
# Clipping this share of a block hardly changes its spectrum, and a dark sky may be all that is plain.
_CLIPPED = 0.3
# The coarse coefficients of a block, without its mean and slope.
_VARYING = np.indices((BLOCK // 2, BLOCK // 2)).sum(0) > 1


@dataclass(frozen=True)
class Correlation:
    """What the plain blocks hold, as a `model` whose typical deviation is `level`.

    `spread` compares their energies, and `least_spread` those of the very plainest. `loudness` is their
    amplitude over the image's range, `plain` their spectrum, and `planes` the stabilised blocks.
    """

    model: NoiseModel
    level: float
    spread: float
    least_spread: float
    loudness: float
    plain: Array
    planes: Array

    @property
    def is_white(self) -> bool:
        """Whether the spectrum is flat."""
        return is_white(self.model.spectrum)

    @property
    def is_floor(self) -> bool:
        """Whether the law leaves an even floor, or about the level that it predicts.

        Texture that mimics a law leaves far less.
        """
        return self.spread < _MOST_SPREAD or white_level(self.planes[0].reshape(-1, BLOCK)) > 0.6

    @property
    def is_noise(self) -> bool:
        """Whether the blocks are even, as noise makes them, or their spectrum levels off like noise.

        The louder true noise is, the more it evens out the blocks; loud texture stays uneven.
        """
        if self.spread <= min(_MOST_SPREAD, 1.1 + 0.03 / (self.loudness + 1e-9)):
            return True
        levels_off = self.plain[0, 0] < _MOST_RISE * self.plain[0, 2]
        return self.least_spread < (_UNEVEN if levels_off and self.loudness < _LOUD else _EVEN)

    @property
    def may_be_noise(self) -> bool:
        """Whether the blocks are loud enough to matter, and nearly even."""
        return not self.is_white and self.loudness > _FAINT and self.least_spread < _UNEVEN


def large_blocks(pixels: Array, clip: Clip) -> Array | None:
    """Return blocks within slices, of shape (m, side, side, channels); or None, if they are too few."""
    count = pixels.shape[-1]
    if pixels.ndim < 3 or min(pixels.shape[-3:-1]) < BLOCK:
        return None
    extent = (1,) * (pixels.ndim - 3) + (BLOCK, BLOCK, count)
    blocks = sample_patches(pixels, extent, _MOST_BLOCKS // max(1, count // 4))
    blocks = blocks.reshape(-1, BLOCK**2, count)
    for limits, least in (clip, 0.15 * len(blocks)), (UNCLIPPED, 0):
        usable = np.all([telling(blocks[..., c], limits, _CLIPPED) for c in range(count)], axis=0)
        if usable.sum() >= max(least, _LEAST_BLOCKS):
            return blocks[usable].reshape(-1, BLOCK, BLOCK, count)
    return None


def measure_correlation(blocks: Array, model: NoiseModel) -> Correlation:
    """Even out the variance by `model`, which is that of the finest detail, and read the spectrum."""
    low, high = np.quantile(blocks[:, BLOCK // 2, BLOCK // 2], (0.005, 0.995))
    span = float(high - low or np.ptp(blocks))
    stabiliser = Stabiliser(model, blocks.shape[-1], (low + high) / 2, span)
    planes = to_planes((stabiliser.forward(blocks) / stabiliser.sigma).astype(np.float32))
    squares = scipy.fft.dctn(planes, axes=(2, 3), norm="ortho") ** 2
    plain = plain_spectrum(squares)
    spectrum = levelled(plain, squares)
    amplitude = np.sqrt(mean_power(spectrum))
    # If even the plainest blocks are mostly texture, what is left of them is only a ceiling.
    doubt = min(_MOST_TEXTURE * spectrum[0, 0] / plain[0, 0], 1) ** 0.6
    factor = amplitude * doubt * _correction(planes, squares)
    return Correlation(
        replace(model.scaled(factor), spectrum=spectrum / amplitude),
        amplitude * float(np.median(model.sigma(np.median(blocks[:, 0, 0])))),
        floor_spread(squares),
        plainest_spread(squares),
        np.sqrt(mean_power(plain)) * stabiliser.sigma / span,
        plain,
        planes,
    )


def _correction(planes: Array, squares: Array) -> float:
    """Return the factor by which the plain blocks misjudge the noise.

    Their finest detail should be 1. It is more if they hold texture, which swells the coarser bands yet
    further; and less if they are merely where the noise is weakest.
    """
    side = BLOCK // 2
    order = np.argsort(squares[0, :, :side, :side][:, _VARYING].mean(1))
    corners = planes[:, order[: max(len(order) // 10, _LEAST_BLOCKS)], :side, :side]
    fine = scipy.fft.dctn(corners, axes=(2, 3), norm="ortho")[
        ..., np.indices((side, side)).sum(0) >= side
    ]
    level = float(np.sqrt(np.mean(fine**2))) + 1e-9
    return (1.1 / level) ** 2 if level > 1.1 else min(max(0.97 / level, 1.0), 1.2)
