"""PNG. Pixels go through libpng, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from patchops.io import _exif
from patchops.io.picture import LimitError, Picture, check_size, from_samples

FORMATS = {
    "png": {
        "title": "PNG",
        "suffixes": ".png",
        "marks": ((0, b"\x89PNG"),),
        "keeps": "icc exif",
        "picture": True,
    },
}
_HEADER_END = 33
_METRE = 0.0254
# Chunks that say how to display the pixels, or describe them, and stay true after restoration.
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
# ImageMagick's copies of EXIF and XMP, as text, which turning the pixels would make untrue.
_COPIES = tuple(b"Raw profile type " + name for name in (b"exif", b"APP1", b"xmp")) + (b"exif:",)  # noqa: RUF005


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read a PNG; palettes and depths under 8 bits become 8-bit values."""
    data = path.read_bytes()
    width, height = struct.unpack(">II", data[16:24])
    check_size(path, width * height, max_pixels)
    chunks = list(_chunks(data))
    named = dict(chunks)
    if b"acTL" in named:
        raise LimitError(
            f"{path} is animated; save its frames as separate files or as a TIFF stack."
        )
    samples = np.atleast_3d(imagecodecs.png_decode(data))
    icc = dpi = None
    if b"iCCP" in named:
        icc = zlib.decompressobj().decompress(named[b"iCCP"].partition(b"\0")[2][1:], 1 << 24)
    kept = [(name, body) for name, body in chunks if name in _KEPT and not body.startswith(_XMP)]
    xmp = next((_text(name, body) for name, body in chunks if body.startswith(_XMP)), None)
    picture = from_samples(
        samples, 3 if samples.shape[-1] > 2 else 1, icc=icc, exif=named.get(b"eXIf"), xmp=xmp
    )
    orientation = _exif.stated_orientation(picture)
    if orientation != 1:
        kept = [(name, body) for name, body in kept if not body.startswith(_COPIES)]
    if b"pHYs" in named:
        x, y, in_metres = struct.unpack(">IIB", named[b"pHYs"])
        dpi = (x * _METRE, y * _METRE) if in_metres else None
        aspect = (y, x) if orientation in range(5, 9) else (x, y)
        kept += [] if in_metres else [(b"pHYs", struct.pack(">IIB", *aspect, 0))]
    return [_exif.turned_upright(replace(picture, dpi=dpi, extras={"png": kept}), orientation)]


def _text(name: bytes, body: bytes) -> bytes:
    """Return the text of a tEXt, zTXt or iTXt chunk."""
    rest = body.partition(b"\0")[2]
    if name == b"tEXt":
        return rest
    text = rest[1:] if name == b"zTXt" else rest[2:].split(b"\0", 2)[-1]
    return zlib.decompressobj().decompress(text, 1 << 24) if name == b"zTXt" or rest[0] else text


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one grey or RGB image of 8 or 16 bits."""
    [picture] = pictures
    samples = picture.with_alpha()
    if picture.bits:  # PNG's white is always the type's.
        samples = np.rint(samples * (np.iinfo(samples.dtype).max / picture.white)).astype(
            samples.dtype
        )
    chunks = list(picture.extras.get("png", []))
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + picture.xmp))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.dpi:
        chunks.append(
            (
                b"pHYs",
                struct.pack(">IIB", *(min(round(d / _METRE), 2**31 - 1) for d in picture.dpi), 1),
            )
        )
    data = imagecodecs.png_encode(np.ascontiguousarray(samples, samples.dtype.newbyteorder("=")))
    packed = (
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks
    )
    path.write_bytes(data[:_HEADER_END] + b"".join(packed) + data[_HEADER_END:])


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at, name = 8, b""
    while name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, at)
        if name != b"IDAT":
            yield name, data[at + 8 : at + 8 + length]
        at += length + 12
