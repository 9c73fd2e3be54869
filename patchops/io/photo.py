"""JPEG, WebP and BMP, through Pillow."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, JpegImagePlugin, WebPImagePlugin

from patchops._runtime.files import named_format
from patchops.io import _exif
from patchops.io.picture import LimitError, Picture, check_size, from_samples

FORMATS = {
    "jpeg": {
        "title": "JPEG",
        "suffixes": ".jpg .jpeg",
        "marks": ((0, b"\xff\xd8"),),
        "keeps": "icc exif",
        "picture": True,
    },
    "webp": {
        "title": "WebP",
        "suffixes": ".webp",
        "marks": ((8, b"WEBP"),),
        "keeps": "icc exif",
        "picture": True,
    },
    "bmp": {"title": "BMP", "suffixes": ".bmp", "marks": ((0, b"BM"),), "picture": True},
}
_LONGEST = {"jpeg": 65500, "webp": 16383}
# The plug-ins themselves, by a file's first byte, since Image.open has a size limit of its own.
_READERS: dict[bytes, Any] = {
    b"\xff": JpegImagePlugin.JpegImageFile,
    b"R": WebPImagePlugin.WebPImageFile,
    b"B": BmpImagePlugin.BmpImageFile,
}


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read a JPEG, WebP or BMP image."""
    with path.open("rb") as file:
        image: Image.Image = _READERS[file.peek(1)[:1]](file)
        check_size(path, image.width * image.height, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise LimitError(
                f"{path} is animated; save its frames as separate files or as a TIFF stack."
            )
        image.load()
    known: dict[str, Any] = {name: image.info.get(name) for name in ("exif", "xmp")}
    icc, dpi = image.info.get("icc_profile"), image.info.get("dpi")
    if image.mode == "CMYK":
        image, icc = cmyk_as_rgb(image, icc), None
    elif image.mode in ("1", "P"):
        colours = np.reshape(image.getpalette() or [0, 0, 0], (-1, 3))
        image = image.convert("RGB" if np.ptp(colours, axis=1).any() else "L")
    samples = np.atleast_3d(np.asarray(image))
    dpi = (float(dpi[0]), float(dpi[1])) if dpi and all(dpi) else None
    picture = from_samples(samples, min(samples.shape[-1], 3), icc=icc, dpi=dpi, **known)
    return [_exif.turned_upright(picture, _exif.stated_orientation(picture))]


def cmyk_as_rgb(image: Image.Image, icc: bytes | None) -> Image.Image:
    """Return inks as they display, through their profile if they have one."""
    if not icc:
        return image.convert("RGB")
    converted = ImageCms.profileToProfile(
        image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    assert converted is not None
    return converted


def lost(picture: Picture, path: Path) -> str | None:
    """Return what the format cannot hold of one image."""
    kind = named_format(path)
    if picture.pixels.dtype != np.uint8:
        return f"{picture.pixels.dtype.name} values"
    if max(picture.pixels.shape) > (longest := _LONGEST.get(kind or "", 2**31)):
        return f"a side of over {longest} pixels"
    return "its alpha" if picture.alpha is not None and kind != "webp" else None


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one 8-bit image: WebP and BMP without loss, and JPEG with little."""
    [picture] = pictures
    options: dict[str, Any] = {"format": "JPEG", "quality": 97, "subsampling": 0}
    if path.suffix.lower() == ".webp":
        options = {"format": "WEBP", "lossless": True, "exact": True}
    exif, dpi = picture.exif, picture.dpi
    if path.suffix.lower() == ".bmp":
        options, dpi = {"format": "BMP"}, dpi if dpi and max(dpi) < 5e7 else (0, 0)
    elif dpi and not all(1 <= d <= 65535 for d in dpi):  # JPEG's own field has 16 bits.
        exif, dpi = _exif.with_density(exif, dpi), None
    exif = exif and b"Exif\0\0" + exif.removeprefix(b"Exif\0\0")
    xmp = picture.xmp if len(picture.xmp or b"") < 65_000 else None  # One JPEG segment.
    metadata: dict[str, Any] = {"icc_profile": picture.icc, "exif": exif, "xmp": xmp, "dpi": dpi}
    encoded = io.BytesIO()  # Given a file, Pillow would take a short write for a whole one.
    Image.fromarray(picture.with_alpha()).save(
        encoded, **options, **{k: v for k, v in metadata.items() if v}
    )
    path.write_bytes(encoded.getbuffer())
