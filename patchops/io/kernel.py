"""A blur kernel in a file."""

from pathlib import Path

import numpy as np

from patchops._runtime.checks import Array
from patchops._runtime.files import replacing
from patchops.io.files import read
from patchops.io.formats import named_format
from patchops.io.text_kernel import read_table


def read_kernel(path: Path) -> tuple[Array, dict[str, float | None]]:
    """Return a kernel, and any stated pixel size by axis. An image's channels are averaged."""
    if not named_format(path):
        return read_table(path), {}
    picture = read(path)
    pixels, channels = np.asarray(picture.pixels, np.float64), picture.channel_axis
    sizes = {a: picture.spacing.get(a) for axis, a in enumerate(picture.axes) if axis != channels}
    stated = any(sizes.values()) and not picture.extras.get("guessed unit")
    return pixels if channels is None else pixels.mean(channels), sizes if stated else {}


def write_kernel(path: Path, kernel: Array) -> None:
    """Write a table of numbers that `read_kernel` reads back exactly."""
    with replacing(path) as temporary:
        np.savetxt(temporary, kernel, "%.17g")
