"""Sparse coding in a dictionary."""

from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import storage, threads
from patchops._runtime.checks import (
    Array,
    Seed,
    Shape,
    finite,
    floating,
    number,
    one_of,
    whole_number,
)
from patchops.learning.dictionary import Coder, k_svd
from patchops.learning.mixture import remove_means
from patchops.learning.sampling import PatchSampler
from patchops.priors.base import PatchPrior

# With this weight, pursuit keeps the atoms that stand three noise deviations tall.
_PURSUIT_WEIGHT = 4.5
_OPTIONS = ("weight", "coding", "max_atoms", "remove_mean")


class DictionaryPrior(PatchPrior):
    """``φ(z) = weight · min {|γ| : D γ = z}``, where ``|γ|`` is the l1 norm or the count of atoms.

    The prox is D γ, for the γ that minimises ``weight · |γ| + |D γ - v|² / 2τ``: exactly for
    "lasso", and greedily, by batched orthogonal matching pursuit, for "omp".

    Parameters
    ----------
    patch_shape : int or tuple of int
        Shape of one patch.
    dictionary : array_like, shape (patch_size, n_atoms)
        D, with one atom a column.
    weight : float
        The penalty's factor.
    coding : {"lasso", "omp"}
        The l1 norm, or the count of atoms.
    max_atoms : int, optional
        For "omp", the most atoms in one patch.
    remove_mean : bool
        Code each patch without its mean, and leave that mean free.

    Examples
    --------
    >>> po.DictionaryPrior(2, [[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]]).codes([[3.0, 4.0]], 1.0)
    array([[0., 0., 4.]])
    """

    chunk_values = 1 << 15
    takes_tensors = False

    def __init__(
        self,
        patch_shape: Shape,
        dictionary: ArrayLike,
        weight: float = 1.0,
        *,
        coding: Literal["lasso", "omp"] = "lasso",
        max_atoms: int | None = None,
        remove_mean: bool = False,
    ) -> None:
        super().__init__(patch_shape)
        one_of(coding, "coding", ("lasso", "omp"))
        self.dictionary = finite(dictionary, "dictionary").astype(np.float64)
        if self.dictionary.ndim != 2 or len(self.dictionary) != self.patch_size:
            raise ValueError(
                f"dictionary must have one atom a column, with shape ({self.patch_size}, n_atoms), "
                f"not {self.dictionary.shape}."
            )
        if coding == "lasso" and max_atoms is not None:
            raise ValueError(
                'max_atoms limits only coding="omp"; raise weight for a sparser lasso.'
            )
        self.weight, self.coding, self.remove_mean = number(weight, "weight"), coding, remove_mean
        self.max_atoms = None if max_atoms is None else whole_number(max_atoms, "max_atoms")
        self.exact_prox = self.convex = coding == "lasso"
        self._coder = Coder(self._centre(self.dictionary.T).T.copy())

    @classmethod
    def fit(
        cls,
        images: Iterable[ArrayLike],
        patch_shape: Shape = 8,
        *,
        n_atoms: int = 256,
        sigma: float = 0.0,
        n_patches: int = 20_000,
        iterations: int = 15,
        channel_axis: int | None = None,
        seed: Seed = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Learn a dictionary by K-SVD, and return its "omp" prior with the patch mean free.

        Parameters
        ----------
        images : iterable of array_like
            Clean images, or the noisy image itself.
        patch_shape : int or tuple of int
            Extent of a patch along each axis but the channels'.
        n_atoms : int
            How many atoms.
        sigma : float
            The noise in `images`, which coding then leaves unexplained.
        n_patches : int
            Patches drawn for each iteration.
        iterations : int
            Rounds of coding and updating.
        channel_axis, seed, workers, progress
            As for `GaussianMixturePrior.fit`.

        Examples
        --------
        >>> image = np.random.default_rng(0).random((16, 16))
        >>> po.DictionaryPrior.fit([image], 3, n_atoms=12, n_patches=200).dictionary.shape
        (9, 12)
        """
        rng = np.random.default_rng(seed)
        sampler = PatchSampler(
            images, patch_shape, channel_axis=channel_axis, augment=False, rng=rng
        )
        count = min(whole_number(n_patches, "n_patches"), 2 * sampler.n_positions)
        # Clean patches are coded down to a fiftieth of the range.
        level = number(sigma, "sigma", allow_zero=True) or sampler.span / 50
        with threads.using(workers, progress):
            dictionary = k_svd(
                lambda: remove_means(sampler.draw(count), 1),
                whole_number(n_atoms, "n_atoms"),
                _PURSUIT_WEIGHT * level**2,
                max(1, int(np.prod(sampler.patch_shape)) // 3),
                whole_number(iterations, "iterations"),
                rng,
            )
        return cls(sampler.patch_shape, dictionary, _PURSUIT_WEIGHT, coding="omp", remove_mean=True)

    def codes(self, patches: ArrayLike, tau: float) -> Array:
        """Return the γ behind the prox of each row, shape (m, n_atoms)."""
        signals = self._centre(self._rows(finite(patches, "patches")))
        return self._code(signals, self.weight * number(tau, "tau"))

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return each row's sparse approximation."""
        patches = floating(patches)
        signals = self._centre(patches)
        coded = self._code(signals, self.weight * tau) @ self._coder.dictionary.T
        return (patches - signals + coded).astype(patches.dtype)

    def cost_patches(self, patches: Array) -> Array:
        """Return φ, as the limit of the prox's minimum for small τ. "omp" gives a greedy bound."""
        signals = self._centre(patches)
        small = 1e-7 * np.linalg.norm(signals, axis=1) + 1e-150
        if self.coding == "omp":
            return self.weight * np.count_nonzero(self._code(signals, 100 * small**2), axis=1)
        small *= np.linalg.norm(self.dictionary, axis=0).max()
        codes = self._code(signals, small)
        unexplained = ((signals - codes @ self._coder.dictionary.T) ** 2).sum(1)
        return self.weight * (np.abs(codes).sum(1) + unexplained / small)

    def _code(self, signals: Array, price: Array | float) -> Array:
        if self.coding == "lasso":
            return self._coder.lasso(signals, price)
        return self._coder.pursuit(
            signals, price, min(self.max_atoms or self.patch_size, self.patch_size)
        )

    def _centre(self, patches: Array) -> Array:
        return remove_means(patches.astype(np.float64, casting="same_kind"), int(self.remove_mean))

    def save(self, path: storage.PathLike) -> None:
        """Write the prior to exactly `path`, as a versioned ``.npz`` with no pickle."""
        arrays = {name: getattr(self, name) for name in ("patch_shape", "dictionary", *_OPTIONS)}
        storage.write(path, "DictionaryPrior", arrays | {"max_atoms": self.max_atoms or 0})

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a prior that `save` wrote, unless its arrays declare more than `max_bytes`."""
        stored = storage.read(
            path, "DictionaryPrior", ("patch_shape", "dictionary", *_OPTIONS), max_bytes
        )
        with storage.blaming(path):
            options = {name: stored[name].item() for name in _OPTIONS}
            options["max_atoms"] = options["max_atoms"] or None
            return cls(stored["patch_shape"].tolist(), stored["dictionary"], **options)
