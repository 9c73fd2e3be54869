"""Each patch's nearest patches in the whole image, and weights on them."""

import numpy as np
import scipy.spatial

from patchops._runtime import threads
from patchops._runtime.checks import Array

# A k-d tree is quick only in few dimensions. Noise is spread over all, and signal over the first.
_DIMENSIONS = 8


def nearest_patches(patches: Array, count: int) -> tuple[Array, Array]:
    """Return the indices and squared distances of each row's near rows, itself first: (m, count).

    The search is approximate, on the leading principal components. The distances are exact.
    """
    centred = patches - patches.mean(0)
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_DIMENSIONS:]
    # Exact copies, as in a flat background, would otherwise all fall into one leaf.
    points += (
        1e-6 * points.std() * np.random.default_rng(0).standard_normal(points.shape, np.float32)
    )
    tree = scipy.spatial.KDTree(points, leafsize=32)

    def search(rows: slice) -> tuple[Array, Array]:
        own = np.arange(rows.start, rows.stop)[:, None]
        found = tree.query(points[rows], range(1, count + 1), eps=1.0)[1]
        others = np.argsort(found == own, axis=1, kind="stable")[:, : count - 1]
        found = np.hstack([own, np.take_along_axis(found, others, 1)])
        return found, ((patches[found] - patches[own]) ** 2).sum(2)

    parts = threads.ordered_map(search, threads.chunks(len(patches), patches.shape[1] * 4))
    indices, distances = map(np.concatenate, zip(*parts, strict=True))
    return indices, distances


def mmse_weights(posterior: Array, exemplars: Array, sigma: float) -> Array:
    """Return the best weights c, summing to 1, on exemplars that carry noise.

    They minimise ``cᵀ (G + e I) c - 2 cᵀ G h``, where h is the `posterior` (m, k), G is the Gram
    matrix of the clean `exemplars` (m, k, n), and ``e = n σ²``. Centring the exemplars changes
    nothing under the constraint, and turns the Lagrange multiplier into the term ``e / k``.
    """
    _, count, size = exemplars.shape
    centred = (exemplars - exemplars.mean(1, keepdims=True)).astype(np.float64)
    gram, energy = centred @ centred.mT, size * sigma**2
    rhs = gram @ posterior[..., None] + energy / count
    return np.linalg.solve(gram + energy * np.eye(count), rhs)[..., 0]


def snr_weights(posterior: Array, exemplars: Array, sigma: float) -> Array:
    """Return ``(SNR h + 1/k) / (SNR + 1)``: `mmse_weights` if all exemplars are equally far apart.

    SNR is ``(1 - ρ) s² / σ²``, and ``(1 - ρ) s²`` is the variance from exemplar to exemplar.
    """
    count = posterior.shape[1]
    snr = exemplars.var(1).mean(1, keepdims=True) * count / max(1, count - 1) / sigma**2
    return (snr * posterior + 1 / count) / (snr + 1)
