"""A blur kernel in a file."""

from pathlib import Path

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.files import named_format, replacing
from patchops.io.files import read
from patchops.io.text_kernel import read_table


def read_kernel(path: Path) -> Array:
    """Read a kernel from an image, whose channels are averaged, or from a table of numbers."""
    if not named_format(path):
        return read_table(path)
    picture = read(path)
    pixels = np.asarray(picture.pixels, np.float64)
    return pixels if picture.channel_axis is None else pixels.mean(picture.channel_axis)


def write_kernel(path: Path, kernel: Array) -> None:
    """Write a table of numbers that `read_kernel` reads back exactly."""
    with replacing(path) as temporary:
        np.savetxt(temporary, kernel, "%.17g")
