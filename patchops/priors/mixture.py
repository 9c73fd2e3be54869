"""The Gaussian mixture prior of EPLL."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np
import scipy.special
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
from patchops.learning.em import fit_mixture
from patchops.learning.mixture import ListSearch, Mixture, NoisyMixture
from patchops.learning.noisy_sampling import NoisyPatchSampler
from patchops.learning.plain_mixture import PlainMixture
from patchops.learning.sampling import PatchSampler
from patchops.learning.shortlists import LIST_LENGTH, N_BRANCHES, shortlists
from patchops.priors._cache import RecentValues
from patchops.priors.base import PatchPrior
from patchops.solvers import (
    AnyArray,
    cast,
    detached,
    eps_of,
    is_complex,
    is_tensor,
    placed,
    plain,
    suits_numpy,
)

# Under a shortlist, components less likely than exp(-4) times the best add nothing visible.
_SHORTLIST_MARGIN = 4.0
# An estimate errs by its bias too, counted here in degrees of freedom. Without it, the flat patches
# beside an edge outvote those that hold the edge.
_BIAS = 64.0


class GaussianMixturePrior(PatchPrior):
    """``φ(z) = -log Σ_k π_k N(z; μ_k, C_k)``.

    The prox has no closed form. As in Zoran and Weiss (2011), *From learning models of natural
    image patches to whole image restoration*, it is replaced by the Wiener estimate
    ``μ_k + C_k (C_k + τ I)⁻¹ (v - μ_k)`` of the likeliest component given v ("map"), or by the
    posterior mean of those estimates ("mmse").

    Parameters
    ----------
    patch_shape : tuple of int
        Shape of one patch, with its channels last if it has any.
    weights : array_like, shape (k,)
        π, positive. They are scaled to sum to 1.
    means : array_like, shape (k, patch_size)
    covariances : array_like, shape (k, patch_size, patch_size)
        Symmetric and positive definite. Any of these three may be a tensor that wants a gradient.
    remove_mean : bool
        Model each patch without its mean (a mean for each channel), and leave that mean free.
    channels : int
        The length of the channel axis, or 1 if there is none.
    data_range : float
        The span of intensities in the images that the model describes.
    estimate : {"map", "mmse"}
        Which estimate the prox returns.
    shortlist : bool
        Score only the 32 components that a coarse first look suggests, instead of all.

    Examples
    --------
    >>> prior = po.GaussianMixturePrior((2,), [1.0], [[0.0, 0.0]], [np.diag([3.0, 1.0])])
    >>> prior.prox_patches(np.array([[4.0, 4.0]]), 1.0)
    array([[3., 2.]])
    """

    exact_prox = False
    convex = smooth = False  # Its narrow components are too stiff for gradient steps.
    chunk_values = 1 << 18

    def __init__(
        self,
        patch_shape: Shape,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        *,
        remove_mean: bool = False,
        channels: int = 1,
        data_range: float = 1.0,
        estimate: Literal["map", "mmse"] = "map",
        shortlist: bool = False,
    ) -> None:
        super().__init__(patch_shape)
        one_of(estimate, "estimate", ("map", "mmse"))
        self.channels = whole_number(channels, "channels")
        if self.channels not in (1, self.patch_shape[-1]):
            raise ValueError(
                f"patch_shape {self.patch_shape} must end with its {channels} channels."
            )
        self.remove_mean, self.data_range = bool(remove_mean), number(data_range, "data_range")
        self.estimate, self.shortlist = estimate, shortlist
        parts, centred = (weights, means, covariances), self.channels * self.remove_mean
        self._learned = parts if any(getattr(p, "requires_grad", False) for p in parts) else ()
        self._fixed = Mixture.checked(*map(detached, parts), self.patch_size, centred)  # type: ignore[call-arg]
        # Patches are divided by this before they meet the mixture, which rescaled copies share.
        self._unit = 1.0
        self._tables = RecentValues()
        self._set_range()

    @property
    def _mixture(self) -> Mixture:
        """The mixture in NumPy, as any learned parts now are."""
        if not self._learned:
            return self._fixed
        return Mixture.checked(
            *map(detached, self._learned), self.patch_size, self._fixed.centred_channels
        )  # type: ignore[call-arg]

    def _set_range(self) -> None:
        """Centre `data_range` on the components' levels, which matter only if means are modelled."""
        levels = np.zeros(1) if self.remove_mean else self.means.mean(1)
        middle = float(levels.min() + levels.max()) / 2
        self.intensity_range = middle - self.data_range / 2, middle + self.data_range / 2

    @property
    def weights(self) -> Array:
        """π, shape (k,)."""
        return self._mixture.weights

    @property
    def means(self) -> Array:
        """μ, shape (k, patch_size)."""
        return self._mixture.means * self._unit

    @property
    def covariances(self) -> Array:
        """C, shape (k, patch_size, patch_size)."""
        return self._mixture.covariances * self._unit**2

    @classmethod
    def natural(cls, *, data_range: float = 1.0) -> "GaussianMixturePrior":
        """Return the shipped model of 8x8 patches of photographs that span `data_range`.

        Examples
        --------
        >>> po.GaussianMixturePrior.natural().means.shape
        (200, 64)
        """
        return shipped("grey").with_options(data_range=data_range)

    def with_options(
        self,
        *,
        data_range: float | None = None,
        estimate: Literal["map", "mmse"] | None = None,
        shortlist: bool | None = None,
    ) -> Self:
        """Return a cheap copy with other options; a new `data_range` rescales the model to it."""
        other = copy.copy(self)
        other._tables = RecentValues()
        if data_range is not None:
            other.data_range = number(data_range, "data_range")
            other._unit *= other.data_range / self.data_range
            other._set_range()
        if estimate is not None:
            one_of(estimate, "estimate", ("map", "mmse"))
            other.estimate = estimate
        if shortlist is not None:
            other.shortlist = shortlist
        return other

    @classmethod
    def fit(
        cls,
        images: Iterable[ArrayLike],
        patch_shape: Shape = 8,
        *,
        sigma: ArrayLike = 0.0,
        n_components: int = 200,
        n_patches: int | None = None,
        epochs: int = 6,
        remove_mean: bool = True,
        zero_mean: bool = False,
        augment: bool = False,
        channel_axis: int | None = None,
        seed: Seed = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Fit a mixture by mini-batch EM, on patches streamed from `images`.

        Parameters
        ----------
        images : iterable of array_like
            Signals, images or volumes, all in the same units. The model takes those units.
        patch_shape : int or tuple of int
            Extent of a patch along each axis but the channels'.
        sigma : float, or one for each image
            The standard deviation of the images' white noise. EM then fits ``C_k + σ² I`` to the
            patches, and the model and its `data_range` are those of the clean images.
        n_components : int
            How many Gaussians.
        n_patches : int, optional
            Patches drawn in each epoch. The default is as many as the images hold, up to 2 million.
        epochs : int
            Passes over `n_patches` patches, in at least five batches each.
        remove_mean : bool
            Leave each patch's mean free.
        zero_mean : bool
            Hold every μ_k at zero, so that a patch and its negative are equally likely.
        augment : bool
            Favour textured patches, and draw them at several scales and contrasts, with flips.
        channel_axis : int, optional
            The images' channel axis. Patches span it, and hold it last.
        seed : int or numpy.random.Generator
            The same seed gives the same model, for any `workers`.
        workers : int, optional
            Threads; by default one a core.
        progress : bool
            Show a progress bar.

        Notes
        -----
        Memory does not grow with `n_patches`. A component that starves is restarted as half of the
        largest.

        With `sigma`, each covariance loses σ², and also the eigenvalues that so few noisy patches
        could show by chance. `augment` keeps the noise white: its scales are means of blocks 2 and
        3 pixels wide, each patch's noise follows its contrast, and texture is favoured by
        reweighting the fitted components.

        Examples
        --------
        >>> image = np.random.default_rng(0).random((32, 32))
        >>> po.GaussianMixturePrior.fit([image], (2, 2), n_components=3).covariances.shape
        (3, 4, 4)
        """
        rng = np.random.default_rng(seed)
        noisy = None
        if np.ndim(sigma) or number(sigma, "sigma", allow_zero=True):
            noisy = NoisyPatchSampler(
                images,
                sigma,
                patch_shape,
                remove_mean=remove_mean,
                channel_axis=channel_axis,
                augment=augment,
                rng=rng,
            )
        sampler = noisy or PatchSampler(
            images, patch_shape, channel_axis=channel_axis, augment=augment, rng=rng
        )
        n_components = whole_number(n_components, "n_components")
        if n_patches is None:
            n_patches = min(sampler.n_positions, 2_000_000)
        n_patches = whole_number(n_patches, "n_patches")
        batch_size = min(max(n_patches // 5, 500 * n_components), n_patches, 100_000)
        with threads.using(workers, progress):
            mixture = fit_mixture(
                noisy.draw_in_unit_scale
                if noisy
                else lambda count: sampler.draw(count) / np.float32(sampler.span),
                n_components,
                n_batches=whole_number(epochs, "epochs") * max(5, n_patches // batch_size),
                batch_size=batch_size,
                centred_channels=sampler.channels * remove_mean,
                zero_mean=zero_mean,
                rng=rng,
                n_distinct=sampler.n_positions,
            )
        if noisy:
            mixture = noisy.favour_texture(mixture)
        prior = cls(
            sampler.patch_shape,
            mixture.weights,
            mixture.means,
            mixture.covariances,
            remove_mean=remove_mean,
            channels=sampler.channels,
        )
        return prior.with_options(data_range=sampler.span)

    def log_likelihood(self, patches: ArrayLike, *, noise_variance: float = 0.0) -> Array:
        """Return ``log Σ_k π_k N(z; μ_k, C_k + noise_variance I)`` for each row, shape (m,)."""
        variance = number(noise_variance, "noise_variance", allow_zero=True)
        points = self._points(self._rows(finite(patches, "patches")))
        tables, _ = self._noisy(variance, points.dtype)
        rank = self.patch_size - self._mixture.centred_channels
        return scipy.special.logsumexp(-tables.energies(points), 1) - rank * math.log(self._unit)

    def sample(self, count: int, *, seed: Seed | None = None) -> Array:
        """Draw patches, shape (count, patch_size). A mean that the model leaves free is zero."""
        rng = np.random.default_rng(seed)
        return self._unit * self._mixture.sample(whole_number(count, "count"), rng)

    def cost_patches(self, patches: Array) -> Array:
        """Return the negative log-likelihood of each row."""
        if suits_numpy(patches) and not self._learned:
            return cast(-self.log_likelihood(detached(patches)), floating(patches))
        points, rank = self._points(self._rows(patches)), self._fixed.basis.shape[1]
        return self._plain(0.0, points).costs(points) + rank * math.log(self._unit)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``Σ_k h_k C_k⁻¹ (z - μ_k)``, where h is each row's posterior over the components."""
        points = self._points(self._rows(patches))
        return (
            self._plain(0.0, points).pulls(points, -1.5 * math.log(eps_of(points)))[0] / self._unit
        )

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Return the estimate of each row, given white noise of variance `tau`."""
        return self._estimate(self._rows(patches), tau)[0]

    def rated_prox(self, patches: Array, tau: float) -> tuple[Array, Array]:
        """Return the estimates, each weighted by ``1 / (64 + its filter's degrees of freedom)``."""
        estimates, degrees_of_freedom = self._estimate(self._rows(patches), tau)
        return estimates, 1 / (degrees_of_freedom + _BIAS)

    def prepare_prox(self, tau: float, dtype: np.dtype) -> None:
        """Build each component's filter at this `tau`, while every thread can still help."""
        if not self._learned:
            self._noisy(tau, dtype)

    def approximation(self) -> Self:
        """Return the mixture with a shortlist, if it is large enough to gain by one."""
        gains = not self.shortlist and len(self.weights) > N_BRANCHES + LIST_LENGTH
        return self.with_options(shortlist=True) if gains else self

    def _estimate(self, patches: AnyArray, tau: Any) -> tuple[AnyArray, AnyArray]:
        margin = _SHORTLIST_MARGIN if self._searches else -math.log(eps_of(patches))
        margin *= self.estimate == "mmse"
        if self._learned or not suits_numpy(patches, tau):
            lists = shortlists(self._fixed) if self._searches else None
            points = self._points(patches)
            pulls, freedom = self._plain(tau, points).pulls(points, margin, lists)
            return patches - tau / self._unit * pulls, freedom
        points = self._points(detached(patches))
        tables, search = self._noisy(plain(tau), points.dtype)
        change, freedom = tables.corrections(points, margin, search)
        if self._unit != 1:
            change *= self._unit
        change += detached(patches)
        return placed(change, patches), freedom

    @property
    def _searches(self) -> bool:
        is_large = len(self._fixed.weights) > N_BRANCHES + LIST_LENGTH
        return bool(self.shortlist and is_large and not self._learned)

    def _plain(self, tau: Any, like: AnyArray) -> PlainMixture:
        fixed = self._fixed
        parts = self._learned or (fixed.weights, fixed.means, fixed.covariances)
        build = functools.partial(PlainMixture, fixed, parts, tau / self._unit**2, like)
        return (
            build()
            if self._learned or is_tensor(like)
            else self._tables.get((tau, like.dtype), build)
        )

    def _unit_mixture(self) -> Mixture:
        """Return the mixture in the units of the patches."""
        return dataclasses.replace(self._mixture, means=self.means, covariances=self.covariances)

    def _points(self, patches: Array) -> Array:
        if is_complex(patches):
            raise TypeError("A mixture models real patches; treat real and imaginary parts apart.")
        if not is_tensor(patches):
            points = self._fixed.centre(np.require(patches, requirements=["W"]))
        elif count := self._fixed.centred_channels:
            pixels = patches.reshape(len(patches), -1, count)
            points = (pixels - pixels.mean(1)[:, None]).reshape(patches.shape)
        else:
            points = patches
        return points if self._unit == 1 else points / self._unit

    def _noisy(self, tau: float, dtype: np.dtype) -> tuple[NoisyMixture, ListSearch | None]:
        def build() -> tuple[NoisyMixture, ListSearch | None]:
            variance = tau / self._unit**2
            tables = self._mixture.in_noise(variance, dtype)
            if not (self._searches and tau > 0):
                return tables, None
            coarse = shortlists(self._mixture)
            branches = coarse.branches.in_noise(variance, dtype)
            return tables, ListSearch(branches, coarse.members, tables.terms(coarse.members))

        return (
            build()
            if self._learned
            else self._tables.get((float(tau), dtype, self.shortlist), build)
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the prior to exactly `path`, as a versioned ``.npz`` with no pickle."""
        arrays = {
            "patch_shape": self.patch_shape,
            "weights": self.weights,
            "means": self._mixture.means,
            "covariances": self._mixture.covariances[:, *np.tril_indices(self.patch_size)],
            "unit": self._unit,
        }
        options = {name: getattr(self, name) for name in _OPTIONS}
        storage.write(path, "GaussianMixturePrior", arrays | options)

    @classmethod
    def load(cls, path: storage.PathLike, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a prior that `save` wrote, unless its arrays declare more than `max_bytes`."""
        names = ("patch_shape", "weights", "means", "covariances", "unit", *_OPTIONS)
        stored = storage.read(path, "GaussianMixturePrior", names, max_bytes)
        with storage.blaming(path):
            options = {name: stored[name].item() for name in _OPTIONS}
            covariances = _symmetric(stored["covariances"])
            prior = cls(
                stored["patch_shape"].tolist(),
                stored["weights"],
                stored["means"],
                covariances,
                **options,
            )
            prior._unit = number(stored["unit"], "unit")
            prior._set_range()
        return prior


_OPTIONS = ("remove_mean", "channels", "data_range", "estimate", "shortlist")


def _symmetric(triangles: Array) -> Array:
    size = math.isqrt(2 * triangles.shape[1])
    matrices = np.empty((len(triangles), size, size))
    i, j = np.tril_indices(size)
    matrices[:, i, j] = matrices[:, j, i] = triangles
    return matrices


@functools.cache
def shipped(name: str) -> GaussianMixturePrior:
    """Return a model from inside the package. It is shared: hand out only copies."""
    return storage.shipped(GaussianMixturePrior, name)
