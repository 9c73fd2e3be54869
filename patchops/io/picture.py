"""Reading and writing image files."""

from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from patchops._checks import Array
from patchops._files import replacing


@dataclass(frozen=True)
class Picture:
    """The pixels of a file, in the file's own units."""

    pixels: Array
    channel_axis: int | None = None
    alpha: Array | None = None

    @property
    def white(self) -> float:
        """The value that displays as white."""
        return float(np.iinfo(self.pixels.dtype).max) if self.pixels.dtype.kind in "iu" else 1.0


def read(path: Path) -> Picture:
    """Read an image file."""
    pixels = imagecodecs.imread(path)
    if pixels.ndim == 2:
        return Picture(pixels)
    if pixels.shape[-1] in (2, 4):
        return Picture(pixels[..., :-1], -1, pixels[..., -1:])
    return Picture(pixels, -1)


def write(path: Path, pixels: Array, like: Picture) -> None:
    """Write `pixels` with the depth and alpha of `like`, rounded and clipped."""
    if like.pixels.dtype.kind in "iu":
        pixels = np.rint(pixels).clip(np.iinfo(like.pixels.dtype).min, like.white)
    pixels = pixels.astype(like.pixels.dtype)
    if like.alpha is not None:
        pixels = np.concatenate([pixels, like.alpha], axis=-1)
    with replacing(path) as temporary:
        imagecodecs.imwrite(temporary, pixels)
