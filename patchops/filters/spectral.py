"""The leading eigenvectors of a filter that links every pair of pixels, by Nyström's method."""

from collections.abc import Callable

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.filters.normalisation import scalings

_POWERS = np.geomspace(1e-3, 4, 37)[:, None]
# The finite difference, over sigma: large beside rounding, and small enough to stay linear.
_NUDGE = 0.05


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

    threads.for_each(extend, parts, "Nyström")
    # A pixel far from every landmark has almost no row; its true self-affinity of 1 bounds the scaling.
    left, right = scalings(
        lambda v: np.maximum(factors @ (v @ factors), v), np.ones(len(points)), 10
    )
    factors *= np.sqrt(left * right)[:, None]
    values, rotation = np.linalg.eigh(
        sum(threads.ordered_map(lambda rows: factors[rows].T @ factors[rows], parts))
    )
    order = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    rotation = rotation[:, order] / np.sqrt(values[order])

    def rotate(rows: slice) -> None:
        factors[rows, : len(order)] = factors[rows] @ rotation

    threads.for_each(rotate, parts, "eigenvectors")
    return values[order].clip(max=1), factors[:, : len(order)]


def least_risk_filter(
    y: Array, sigma: float, spectrum_of: Callable[[Array], tuple[Array, Array]], probe: Array
) -> Array:
    """Return ``z = Σ_{j ≤ m} λ_j^k v_j v_jᵀ y`` for the k and m that minimise SURE.

    SURE is ``|z - y|² + 2 σ² div z``. The spectrum depends on y, so the divergence is far above the
    filter's trace; it is measured by nudging y along `probe`, white noise of y's shape (n, channels).
    """

    def measured(data: Array) -> tuple[Array, Array, Array, Array]:
        values, vectors = spectrum_of(data)
        gains, coefficients = values**_POWERS, vectors.T @ data
        return gains, coefficients, gains * (vectors.T @ probe * coefficients).sum(1), vectors

    nudged = measured(y + _NUDGE * sigma * probe)[2]
    gains, coefficients, along_probe, vectors = measured(y)
    rank = min(gains.shape[1], nudged.shape[1])
    misfit = (gains**2 - 2 * gains) * (coefficients**2).sum(1)
    divergence = (nudged[:, :rank] - along_probe[:, :rank]) / (_NUDGE * sigma)
    risks = np.cumsum(misfit[:, :rank] + 2 * sigma**2 * divergence, axis=1)
    power, last = np.unravel_index(risks.argmin(), risks.shape)
    return vectors[:, : last + 1] @ (gains[power, :, None] * coefficients)[: last + 1]
