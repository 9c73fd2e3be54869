"""The leading eigenvectors of a filter that links every pair of pixels, by Nyström's method."""

import numpy as np

from patchops import _threads
from patchops._checks import Array
from patchops.filters.normalisation import scalings

_POWERS = np.geomspace(1e-3, 4, 37)


def filter_spectrum(points: Array, landmarks: Array) -> tuple[Array, Array]:
    """Return eigenvalues (r,), falling, and orthonormal eigenvectors (n, r) of a symmetric filter.

    The filter is the doubly stochastic scaling of ``K = exp(-|p_i - p_j|² / 2)``, and K is
    approximated from its columns at `landmarks` as ``K_NA K_AA⁻¹ K_AN = Φ Φᵀ``.
    """
    centres = points[landmarks].astype(np.float64)

    def affinities(rows: Array) -> Array:
        return np.exp(rows @ centres.T - (rows**2).sum(1)[:, None] / 2 - (centres**2).sum(1) / 2)

    strengths, axes = np.linalg.eigh(affinities(centres))
    kept = strengths > 1e-9 * strengths[-1]
    whitening = axes[:, kept] / np.sqrt(strengths[kept])
    factors = np.empty((len(points), whitening.shape[1]))
    parts = [slice(start, start + 1024) for start in range(0, len(points), 1024)]

    def extend(rows: slice) -> None:
        factors[rows] = affinities(points[rows].astype(np.float64)) @ whitening

    _threads.for_each(extend, parts, "Nyström")
    # A pixel far from every landmark has almost no row; its true self-affinity of 1 bounds the scaling.
    left, right = scalings(
        lambda v: np.maximum(factors @ (v @ factors), v), np.ones(len(points)), 10
    )
    factors *= np.sqrt(left * right)[:, None]
    values, rotation = np.linalg.eigh(
        sum(_threads.ordered_map(lambda rows: factors[rows].T @ factors[rows], parts))
    )
    order = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    rotation = rotation[:, order] / np.sqrt(values[order])

    def rotate(rows: slice) -> None:
        factors[rows, : len(order)] = factors[rows] @ rotation

    _threads.for_each(rotate, parts, "eigenvectors")
    return values[order].clip(max=1), factors[:, : len(order)]


def best_response(values: Array, energies: Array, variance: float) -> Array:
    """Return the gains ``λ^k``, cut after m modes, for the k and m of least estimated error.

    `energies` are the clean image's squared coefficients b². Up to a constant, the error is
    ``Σ_{j ≤ m} (λ^2k - 2 λ^k) b² + σ² λ^2k``.
    """
    gains = values ** _POWERS[:, None]
    errors = np.cumsum((gains**2 - 2 * gains) * energies + variance * gains**2, axis=1)
    power, last = np.unravel_index(errors.argmin(), errors.shape)
    return gains[power] * (np.arange(len(values)) <= last)
