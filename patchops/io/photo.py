"""JPEG, WebP and BMP, through Pillow."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, ImageCms, JpegImagePlugin, WebPImagePlugin

from patchops.io import _camera
from patchops.io.picture import LimitError, Picture, check_size, from_samples

# The segments of JPEG that are read, or that describe its encoding.
_SEGMENTS = b"JFIF\0", b"Exif\0", b"ICC_PROFILE", b"Adobe", b"http://ns.adobe.com/xap/1.0/"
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
    others = [
        name for name, data in getattr(image, "applist", ()) if not data.startswith(_SEGMENTS)
    ]
    exif, xmp = _camera.directories(image.info.get("exif", b""), others), image.info.get("xmp")
    icc, dpi = image.info.get("icc_profile"), image.info.get("dpi")
    if image.mode == "CMYK":
        image, icc = cmyk_as_rgb(image, icc), None
    elif image.mode in ("1", "P"):
        colours = np.reshape(image.getpalette() or [0, 0, 0], (-1, 3))
        image = image.convert("RGB" if np.ptp(colours, axis=1).any() else "L")
    samples = np.atleast_3d(np.asarray(image))
    dpi = (float(dpi[0]), float(dpi[1])) if dpi and all(dpi) else None
    picture = from_samples(samples, min(samples.shape[-1], 3), icc=icc, dpi=dpi)
    return [_camera.described(picture, exif, xmp, others)]


def cmyk_as_rgb(image: Image.Image, icc: bytes | None) -> Image.Image:
    """Return inks as they display, through their profile if they have one."""
    if not icc:
        return image.convert("RGB")
    converted = ImageCms.profileToProfile(
        image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    assert converted is not None
    return converted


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
        density = {282: min(dpi[0], 2**32 - 1), 283: min(dpi[1], 2**32 - 1), 296: 2}
        exif, dpi = exif | {0: exif.get(0, {}) | density}, None
    metadata: dict[str, Any] = {
        "icc_profile": picture.icc,
        "exif": _camera.packed(exif),
        "xmp": picture.xmp,
        "dpi": dpi,
    }
    encoded = io.BytesIO()  # Given a file, Pillow would take a short write for a whole one.
    Image.fromarray(picture.with_alpha()).save(
        encoded, **options, **{k: v for k, v in metadata.items() if v}
    )
    path.write_bytes(encoded.getbuffer())
