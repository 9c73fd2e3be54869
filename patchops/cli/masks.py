"""What a mask file marks as missing."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from patchops.io.picture import Picture


def marked(mask: Picture, per_channel: bool, invert: bool) -> Picture:
    """Return a picture that is True where the mask is not black, or where a clear layer is painted."""
    axes = mask.axes
    if _is_layer(mask):
        assert mask.alpha is not None
        marks, axes = (mask.alpha[..., 0] != 0) != invert, axes.replace("S", "")
    else:
        # Inverted, it is black strokes on white, with their grey edges.
        marks = mask.pixels != (mask.pixels.max() if invert else 0)
        if "S" in axes and not per_channel:
            marks, axes = marks.any(axes.index("S")), axes.replace("S", "")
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
    marks, axes, unnamed = mask.pixels, mask.axes, mask.extras.get("unnamed axes")
    if unnamed and picture.axes.startswith("XY"):
        axes = picture.axes[: len(axes)]
    elif not unnamed:
        # Formats have other letters for the one axis of a stack, and some keep axes of length 1.
        spare = tuple(
            a for a, n in enumerate(marks.shape) if n == 1 and axes[a] not in picture.axes
        )
        marks, axes = marks.squeeze(spare), "".join(c for a, c in enumerate(axes) if a not in spare)
        stack = next((letter for letter in "ZIQT" if letter in picture.axes), "Z")
        axes = "".join(stack if c in "ZIQ" and c not in picture.axes else c for c in axes)
    named = len(set(axes)) == len(axes) and set(axes) <= set(picture.axes)
    if (unnamed or not named) and marks.shape == picture.pixels.shape:
        return marks
    if not named or [picture.sizes[letter] for letter in axes] != list(marks.shape):
        raise ValueError(
            f"The mask has shape {mask.pixels.shape}, but the image has shape {picture.pixels.shape}; "
            f"their axes are {mask.axes} and {picture.axes}."
        )
    marks = marks.transpose(sorted(range(len(axes)), key=lambda a: picture.axes.index(axes[a])))
    spread = marks[tuple(slice(None) if letter in axes else None for letter in picture.axes)]
    return np.broadcast_to(spread, picture.pixels.shape)
