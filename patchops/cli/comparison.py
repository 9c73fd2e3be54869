"""The figure of ``--compare``."""

from pathlib import Path
from typing import Any

import numpy as np

from patchops.cli.figure import draw_panels
from patchops.io.picture import Picture


def draw_comparison(path: Path, before: Picture, after: Picture, kernel: Any = None) -> None:
    """Draw the middle of a picture before and after, and what was removed, and any found kernel."""
    before, after = before.as_pages(), after.as_pages()
    side = 1024 // (
        after.pixels.shape[after.axes.index("X")] // before.pixels.shape[before.axes.index("X")]
    )
    factor = 1024 // side
    old, new = _middle(before, side, 1), _middle(after, side, factor)
    old = old.repeat(factor, 0).repeat(factor, 1)
    fills_8_bits = before.pixels.dtype == np.uint8 and np.nanmax(old) >= 64
    low, high = (0, 255) if fills_8_bits else np.nanpercentile(new, (0.1, 99.9))
    residual = (old - new) / (6 * np.nanstd(old - new) or 1) + 0.5
    span = (high - low) or 1
    panels = {
        "before": (old - low) / span,
        "after": (new - low) / span,
        "residual, magnified": residual,
    }
    if kernel is not None:
        panels[f"kernel, {len(kernel)} pixels wide"] = np.pad(kernel / kernel.max(), 1)
    draw_panels(path, panels)


def _middle(picture: Picture, side: int, factor: int) -> Any:
    def part(letter: str, n: int) -> slice | int:
        start = max(0, (n // factor - side) // 2)
        if letter in "YX":
            return slice(factor * start, factor * (start + side))
        return slice(None) if letter == "S" and n == 3 else n // 2

    window = tuple(map(part, picture.axes, picture.pixels.shape))
    values = np.asarray(picture.pixels[window], float)
    return values if picture.missing is None else np.where(picture.missing[window], np.nan, values)
