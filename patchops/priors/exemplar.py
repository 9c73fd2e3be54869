"""The prior that a patch is one of a collection of clean examples."""

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from patchops._runtime import storage, threads
from patchops._runtime.checks import Array, Seed, Shape, finite, floating, whole_number
from patchops.learning.kmeans import half_distances, k_means
from patchops.learning.mixture import remove_means
from patchops.learning.sampling import PatchSampler
from patchops.priors.base import PatchPrior

_ARRAYS = ("patch_shape", "exemplars", "weights", "n_neighbours", "remove_mean")


class ExemplarPrior(PatchPrior):
    """Clean exemplars p_k, with the posterior mean as the prox. It has no value.

    ``prox(v) = Σ_k h_k p_k``, where ``h_k ∝ π_k exp(-|v - p_k|² / 2τ)`` over the likeliest few.

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    exemplars : array_like, shape (k, patch_size)
        The collection.
    weights : array_like, shape (k,), optional
        π, positive; equal by default.
    n_neighbours : int
        How many exemplars each estimate sums.
    remove_mean : bool
        Compare patches without their means, and keep each patch's own.

    Examples
    --------
    >>> po.ExemplarPrior(1, [[0.0], [4.0]]).prox_patches(np.array([[2.0], [9.0]]), 0.1)
    array([[2.],
           [4.]])
    """

    convex = False
    takes_tensors = False

    def __init__(
        self,
        patch_shape: Shape,
        exemplars: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        n_neighbours: int = 32,
        remove_mean: bool = False,
    ) -> None:
        super().__init__(patch_shape)
        self.exemplars = self._rows(finite(exemplars, "exemplars")).astype(np.float64)
        count = len(self.exemplars)
        self.weights = (
            np.ones(count) if weights is None else finite(weights, "weights").astype(float)
        )
        if self.weights.shape != (count,) or self.weights.min() <= 0:
            raise ValueError(f"weights must be {count} positive numbers, one for each exemplar.")
        self.n_neighbours, self.remove_mean = (
            whole_number(n_neighbours, "n_neighbours"),
            bool(remove_mean),
        )
        compared = remove_means(self.exemplars, int(self.remove_mean))
        # Distances come from inner products, which an offset would swamp in float32.
        self._centre = compared.mean(0)
        self._centred = compared - self._centre
        self.chunk_values = self.patch_size * math.ceil((1 << 20) / count)

    @classmethod
    def fit(
        cls,
        images: Iterable[ArrayLike],
        patch_shape: Shape = 5,
        *,
        n_exemplars: int = 4096,
        n_patches: int = 400_000,
        channel_axis: int | None = None,
        seed: Seed = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Cluster `n_patches` mean-free patches of clean images into at most `n_exemplars`.

        The other parameters are those of `GaussianMixturePrior.fit`.

        Examples
        --------
        >>> image = np.random.default_rng(0).random((16, 16))
        >>> po.ExemplarPrior.fit([image], 3, n_exemplars=5).exemplars.shape
        (5, 9)
        """
        rng = np.random.default_rng(seed)
        sampler = PatchSampler(
            images, patch_shape, channel_axis=channel_axis, augment=False, rng=rng
        )
        batch_size = 1 + min(whole_number(n_patches, "n_patches"), 4 * sampler.n_positions) // 8
        with threads.using(workers, progress):
            centres, sizes = k_means(
                lambda count: remove_means(sampler.draw(count), 1),
                whole_number(n_exemplars, "n_exemplars"),
                batch_size,
                8,
            )
        return cls(sampler.patch_shape, centres, sizes, remove_mean=True)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return each row's posterior mean."""
        patches = floating(patches)
        points = (remove_means(patches, int(self.remove_mean)) - self._centre).astype(patches.dtype)
        exemplars = self._centred.astype(patches.dtype)
        energies = half_distances(points, exemplars) / tau - np.log(
            self.weights, dtype=patches.dtype
        )
        count = min(self.n_neighbours, len(exemplars))
        nearest = np.argpartition(energies, count - 1, axis=1)[:, :count]
        posterior = scipy.special.softmax(-np.take_along_axis(energies, nearest, 1), axis=1)
        return patches - points + np.einsum("mk,mkd->md", posterior, exemplars[nearest])

    def save(self, path: storage.PathLike) -> None:
        """Write the prior to exactly `path`, as a versioned ``.npz`` with no pickle."""
        storage.write(path, "ExemplarPrior", {name: getattr(self, name) for name in _ARRAYS})

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a prior that `save` wrote, unless its arrays declare more than `max_bytes`."""
        stored = storage.read(path, "ExemplarPrior", _ARRAYS, max_bytes)
        with storage.blaming(path):
            options = {name: stored[name].item() for name in ("n_neighbours", "remove_mean")}
            return cls(
                stored["patch_shape"].tolist(), stored["exemplars"], stored["weights"], **options
            )
