"""An image as a file holds it: pixels, axes, alpha and metadata."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array

ORIENTATION = 274  # The EXIF and TIFF tag.


@dataclass(frozen=True)
class Picture:
    """Pixels as they display, upright, in the file's own units.

    `axes` has a letter for each axis, as in tifffile: Y, X and Z are space, S is colour, C is other
    channels, and along any other, such as T, the images are separate. `alpha` has S of its own.
    """

    pixels: Any
    axes: str
    alpha: Array | None = None
    bits: int | None = None  # If fewer than the type holds.
    icc: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    premultiplied: bool = False  # By the first sample of alpha.
    # What only the same format can carry, by that format's name.
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def channel_axis(self) -> int | None:
        """The axis of colour, or else of other channels."""
        return next((self.axes.index(letter) for letter in "SC" if letter in self.axes), None)

    @property
    def white(self) -> float:
        """The value that displays as white."""
        if self.pixels.dtype.kind not in "iu":
            return 1.0
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max)

    def with_pixels(self, values: Any) -> Self:
        """Return this picture with new values, rounded and clipped to its type."""
        dtype = self.pixels.dtype
        if dtype.kind in "iu":
            # The largest float that is no larger than white, which float64 may round up.
            top = self.white if dtype.itemsize < 8 else np.nextafter(self.white, 0)
            values = np.rint(values.astype(np.float64) if dtype.itemsize > 2 else values).clip(
                np.iinfo(dtype).min, top
            )
        elif dtype == np.float16:
            values = values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        return replace(self, pixels=values.astype(dtype))

    def with_alpha(self) -> Array:
        """Return the pixels with alpha as the last of their samples."""
        if self.alpha is None:
            return self.pixels
        return np.concatenate(
            [self.pixels if "S" in self.axes else self.pixels[..., None], self.alpha], axis=-1
        )

    def straight(self) -> Self:
        """Return this picture with colours that are not premultiplied."""
        if self.alpha is None or not self.premultiplied:
            return self
        alpha = self.alpha[..., :1] if "S" in self.axes else self.alpha[..., 0]
        opacity = np.where(alpha > 0, alpha / self.white, 1)
        return replace(self.with_pixels(self.pixels / opacity), premultiplied=False)


def from_samples(samples: Array, n_colours: int, axes: str = "YX", **metadata: Any) -> Picture:
    """Split samples, on a last axis, into grey or colour and alpha. `axes` names the other axes."""
    alpha = samples[..., n_colours:] if samples.shape[-1] > n_colours else None
    if n_colours == 1:
        return Picture(samples[..., 0], axes, alpha, **metadata)
    return Picture(samples[..., :n_colours], axes + "S", alpha, **metadata)


def upright(picture: Picture, orientation: Any) -> Picture:
    """Turn a picture as its EXIF orientation, from 1 to 8, says."""
    if orientation not in range(2, 9):
        return picture
    y, x = picture.axes.index("Y"), picture.axes.index("X")
    flips = {2: (x,), 3: (y, x), 4: (y,), 5: (), 6: (x,), 7: (y, x), 8: (y,)}[orientation]

    def turned(array: Any) -> Any:
        return (
            array
            if array is None
            else np.flip(array.swapaxes(y, x) if orientation > 4 else array, flips)
        )

    dpi = picture.dpi[::-1] if picture.dpi and orientation > 4 else picture.dpi
    return replace(picture, pixels=turned(picture.pixels), alpha=turned(picture.alpha), dpi=dpi)


def check_size(path: Path, n_pixels: float, max_pixels: float) -> None:
    """Refuse a file by what its header declares."""
    if n_pixels > max_pixels:
        raise LimitError(
            f"{path} declares {n_pixels:.0f} pixels, over the limit of {max_pixels}; raise --max-pixels."
        )


class LimitError(ValueError):
    """A file is sound, but is too large or of a kind that cannot be handled."""
