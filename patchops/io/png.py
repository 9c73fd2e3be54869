"""PNG. Pixels go through libpng, since Pillow cuts 16-bit colour to 8 bits."""

import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from patchops.io import _camera
from patchops.io.picture import LONGEST_TEXT, LimitError, Picture, check_size, from_samples

_HEADER_END = 33
_METRE = 0.0254
_PIXELS = b"IHDR PLTE tRNS sBIT bKGD hIST tIME IEND iCCP eXIf pHYs"
# These say how the pixels display, and hold a few numbers each.
_DISPLAY = b"gAMA", b"cHRM", b"sRGB", b"cICP"
_KEYWORDS = "Title|Author|Description|Copyright|Creation Time|Software|Source|Comment"
_XMP = "XML:com.adobe.xmp"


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
    exif, xmp, kept, others = named.get(b"eXIf", b""), None, [], []
    for name, body in chunks:
        text = _text(name, body) if name in (b"tEXt", b"zTXt", b"iTXt") else None
        key = (name if text is None else body.partition(b"\0")[0]).decode("latin-1")
        if text is not None and key in _KEYWORDS.split("|") and len(text) <= LONGEST_TEXT:
            utf8 = text if name == b"iTXt" else text.decode("latin-1").encode()
            kept.append((key, b"iTXt", key.encode() + bytes(5) + utf8))
        elif name in _DISPLAY and len(body) <= 32:
            kept.append((key, name, body))
        elif key == _XMP:
            xmp = text
        elif text and key in ("Raw profile type exif", "Raw profile type APP1"):  # ImageMagick's.
            digits = b"".join(text.split(b"\n", 3)[3:])  # After a name and a length.
            exif = exif or bytes(int(pair, 16) for pair in re.findall(rb"[\da-fA-F]{2}", digits))
        elif name not in _PIXELS.split():
            others.append(key)
    x, y, in_metres = struct.unpack(">IIB", named.get(b"pHYs", bytes(9)))
    picture = replace(
        from_samples(samples, 3 if samples.shape[-1] > 2 else 1),
        icc=named.get(b"iCCP") and _text(b"zTXt", named[b"iCCP"]),
        dpi=(x * _METRE, y * _METRE) if x and y else None,
        unkept={f"PNG's {', '.join(key for key, _, _ in kept)}": "PNG"} if kept else {},
    )
    picture = _camera.described(picture, _camera.directories(exif, others), xmp, others)
    chunks = [(name, body) for _, name, body in kept]
    if picture.dpi and not in_metres:  # It is only an aspect ratio, which has turned with the rest.
        chunks.append((b"pHYs", _density(picture.dpi, 0)))
    return [replace(picture, dpi=picture.dpi if in_metres else None, extras={"png": chunks})]


def _density(dpi: tuple[float, float], unit: int) -> bytes:
    return struct.pack(">IIB", *(min(round(d / _METRE), 2**31 - 1) for d in dpi), unit)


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
    chunks = [] if picture.bare else list(picture.extras.get("png", []))
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP.encode() + bytes(5) + picture.xmp))
    if picture.exif:
        chunks.append((b"eXIf", _camera.packed(picture.exif).removeprefix(b"Exif\0\0")))
    if picture.dpi:
        chunks.append((b"pHYs", _density(picture.dpi, 1)))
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
