"""The algebra of a Gaussian mixture, for points observed in white noise."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike

from patchops._checks import Array, finite
from patchops._simd import LANES, TILE_ROWS
from patchops.learning import _mixture_kernels as kernels


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights (k,), means (k, d) and covariances (k, d, d).

    If `centred_channels` is c > 0, points hold c interleaved channels whose means are left free:
    the density lives on the subspace where those means are zero.
    """

    weights: Array
    means: Array
    covariances: Array
    centred_channels: int = 0

    @classmethod
    def checked(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike, size: int, centred: int
    ) -> "Mixture":
        """Build a mixture from a user's arrays, as read-only copies."""
        pi = finite(weights, "weights").astype(np.float64)
        mu = finite(means, "means").astype(np.float64)
        cov = finite(covariances, "covariances").astype(np.float64)
        k = pi.size
        if (pi.shape, mu.shape, cov.shape) != ((k,), (k, size), (k, size, size)):
            raise ValueError(
                f"weights, means and covariances must have shapes (k,), (k, {size}) and "
                f"(k, {size}, {size}), not {pi.shape}, {mu.shape} and {cov.shape}."
            )
        if pi.min() <= 0:
            raise ValueError("weights must all be above zero; drop the components that have none.")
        if size <= centred:
            raise ValueError("A patch of one pixel is all mean; pass remove_mean=False.")
        if np.abs(cov - cov.mT).max() > 1e-5 * np.abs(cov).max():
            raise ValueError("covariances must be symmetric.")
        if abs(pi.sum() - 1) > 1e-12:
            pi /= pi.sum()
        mixture = cls(pi, mu, (cov + cov.mT) / 2, centred)
        if mixture.spectra[0].min() <= 0:
            raise ValueError("covariances must be positive definite; add a small multiple of I.")
        for array in (mixture.weights, mixture.means, mixture.covariances):
            array.flags.writeable = False
        return mixture

    def centre(self, points: Array) -> Array:
        """Return `points` without the part that the mixture leaves free."""
        return remove_means(points, self.centred_channels)

    @functools.cached_property
    def spectra(self) -> tuple[Array, Array]:
        """Eigenvalues (k, r) and eigenvectors (k, d, r), on the subspace of the density."""
        size, channels = self.means.shape[1], self.centred_channels
        basis = np.eye(size)
        if channels:
            basis = scipy.linalg.null_space(np.tile(np.eye(channels), size // channels))
        variances, axes = np.linalg.eigh(basis.T @ self.covariances @ basis)
        return variances, basis @ axes

    @functools.cached_property
    def _single_axes(self) -> Array:
        return self.spectra[1].astype(np.float32)

    def in_noise(self, variance: float, dtype: DTypeLike) -> "NoisyMixture":
        """Return the tables for points that carry white noise of this variance."""
        axes = self._single_axes if dtype == np.float32 else self.spectra[1]
        return NoisyMixture(self, axes, variance)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points, shape (count, d)."""
        variances, axes = self.spectra
        labels = rng.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        points = self.centre(self.means)[labels]
        for k in np.unique(labels):
            rows = np.flatnonzero(labels == k)
            white = rng.standard_normal((len(rows), variances.shape[1]))
            points[rows] += (white * np.sqrt(variances[k])) @ axes[k].T
        return points


class NoisyMixture:
    """A mixture whose covariances are C + τ I, laid out for the kernels.

    With Λ = (C + τ I)⁻¹, a component's energy is ``½ (x - μ)ᵀ Λ (x - μ) - log π + ½ log det 2πΛ⁻¹``
    and its Wiener estimate is ``x - τ Λ (x - μ)``. Both need only Λ.
    """

    def __init__(self, mixture: Mixture, axes: Array, variance: float) -> None:
        clean = mixture.spectra[0]
        total = clean + variance
        n_components, size = mixture.means.shape
        # [x, 1] @ _gradients[k] is Λ (x - μ); rows are padded to the width that the kernel wants.
        self._gradients = np.zeros((n_components, size + 1, size + -size % (4 * LANES)), axes.dtype)
        precisions = self._gradients[:, :size, :size]
        scaled = axes * (1 / total[:, None]).astype(axes.dtype)
        np.matmul(scaled, axes.mT, out=precisions)
        pulls = (precisions @ mixture.means[..., None].astype(axes.dtype))[..., 0]
        self._gradients[:, size, :size] = -pulls
        volumes = np.log(2 * np.pi * total).sum(1)
        self._constants = ((pulls * mixture.means).sum(1) + volumes) / 2 - np.log(mixture.weights)
        self._variance = variance
        self._tables: dict[bytes, Array] = {}
        self.components = np.arange(n_components)
        self.degrees_of_freedom = (clean / total).sum(1) + mixture.centred_channels

    def energies(self, points: Array, components: Array | None = None) -> Array:
        """Return ``-log(π_k N(x; μ_k, C_k + τ I))`` for centred points, shape (m, components)."""
        components = self.components if components is None else components
        tables = self._table(components)
        n_panels = -(-len(points) // TILE_ROWS)
        panels = np.empty((n_panels, points.shape[1] + 1, TILE_ROWS), points.dtype)
        out = np.empty((n_panels * TILE_ROWS, len(tables) * LANES), points.dtype)
        kernels.quadratic_forms(points, tables, panels, out)
        return out[: len(points), : len(components)]

    def corrections(self, points: Array, components: Array, margin: float) -> tuple[Array, Array]:
        """Return what denoising adds to centred points, and each estimate's degrees of freedom.

        It averages the Wiener estimates of those `components` whose energy is within `margin` of
        the least, by their posterior weights.
        """
        energies = np.ascontiguousarray(self.energies(points, components))
        rows, columns, weights = kernels.likely_pairs(energies, margin)
        chosen = components[columns]
        out = np.zeros_like(points)
        steps = weights * points.dtype.type(-self._variance)
        kernels.add_affine_maps(points, self._gradients, rows, chosen, steps, out)
        return out, np.bincount(rows, weights * self.degrees_of_freedom[chosen], len(points))

    def _table(self, components: Array) -> Array:
        key = components.tobytes()
        if key not in self._tables:
            blocks = np.resize(components, (-(-len(components) // LANES), LANES))
            size = self._gradients.shape[1]
            table = np.empty((len(blocks), size * (size + 1) // 2, LANES), self._gradients.dtype)
            kernels.pack_terms(self._gradients, self._constants, blocks, table)
            self._tables[key] = table
        return self._tables[key]


def remove_means(points: Array, channels: int) -> Array:
    """Subtract the mean of each of `channels` interleaved channels from every row."""
    if not channels:
        return np.ascontiguousarray(points)
    out = np.empty(points.shape, points.dtype)
    kernels.remove_means(np.ascontiguousarray(points), channels, out)
    return out
