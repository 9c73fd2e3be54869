"""What a mask file marks as missing."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from patchops.io.picture import Picture


def marked(mask: Picture, per_channel: bool, invert: bool) -> Picture:
    """Return a picture that is True where the mask is not black, or where a clear layer is painted."""
    marks, axes = mask.pixels != 0, mask.axes
    if invert and not _is_layer(mask):  # Black strokes on white, with their grey edges.
        marks = mask.pixels != mask.pixels.max()
    if "S" in axes and not per_channel:
        marks, axes = marks.any(axes.index("S")), axes.replace("S", "")
    if _is_layer(mask):
        assert mask.alpha is not None
        marks, axes = (mask.alpha[..., 0] != 0) != invert, axes.replace("S", "")
    if isinstance(marks, np.ndarray):
        if not marks.any():
            colour = "of one colour" if invert else "black"
            raise ValueError(
                f"The mask is all {colour}, so nothing is missing; paint the holes on it."
            )
        if marks.mean() > 0.5:
            warnings.warn(
                f"The mask marks {marks.mean():.0%} of the pixels as missing. If it should mark the "
                f"others, {'drop' if invert else 'pass'} --invert-mask.",
                stacklevel=2,
            )
    return replace(mask, pixels=marks, axes=axes, alpha=None, missing=None)


def _is_layer(mask: Picture) -> bool:
    """Tell whether opacity holds the marks, and not a mostly opaque drawing in black and white."""
    if not isinstance(mask.alpha, np.ndarray):
        return False
    opaque = mask.alpha[..., 0] != 0
    if opaque.all() or not opaque.any():
        return False
    painted = (mask.pixels[opaque] != 0).reshape(opaque.sum(), -1).any(1)
    return opaque.mean() < 0.5 or not 0.5 < np.mean(~painted) < 1


def spread_over(mask: Picture, picture: Picture) -> Any:
    """Return the marks in the picture's shape, repeated along the axes that they lack."""
    if set(mask.axes) <= set(picture.axes) and not mask.extras.get("unnamed axes"):
        mask = mask.arranged(picture.axes)
    if mask.pixels.shape == picture.pixels.shape:
        return mask.pixels
    axes = mask.axes
    if mask.extras.get("unnamed axes") and picture.axes.startswith("XY"):
        axes = picture.axes[: len(axes)]
    if [picture.sizes.get(letter) for letter in axes] != list(mask.pixels.shape):
        raise ValueError(
            f"The mask has shape {mask.pixels.shape}, but the image has shape {picture.pixels.shape}."
        )
    spread = mask.pixels[tuple(slice(None) if letter in axes else None for letter in picture.axes)]
    return np.broadcast_to(spread, picture.pixels.shape)
