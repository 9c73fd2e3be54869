"""EXIF blocks, through Pillow, and the copies of their tags in XMP."""

import re
import struct
import warnings
from dataclasses import replace

from PIL import Image

from patchops.io.picture import ORIENTATION, Picture, upright

_EXIF_IFD, _X_DENSITY, _Y_DENSITY, _DENSITY_UNIT = 34665, 282, 283, 296
# The tags of a picture's size, and the names that XMP gives them.
_SIDES = {256: "X", 257: "Y", 40962: "X", 40963: "Y"}
_XMP_SIDES = {"ImageWidth": "X", "ImageLength": "Y", "PixelXDimension": "X", "PixelYDimension": "Y"}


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


def _packed(tags: Image.Exif) -> bytes:
    # Pillow reads text as Latin-1, but writes only ASCII unless it is given the bytes.
    for directory in tags, tags.get_ifd(_EXIF_IFD) if _EXIF_IFD in tags else {}:
        for code, value in list(directory.items()):
            if isinstance(value, str) and not value.isascii():
                directory[code] = value.encode("latin-1", "replace")
    return tags.tobytes()


def _in_xmp(name: str) -> re.Pattern[bytes]:
    """Match a whole number, as an attribute or as an element."""
    return re.compile(rb"((?:tiff|exif):%b\s*(?:=\s*[\"']|>)\s*)(\d+)" % name.encode())


def stated_orientation(picture: Picture) -> int:
    """Return the orientation that EXIF gives, or else XMP."""
    found = _in_xmp("Orientation").search(picture.xmp or b"")
    return parse(picture.exif).get(ORIENTATION, int(found[2]) if found else 1)


def turned_upright(picture: Picture, orientation: int) -> Picture:
    """Turn a picture, and leave nothing in its metadata that would turn it again."""
    tags, exif = parse(picture.exif), picture.exif
    if tags.pop(ORIENTATION, 1) != 1 or not tags:
        if orientation in range(5, 9) and _X_DENSITY in tags and _Y_DENSITY in tags:
            tags[_X_DENSITY], tags[_Y_DENSITY] = tags[_Y_DENSITY], tags[_X_DENSITY]
        exif = _packed(tags) if tags else None
    xmp = picture.xmp and _in_xmp("Orientation").sub(rb"\g<1>1", picture.xmp)
    result = upright(replace(picture, exif=exif, xmp=xmp), orientation)
    return result if result.sizes == picture.sizes else with_true_size(result)


def with_true_size(picture: Picture) -> Picture:
    """Bring any size that EXIF and XMP state in line with the pixels."""
    tags, xmp, sizes = parse(picture.exif), picture.xmp, picture.sizes
    for directory in tags, tags.get_ifd(_EXIF_IFD) if _EXIF_IFD in tags else {}:
        for code in _SIDES.keys() & directory.keys():
            directory[code] = sizes[_SIDES[code]]
    for name, letter in _XMP_SIDES.items():
        xmp = xmp and _in_xmp(name).sub(rb"\g<1>%d" % sizes[letter], xmp)
    exif = _packed(tags) if tags else None
    if picture.dpi and _X_DENSITY in tags:
        exif = with_density(exif, picture.dpi)
    return replace(picture, exif=exif, xmp=xmp)


def with_density(block: bytes | None, dpi: tuple[float, float]) -> bytes:
    """Return a block that states these dots an inch."""
    tags = parse(block)
    tags.update(
        {_X_DENSITY: min(dpi[0], 2**32 - 1), _Y_DENSITY: min(dpi[1], 2**32 - 1), _DENSITY_UNIT: 2}
    )
    return _packed(tags)
