"""Where patches lie in memory: the part of P that can be applied a few rows at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from patchops._runtime.arrays import gather
from patchops._runtime.checks import Array
from patchops._runtime.simd import LANES
from patchops.operators import _copying
from patchops.solvers import AnyArray, is_tensor, placed

Window: TypeAlias = tuple[slice, ...]


class PatchLayout:
    """Patches of one shape inside a padded copy of an image.

    Row m of P holds the patches whose first pixels have the flat indices ``starts[m]`` in the
    padded image: one patch for ordinary extraction, several for a group.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        patch_shape: tuple[int, ...],
        starts: Array,
        padding: tuple[tuple[int, int], ...] | None = None,
        boundary: str = "valid",
    ) -> None:
        self.shape, self.patch_shape, self.boundary = shape, patch_shape, boundary
        self.padding = padding or ((0, 0),) * len(shape)
        self.padded_shape = tuple(n + sum(pad) for n, pad in zip(shape, self.padding, strict=True))
        self.starts = np.ascontiguousarray(starts, np.int64).reshape(len(starts), -1)
        self.n_rows = len(starts)
        self.row_size = self.starts.shape[1] * math.prod(patch_shape)
        corner = np.indices(patch_shape).reshape(len(shape), -1)
        self.offsets = np.asarray(np.ravel_multi_index(tuple(corner), self.padded_shape))
        self._runs, self._tables = _runs(self.offsets), dict[Any, AnyArray]()
        self._stack: Any = None

    def pad(self, image: Array) -> Array:
        """Return the flat, padded image that `gather` reads."""
        if is_tensor(image):
            return gather(image.reshape(1, -1), self.table("sources", image))[0]
        image = image.reshape(self.shape)
        if self.padded_shape != self.shape:
            inner, margins = _margins(self.shape, self.padding, self.boundary)
            image, given = np.empty(self.padded_shape, image.dtype), image
            image[inner] = given
            for margin, source in margins:
                image[margin] = image[source]
        # A read-only array would compile every kernel a second time.
        return np.require(image.ravel(), requirements=["W", "A"])

    def zeros(self, dtype: DTypeLike) -> Array:
        """Return an empty padded image for `scatter` to fill."""
        return np.zeros(math.prod(self.padded_shape), dtype)

    def fold(self, padded: Array) -> Array:
        """Add each margin onto the pixels that it copies: the adjoint of `pad`."""
        image = padded.reshape(self.padded_shape)
        inner, margins = _margins(self.shape, self.padding, self.boundary)
        for margin, source in reversed(margins):
            image[source] += image[margin]
        return image[inner].ravel()

    def gather(self, padded: Array, rows: slice = slice(None)) -> Array:
        """Return these rows of P x."""
        return self.gather_at(padded, self.starts[rows])

    def gather_at(self, padded: Array, starts: Array) -> Array:
        """Return the rows of P x that have these `starts`."""
        if is_tensor(padded):
            return padded[placed(starts, padded)[..., None] + placed(self.offsets, padded)].reshape(
                len(starts), -1
            )
        patches = np.empty((len(starts), starts.shape[1] * len(self.offsets)), padded.dtype)
        self._move(_copying.gather, padded, starts, patches)
        return patches

    def scatter(self, padded: Array, patches: Array, rows: slice = slice(None)) -> None:
        """Add these rows' share of Pᵀ z to a padded image."""
        starts = self.starts[rows]
        self._move(_copying.scatter, padded, starts, self._as_rows(patches, starts, padded))

    def scatter_weighted(
        self,
        padded: Array,
        corners: Array,
        patches: Array,
        rows: slice,
        weights: Array,
        window: Array,
    ) -> None:
        """Add Pᵀ W z to `padded`, where W is a weight a patch times a window.

        `corners` gets each weight at its patch's first pixel, from which `spread` makes Pᵀ W 1.
        """
        starts = self.starts[rows]
        each = np.empty(starts.shape, padded.dtype)
        each[:] = weights.reshape(len(starts), -1)
        patches = self._as_rows(patches, starts, padded)
        _copying.scatter_weighted(padded, corners, starts, self._runs, patches, each, window)

    def spread(self, corners: Array, lines: list[Array]) -> Array:
        """Return the padded image with a window, the product of these `lines`, laid at each corner."""
        for axis, line in enumerate(lines):
            if len(line) > 1:
                step, source = math.prod(self.padded_shape[axis + 1 :]), corners
                corners = np.empty_like(source)
                _copying.spread(source, line.astype(source.dtype), step, corners)
        return corners

    def adjoint(self, patches: Array) -> Array:
        """Return Pᵀ z as a flat image."""
        padded = self.zeros(patches.dtype)
        self.scatter(padded, patches)
        return self.fold(padded)

    def at_centres(self, image: Array) -> Array:
        """Return, for each row, the mean of `image` at the middle pixels of its patches."""
        middle = np.ravel_multi_index(tuple(n // 2 for n in self.patch_shape), self.padded_shape)
        return self.pad(image)[middle:][placed(self.starts, image)].mean(1)

    def pixel_indices(self) -> Array:
        """Return the flat pixel that each entry of P x copies."""
        pixels = self.pad(np.arange(math.prod(self.shape)))
        return pixels[self.starts[..., None] + self.offsets].ravel()

    def stacked(self, count: int) -> "PatchLayout":
        """Return the layout of so many images, one after another."""
        stack = self if count == 1 else self._stack
        if stack is None or stack.n_rows != count * self.n_rows:
            firsts = math.prod(self.padded_shape) * np.arange(count)[:, None, None]
            starts, padding = (
                (firsts + self.starts).reshape(count * self.n_rows, -1),
                ((0, 0), *self.padding),
            )
            shapes = (count, *self.shape), (1, *self.patch_shape)
            stack = self._stack = PatchLayout(*shapes, starts, padding, self.boundary)
        return stack

    def table(self, name: str, like: AnyArray) -> AnyArray:
        """Return the "pixels" that P x copies, or the "sources" of the padded image, on a device."""
        if (key := (name, str(like.device))) not in self._tables:
            sources = self.pad(np.arange(math.prod(self.shape)))
            self._tables[key] = placed(self.pixel_indices() if name == "pixels" else sources, like)
        return self._tables[key]

    def _move(
        self, kernel: Callable[..., None], padded: Array, starts: Array, patches: Array
    ) -> None:
        if padded.dtype.kind != "c":
            kernel(padded, starts, self._runs, patches)
        else:  # A complex value is two adjacent real ones.
            real = padded.real.dtype
            kernel(padded.view(real), 2 * starts, self._complex_runs, patches.view(real))

    @functools.cached_property
    def _complex_runs(self) -> Array:
        return _runs((2 * self.offsets[:, None] + np.arange(2)).ravel())

    def _as_rows(self, patches: Array, starts: Array, padded: Array) -> Array:
        # The kernels check no index, so the reshape is what guards them.
        return np.ascontiguousarray(patches, padded.dtype).reshape(len(starts), self.row_size)


@functools.lru_cache(64)
def _margins(
    shape: tuple[int, ...], padding: tuple[tuple[int, int], ...], boundary: str
) -> tuple[Window, list[tuple[Window, Window]]]:
    """Return where the image lies in its padded copy, and each block of margin with the one it copies."""
    inner = tuple(slice(before, before + n) for n, (before, _) in zip(shape, padding, strict=True))
    margins = []
    for axis, (n, (before, after)) in enumerate(zip(shape, padding, strict=True)):
        # Going outward, a mirror turns back every n pixels, and a period starts again.
        blocks = [(max(edge - n, 0), edge) for edge in range(before, 0, -n)]
        blocks += [
            (edge, min(edge + n, before + n + after))
            for edge in range(before + n, before + n + after, n)
        ]
        for start, stop in blocks:
            turns, first = divmod(start - before, n)
            source = slice(before + first, before + first + stop - start)
            if boundary == "reflect" and turns % 2:
                last = before + n - 1 - first
                source = slice(last, last - (stop - start) if last >= stop - start else None, -1)
            whole, later = (slice(None),) * axis, inner[axis + 1 :]
            margins.append(((*whole, slice(start, stop), *later), (*whole, source, *later)))
    return inner, margins


def _runs(offsets: Array) -> Array:
    """Cut a patch's offsets into (offset, length) runs that each fit in a vector."""
    stretches = np.split(offsets, np.flatnonzero(np.diff(offsets) != 1) + 1)
    return np.array(
        [(run[i], len(run[i : i + LANES])) for run in stretches for i in range(0, len(run), LANES)]
    )
