"""TIFF, BigTIFF, ImageJ and OME, through tifffile."""

import contextlib
import math
import re
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from patchops._runtime.checks import Array
from patchops._runtime.files import created
from patchops._runtime.quiet import ignoring
from patchops.io import _geotiff, _ome
from patchops.io import _tiff_metadata as metadata
from patchops.io.formats import suffix_of
from patchops.io.photo import cmyk_as_rgb
from patchops.io.picture import LimitError, Picture, check_size, from_samples, unlisted

_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
_CLASSIC_BYTES = 2**32 - 2**26
_UNSPECIFIED, _ASSOCIATED, _UNASSOCIATED = range(3)  # What an extra sample is.


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read every series of a TIFF, at its full resolution."""
    with _ome.open_tiff(path) as file:
        full = [s for s in file.series if not s.keyframe.is_reduced]
        every = [s for s in full if not s.keyframe.is_mask] or file.series[:1]
        check_size(path, sum(s.size / s.keyframe.samplesperpixel for s in every), max_pixels)
        check_whole(file, every)
        pictures = []
        for index, series in enumerate(every):
            by_gdal = not index and _geotiff.decodes(file, path)
            values = _geotiff.pixels(path, series.keyframe.axes) if by_gdal else series.asarray()
            pictures.append(described(path, file, index, series, np.asarray(values, series.dtype)))
        previews = unlisted(
            ["reduced images"] * bool(every[0].levels[1:] or file.series[len(full) :])
        )
        return [replace(pictures[0], unkept=pictures[0].unkept | previews), *pictures[1:]]


def check_whole(file: Any, every: list[Any]) -> None:
    """Refuse a file that has less than it declares, where tifffile would give zeros or a part."""
    for series in every:
        for page in filter(None, series.pages):
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            if max(ends, default=0) > page.parent.filehandle.size:
                raise EOFError("it ends before its pixels do")
            if len(page.dataoffsets) < (count := math.prod(series.keyframe.chunked)):
                raise EOFError(f"it has {len(page.dataoffsets)} of its {count} tiles or strips")
    if file.is_imagej and not file.is_ome:
        planes = sum(s.size // s.keyframe.size for s in file.series)
        declared = file.imagej_metadata.get("images", 1)
        if planes < declared // file.pages[0].samplesperpixel:
            raise EOFError(f"it has {planes} of its {declared} planes")


def described(path: Path, file: Any, index: int, series: Any, values: Any) -> Picture:
    """Turn a series' stored values into what they display, unless they are measurements."""
    page, axes = series.keyframe, series.axes
    kind = getattr(page.photometric, "name", page.photometric)
    if kind not in _COLOURS or values.dtype.kind == "c":
        what = "complex values" if values.dtype.kind == "c" else f"the colour model {kind}"
        raise LimitError(f"{path} has {what}; convert it to grey or RGB.")
    samples = np.moveaxis(values, axes.index("S"), -1) if "S" in axes else values[..., None]
    axes, n_colours = axes.replace("S", ""), min(_COLOURS[kind], samples.shape[-1])
    bits = np.max(page.bitspersample)
    info: dict[str, Any] = {"icc": page.iccprofile}
    if (file.is_imagej or file.is_ome) and kind in ("PALETTE", "MINISWHITE"):
        info["inverted"], kind = kind == "MINISWHITE", "MINISBLACK"
    if kind == "PALETTE":
        colours = page.colormap.T
        if colours.max() < 256 or not (colours % 257).any() or not (colours % 256).any():
            colours = (colours >> 8 * (colours.max() > 255)).astype(np.uint8)
        n_colours, bits = 1 if (colours == colours[:, :1]).all() else 3, 8 * colours.itemsize
        shown = colours[samples[..., 0].astype(np.intp), :n_colours]
        samples = np.concatenate([shown, samples[..., 1:].astype(colours.dtype)], -1)
    elif bits < 8:
        samples, bits = (samples.astype(np.uint16) * 255 // (2**bits - 1)).astype(np.uint8), 8
    if kind == "MINISWHITE":
        white = {"u": 2 ** int(bits) - 1, "i": -1, "f": 1}[samples.dtype.kind]
        samples = np.concatenate([white - samples[..., :1], samples[..., 1:]], -1)
    elif kind == "SEPARATED":
        shown, n_colours = _inks_as_rgb(samples[..., :4], info.pop("icc")), 3
        samples = np.concatenate([shown, samples[..., 4:]], -1)
    elif kind == "YCBCR" and "JPEG" not in page.compression.name:
        samples = _by_pillow(samples, "YCbCr", lambda image: image.convert("RGB"))
    info["bits"] = int(bits) if bits < 8 * samples.dtype.itemsize else None
    info["premultiplied"] = next(filter(None, page.extrasamples), 0) == _ASSOCIATED
    # An extra sample that is no opacity is one more channel, wherever it stands.
    is_alpha = np.zeros(samples.shape[-1], bool)
    is_alpha[n_colours:] = [*page.extrasamples, *[0] * len(is_alpha)][: len(is_alpha) - n_colours]
    order = np.argsort(is_alpha, kind="stable")
    info["extras"] = {"grey samples": n_colours == 1}
    if np.any(np.diff(order) < 0):
        samples, info["extras"]["samples"] = samples[..., order], np.argsort(order).tolist()
    picture = from_samples(samples, int(np.sum(~is_alpha)), axes, **info)
    if not index and picture.alpha is None and axes == "YX" and _geotiff.is_masked(file, path):
        alpha = (picture.white * _geotiff.valid(path)[..., None]).astype(picture.pixels.dtype)
        picture = replace(picture, alpha=alpha, extras=picture.extras | {"mask": True})
    return metadata.described(picture, file, index, series, path)


def _inks_as_rgb(inks: Array, icc: bytes | None) -> Array:
    if inks.dtype == np.uint8:
        return _by_pillow(inks, "CMYK", lambda image: cmyk_as_rgb(image, icc))
    white = np.iinfo(inks.dtype).max if inks.dtype.kind == "u" else 1
    paper = 1 - inks / white
    return (white * paper[..., :3] * paper[..., 3:] + 0.5 * (white > 1)).astype(inks.dtype)


def _by_pillow(samples: Any, mode: str, convert: Any) -> Array:
    def block_as_rgb(block: Array) -> Array:
        size = block.shape[-2], math.prod(block.shape[:-2])
        image = Image.frombytes(mode, size, block.tobytes())
        return np.asarray(convert(image)).reshape(*block.shape[:-1], 3)

    if isinstance(samples, np.ndarray):
        return block_as_rgb(samples)
    # A streamed file has all of a pixel's samples in one block.
    return samples.map_blocks(
        block_as_rgb, chunks=(*samples.chunks[:-1], (3,)), meta=np.empty((0,) * samples.ndim, "u1")
    )


def write(
    path: Path, pictures: list[Picture], tiles: Any = None, tile: tuple[int, int] | None = None
) -> None:
    """Write each picture as a series. `tiles` may stream a lone picture's pixels, of shape `tile`."""
    pictures = [picture.as_pages() for picture in pictures]
    flavour = _flavour(path, pictures[0])
    if flavour == "imagej" and pictures[0].alpha is None and tiles is None:
        pictures = [picture.arranged("TZCYXS") for picture in pictures]
    first = pictures[0]
    if "Y" not in first.axes:
        raise ValueError(f"its axes are {first.axes}")
    big = _is_big(path, pictures)
    # ImageJ reads deep colour, as three channels, but tifffile's writer for it refuses that.
    imagej = flavour == "imagej" and ("S" not in first.axes or first.pixels.dtype == np.uint8)
    # Only a classic, untiled file is laid out as ImageJ's are; any other just keeps the description.
    plain = flavour == "imagej" and not big and tile is None
    with contextlib.ExitStack() as stack:
        with ignoring(UserWarning):  # That ImageJ does not define BigTIFF.
            handle = stack.enter_context(created(path))
            file = tifffile.TiffWriter(handle, bigtiff=big, imagej=imagej, ome=flavour == "ome")
        stack.enter_context(file)
        for picture in pictures:
            # GDAL takes alpha for a mask only in unsigned integers, but a page of its own in any type.
            mask = picture.alpha if "mask" in picture.extras and not flavour else None
            picture = picture if mask is None else replace(picture, alpha=None)
            samples = picture.with_alpha()
            if picture.alpha is not None and (order := picture.extras.get("samples")):
                samples, tiles = samples[..., order], tiles and map(itemgetter((..., order)), tiles)
            has_samples = "S" in picture.axes or picture.alpha is not None
            count = samples.shape[-1] if has_samples else 1
            rgb = "S" in picture.axes and count >= 3 and not picture.extras.get("grey samples")
            axes = picture.axes.replace("S", "")
            if flavour and "Z" not in axes:  # They have no plain stack.
                axes = re.sub("[IQ](?=[^IQ]*$)", "Z", axes)
            if big or picture is not pictures[0]:  # No directory of EXIF is attached to these.
                picture = replace(picture, exif={0: picture.exif.get(0, {})})
            options = metadata.options(picture, axes + "S" * has_samples, flavour)
            if flavour == "imagej" and not imagej:
                metadata.describe_deep_colour(options, samples.shape, file.tiff.byteorder)
            options |= {} if mask is None else {"metadata": None}
            file.write(
                samples if tiles is None else tiles,
                shape=samples.shape,
                dtype=samples.dtype,
                tile=tile,
                planarconfig="contig" if count > 1 else None,
                extrasamples=_extra_samples(picture, count - (3 if rgb else 1)) or None,
                bitspersample=picture.bits,
                compression=None if plain or picture.bits else "zlib",
                **({"photometric": "rgb"} if rgb else _lookup_table(picture, flavour)),
                **options,
            )
            if mask is not None:
                layout = {"photometric": "mask", "subfiletype": 4, "compression": "zlib"}
                file.write(mask[..., 0] > picture.white / 2, metadata=None, **layout)
    if first.exif and not big:
        metadata.attach_exif(path, first.exif)


def _is_big(path: Path, pictures: list[Picture]) -> bool:
    too_long = sum(picture.pixels.nbytes for picture in pictures) * 4 / 3 > _CLASSIC_BYTES
    return too_long or path.suffix.lower() == ".btf"


def unkept(path: Path, picture: Picture) -> list[str]:
    """Return what this kind of TIFF has no place for."""
    flavour, stored = _flavour(path, picture), picture.extras.get("tiff", {})
    found = {
        "EXIF's exposure and position": _is_big(path, [picture]) and picture.exif.keys() - {0},
        "the ImageDescription": flavour and 270 in picture.exif.get(0, {}),
        "ImageJ's own fields": stored.get("flavour", flavour) != flavour and not picture.bare,
        "the pixel size or frame time": not flavour and (picture.spacing or picture.interval),
    }
    return [text for text, lost in found.items() if lost]


def _flavour(path: Path, picture: Picture) -> str | None:
    """Return "ome", "imagej" or None. OME can state a voxel's size and a table that only displays."""
    own = picture.extras.get("tiff", {}).get("flavour")
    if own == "imagej" and picture.pixels.dtype.char not in "BHhf":
        own = "ome"
    if suffix_of(path).lower().startswith(".ome"):
        return "ome"
    measured = picture.spacing or picture.inverted or picture.interval
    return own or ("ome" if measured and picture.pixels.dtype.char in "bBhHiIfd" else None)


def _lookup_table(picture: Picture, flavour: str | None) -> dict[str, Any]:
    """Return the writer's arguments that say how grey values display."""
    colours, dtype = picture.palette, picture.pixels.dtype
    options = {"photometric": "miniswhite" if picture.inverted else "minisblack"}
    if colours is not None and dtype.kind == "u" and colours.shape[1] == 256**dtype.itemsize:
        return {"photometric": "palette", "colormap": colours}
    if colours is not None and flavour == "imagej" and dtype.char in "Hf":
        return options | {"colormap": colours}
    return options


def _extra_samples(picture: Picture, count: int) -> tuple[int, ...]:
    stored = picture.extras.get("tiff", {}).get("extrasamples", ())
    if len(stored) == count:
        return stored
    alphas = 0 if picture.alpha is None else picture.alpha.shape[-1]
    kind = _ASSOCIATED if picture.premultiplied else _UNASSOCIATED
    return (_UNSPECIFIED,) * (count - alphas) + (kind,) * alphas
