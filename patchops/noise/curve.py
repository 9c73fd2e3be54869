"""The variance of one channel's noise at each intensity, measured on small blocks."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from patchops._runtime.checks import Array

_LEAST_BLOCKS = 12
# Noise alone seldom has more than this times its usual energy in a block's coarser band.
_PLAIN = 1.9
# Faint texture on white noise tilts it by less than this.
_SMOOTH_TILT = 1.5
# No point is trusted to better than this share; texture adds this share of its excess to the doubt.
_LEAST_DOUBT, _TEXTURE_DOUBT = 0.05, 0.3
# Smooth shapes fill the lower octave too, so that alone raises the doubt only this far.
_MOST_BUSY = 0.36


class Curve(NamedTuple):
    """Variances at rising mean intensities, each with its relative error and its number of blocks.

    `textures` is the part of each error that is due to texture, which can only raise a variance, and
    `suspicions` is the same at its worst.
    `tilt` is how much stronger the coarser band is, where the image is plainest: 1 for white noise.
    """

    means: Array
    variances: Array
    doubts: Array
    textures: Array
    suspicions: Array
    counts: Array
    tilt: float


_NO_CURVE = Curve._make([*np.empty((6, 0)), 1.0])


def measure_curve(blocks: Array, overlap: float, smooth: bool = False) -> Curve:
    """Average the finest detail of the plain blocks at each intensity.

    `blocks` has shape (m, *extent), and about `overlap` of them share each pixel. Means, unlike
    medians, are right for noise of any distribution, down to a photon a block. Noise that is `smooth`
    has little fine detail, and is read an octave lower.
    """
    if len(blocks) < _LEAST_BLOCKS:
        return _NO_CURVE
    extent, axes = blocks.shape[1:], tuple(range(1, blocks.ndim))
    means, energies = blocks.mean(axes), scipy.fft.dctn(blocks, axes=axes, norm="ortho") ** 2
    diagonal = np.indices(extent).sum(0) / sum(extent)
    lowest, split, highest = (0.06, 0.25, 0.6) if smooth else (0.3, 0.5, 1.0)
    # A mere slope fills the coefficients along the axes.
    frequency = diagonal if smooth else diagonal * (np.indices(extent).min(0) > 0)
    coarse = energies[:, (frequency >= lowest) & (frequency < split)].mean(1)
    fine = energies[:, (frequency >= split) & (frequency < highest)].mean(1)
    bins = [b[np.argsort(coarse[b])] for b in _bins(means)]
    bins = [b for b in bins if fine[b[: len(b) // 4]].mean() > 1e-24 * np.mean(means**2)]
    if not bins:
        return _NO_CURVE

    def plain(members: Array, tilt: float) -> Array:
        least = chosen = max(len(members) // 4, _LEAST_BLOCKS)
        for _ in range(3):
            limit = _PLAIN * tilt * fine[members[:chosen]].mean()
            chosen = max(least, int(np.searchsorted(coarse[members], limit)))
        return members[:chosen]

    def tilts(groups: list[Array]) -> Array:
        return np.array([coarse[group].mean() / fine[group].mean() for group in groups])

    large = [plain(b, 1.0) for b in bins if 2 * len(b) >= np.median([len(b) for b in bins])]
    # The quietest parts have the least texture, but the noise may be what is quiet there.
    tilt = float(np.median(tilts(sorted(large, key=lambda group: fine[group].mean())[:3])))
    tilt = tilt if tilt > _SMOOTH_TILT else max(float(np.quantile(tilts(large), 0.15)), 1.0)
    groups = [plain(members, tilt) for members in bins]
    x, variances, counts = np.array([(means[g].mean(), fine[g].mean(), len(g)) for g in groups]).T
    freedom = 0.4 * np.prod(extent) * (1 + counts / max(overlap, 1))
    # In noise, the two bands are unrelated. In texture, blocks strong in one are strong in the other.
    links = np.log([fine[g[len(g) // 2 :]].mean() / fine[g[: len(g) // 2]].mean() for g in groups])
    links -= max(np.quantile(links, 0.2), 0)
    ratios = tilts(groups) / tilt
    texture = _TEXTURE_DOUBT * (np.maximum(ratios, 1 / ratios) - 1.1).clip(0) + (links - 0.1).clip(
        0
    )
    doubts = np.sqrt(2 / freedom + _LEAST_DOUBT**2 + texture**2)
    # Fur and foliage can be white at the finest scales, but never an octave lower.
    low = energies[:, (diagonal >= 0.1) & (diagonal < 0.3)].mean(1)
    rises = np.log([low[group].mean() / fine[group].mean() + 1e-9 for group in groups])
    suspicions = np.maximum(texture, (0.5 * (rises - 0.1)).clip(0, _MOST_BUSY))
    is_white = tilt < _SMOOTH_TILT and not smooth
    return Curve(x, variances, doubts, texture, suspicions if is_white else texture, counts, tilt)


def pooled(curves: list[Curve]) -> Curve:
    """Return one curve for colours that share a law. They share a scene too, and so their errors."""
    columns = np.concatenate([curve[:-1] for curve in curves], axis=1)
    curve = Curve._make([*columns[:, np.argsort(columns[0])], min(each.tilt for each in curves)])
    return curve._replace(doubts=curve.doubts * len(curves) ** 0.25)


def _bins(means: Array) -> list[Array]:
    """Group blocks by intensity: in equal counts, and in equal spans, which reach rare bright parts."""
    ordered = np.sort(means)
    darkest, brightest = ordered[[_LEAST_BLOCKS // 2, -_LEAST_BLOCKS // 2]]
    spans = darkest + (brightest - darkest) * np.linspace(0, 1, 11)[1:-1] ** 1.5
    edges = np.union1d(np.quantile(means, (0.04, 0.15, 0.3, 0.5, 0.7, 0.85)), spans)
    # Means of counts tie with the edges, and rounding must not decide their side.
    index = np.searchsorted(edges + 1e-6 * (brightest - darkest), means)
    bins = (np.flatnonzero(index == k) for k in range(len(edges) + 1))
    return [members for members in bins if len(members) >= _LEAST_BLOCKS]
