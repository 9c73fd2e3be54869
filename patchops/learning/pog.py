"""EM for the product of Gaussians of Chan, Zickler and Lu, and the choice of its cluster count.

Features are a pixel's position over h_space and its patch over h_range, so every cluster has the
identity as its covariance. A pixel then feels only nearby clusters, and EM is linear in the pixels.
"""

import math
from dataclasses import dataclass

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops._runtime.simd import LANES
from patchops.learning._pog_kernels import sweep

_CELL_SIDES = {1: 128, 2: 12, 3: 6}
# Clusters further than this many h_space from a cell are ignored.
_REACH = 3.0
_COLD_STEPS, _WARM_STEPS, _LAST_STEPS = 12, 6, 7
_MAX_TRIALS = 12


@dataclass(frozen=True)
class Clusters:
    """Centres (k, d), and each cluster's mass and mean squared radius."""

    centres: Array
    mass: Array
    spread: Array

    @property
    def delta(self) -> float:
        """The mean of ``tr(Σ⁻¹ Σ̂_i) / d``. d counts the position too; the paper's (37) omits it."""
        return float(self.spread.mean()) / self.centres.shape[1]


class Features:
    """The feature vectors of an image, grouped into cells of neighbouring pixels."""

    def __init__(self, patches: Array, shape: tuple[int, ...], h_space: float) -> None:
        ndim, side = len(shape), _CELL_SIDES[len(shape)]
        self.n_pixels, self._ndim = len(patches), ndim
        self.size = size = ndim + patches.shape[1]
        index = np.arange(self.n_pixels).reshape(shape)
        index = np.pad(index, [(0, -n % side) for n in shape], constant_values=-1)
        index = index.reshape([part for n in index.shape for part in (n // side, side)])
        self._pixels = index.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)).reshape(
            -1, side**ndim
        )
        self._real = self._pixels >= 0
        filled = np.where(self._real, self._pixels, self._pixels[:, :1])
        places = np.stack(np.unravel_index(filled, shape), axis=-1) / h_space
        self._boxes = np.stack([places.min(1), places.max(1)], axis=1)
        self._cells = np.zeros((*filled.shape, size + 2 + -(size + 2) % LANES), np.float32)
        features = self._cells[..., :size]
        features[..., :ndim], features[..., ndim:] = places, patches[filled]
        # Small values keep float32 accurate when distances are expanded into products.
        self._origins = features.mean(1).astype(np.float64)
        features -= self._origins[:, None]
        self._cells[..., size], self._cells[..., size + 1] = (
            1,
            np.einsum("cjf,cjf->cj", features, features),
        )
        self._cells[~self._real] = 0

    def seeds(self, count: int, rng: np.random.Generator) -> Array:
        """Return the features of random pixels, spread evenly over the image."""
        places = ((np.arange(count) + rng.random(count)) * self.n_pixels / count).astype(int)
        cell, row = np.divmod(np.flatnonzero(self._real)[places], self._real.shape[1])
        return self._cells[cell, row, : self.size] + self._origins[cell]

    def em(self, centres: Array, steps: int) -> Clusters:
        """Take EM steps, equations (10) and (11), from these centres."""
        for _ in threads.tracked(range(steps), "EM"):
            centres, sums = self._sweep(centres, self._cells[:0])
            mass = sums[:, self.size]
            moved = np.divide(
                sums[:, : self.size], mass[:, None], out=centres.copy(), where=mass[:, None] > 1e-6
            )
            spread = sums[:, self.size + 1] / np.maximum(mass, 1e-6) - ((moved - centres) ** 2).sum(
                1
            )
            centres = moved
        return Clusters(centres, mass, spread.clip(0))

    def expectations(self, centres: Array) -> tuple[Array, float]:
        """Return each pixel's ``Σ_i γ_ij μ_i`` (29), and the divergence ``Σ_i Σ_j γ² / Σ_j γ`` (34)."""
        expected = np.empty_like(self._cells)
        _, sums = self._sweep(centres, expected)
        expected[..., : self.size] += self._origins[:, None]
        patches = np.empty((self.n_pixels, self.size - self._ndim), np.float32)
        patches[self._pixels[self._real]] = expected[self._real, self._ndim : self.size]
        return patches, float((sums[:, self.size + 2] / np.maximum(sums[:, self.size], 1e-6)).sum())

    def _sweep(self, centres: Array, expected: Array) -> tuple[Array, Array]:
        centres = centres[np.argsort(centres[:, 0])]

        def work(part: slice) -> Array:
            sums = np.zeros((len(centres), self.size + 3))
            sweep(
                self._cells[part],
                self._origins[part],
                self._boxes[part],
                centres,
                _REACH,
                sums,
                expected[part],
            )
            return sums

        step = max(16, len(self._cells) // 8 + 1)
        parts = [slice(start, start + step) for start in range(0, len(self._cells), step)]
        return centres, np.sum(list(threads.ordered_map(work, parts)), axis=0)


def fit_clusters(
    features: Features, n_clusters: int | None, rng: np.random.Generator
) -> tuple[Clusters, list[tuple[int, float]]]:
    """Return clusters, and each (k, δ) tried. Without a count, seek δ(k) = 1 by the secant (39)."""
    most = max(1, features.n_pixels // 4)
    k = min(n_clusters or math.ceil(features.n_pixels / 50), features.n_pixels)
    clusters = features.em(features.seeds(k, rng), _COLD_STEPS)
    trials = [(k, clusters.delta)]
    while n_clusters is None and len(trials) < _MAX_TRIALS:
        wanted = min(max(_next_count(trials), 1), most)
        if abs(wanted - k) <= 0.04 * k:
            break
        k = wanted
        clusters = features.em(_resized(clusters, k, features, rng), _WARM_STEPS)
        trials.append((k, clusters.delta))
    return clusters, trials


def refine_clusters(
    features: Features, pilot: Features, count: int, rng: np.random.Generator
) -> Clusters:
    """Start EM again from clusters of a first estimate, as the paper's Remark 1 suggests.

    Centres that start at noisy patches tend to keep those patches' noise.
    """
    return features.em(pilot.em(pilot.seeds(count, rng), _WARM_STEPS).centres, _LAST_STEPS)


def _next_count(trials: list[tuple[int, float]]) -> int:
    few = [trial for trial in trials if trial[1] > 1]
    many = [trial for trial in trials if trial[1] <= 1]
    if not few or not many:  # No bracket yet. δ falls roughly as the sixth root of k.
        k, delta = trials[-1]
        return round(k * min(max(delta**6, 0.5), 2))
    (ka, da), (kb, db) = few[-1], many[-1]
    return round((ka * (db - 1) - kb * (da - 1)) / (db - da))


def _resized(clusters: Clusters, count: int, features: Features, rng: np.random.Generator) -> Array:
    """Return `count` centres as a warm start: a random subset, or with loose clusters split."""
    centres = clusters.centres
    if count <= len(centres):
        return centres[rng.choice(len(centres), count, replace=False)]
    chances = clusters.spread**2 * np.sqrt(clusters.mass) + 1e-9
    split = rng.choice(len(centres), count - len(centres), replace=False, p=chances / chances.sum())
    nudges = 0.3 * rng.standard_normal((len(split), features.size))
    return np.vstack([centres, centres[split] + nudges])
