"""EXIF blocks, through Pillow."""

import struct
import warnings

from PIL import Image

from patchops.io.picture import ORIENTATION


def parse(block: bytes | None) -> Image.Exif:
    """Return the tags of a block; none if it is damaged, since the pixels may still be sound."""
    tags = Image.Exif()
    with warnings.catch_warnings(action="ignore"):
        try:
            tags.load(block or b"")
            tags.tobytes()
        except (KeyError, OSError, SyntaxError, TypeError, ValueError, struct.error):
            return Image.Exif()
    return tags


def without_orientation(block: bytes | None) -> tuple[bytes | None, int]:
    """Return a block fit for the upright image, and the orientation that it had."""
    tags = parse(block)
    orientation = tags.pop(ORIENTATION, 1)
    if not tags:
        return None, orientation
    return block if orientation == 1 else tags.tobytes(), orientation
