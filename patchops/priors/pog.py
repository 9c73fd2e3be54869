"""The product-of-Gaussians prior, which is fitted to the noisy image itself."""

import copy
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, Seed, channels_last, floating, number, whole_number
from patchops.learning.pog import Features, fit_clusters, refine_clusters
from patchops.operators.extraction import PatchExtraction
from patchops.operators.synthesis import PatchSynthesis
from patchops.priors.base import PatchPrior
from patchops.priors.calling import Rows
from patchops.solvers import LeastSquares, weighted_least_squares


class PoGPrior(PatchPrior):
    """``φ_j(z) = Σ_i γ_ij |z - μ_i|² = |z - w_j|² + const``, for the patch centred on pixel j.

    EM clusters the pixels by position and patch; γ_ij is pixel j's share in cluster i, and
    ``w_j = Σ_i γ_ij μ_i``. PoG-NLM is `analysis_map` with this prior, its `P`, and ``1 / √(2λ)``
    as sigma. See Chan, Zickler and Lu, *Demystifying symmetric smoothing filters*.

    Parameters
    ----------
    image : array_like
        The noisy signal, image or volume.
    sigma : float
        Its noise's standard deviation, which is also the clusters' width in intensity.
    patch_size : int
        Pixels a side.
    h_space : float
        The clusters' width in pixels.
    n_clusters : int, optional
        The number k. By default it is sought so that the clusters are as wide as the model says: δ(k) = 1.
    channel_axis : int, optional
        The image's channel axis.
    seed : int or numpy.random.Generator
        Picks the first centres.

    Attributes
    ----------
    P : PatchExtraction
        The patches that the prior is about.
    n_clusters : int
        The number k.
    delta : float
        δ(k): the clusters' mean variance over the model's.
    trials : list of (int, float)
        Each k that the search tried, with its δ.
    lam : float
        The λ that minimises `sure`.

    Notes
    -----
    A secant search solves δ(k) = 1. Above 1 the clusters still hold structure, and below 1 they fit
    noise. δ is a mean over all features, position included, as the paper's values of k require.

    The last EM run starts from clusters of a first estimate, since centres that start at noisy
    patches keep their noise. `sure` ignores how the clusters depend on the noise, so with the
    automatic k, λ is nearly always 0. Time is linear in the pixels, since a pixel meets only the
    clusters within three `h_space`.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.arange(48), 2.0, (48, 48))
    >>> prior = po.PoGPrior(noisy, 2.0)
    >>> round(prior.delta, 1), prior.estimate().shape
    (1.0, (48, 48))
    """

    convex = quadratic = True
    takes_tensors = False

    def __init__(
        self,
        image: ArrayLike,
        sigma: float,
        *,
        patch_size: int = 5,
        h_space: float = 10.0,
        n_clusters: int | None = None,
        channel_axis: int | None = None,
        seed: Seed = 0,
    ) -> None:
        shape = channels_last(image, channel_axis).shape[:-1]
        self._image, self._sigma = floating(image).copy(), number(sigma, "sigma")
        self.P = PatchExtraction(
            self._image.shape, patch_size, boundary="reflect", channel_axis=channel_axis
        )
        super().__init__(self.P.patch_shape)
        self.n_rows, self.image_shape = self.P.n_patches, self.P.dims
        if n_clusters is not None:
            whole_number(n_clusters, "n_clusters")
        offset = float(np.median(self._image))
        rng, h_space = np.random.default_rng(seed), number(h_space, "h_space")
        with threads.using():
            scaled = ((self._image - offset) / self._sigma).astype(np.float32)
            features = Features(self.P @ scaled, shape, h_space)
            clusters, self.trials = fit_clusters(features, n_clusters, rng)
            first = PatchSynthesis(self.P) @ features.expectations(clusters.centres)[0]
            pilot = Features(self.P @ first, shape, h_space)
            clusters = refine_clusters(features, pilot, len(clusters.centres), rng)
            targets, divergence = features.expectations(clusters.centres)
        self._targets = targets.astype(self._image.dtype, copy=False) * self._sigma + offset
        self.n_clusters, self.delta = self.trials[-1]

        self._overlap, self._freedom = patch_size ** len(shape), divergence / math.prod(shape)
        self._misfit = float(np.mean((self.estimate(0.0) - self._image) ** 2, dtype=np.float64))
        excess = self._misfit / self._sigma**2 / max(1 - self._freedom, 1e-6) - 1
        self.lam = self._overlap * max(excess, 0.0)

    def sure(self, lam: float) -> float:
        """Return Stein's estimate (33) of the mean squared error of ``estimate(lam)``.

        It treats γ as fixed, though γ depends on the noise, so it is too low, and favours a small λ.
        """
        share = self._overlap / (self._overlap + number(lam, "lam", allow_zero=True))
        divergence = share * self._freedom + 1 - share
        return share**2 * self._misfit + self._sigma**2 * (2 * divergence - 1)

    def estimate(self, lam: float | None = None) -> Array:
        """Return ``argmin_z λ |z - y|² + Σ_j φ_j(P_j z)``, equation (27); by default at `lam`."""
        lam = self.lam if lam is None else number(lam, "lam", allow_zero=True)
        squares = [LeastSquares(self._image, weight=lam), LeastSquares(self._targets, self.P)]
        return weighted_least_squares(squares).reshape(self._image.shape)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return ``(v_j + 2τ w_j) / (1 + 2τ)``. It needs all its rows, in order."""
        patches = self._rows(patches)
        return ((patches + 2 * tau * self._targets) / (1 + 2 * tau)).astype(patches.dtype)

    def cost_patches(self, patches: Array) -> Array:
        """Return ``|z_j - w_j|²``. It needs all its rows, in order."""
        return ((self._rows(patches) - self._targets) ** 2).sum(1)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``2 (z_j - w_j)``. It needs all its rows, in order."""
        return 2 * (self._rows(patches) - self._targets)

    def for_rows(self, rows: Rows) -> Self:
        """Return the prior of these patches, with their targets."""
        part = copy.copy(self)
        part._targets = self._targets[rows]
        part.n_rows = len(part._targets)
        return part

    def place_patches(self, image: Array) -> PatchExtraction:
        """Return `P`."""
        return self.P
