"""PNG. Pixels go through libpng, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from patchops.io import _exif
from patchops.io.picture import LimitError, Picture, check_size, from_samples, upright

_HEADER_END = 33
_METRE = 0.0254
# Chunks that say how to display the pixels, or describe them, and stay true after restoration.
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")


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
    kept = [chunk for chunk in chunks if chunk[0] in _KEPT]
    if b"pHYs" in named:
        x, y, in_metres = struct.unpack(">IIB", named[b"pHYs"])
        dpi = (x * _METRE, y * _METRE) if in_metres else None
        kept += [] if in_metres else [(b"pHYs", named[b"pHYs"])]
    exif, orientation = _exif.without_orientation(named.get(b"eXIf"))
    picture = from_samples(
        samples,
        3 if samples.shape[-1] > 2 else 1,
        icc=icc,
        exif=exif,
        dpi=dpi,
        extras={"png": kept},
    )
    return [upright(picture, orientation)]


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
