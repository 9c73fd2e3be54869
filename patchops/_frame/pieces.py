"""Restoring an array piece by piece: the slices of a volume, or the chunks of a Dask array.

Noise and scale are measured once for the whole array, so that the pieces agree.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchops._frame.scale import Scale, noise_map, result_dtype
from patchops._runtime.checks import Array, channels_last, numeric, spatial_axes, spatial_ndim
from patchops._runtime.lazy import is_lazy, sample_windows
from patchops.noise.model import NoiseModel

_CHUNK_SIDES = {1: 1 << 20, 2: 1024, 3: 128}


@dataclass(frozen=True)
class Pieces:
    """How to restore the pieces of one array.

    `restore` takes a piece, and then `sigma`, `data_range`, `channel_axis`, `workers` and, if there is
    one, `mask`, by name. `estimate` finds the noise of an image with channels last.
    """

    restore: Callable[..., Array]
    estimate: Callable[..., Any]
    halo: int
    channel_axis: int | None
    slicewise: bool
    periodic: bool = False

    def __call__(
        self,
        image: Any,
        sigma: Any,
        data_range: float | None,
        workers: int | None,
        mask: Any = None,
    ) -> Any:
        """Return the restored array; lazily if `image` is lazy."""
        if not is_lazy(image):
            image = numeric(image, "image")
        if spatial_ndim(image.shape, self.channel_axis) != 3 and self.slicewise:
            raise ValueError(f"slicewise is for volumes, but the image has shape {image.shape}.")
        maps = {} if mask is None else {"mask": mask}
        if not isinstance(sigma, NoiseModel) and sigma is not None:
            levels = noise_map(sigma, image.shape, self.channel_axis)
            if np.ndim(levels) and np.any(np.take(levels.strides, self._axes(image))):
                maps["sigma"], sigma = levels, float(np.mean(sigma))
        if is_lazy(image):
            return self._lazily(image, maps, sigma, data_range, workers)
        if mask is not None and np.all(mask, tuple(self._axes(image)[1:])).any():
            raise ValueError("mask leaves nothing known in one of the slices; leave slicewise out.")
        plan = self._plan([image], None if mask is None else [mask], sigma, data_range)
        return self._apply(image, *maps.values(), names=tuple(maps), plan=plan, workers=workers)

    def _axes(self, image: Any) -> list[int]:
        return spatial_axes(image.ndim, self.channel_axis)

    def _plan(
        self, samples: list[Array], masks: list[Array] | None, sigma: Any, data_range: float | None
    ) -> tuple[Any, Scale]:
        """Measure noise and scale on samples of the array."""
        axis = self._axes(samples[0])[0]
        sample = np.concatenate(samples, axis) if len(samples) > 1 else samples[0]
        if masks is not None:  # Only the known values count, in their order.
            known = sample[~np.concatenate(masks, axis)]
            pixels = channels_last(known if known.size else np.zeros(1), None)
        else:
            pixels = channels_last(sample, self.channel_axis)
        noise = self.estimate(pixels, channel_axis=-1) if sigma is None else sigma
        return noise, Scale.of(pixels, noise, data_range)

    def _apply(
        self,
        piece: Array,
        *maps: Array,
        names: tuple[str, ...],
        plan: tuple[Any, Scale],
        workers: int | None,
    ) -> Array:
        def restore(part: Array, parts: list[Array], channel_axis: int | None) -> Array:
            options = {"sigma": plan[0], **dict(zip(names, parts, strict=True))}
            if (
                "mask" in options
                and options["mask"].all(tuple(spatial_axes(part.ndim, channel_axis))).any()
            ):
                return np.where(options["mask"], plan[1].centre, part).astype(result_dtype(part))
            return self.restore(
                part, data_range=plan[1], channel_axis=channel_axis, workers=workers, **options
            )

        if not self.slicewise:
            return restore(piece, list(maps), self.channel_axis)
        depth = self._axes(piece)[0]
        channels = None if self.channel_axis is None else max(self.channel_axis % piece.ndim - 1, 0)
        stacks = [np.moveaxis(array, depth, 0) for array in (piece, *maps)]
        return np.stack(
            [restore(part, parts, channels) for part, *parts in zip(*stacks, strict=True)], depth
        )

    def _lazily(
        self,
        image: Any,
        maps: dict[str, Any],
        sigma: Any,
        data_range: float | None,
        workers: int | None,
    ) -> Any:
        import dask
        import dask.array

        numeric(np.empty(min(image.size, 1), image.dtype), "image")
        axes = self._axes(image)
        linked = axes[self.slicewise :]
        halo = {
            axis: min(self.halo, image.shape[axis]) if axis in linked else 0
            for axis in range(image.ndim)
        }
        # Chunks that are small beside the halo waste work, and large ones waste memory.
        side = max(_CHUNK_SIDES[len(linked)], 3 * self.halo)
        sizes = {axis: image.chunksize[axis] if axis in axes else -1 for axis in range(image.ndim)}
        sizes |= {axis: side for axis in linked if not 3 * self.halo <= sizes[axis] <= 2 * side}
        arrays = [dask.array.asarray(array).rechunk(sizes) for array in (image, *maps.values())]

        windows = sample_windows(image.shape, axes)
        masks = [arrays[1][window] for window in windows] if "mask" in maps else None
        plan = dask.delayed(self._plan)(
            [image[window] for window in windows], masks, sigma, data_range
        )
        dtype = (
            np.float64
            if image.dtype.itemsize > (4 if image.dtype.kind == "f" else 2)
            else np.float32
        )
        return dask.array.map_overlap(
            functools.partial(_apply_as, self, dtype),
            *arrays,
            names=tuple(maps),
            plan=plan,
            workers=workers or 1,  # Dask runs the chunks in parallel.
            depth=halo,
            boundary="periodic" if self.periodic else "none",
            meta=np.empty((0,) * image.ndim, dtype),
        )


def _apply_as(pieces: Pieces, dtype: type, *arrays: Array, **options: Any) -> Array:
    return pieces._apply(*arrays, **options).astype(dtype, copy=False)
