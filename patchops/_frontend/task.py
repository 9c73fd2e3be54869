"""What the front end hands to a method, and what it needs back."""

import abc
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from patchops._frontend.stated_noise import check_sigma
from patchops._frontend.tiles import Cuts
from patchops._runtime.checks import Array
from patchops.denoisers.base import Denoiser, DenoiserContext
from patchops.formulations.scale import Scale
from patchops.formulations.weight import Risk

_CHUNK_SIDES = {1: 1 << 20, 2: 1024, 3: 128}


@dataclass(frozen=True)
class Piece:
    """A whole image, a slice or a chunk, in the caller's units but with its channels last.

    `noise` is a level, a map of levels like `pixels`, or a `NoiseModel`. Where `missing`, the pixels
    hold their nearest known value. `scale` is that of the whole array.
    """

    pixels: Array
    noise: Any
    missing: Array | None
    scale: Scale
    channel_axis: int | None

    def __getitem__(self, window: tuple[slice, ...]) -> Self:
        noise = self.noise[window] if isinstance(self.noise, np.ndarray) else self.noise
        missing = None if self.missing is None else self.missing[window]
        return replace(self, pixels=self.pixels[window], noise=noise, missing=missing)

    def context(self) -> DenoiserContext:
        """Return a new context, for one run of a denoiser on this piece in unit scale."""
        units = self.scale.centre, self.scale.span
        return DenoiserContext(units=units, channel_axis=self.channel_axis)


class Task(abc.ABC):
    """A restoration whose data is itself an image.

    `halo` is how far a pixel's influence reaches, or None if an image in memory must stay whole. A
    `shape` forbids even cutting a lazy one. A `periodic` image takes its halo from the far side.
    """

    halo: int | None
    shape: tuple[int, ...] | None = None
    periodic = False
    # Whether it reads `Piece.missing`; whether it fills those pixels for good; and whether a solid
    # margin far outside the data is to be taken for padding.
    knows_holes = fills_holes = False
    meets_padding = True

    @abc.abstractmethod
    def estimate(self, pixels: Array) -> Any:
        """Return the noise of an image with channels last, which is NaN where it is missing."""

    def for_kind(self, kind: Any) -> "Task":
        """Return the task whose `estimate` is of the kind that the caller named as sigma."""
        raise TypeError(f"sigma must be a number or an array here, not {kind!r}.")

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> Any:
        """Return the scale that every piece gets."""
        return Scale.of(pixels, noise, data_range)

    def check_stated(self, pixels: Array, noise: Any) -> None:
        """Warn if the noise that the caller stated cannot be that of the image."""
        check_sigma(pixels, noise)

    @abc.abstractmethod
    def restore(self, piece: Piece, weight: float) -> Array:
        """Return the result, in the units of the piece."""

    @abc.abstractmethod
    def risk(self, piece: Piece) -> Risk:
        """Return an estimate of the error on this piece, as a function of the weight."""

    def cuts(self, ndim: int) -> Cuts:
        """Return the chunks of a lazy image. Small ones waste work on halos, and large ones memory."""
        reach = self.halo or Denoiser.halo or 0
        return Cuts((max(_CHUNK_SIDES[ndim], 3 * reach),) * ndim, (reach,) * ndim)

    def on_part(self) -> "Task":
        """Return the task for a piece that was cut out of the image."""
        return self
