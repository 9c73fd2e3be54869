"""The spectrum of noise, from the squared DCTs of blocks, of shape (channels, m, side, side).

Each band is read on the blocks where the *other* bands are weakest. Those blocks hold little
texture, and choosing them adds no bias.
"""

import numpy as np
import scipy.stats

from patchops._runtime.checks import Array

BLOCK = 16
# Each coefficient's band, from 1, for the frequencies of a `NoiseModel`; the very lowest get 0.
_BANDS = np.digitize(np.hypot(*np.indices((BLOCK, BLOCK))), (2, 3.7, 6, 8.5, 11.5, 15.5, 22))
_SIZES = np.bincount(_BANDS.ravel())[1:]
_PLAIN_SHARE = 0.1
# Texture alone moves the ratio of two bands a little, so noise is white until it passes this.
_WHITE_RATIO = 1.45
# The spread of the coarse bands in pure noise, and in texture; and by how much luminance may then
# rise faster than a Gaussian. Cameras smooth colour far more, and it holds less texture.
_SPREADS, _LUMINANCE_EXCESS, _COLOUR_EXCESS = (1.35, 1.9), (1.25, 1.0), 2.0


def floor_spread(squares: Array) -> float:
    """Compare the energies of plain blocks: near 1.2 if even noise is their floor, and far more if not."""
    detail = _energy(squares[0], _BANDS > 2)
    # A few blocks may lie below the floor, where the image is nearly black or white.
    return min(_spread(detail), _spread(detail, 0.1, 0.5))


def plainest_spread(squares: Array) -> float:
    """Compare the energies of only the very plainest blocks, for an image that has few plain ones."""
    return _spread(_energy(squares[0], _BANDS > 2), 0.005, 0.06)


def plain_spectrum(squares: Array) -> Array:
    """Return the amplitude of plain blocks in each band, shape (channels, 6)."""
    bands = range(len(_SIZES))
    energies = np.stack([squares[..., b + 1 == _BANDS].mean(-1) for b in bands], axis=1) + 1e-12
    logs = np.log(energies).sum(0)
    count = max(min(logs.shape[1], 60), round(_PLAIN_SHARE * logs.shape[1]))
    spectrum = np.empty(energies.shape[:2])
    for band in bands:
        coarse, fine = ([b for b in part if b != band] for part in (bands[:4], bands[4:]))
        # Discounting the fine bands keeps the choice from favouring the least noisy regions.
        plain = np.argsort(logs[coarse].mean(0) - 0.5 * logs[fine].mean(0))[:count]
        spectrum[:, band] = np.median(energies[:, band, plain], axis=1)
    return np.sqrt(spectrum * _SIZES / scipy.stats.chi2.median(_SIZES))


def levelled(spectrum: Array, squares: Array) -> Array:
    """Return the part of `spectrum` that can be noise.

    Toward zero frequency, images keep rising, but smoothed noise levels off like a Gaussian, whose
    rise over one band is about the 0.56th power of that over the next.
    """
    coarse, fine = (_energy(squares[0], b) for b in (np.isin(_BANDS, (1, 2, 3)), _BANDS > 4))
    excess = np.full(len(spectrum), _COLOUR_EXCESS)
    excess[0] = np.interp(_spread(coarse / (fine + 1e-12)), _SPREADS, _LUMINANCE_EXCESS)
    noise = spectrum.copy()
    for band in (2, 1, 0):
        rise = np.maximum(noise[:, band + 1] / noise[:, band + 2], 1) ** 0.56
        noise[:, band] = np.minimum(noise[:, band], excess * rise * noise[:, band + 1])
    return noise


def mean_power(spectrum: Array) -> float:
    """Return the variance of noise with this spectrum."""
    return float(np.average((spectrum**2).mean(0), weights=_SIZES))


def is_white(spectrum: Array) -> bool:
    """Tell whether a spectrum is flat, and alike in every channel."""
    middle, fine = spectrum[:, 2:4].mean(1), spectrum[:, -2:].mean(1)
    return bool((middle < _WHITE_RATIO * fine).all() and fine.max() < _WHITE_RATIO * fine.min())


def _energy(squares: Array, chosen: Array) -> Array:
    """Return each block's mean over some coefficients, which all get a like share."""
    values = squares[:, chosen]
    return (values / (np.median(values, axis=0) + 1e-12)).mean(1)


def _spread(values: Array, low: float = 0.03, high: float = 0.25) -> float:
    plainest, plain = np.quantile(values, (low, high))
    return float(plain / (plainest + 1e-12))
