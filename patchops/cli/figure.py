"""Pictures of images side by side."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from patchops._runtime.checks import Array
from patchops._runtime.files import replacing

_DPI = 100
_TITLE_HEIGHT = 30


def draw_panels(path: Path, panels: Mapping[str, Array]) -> None:
    """Write titled grey or RGB images, from 0 to 1, in a row, at a whole number of dots a pixel."""
    height, width = next(iter(panels.values())).shape[:2]
    zoom = max(1, -(-256 // width)) if height < 2048 else 1
    height, width = height * zoom, width * zoom
    size = (len(panels) * width / _DPI, (height + _TITLE_HEIGHT) / _DPI)
    figure = Figure(figsize=size, dpi=_DPI)
    for index, (title, image) in enumerate(panels.items()):
        axes = figure.add_axes(
            (index / len(panels), 0, 1 / len(panels), height / (height + _TITLE_HEIGHT))
        )
        axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, parse_math=False)
        axes.set_axis_off()
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower() or "png")
