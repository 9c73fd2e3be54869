"""What tells noise from a pattern. Noise is everywhere, never repeats, and leaves no gaps.

It fills every direction of a patch's space, every frequency, and the histogram between its peaks.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.noise.blocks import Blocks
from patchops.noise.level import patch_level
from patchops.noise.model import NoiseModel
from patchops.noise.terms import spectrum_of

_PATCH_SIDES = {1: 15, 2: 5, 3: 3}
_SHARES = np.array([0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])
# Variances are in units of the squared range, in which less than this is nothing.
_TINY = 1e-8


class Symptoms(NamedTuple):
    """`features` are the judge's input for one channel.

    The others are the most white noise that the channel can hold: an even variance, or the gain of
    counts that start from its darkest value.
    """

    features: Array
    variance: float
    gain: float


def symptoms(blocks: Blocks, wide: Blocks, c: int, model: NoiseModel) -> Symptoms:
    """Hold channel `c` against its `model`. The `wide` blocks resolve the spectrum finely."""
    span = float(blocks.high[c] - blocks.low[c])
    values = blocks.values[c] * blocks.unit + (blocks.means[c] - blocks.low[c])[:, None]
    values = (values / span).astype(np.float32)
    extent = tuple(min(_PATCH_SIDES[blocks.ndim], n // 2 + 1) for n in blocks.extent)
    patches, places, corners = _patches(values, blocks, extent)
    means = patches.mean(1)
    detail, light = patches - means[:, None], means.clip(0) + 1e-3
    energies = np.einsum("ij,ij->i", detail, detail) / detail.shape[1]
    claimed = model.variance(blocks.low[c] + span * means[:, None].astype(float))[:, 0] / span**2
    typical = claimed.mean() + _TINY
    deviations = np.sqrt(claimed.clip(typical / 50, 1e4)).astype(np.float32)[:, None]
    whitener, colours = _whitener(model, extent)
    whitened = detail @ whitener / deviations

    # A flat patch may be one that caught no photon, so it bounds no noise.
    live = energies > _TINY**1.5
    live |= np.count_nonzero(live[corners]) < 8
    corners = corners[live[corners]]
    nearest, matched, unmatched = _repeats(patches, places, corners, extent)
    floors = [
        (
            patch_level(detail[live] / np.sqrt(law[live, None]), extent) ** 2,
            np.median(unmatched / law[corners]),
        )
        for law in (np.ones_like(light), light)
    ]
    variance, gain = (float(min(pair)) for pair in floors)

    plain = energies <= np.median(energies)
    apart = (patches[corners] - patches[nearest]) @ whitener / deviations[corners]
    beside_model = [np.mean(whitened**2, 1), np.mean(apart**2, 1) / 2]
    beside_model += [_directions(whitened), _directions(whitened[plain]), colours]
    beside_floor = [energies, matched, unmatched, _directions(detail), claimed]
    ranked = np.sort(values, axis=None)
    steps = np.diff(ranked)
    step = np.min(steps[steps > 1e-6], initial=1)
    gaps = np.diff(ranked[np.linspace(0, len(ranked) - 1, 33).astype(int)])
    levels = np.array([*floors[0], *np.multiply(floors[1], light.mean()), energies.mean()])
    levels = np.append(levels, [step**2, step * light.mean(), gaps.max() ** 2])
    ratios = [
        *(_spread(each) for each in (*beside_model, 32 * gaps, 3 * light)),
        *((_spread(each) + _TINY) / (variance + _TINY) for each in beside_floor),
        (levels + _TINY) / typical,
        (levels + _TINY) / (variance + _TINY),
        1e3 * np.append(levels, typical),
        [np.mean(steps > 1e-6), np.mean(energies == 0), *blocks.piles[c].mean(0)],
        _spread((unmatched + _TINY) / (gain * light[corners] + _TINY)),
        _spikes(wide, c),
        _moments(values, blocks),
    ]
    features = np.log(np.concatenate(ratios).clip(1e-5, 1e5)) / 4
    return Symptoms(features, variance * span**2, gain * span)


def _spread(values: Array) -> Array:
    return np.sort(values, axis=None)[(_SHARES * values.size).astype(int)]


def _directions(patches: Array) -> Array:
    """Return the principal variances, less the one that removing each patch's mean emptied."""
    return np.linalg.eigvalsh((patches.T @ patches).astype(float) / len(patches))[1:]


def _patches(values: Array, blocks: Blocks, extent: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return the blocks' flat patches, a number for each one's place, and which lie in corners."""
    axes = tuple(range(1, len(extent) + 1))
    shaped = values.reshape(-1, *blocks.extent)
    windows = np.lib.stride_tricks.sliding_window_view(shaped, extent, axes)
    grid = np.array(windows.shape[1 : len(extent) + 1])
    offsets = np.array(list(np.ndindex(*grid)))
    places = (blocks.starts[:, None] + offsets) @ (1 << 20) ** np.arange(len(grid))
    in_corner = ((offsets == 0) | (offsets == grid - 1)).all(1)
    corners = np.flatnonzero(np.tile(in_corner, len(values)))
    return windows.reshape(places.size, -1), places.ravel(), corners


def _whitener(model: NoiseModel, extent: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the matrix that whitens the model's noise in a patch, and its principal variances."""
    spectrum, cells = spectrum_of(model, (*extent, 1)), np.indices(extent).reshape(len(extent), -1)
    covariance = np.eye(cells.shape[1])
    if spectrum is not None:
        lags = scipy.fft.ifftn(spectrum.power[..., 0]).real
        apart = zip(cells[:, :, None] - cells[:, None], lags.shape, strict=True)
        covariance = lags[tuple(lag % n for lag, n in apart)] / lags.flat[0]
    variances, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(variances.clip(0) + 1e-3) @ axes.T).astype(np.float32), variances


def _repeats(
    patches: Array, places: Array, corners: Array, extent: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Match each corner patch on every other pixel; return its match, and two variances.

    These are on the pixels that were matched, and on the rest, where choosing the match adds no bias.
    """
    black = np.indices(extent).sum(0).ravel() % 2 == 0
    keys = patches[:, black] - np.float32(0.5)
    halves = np.einsum("ij,ij->i", keys, keys) / 2
    scores = np.c_[keys[corners], np.full(len(corners), -1, np.float32)] @ np.c_[keys, halves].T
    scores[places[corners, None] == places] = -math.inf  # Blocks may overlap.
    nearest = scores.argmax(1)
    squares = (patches[corners] - patches[nearest]) ** 2 / 2
    return nearest, squares[:, black].mean(1), squares[:, ~black].mean(1)


def _spikes(blocks: Blocks, c: int) -> Array:
    """Return how a periodogram spreads about its local mean, and how much of it lies in peaks."""
    axes, sides = range(1, blocks.ndim + 1), blocks.shape
    taper = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1].astype(np.float32) for n in sides)))
    power = np.abs(scipy.fft.fftn(blocks.values[c].reshape(-1, *sides) * taper, axes=axes)) ** 2
    power += 1e-9 * power.mean() + 1e-30
    width = {1: 33, 2: 7, 3: 5}[blocks.ndim]
    local = scipy.ndimage.uniform_filter(power.mean(0), width, float, "wrap").clip(1e-30)
    ratios = power.mean(0) / local
    squares = sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in sides)))
    weights = np.stack([local * squares, np.ones_like(local)]).reshape(2, -1)
    moments = np.stack([ratios**0.25, ratios, ratios**2]).reshape(3, -1) @ weights.T
    flatness = np.exp(np.log(local).mean()) / local.mean()
    sizes = [flatness, len(power) / 9, local.size / 1024]
    return np.concatenate([_spread(ratios) ** 4, (moments / weights.sum(1)).ravel() ** 4, sizes])


def _moments(values: Array, blocks: Blocks) -> Array:
    """Return the skewness and kurtosis of the values and their Laplacian; and the lattice's counts."""
    shaped, axes = values.reshape(-1, *blocks.shape), tuple(range(1, blocks.ndim + 1))
    fine = shaped - scipy.ndimage.uniform_filter(shaped, 3, axes=axes)
    found = []
    for part in values, fine.reshape(values.shape):
        part = part - part.mean(1, keepdims=True)
        unit = part / np.sqrt(np.mean(part**2, 1, keepdims=True) + _TINY)
        skews, peaks = (unit**2 * unit).mean(1), ((unit**2) ** 2).mean(1) / 3
        found += [np.exp(4 * np.arcsinh(_spread(skews)[2:5])), _spread(peaks)[2:5] ** 4]
    # Photon counts fill a lattice from the darkest value up, and step by one on it.
    levels, counts = np.unique(np.rint(values * 1e5).clip(0) / 1e5, return_counts=True)
    lowest, step = np.resize(counts, 4) / values.size, levels[1] - levels[0]
    return np.concatenate([*found, 10 * lowest, [len(levels) / 100, np.mean(fine**2) / step**2]])
