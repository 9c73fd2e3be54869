"""What the network sees of one plane's blocks. Nothing here changes with scale, offset or orientation."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from patchops._runtime.checks import Array
from patchops.noise.blocks import Blocks

# The variance is read at this many intensities. Energies are summed in this many rings.
N_KNOTS, _N_RINGS = 8, 8
# A grey image, one of several channels, and the first or a later source of those.
ROLES = GREY, CHANNEL, FIRST_SOURCE, LATER_SOURCE = range(4)
_JPEG_PERIOD, _ENOUGH_PIXELS = 8, 256**2
# Quantisation that is finer than this share of the noise does not matter.
_FINEST_STEP = 1 / 16


class Frequencies(NamedTuple):
    """The distinct frequencies of a block's Fourier transform.

    `basis` gives the real and imaginary parts of the tapered transform, and `cells` each cell's
    frequency. `shares` sum to 1. `rings` and `smoothers` average. `places` describe each frequency.
    """

    basis: Array
    cells: Array
    shares: Array
    rings: Array
    smoothers: Array
    places: Array


class Features(NamedTuple):
    """A row for each block, its log periodogram, and its place `t` from 0 to 1 among the intensities.

    Variances are over `reference`. The `knots` are the intensities at equal steps of `t`, and `step`
    is that of the values' lattice.
    """

    rows: Array
    log_power: Array
    t: Array
    summary: Array
    reference: Any
    knots: Array
    step: Any


@functools.cache
def frequencies(shape: tuple[int, ...]) -> Frequencies:
    """Return the frequencies of blocks of this shape."""
    cells, sides = np.indices(shape).reshape(len(shape), -1), np.array(shape)[:, None]
    opposite = np.ravel_multi_index(tuple(-cells % sides), shape)
    kept, index, counts = np.unique(
        np.minimum(np.arange(cells.shape[1]), opposite), return_inverse=True, return_counts=True
    )
    cycles = cells[:, kept] / sides
    taper = np.sin(np.pi * (cells + 0.5) / sides).prod(0)
    waves = np.exp(2j * np.pi * cells.T @ cycles) * taper[:, None] / np.linalg.norm(taper)
    waves -= np.outer(taper, waves.sum(0)) / taper.sum()  # No block's level leaks into them.
    folded = np.abs(cycles - np.rint(cycles))
    radii, shares = np.linalg.norm(folded, axis=0), counts / counts.sum()

    def averaging(squared_distances: Array) -> Array:
        return scipy.special.softmax(np.log(shares) - squared_distances / 2 - 99 * (radii == 0), -1)

    def steps_to(others: Array) -> Array:
        apart = cycles[:, :, None] - others[:, None]
        return (((apart - np.rint(apart)) * sides[..., None]) ** 2).sum(0)

    steps, roots = np.minimum(steps_to(cycles), steps_to(-cycles)), np.sqrt(radii) * 3 * _N_RINGS
    centres = np.linspace(roots[1:].min(), np.quantile(roots, 0.95), _N_RINGS)
    rings = averaging((centres[:, None] - roots) ** 2)
    smoothers = [averaging(d) for d in (2 * steps, steps / 3, (roots[:, None] - roots) ** 2 * 2)]
    # The mean's own cell stands for its neighbours.
    waves[:, 0] = 0
    places = [4 * radii, np.exp(-16 * radii), radii == 0, (folded == 0).mean(0), 4 * folded.max(0)]
    parts = np.hstack([waves.real, waves.imag]), shares, rings.T, smoothers, np.transpose(places)
    basis, *others = (np.ascontiguousarray(part, np.float32) for part in parts)
    return Frequencies(basis, index.reshape(shape), *others)


def features(blocks: Blocks, first_role: int) -> list[Features]:
    """Describe each plane. Those after the first have the role `LATER_SOURCE`, if that is a source."""
    grid, count = frequencies(blocks.shape), len(blocks.values)
    parts = (blocks.values.reshape(-1, len(grid.basis)) @ grid.basis).reshape(
        count, len(blocks.starts), 2, -1
    )
    powers, total, found = _power(parts, grid), parts.sum(0), []
    for c in range(count):
        if first_role == CHANNEL:  # What the channels do not share is mostly noise.
            role, beside = CHANNEL, _power(parts[c] - (total - parts[c]) / (count - 1), grid)
        else:
            role = LATER_SOURCE if c else first_role
            beside = powers[0] if c or count == 1 else powers[1:].mean(0)
        found.append(_of_plane(blocks, c, powers[c], beside, role))
    return found


def _power(parts: Array, grid: Frequencies) -> Array:
    power = parts[..., 0, :] ** 2 + parts[..., 1, :] ** 2
    power[..., 0] = power @ grid.smoothers[0, 0]
    return power


def _of_plane(blocks: Blocks, c: int, power: Array, beside: Array, role: int) -> Features:
    grid, means = frequencies(blocks.shape), blocks.means[c]
    energies = (power @ grid.shares).astype(float)
    # Blocks that only rounding keeps from being flat say nothing.
    live = energies > 1e-13 * energies.max()
    reference = float(np.exp(np.quantile(np.log(energies[live]), 0.2))) if live.any() else 1e-20
    power = power / np.float32(reference) + np.float32(1e-6)
    log_power = np.log(power)
    level = log_power @ grid.shares
    plain = scipy.special.softmax(
        -np.abs(np.log(energies / reference + 1e-6)).astype(np.float32) / 2
    )
    whitened = power * np.exp(-(plain @ (log_power - level[:, None])))

    deviation = math.sqrt(reference) * blocks.unit
    above = (means - means.min()) / deviation
    line = np.append(0, np.geomspace(1e-4, 1, 64)) * max(above.max(), 0.1)
    places = (line / line[-1] + np.log1p(line) / np.log1p(line[-1])) / 2
    knots = means.min() + deviation * np.interp(np.linspace(0, 1, N_KNOTS), places, line)
    t, room = (
        np.interp(above, line, places),
        np.abs([means - blocks.low[c], blocks.high[c] - means]),
    )
    values = blocks.values[c] / np.float32(math.sqrt(reference))
    ties, step, periodicity = _steps(blocks, values)
    moments, halves = _moments(blocks, values)
    # Photon counts lie on a lattice, and their variance is its step times their mean.
    dispersion = (step * room[0] / deviation + 1e-3) / (energies / reference + 1e-3)
    logs = [
        np.log(power @ grid.rings),
        log_power @ grid.rings,
        np.log(whitened @ grid.rings),
        np.log(beside @ grid.rings / reference + 1e-6) * (role != GREY),
        np.log(room.T / deviation + 1e-3),
        np.log(room.T / (np.sqrt(energies[:, None]) * blocks.unit + deviation * 1e-3) + 1e-3),
    ]
    columns = [np.hstack(logs).clip(-12, 12) / 3, 3 * ties, moments, 3 * np.sqrt(blocks.piles[c])]
    columns += [
        2 * t - 1,
        halves,
        np.full(len(t), math.log(step) / 2),
        np.log(dispersion).clip(-3, 3),
    ]
    rows = np.column_stack(columns)
    sizes = [min(blocks.n_pixels, _ENOUGH_PIXELS) / 128**2, len(grid.basis) / 256, line[-1]]
    summary = [*np.log(sizes) / 2, *periodicity, *np.eye(3)[blocks.ndim - 1], *np.eye(4)[role]]
    arrays = (np.asarray(a, np.float32) for a in (rows, log_power, t, summary))
    return Features(*arrays, deviation**2, knots, step * deviation)  # type: ignore[call-arg]


def _steps(blocks: Blocks, values: Array) -> tuple[Array, float, list[float]]:
    """Return each block's share of equal neighbours, the quantisation step, and JPEG's periodicity."""
    shaped, count = values.reshape(-1, *blocks.shape), len(values)
    starts, ties, periodic = blocks.starts[:, np.greater(blocks.extent, 1)], np.zeros(count), []
    least = math.inf
    for axis, side in enumerate(blocks.shape, 1):
        steps = np.abs(np.diff(shaped, axis=axis))
        ties += (steps < 1e-4).reshape(count, -1).mean(1) / blocks.ndim
        least = min(least, float(np.where(steps > _FINEST_STEP / 2, steps, 32).min()))
        profiles = np.einsum(steps, range(steps.ndim), [0, axis])
        profiles /= profiles.mean(1, keepdims=True) + 1e-6
        phases = (starts[:, axis - 1, None] + np.arange(side - 1)).ravel() % _JPEG_PERIOD
        sums = np.bincount(phases, profiles.ravel() - 1, _JPEG_PERIOD)
        periodic.append(float(sums.max() * _JPEG_PERIOD / profiles.size))
    return (
        ties,
        min(max(least, _FINEST_STEP), 32),
        [np.arcsinh(8 * f(periodic)) for f in (min, max)],
    )


def _moments(blocks: Blocks, values: Array) -> tuple[Array, Array]:
    """Return how far each block and its Laplacian are from Gaussian, and how unevenly that is spread."""
    shaped, count = values.reshape(-1, *blocks.shape), len(values)
    inner = (slice(None), *(slice(1, -1),) * blocks.ndim)
    detail, columns = 2 * blocks.ndim * shaped[inner], []
    for axis, part in itertools.product(range(1, shaped.ndim), (slice(2, None), slice(-2))):
        detail -= shaped[(*inner[:axis], part, *inner[axis + 1 :])]
    for signal in values, detail.reshape(count, -1):
        squares = signal * signal
        variance = squares.mean(1) + 1e-6
        unit = squares / variance[:, None]
        skew = np.einsum("mi,mi->m", unit, signal) / (signal.shape[1] * np.sqrt(variance))
        kurtosis = np.einsum("mi,mi->m", unit, unit) / signal.shape[1]
        columns += [np.arcsinh(skew), np.log(kurtosis + 0.1) - 1, 8 * np.sqrt(unit).mean(1) - 6]
    halves = [np.repeat(np.eye(2, dtype=np.float32) * 2 / n, n // 2, 0) for n in detail.shape[1:]]
    corners = np.log(unit @ functools.reduce(np.kron, halves) + 1e-3)
    return np.transpose(columns), np.column_stack([corners.min(1), 2 * corners.max(1)])
