"""The affinities of Table I in Chan, Zickler and Lu, *Demystifying symmetric smoothing filters*."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, number, whole_number
from patchops.filters.affinity import AffinityKernel, Pairs, mirrored, moved, odd_side, window_sums
from patchops.filters.window import PatchWeights


@dataclass(frozen=True, kw_only=True)
class _FadingKernel(AffinityKernel):
    """A kernel whose weights fade with distance, as a Gaussian of width `h_space`."""

    h_space: float
    search_radius: int | None = None

    def __post_init__(self) -> None:
        if self.search_radius is not None:
            whole_number(self.search_radius, "search_radius", 0)
        if self.h_space != math.inf:
            number(self.h_space, "h_space")

    def radius(self, shape: tuple[int, ...]) -> int:
        """Return `search_radius`, or ``4 · h_space``, within an image of this shape."""
        reach = 4 * self.h_space if self.search_radius is None else self.search_radius
        return math.ceil(min(reach, max(shape) - 1))

    def _fading(self, offset: Array) -> Array:
        return offset @ offset / 2 / self.h_space**2


@dataclass(frozen=True, kw_only=True)
class GaussianKernel(_FadingKernel):
    """``W_ij = exp(-|i - j|² / 2 h_space²)``.

    Parameters
    ----------
    h_space : float
        The spatial width, in pixels.
    search_radius : int, optional
        Weights are zero further than this along any axis. The default is ``4 · h_space``.

    Examples
    --------
    >>> po.SmoothingFilter(np.zeros(2), po.GaussianKernel(h_space=1.0)).todense().round(2)
    array([[0.62, 0.38],
           [0.38, 0.62]])
    """

    def affinities(self, guide: Array, pairs: Pairs) -> Iterator[Array]:
        """Yield the weight of each pair's offset."""
        for offset, _, _ in pairs:
            yield np.exp(-self._fading(offset))

    def neighbour_sums(
        self, guide: Array, values: Array, *, patchwise: bool = False, with_max: bool = False
    ) -> tuple[Array, Array | None]:
        """Return the sums of `AffinityKernel.neighbour_sums`, one axis at a time."""
        # Taking the centre off again would round a narrow kernel's neighbours away.
        if patchwise or with_max or self.h_space < 0.4:
            return super().neighbour_sums(guide, values, patchwise=patchwise, with_max=with_max)
        radius, sums = self.radius(guide.shape[:-1]), values
        taps = np.exp(-((np.arange(-radius, radius + 1) / self.h_space) ** 2) / 2)
        for axis in range(values.ndim - 1):
            sums = scipy.ndimage.correlate1d(sums, taps, axis, np.empty_like(sums), "constant")
        return sums - values, None


@dataclass(frozen=True, kw_only=True)
class NLMKernel(_FadingKernel):
    """``W_ij = exp(-|patch_i - patch_j|² / 2 h_range² - |i - j|² / 2 h_space²)``.

    Patches are centred on their pixels, and mirrored at the border. Their distance is a sum over
    pixels and channels, not a mean.

    Parameters
    ----------
    patch_size : int
        Pixels a side; odd.
    h_range : float
        The width in patch space, in the guide's units.
    h_space, search_radius
        As for `GaussianKernel`. An infinite `h_space` drops the spatial weight.
    patch_sigma : float, optional
        Weigh a patch's pixels by a Gaussian of this width, scaled to a mean of 1.

    Examples
    --------
    >>> kernel = po.NLMKernel(patch_size=3, h_range=0.1, h_space=5.0)
    >>> step = np.repeat([0.0, 1.0], 3)
    >>> (po.SmoothingFilter(step, kernel) @ step).round(3)
    array([0., 0., 0., 1., 1., 1.])
    """

    h_range: float
    patch_size: int = 5
    patch_sigma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        number(self.h_range, "h_range")
        patch_window(self.patch_size, self.patch_sigma)

    def affinities(self, guide: Array, pairs: Pairs) -> Iterator[Array]:
        """Yield the weights between the patches of each pair of regions."""
        window, half = patch_window(self.patch_size, self.patch_sigma), self.patch_size // 2
        padded = mirrored(guide, half)
        for offset, here, there in pairs:
            a, b = (padded[moved(region, 0, 2 * half)] for region in (here, there))
            distances = window_sums(((a - b) ** 2).sum(-1), window)
            yield np.exp(-distances / 2 / self.h_range**2 - self._fading(offset))

    def neighbour_sums(
        self, guide: Array, values: Array, *, patchwise: bool = False, with_max: bool = False
    ) -> tuple[Array, Array | None]:
        """Return the sums of `AffinityKernel.neighbour_sums`, in compiled tiles."""
        window = patch_window(self.patch_size, self.patch_sigma)
        radius, planes = self.radius(guide.shape[:-1]), np.moveaxis(values, -1, 0)
        if with_max and not (planes[-1] == 1).all():
            planes = np.concatenate([planes, np.ones_like(planes[:1])])
        weights = PatchWeights(window, self.h_range, self.h_space, radius, patchwise)
        guide = guide.astype(np.result_type(guide, values), copy=False)
        sums, largest = weights.apply(np.moveaxis(guide, -1, 0), planes, with_max)
        return np.moveaxis(sums[: values.shape[-1]], 0, -1), largest if with_max else None


@dataclass(frozen=True, kw_only=True)
class BilateralKernel(_FadingKernel):
    """``W_ij = exp(-|y_i - y_j|² / 2 h_range² - |i - j|² / 2 h_space²)``: NLM on single pixels.

    Parameters
    ----------
    h_range, h_space, search_radius
        As for `NLMKernel`.

    Examples
    --------
    >>> kernel = po.BilateralKernel(h_range=0.1, h_space=5.0)
    >>> (po.SmoothingFilter([0, 0, 9], kernel) @ np.array([1.0, 1.0, 5.0])).round(3)
    array([1., 1., 5.])
    """

    h_range: float

    def __post_init__(self) -> None:
        self._as_nlm()

    def _as_nlm(self) -> NLMKernel:
        return NLMKernel(
            patch_size=1,
            h_range=self.h_range,
            h_space=self.h_space,
            search_radius=self.search_radius,
        )

    def affinities(self, guide: Array, pairs: Pairs) -> Iterator[Array]:
        """Yield the weights between the pixels of each pair of regions."""
        return self._as_nlm().affinities(guide, pairs)

    def neighbour_sums(
        self, guide: Array, values: Array, *, patchwise: bool = False, with_max: bool = False
    ) -> tuple[Array, Array | None]:
        """Return the sums of `AffinityKernel.neighbour_sums`, in compiled tiles."""
        if patchwise:
            return super().neighbour_sums(guide, values, patchwise=True, with_max=with_max)
        return self._as_nlm().neighbour_sums(guide, values, with_max=with_max)


@dataclass(frozen=True, kw_only=True)
class LARKKernel(_FadingKernel):
    """``W_ij = exp(-dᵀ S d / 2)`` with ``d = j - i``: the locally adaptive regression kernel.

    ``S = I / h_space² + (G_i + G_j) / 2 h_range²``, where G is the local covariance of the guide's
    gradient, so weights stretch along edges. Using G at both ends makes W symmetric.

    Parameters
    ----------
    h_range, h_space, search_radius
        As for `NLMKernel`.
    smoothing : float
        The width of the Gaussian over which G is averaged, in pixels.

    Examples
    --------
    >>> ramp = np.arange(5.0) + np.zeros((5, 1))
    >>> F = po.SmoothingFilter(ramp, po.LARKKernel(h_range=0.1, h_space=2.0))
    >>> bool(np.allclose(F @ ramp, ramp))
    True
    """

    h_range: float
    smoothing: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        number(self.h_range, "h_range")
        number(self.smoothing, "smoothing", allow_zero=True)

    def affinities(self, guide: Array, pairs: Pairs) -> Iterator[Array]:
        """Yield the steered weights between each pair of regions."""
        axes = range(guide.ndim - 1)
        slopes = np.stack(
            [np.gradient(guide, axis=a) if guide.shape[a] > 1 else 0 * guide for a in axes]
        )
        products = np.einsum("a...c,b...c->ab...", slopes, slopes)
        tensor = scipy.ndimage.gaussian_filter(
            products, self.smoothing, axes=range(2, products.ndim)
        )
        for offset, here, there in pairs:
            rise = np.tensordot(np.outer(offset, offset), tensor, 2) / self.h_range**2
            yield np.exp(-(rise[here] + rise[there]) / 4 - self._fading(offset))


def patch_window(patch_size: int, patch_sigma: float | None) -> Array:
    """Return the weights of a patch's pixels along one axis, with a mean of 1."""
    odd_side(patch_size)
    width = math.inf if patch_sigma is None else number(patch_sigma, "patch_sigma")
    window = np.exp(-(((np.arange(patch_size) - patch_size // 2) / width) ** 2) / 2).clip(1e-10)
    return window / window.mean()
