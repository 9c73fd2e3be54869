"""The algebra of a Gaussian mixture, for points observed in white noise."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, DTypeLike

from patchops._runtime import threads
from patchops._runtime.arrays import inverse
from patchops._runtime.checks import Array, finite
from patchops._runtime.simd import LANES
from patchops.learning import _mixture_kernels as kernels
from patchops.solvers import AnyArray, cast, namespace, placed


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
        variances, axes = np.linalg.eigh(self.basis.T @ self.covariances @ self.basis)
        return variances, self.basis @ axes

    @functools.cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the subspace of the density."""
        size, channels = self.means.shape[1], self.centred_channels
        constants = np.tile(np.eye(channels or 1), size // (channels or 1))
        return scipy.linalg.null_space(constants) if channels else np.eye(size)

    def precisions(self, covariances: AnyArray, variance: Any, like: AnyArray) -> tuple[Any, Any]:
        """Return each ``(C + variance I)⁻¹`` on that subspace, and ``log det 2π (C + variance I)``."""
        basis, xp = placed(self.basis, like), namespace(like)
        total = basis.T @ cast(covariances, basis) @ basis + variance * (basis.T @ basis)
        found = basis @ inverse(total) @ basis.T, xp.linalg.slogdet(2 * np.pi * total)[1]
        return cast(found[0], like), cast(found[1], like)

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
        pulls = np.empty((n_components, size), axes.dtype)

        def fill(part: slice) -> None:
            precisions = self._gradients[part, :size, :size]
            scaled = axes[part] * (1 / total[part, None]).astype(axes.dtype)
            np.matmul(scaled, axes[part].mT, out=precisions)
            pulls[part] = (precisions @ mixture.means[part, :, None].astype(axes.dtype))[..., 0]
            self._gradients[part, size, :size] = -pulls[part]

        threads.for_each(fill, threads.chunks(n_components, size**2), "tables")
        volumes = np.log(2 * np.pi * total).sum(1)
        self._constants = ((pulls * mixture.means).sum(1) + volumes) / 2 - np.log(mixture.weights)
        self._variance = float(variance)
        self._degrees = (clean / total).sum(1) + mixture.centred_channels
        self._everyone = np.arange(n_components)[None]

    def energies(self, points: Array) -> Array:
        """Return ``-log(π_k N(x; μ_k, C_k + τ I))`` for centred points, shape (m, k)."""
        forms = kernels.quadratic_forms(points, np.arange(len(points)), self._all_terms[0])
        return forms[:, : self._everyone.size]

    def corrections(
        self, points: Array, margin: float, search: "ListSearch | None" = None
    ) -> tuple[Array, Array]:
        """Return what denoising adds to centred points, and each estimate's degrees of freedom.

        It averages the Wiener estimates of the components whose energy is within `margin` of the
        least, by their posterior weights. It looks at all components, or at those `search` lists.
        """
        if search is None:
            labels, lists, tables = np.zeros(len(points), np.int64), self._everyone, self._all_terms
        else:
            labels, lists, tables = search.branches.energies(points).argmin(1), *search[1:]
        out, freedom = np.zeros(points.shape, points.dtype), np.zeros(len(points))
        gradients, degrees, variance = self._gradients, self._degrees, self._variance
        kernels.wiener_corrections(
            points, labels, lists, tables, gradients, degrees, variance, margin, out, freedom
        )
        return out, freedom

    @functools.cached_property
    def _all_terms(self) -> Array:
        return self.terms(self._everyone)

    def terms(self, lists: Array) -> Array:
        """Return the quadratic terms of each list of components, in whole vectors."""
        blocks = np.pad(lists, ((0, 0), (0, -lists.shape[1] % LANES))).reshape(-1, LANES)
        size = self._gradients.shape[1]
        tables = np.empty((len(blocks), size * (size + 1) // 2, LANES), self._gradients.dtype)
        kernels.pack_terms(self._gradients, self._constants, blocks, tables)
        return tables.reshape(len(lists), -1, *tables.shape[1:])


class ListSearch(NamedTuple):
    """A coarse mixture, and for each of its branches some components and their terms."""

    branches: NoisyMixture
    lists: Array
    tables: Array


def remove_means(points: Array, channels: int) -> Array:
    """Subtract the mean of each of `channels` interleaved channels from every row."""
    if not channels:
        return np.ascontiguousarray(points)
    out = np.empty(points.shape, points.dtype)
    kernels.remove_means(np.ascontiguousarray(points), channels, out)
    return out
