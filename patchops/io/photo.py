"""JPEG and WebP, through Pillow."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageCms, JpegImagePlugin, WebPImagePlugin

from patchops.io import _exif
from patchops.io.picture import LimitError, Picture, check_size, from_samples, upright


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read a JPEG or WebP image."""
    with path.open("rb") as file:
        # The plug-ins themselves, since Image.open has a size limit of its own.
        reader = (
            JpegImagePlugin.JpegImageFile
            if file.peek(1)[:1] == b"\xff"
            else WebPImagePlugin.WebPImageFile
        )
        image: Image.Image = reader(file)
        check_size(path, image.width * image.height, max_pixels)
        if getattr(image, "n_frames", 1) > 1:
            raise LimitError(
                f"{path} is animated; save its frames as separate files or as a TIFF stack."
            )
        image.load()
    exif, orientation = _exif.without_orientation(image.info.get("exif"))
    icc, dpi = image.info.get("icc_profile"), image.info.get("dpi")
    if image.mode == "CMYK":
        image, icc = cmyk_as_rgb(image, icc), None
    samples = np.atleast_3d(np.asarray(image))
    dpi = (float(dpi[0]), float(dpi[1])) if dpi else None
    return [
        upright(
            from_samples(samples, min(samples.shape[-1], 3), icc=icc, exif=exif, dpi=dpi),
            orientation,
        )
    ]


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
    """Write one 8-bit image: WebP without loss, and JPEG with little."""
    [picture] = pictures
    options: dict[str, Any] = {"format": "JPEG", "quality": 97, "subsampling": 0}
    if path.suffix.lower() == ".webp":
        options = {"format": "WEBP", "lossless": True, "exact": True}
    exif = picture.exif and b"Exif\0\0" + picture.exif.removeprefix(b"Exif\0\0")
    metadata: dict[str, Any] = {"icc_profile": picture.icc, "exif": exif, "dpi": picture.dpi}
    Image.fromarray(picture.with_alpha()).save(
        path, **options, **{k: v for k, v in metadata.items() if v}
    )
