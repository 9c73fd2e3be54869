"""The blocks that the estimator reads: a grid that no flip or permutation of the axes changes."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array

# For signals, images and volumes. An axis shorter than the least side is not looked along.
_SIDES, _MOST_BLOCKS = {1: 64, 2: 16, 3: 8}, {1: 400, 2: 450, 3: 250}
_LEAST_SIDE, _LEAST_PIXELS, _LEAST_BLOCKS = 4, 16, 6


@dataclass(frozen=True)
class Blocks:
    """Flat blocks of shape (channels, m, pixels), less their `means`, in units of `unit`.

    `starts` are their first pixels, and `extent` their size along each of the image's axes. `piles`
    holds the share of each block that lies at its channel's `low` end, and at its `high` one.
    """

    values: Array
    means: Array
    unit: float
    starts: Array
    extent: tuple[int, ...]
    low: Array
    high: Array
    piles: Array
    n_pixels: int

    @classmethod
    def of(
        cls, pixels: Array, most: int | None = None, sides: dict[int, int] = _SIDES
    ) -> Self | None:
        """Sample an image with channels last; or return None, if too few blocks are whole and vary."""
        shape = pixels.shape[:-1]
        ndim = sum(n >= _LEAST_SIDE for n in shape)
        # Several channels are read twice, and each block shows more of their noise.
        share = 3 if pixels.shape[-1] == 1 else 2
        side, most = sides.get(ndim, 0), most or _MOST_BLOCKS.get(ndim, 0) * share // 3
        while side >= _LEAST_SIDE:
            extent = tuple(_fitting(side, n) for n in shape)
            if math.prod(extent) < _LEAST_PIXELS:
                break
            for count in most, 4 * most:  # Holes or a blank background may take most of the first.
                starts = _grid(shape, extent, count)
                raw = gathered(pixels, starts, extent)
                spreads = raw.max(-1) - raw.min(-1)
                whole = np.isfinite(spreads).all(0)
                usable = whole & (spreads > 0).any(0)
                if usable.sum() >= len(starts) / 4:
                    break
            if usable.sum() >= _LEAST_BLOCKS and (whole.mean() > 1 / 8 or usable.sum() > most / 8):
                return cls._centred(raw[:, usable], starts[usable], extent, math.prod(shape))
            side //= 2
        return None

    @classmethod
    def _centred(cls, raw: Array, starts: Array, extent: tuple[int, ...], size: int) -> Self:
        raw = _winsorised(raw)
        means, low, high = raw.mean(-1), raw.min((1, 2)), raw.max((1, 2))
        piles = np.stack([(raw == end[:, None, None]).mean(-1) for end in (low, high)], -1)
        unit = float(np.max(high - low)) or 1.0
        values = ((raw - means[..., None]) / unit).astype(np.float32)
        return cls(values, means, unit, starts, extent, low, high, piles, min(size, raw[0].size))

    def sources(self, deviations: Array) -> tuple[Self, Array]:
        """Divide by each block's `deviations`, and turn onto the principal axes of the plain blocks.

        Also return those axes, as columns. The noise along them is nearly uncorrelated.
        """
        shares = self.unit / deviations
        even = self.values * shares[..., None].astype(np.float32)
        shaped = even.reshape(*even.shape[:2], *self.shape)
        along = (np.diff(shaped, axis=axis) for axis in range(2, shaped.ndim))
        steps = np.concatenate([part.reshape(*even.shape[:2], -1) for part in along], -1)
        products = (steps.swapaxes(0, 1) @ steps.transpose(1, 2, 0)).astype(float)
        energies = np.trace(products, axis1=1, axis2=2)
        weights = (energies + np.quantile(energies, 0.2) + 1e-30) ** -2
        axes = np.linalg.eigh(np.tensordot(weights, products, 1))[1][:, ::-1]
        axes = axes * np.where(axes.sum(0) < 0, -1, 1)
        # Every source gets the intensities of the channels' mean, in units of the noise.
        typical = np.median(deviations, axis=1)

        def shared(values: Array) -> Array:
            mean = np.tensordot(1 / typical, values, 1) / math.sqrt(len(typical))
            return np.broadcast_to(mean, values.shape)

        turned = np.tensordot(axes.T.astype(np.float32), even, 1)
        piles = np.broadcast_to(self.piles.mean(0), self.piles.shape)
        means, low, high = map(shared, (self.means, self.low, self.high))
        ends: dict[str, Any] = {"low": low, "high": high, "piles": piles}
        return replace(self, values=turned, means=means, unit=1.0, **ends), axes

    @property
    def varies(self) -> Array:
        """Which channels are not constant. If outliers were all that varied, every one counts."""
        return (self.low < self.high) | (self.low == self.high).all()

    @property
    def shape(self) -> tuple[int, ...]:
        """A block's extent, without the axes that are not looked along."""
        return tuple(n for n in self.extent if n > 1)

    @property
    def ndim(self) -> int:
        """How many axes are looked along."""
        return len(self.shape)


def gathered(pixels: Array, starts: Array, extent: tuple[int, ...]) -> Array:
    """Return flat blocks of an image with channels last, of shape (channels, m, pixels)."""
    windows = np.lib.stride_tricks.sliding_window_view(pixels, extent, tuple(range(len(extent))))
    blocks = windows[tuple(starts.T)].reshape(len(starts), pixels.shape[-1], -1)
    return blocks.swapaxes(0, 1).astype(float, order="C")


def _fitting(side: int, length: int) -> int:
    """Return the longest power of two up to `side` that fits along an axis with room to move."""
    if length < _LEAST_SIDE:
        return 1
    return max(min(side, 1 << (2 * length // 3).bit_length() - 1), _LEAST_SIDE)


def _grid(shape: tuple[int, ...], extent: tuple[int, ...], most: int) -> Array:
    """Return about `most` starts or fewer. Blocks overlap by half at the most."""
    room = [n - side for n, side in zip(shape, extent, strict=True)]
    counts = densest = [1 - (-2 * last // side) for last, side in zip(room, extent, strict=True)]
    thinning = 1.0
    while math.prod(counts) > most:
        thinning *= 1.05
        counts = [max(math.ceil(count / thinning), min(count, 2)) for count in densest]
    lines = []
    for last, count in zip(room, counts, strict=True):
        half = np.arange((count + 1) // 2) * last // max(count - 1, 1)
        lines.append(np.union1d(half, last - half))
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))


def _winsorised(raw: Array) -> Array:
    """Draw the two greatest and least values of each block in, if they lead as no others do."""
    ordered = np.sort(raw)
    low, high = ordered[..., 2], ordered[..., -3]
    leads = np.maximum(ordered[..., -1] - high, low - ordered[..., 0])
    # A lone photon leads as far as a hot pixel does, but then so do most others.
    usual = np.array([np.median(lead[lead > 0]) if lead.any() else 0 for lead in leads])
    reach = high - low + 4 * usual[:, None]
    return raw.clip((low - reach)[..., None], (high + reach)[..., None])
