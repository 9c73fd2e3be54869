"""What a smoothing filter asks of a kernel, and the plain way to answer it."""

import abc
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, whole_number
from patchops.filters.window import half_window

Region: TypeAlias = tuple[slice, ...]
Pairs: TypeAlias = Sequence[tuple[Array, Region, Region]]


class AffinityKernel(abc.ABC):
    """The affinities ``W_ij = W_ji ≥ 0`` between distinct pixels, for `SmoothingFilter`.

    A subclass defines `affinities`, on a scale where 1 means alike. It may also define
    `neighbour_sums`, for speed. One that defines only `affinities` inherits no such shortcut.

    Parameters
    ----------
    search_radius : int
        Weights are zero further than this along any axis.
    patch_size : int, optional
        The side of the patches that the kernel compares; odd. Patchwise aggregation needs it.

    Notes
    -----
    W is never stored, so `affinities` runs again for each product; for many products on a small
    image, use `SmoothingFilter.tosparse`. `neighbour_sums` is all that makes the shipped kernels
    fast.

    Examples
    --------
    >>> class SameLabel(po.AffinityKernel):
    ...     def affinities(self, guide, pairs):
    ...         for offset, here, there in pairs:
    ...             yield (guide[here] == guide[there]).all(-1)
    >>> po.SmoothingFilter([7, 7, 9], SameLabel(search_radius=1)) @ np.array([1.0, 3.0, 8.0])
    array([2., 2., 8.])
    """

    search_radius: int | None = None
    patch_size: int | None = None

    def __init__(self, *, search_radius: int, patch_size: int | None = None) -> None:
        self.search_radius = whole_number(search_radius, "search_radius", 0)
        if patch_size is not None:
            self.patch_size = odd_side(patch_size)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's shortcut knows only the parent's affinities.
        names = {"affinities", "neighbour_sums"}
        if "neighbour_sums" not in next(vars(c) for c in cls.__mro__ if names & set(vars(c))):
            cls.neighbour_sums = AffinityKernel.neighbour_sums  # type: ignore[method-assign]

    def radius(self, shape: tuple[int, ...]) -> int:
        """Return how far weights reach along any axis of an image of this shape."""
        if self.search_radius is None:
            raise ValueError(
                f"{type(self).__name__} has no search_radius; call "
                "super().__init__(search_radius=...) in its constructor."
            )
        return min(whole_number(self.search_radius, "search_radius", 0), max(shape) - 1)

    @abc.abstractmethod
    def affinities(self, guide: Array, pairs: Pairs) -> Iterable[ArrayLike]:
        """Yield, for each pair in turn, the weights from ``guide[here]`` to ``guide[there]``.

        Parameters
        ----------
        guide : ndarray, shape ``(*shape, channels)``
            In float64. A grey guide has one channel.
        pairs : sequence of (offset, here, there)
            `here` and `there` are tuples of slices, the integer vector `offset` apart. Only one of
            two opposite offsets is asked for, which makes W symmetric.

        Yields
        ------
        array_like
            Of the shape of ``guide[here]`` without its channels, or one number.
        """

    def neighbour_sums(
        self, guide: Array, values: Array, *, patchwise: bool = False, with_max: bool = False
    ) -> tuple[Array, Array | None]:
        """Return ``Σ_{j ≠ i} W_ij v_j``, and ``max_{j ≠ i} W_ij`` if `with_max`, or else None.

        `values` and the sums have shape ``(*shape, count)``, and the maxima `shape`. If `patchwise`,
        W_ij is the mean affinity of the pairs of patches that hold i and j in the same place.
        """
        sums, largest = np.zeros_like(values), np.zeros(values.shape[:-1], values.dtype)
        for here, there, weights in diagonals(self, guide, patchwise):
            for target, source in (here, there), (there, here):
                sums[target] += weights[..., None] * values[source]
                if with_max:
                    largest[target] = np.maximum(largest[target], weights)
        return sums, largest if with_max else None


def diagonals(
    kernel: AffinityKernel, guide: Array, patchwise: bool
) -> Iterator[tuple[Region, Region, Array]]:
    """Yield two regions and the checked weights between them, for each offset of half the window."""
    shape, name = guide.shape[:-1], f"{type(kernel).__name__}.affinities"
    side = (kernel.patch_size or 1) if patchwise else 1
    half, radius = side // 2, kernel.radius(shape)
    pairs = [
        (offset, _starts(offset, shape), _starts(-offset, shape))
        for offset in half_window(tuple(min(radius, n - 1) for n in shape))
    ]
    # Patches that hold a border pixel are centred up to `half` outside, and reach as far again.
    padded = mirrored(guide.astype(np.float64, copy=False), 2 * half)
    padded.flags.writeable = False
    asked = [(o, moved(a, half, 3 * half), moved(b, half, 3 * half)) for o, a, b in pairs]
    answers = iter(kernel.affinities(padded, asked))
    for (_, here, there), (_, wide, _) in zip(pairs, asked, strict=True):
        weights = _checked(next(answers, None), padded[wide].shape[:-1], name)
        yield here, there, window_sums(weights, np.full(side, 1 / side)) if half else weights


def _starts(offset: Array, shape: tuple[int, ...]) -> Region:
    """Return the pixels from which `offset` leads to another pixel."""
    return tuple(slice(max(0, -o), n - max(0, o)) for o, n in zip(offset, shape, strict=True))


def _checked(answer: ArrayLike | None, shape: tuple[int, ...], name: str) -> Array:
    if answer is None:
        raise ValueError(f"{name} stopped early; yield weights for every pair.")
    weights = np.asarray(answer, np.float64)
    if weights.shape not in ((), shape):
        raise ValueError(
            f"{name} gave shape {weights.shape} for a region of shape {shape}; yield one weight a "
            "pixel, after summing over the last axis, which holds the channels."
        )
    if not 0 <= weights.min() <= weights.max() < np.inf:
        raise ValueError(f"{name} gave a negative, infinite or NaN weight; keep them in [0, inf).")
    return np.broadcast_to(weights, shape)


def mirrored(guide: Array, margin: int) -> Array:
    """Return a guide with channels last, mirrored out by `margin` pixels."""
    return np.pad(guide, [(margin, margin)] * (guide.ndim - 1) + [(0, 0)], "symmetric")


def moved(region: Region, start: int, stop: int) -> Region:
    """Return a region with these amounts added to its ends, along every axis."""
    return tuple(slice(s.start + start, s.stop + stop) for s in region)


def window_sums(values: Array, window: Array) -> Array:
    """Return the sums under a separable window, wherever it fits."""
    for axis in range(values.ndim):
        values = np.lib.stride_tricks.sliding_window_view(values, len(window), axis) @ window
    return values


def odd_side(patch_size: int) -> int:
    """Return `patch_size`, after checking that such a patch has a centre."""
    if (side := whole_number(patch_size, "patch_size")) % 2 == 0:
        raise ValueError(f"patch_size must be odd, so that a patch has a centre; not {patch_size}.")
    return side
