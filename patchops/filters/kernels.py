"""The affinities of Table I in Chan, Zickler and Lu, *Demystifying symmetric smoothing filters*."""

import abc
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, number, whole_number
from patchops.filters.window import PatchWeights, half_window

Region: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True, kw_only=True)
class Kernel(abc.ABC):
    """A symmetric affinity between the pixels of a guide, which is 1 from a pixel to itself."""

    h_space: float
    search_radius: int | None = None

    def __post_init__(self) -> None:
        if self.search_radius is not None:
            whole_number(self.search_radius, "search_radius", 0)
        if self.h_space != math.inf:
            number(self.h_space, "h_space")

    def _radius(self, shape: tuple[int, ...]) -> int:
        reach = 4 * self.h_space if self.search_radius is None else self.search_radius
        return math.ceil(min(reach, max(shape) - 1))

    def _pairs(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, Region, Region]]:
        """Yield each offset of half the window, with the pixels that it leads from and to."""
        for offset in half_window(tuple(min(self._radius(shape), n - 1) for n in shape)):
            here = tuple(
                slice(max(0, -o), n - max(0, o)) for o, n in zip(offset, shape, strict=True)
            )
            there = tuple(
                slice(max(0, o), n - max(0, -o)) for o, n in zip(offset, shape, strict=True)
            )
            yield offset, here, there

    @abc.abstractmethod
    def _diagonals(self, guide: Array) -> Iterator[tuple[Region, Region, Array]]:
        """Yield the weights between two regions, for each offset. `guide` is a stack of planes."""

    def _apply(self, guide: Array, values: Array) -> Array:
        """Return W times each plane of `values`."""
        out = values.copy()
        for here, there, weights in self._diagonals(guide):
            out[:, *here] += weights * values[:, *there]
            out[:, *there] += weights * values[:, *here]
        return out


@dataclass(frozen=True, kw_only=True)
class GaussianKernel(Kernel):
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

    def _diagonals(self, guide: Array) -> Iterator[tuple[Region, Region, Array]]:
        for offset, here, there in self._pairs(guide.shape[1:]):
            yield (
                here,
                there,
                np.full(guide[0][here].shape, np.exp(-offset @ offset / 2 / self.h_space**2)),
            )

    def _apply(self, guide: Array, values: Array) -> Array:
        radius = self._radius(guide.shape[1:])
        taps = np.exp(-((np.arange(-radius, radius + 1) / self.h_space) ** 2) / 2)
        for axis in range(1, values.ndim):
            values = scipy.ndimage.correlate1d(values, taps, axis, mode="constant")
        return values


@dataclass(frozen=True, kw_only=True)
class NLMKernel(Kernel):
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

    def _diagonals(self, guide: Array) -> Iterator[tuple[Region, Region, Array]]:
        window, half = patch_window(self.patch_size, self.patch_sigma), self.patch_size // 2
        padded = np.pad(guide, [(0, 0)] + [(half, half)] * (guide.ndim - 1), "symmetric")
        for offset, here, there in self._pairs(guide.shape[1:]):
            a, b = (
                padded[:, *(slice(s.start, s.stop + 2 * half) for s in r)] for r in (here, there)
            )
            distances = ((a - b) ** 2).sum(0)
            for axis in range(distances.ndim):
                distances = (
                    np.lib.stride_tricks.sliding_window_view(distances, len(window), axis) @ window
                )
            yield (
                here,
                there,
                np.exp(-distances / 2 / self.h_range**2 - offset @ offset / 2 / self.h_space**2),
            )

    def _apply(self, guide: Array, values: Array) -> Array:
        window = patch_window(self.patch_size, self.patch_sigma)
        weights = PatchWeights(window, self.h_range, self.h_space, self._radius(guide.shape[1:]))
        return values + weights.apply(guide, values)[0]


@dataclass(frozen=True, kw_only=True)
class BilateralKernel(Kernel):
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

    def _diagonals(self, guide: Array) -> Iterator[tuple[Region, Region, Array]]:
        return self._as_nlm()._diagonals(guide)

    def _apply(self, guide: Array, values: Array) -> Array:
        return self._as_nlm()._apply(guide, values)


@dataclass(frozen=True, kw_only=True)
class LARKKernel(Kernel):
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

    def _diagonals(self, guide: Array) -> Iterator[tuple[Region, Region, Array]]:
        axes = range(1, guide.ndim)
        slopes = np.stack(
            [np.gradient(guide, axis=a) if guide.shape[a] > 1 else 0 * guide for a in axes]
        )
        products = np.einsum("ac...,bc...->ab...", slopes, slopes)
        tensor = scipy.ndimage.gaussian_filter(
            products, self.smoothing, axes=range(2, products.ndim)
        )
        for offset, here, there in self._pairs(guide.shape[1:]):
            rise = np.tensordot(np.outer(offset, offset), tensor, 2) / self.h_range**2
            yield (
                here,
                there,
                np.exp(-(rise[here] + rise[there]) / 4 - offset @ offset / 2 / self.h_space**2),
            )


def patch_window(patch_size: int, patch_sigma: float | None) -> Array:
    """Return the weights of a patch's pixels along one axis, with a mean of 1."""
    if whole_number(patch_size, "patch_size") % 2 == 0:
        raise ValueError(f"patch_size must be odd, so that a patch has a centre; not {patch_size}.")
    width = math.inf if patch_sigma is None else number(patch_sigma, "patch_sigma")
    window = np.exp(-(((np.arange(patch_size) - patch_size // 2) / width) ** 2) / 2).clip(1e-10)
    return window / window.mean()
