"""A TIFF's pixel size, profile, EXIF, and ImageJ and OME descriptions."""

import struct
import warnings
from pathlib import Path
from typing import Any

import tifffile
from PIL import Image, TiffImagePlugin

from patchops.io import _exif, _geotiff, _ome
from patchops.io._lengths import in_millimetres, in_seconds
from patchops.io.picture import ORIENTATION, Picture

_TEXT_TAGS = (271, 272, 306, 315, 33432)  # Make, model, date, artist and copyright.
_EXIF_IFD, _GPS_IFD = 34665, 34853
# tifffile will not write a pointer to a directory, so a neighbouring number holds its place.
_STAND_INS = {_EXIF_IFD: 34666, _GPS_IFD: 34854}
_PER_INCH = {2: 1.0, 3: 2.54}
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_COLOUR_TABLE, _XMP, _NO_DATA = 320, 700, 42113


def read(file: Any, index: int, page: Any, axes: str, path: Path) -> dict[str, Any]:
    """Return the metadata arguments of a `Picture`."""
    stored: dict[str, Any] = {"extrasamples": tuple(page.extrasamples)}
    dpi, sizes = None, {}
    turned = page.tags.valueof(ORIENTATION) in (5, 6, 7, 8)
    if 282 in page.tags and all(resolution := page.resolution):
        unit = int(page.resolutionunit)
        stored["resolution"] = (*resolution[:: -1 if turned else 1], unit)
        dpi = tuple(_PER_INCH[unit] * r for r in resolution) if unit in _PER_INCH else None
    if file.is_ome:
        fields = _ome.fields(file.ome_metadata, index, axes)
        for letter in "XYZ":
            name = f"PhysicalSize{letter}"
            sizes[letter] = fields.get(name), fields.get(f"{name}Unit", "µm")
        swap = str.maketrans("XY", "YX" if turned else "XY")
        fields = {
            k.translate(swap) if k.startswith("Physical") else k: v for k, v in fields.items()
        }
        stored |= {"flavour": "ome", "description": fields}
    elif file.is_imagej:
        fields = {
            key: value for key, value in file.imagej_metadata.items() if key not in _IMAGEJ_LAYOUT
        }
        fields |= {
            key: _escaped(value)
            for key, value in fields.items()
            if isinstance(value, str) and key != "Info"
        }
        stored |= {"flavour": "imagej", "description": fields}
        steps = [1 / r if r else None for r in page.resolution] + [fields.get("spacing")]
        for letter, step in zip("XYZ", steps, strict=True):
            sizes[letter] = step, fields.get(f"{letter.lower()}unit", fields.get("unit"))
    xmp, gdal = page.tags.valueof(_XMP), page.tags.valueof(_geotiff.GDAL)
    fields = stored.get("description", {})
    scales = _geotiff.scales_in(gdal or "", page.samplesperpixel)
    straight = (fields.get("c1", 1), fields.get("c0", 0)) if fields.get("cf") == 0 else None
    extras = {"tiff": stored} | ({"gdal": _geotiff.without(gdal, "STATISTICS_")} if gdal else {})
    return {
        "xmp": xmp if isinstance(xmp, bytes) else None,
        "spacing": in_millimetres(sizes),
        "icc": page.tags.valueof(34675),
        "exif": _read_exif(path, page),
        "dpi": dpi,
        "geo": _geotiff.read(page),
        "scale": next(iter(scales - {(1, 0)}), straight) if len(scales) == 1 else None,
        "unkept": {"the scale of each band": "tiff"} if len(scales) > 1 else {},
        "interval": in_seconds(
            fields.get("TimeIncrement", fields.get("finterval")),
            fields.get("TimeIncrementUnit", fields.get("tunit", "s")),
        ),
        "palette": page.colormap if "flavour" in stored and _COLOUR_TABLE in page.tags else None,
        "extras": extras,
    }


def _escaped(text: str) -> str:
    """Spell other letters as ImageJ does in its ASCII description."""
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)


def fill(page: Any) -> float | None:
    """Return the value that GDAL's tag says stands for no data."""
    try:
        return float(page.tags.valueof(_NO_DATA))
    except (TypeError, ValueError):
        return None


def _read_exif(path: Path, page: Any) -> bytes | None:
    tags = Image.Exif()
    tags.update(
        {
            code: page.tags.valueof(code).encode()
            for code in _TEXT_TAGS
            if isinstance(page.tags.valueof(code), str)
        }
    )
    if pointers := [
        code for code in _STAND_INS if code in page.tags and not page.parent.is_bigtiff
    ]:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            source = Image.Exif()
            source.load_from_fp(file)
            tags.update({code: _flat(source.get_ifd(code)) for code in pointers})
    return tags.tobytes() if tags else None


def _flat(directory: dict[int, Any]) -> dict[int, Any]:
    """Drop the pointer to the interoperability directory, which would dangle."""
    return {code: value for code, value in directory.items() if code != 40965}


def options(picture: Picture, axes: str, flavour: str | None) -> dict[str, Any]:
    """Return the metadata arguments of `TiffWriter.write`."""
    stored, tags = picture.extras.get("tiff", {}), _exif.parse(picture.exif)
    extra: list[tuple[Any, ...]] = [
        (code, "s", 0, tags[code].encode("latin-1", "replace"), True)
        for code in _TEXT_TAGS
        if isinstance(tags.get(code), str)
    ]
    extra += [
        (stand_in, "I", 1, 0, True) for code, stand_in in _STAND_INS.items() if tags.get_ifd(code)
    ]
    if picture.xmp:
        extra.append((_XMP, "B", len(picture.xmp), picture.xmp, True))
    if picture.fill is not None:
        extra.append((_NO_DATA, "s", 0, f"{picture.fill:.17g}", True))
    calibrated = flavour == "imagej" and "cf" in stored.get("description", {})
    extra += _geotiff.tags(
        picture.geo,
        picture.extras.get("gdal"),
        None if calibrated else picture.scale,
        picture.sizes.get("S", 1),
    )
    result: dict[str, Any] = {
        "iccprofile": picture.icc,
        "extratags": extra,
        "metadata": {"axes": axes},
    }
    if flavour and flavour == stored.get("flavour"):
        result["metadata"] = stored["description"] | {"axes": axes}
    elif flavour == "ome":
        result["metadata"] |= {f"PhysicalSize{a}": 1e3 * mm for a, mm in picture.spacing.items()}
        result["metadata"] |= {"TimeIncrement": picture.interval} if picture.interval else {}
    if picture.dpi and stored.get("resolution", (0, 0, 2))[2] == 2:
        result |= {"resolution": picture.dpi, "resolutionunit": 2}
    elif "resolution" in stored:
        result |= {
            "resolution": stored["resolution"][:2],
            "resolutionunit": stored["resolution"][2],
        }
    return result


def describe_deep_colour(options: dict[str, Any], shape: tuple[int, ...], order: Any) -> None:
    """Move the ImageJ fields in `options` into the description and tags that ImageJ itself writes."""
    fields, options["metadata"] = options["metadata"], None
    sizes = dict(zip(fields.pop("axes"), shape, strict=True))
    counts = {"channels": sizes["S"], "slices": sizes.get("Z", 1), "frames": sizes.get("T", 1)}
    binary = {key: fields.pop(key) for key in list(fields) if key[0].isupper()}
    lines = {"ImageJ": "1.11a"} | {key: n for key, n in counts.items() if n > 1} | fields
    options["description"] = "".join(
        f"{key}={str(value).lower() if isinstance(value, bool) else value}\n"
        for key, value in lines.items()
    )
    options["extratags"] += tifffile.imagej_metadata_tag(binary, order)


def attach_exif(path: Path, exif: bytes) -> None:
    """Append the EXIF and GPS directories to a classic TIFF, and point its stand-in tags at them."""
    with tifffile.TiffFile(path) as file:
        order, tags = file.byteorder, file.pages[0].tags
        places = {
            code: tags[stand_in].offset for code, stand_in in _STAND_INS.items() if stand_in in tags
        }
    with path.open("r+b") as file:
        for code, place in places.items():
            directory = TiffImagePlugin.ImageFileDirectory_v2(
                prefix=b"II" if order == "<" else b"MM", group=code
            )
            directory.update(_flat(_exif.parse(exif).get_ifd(code)))
            file.write(b"\0" * (file.seek(0, 2) % 2))
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(place)
            file.write(struct.pack(f"{order}HHII", code, 4, 1, start))


def enlarged(picture: Picture, factor: int, in_depth: bool) -> dict[str, Any]:
    """Return `extras` for the same scene in pixels `factor` times finer."""
    stored = dict(picture.extras.get("tiff", {}))
    if "resolution" in stored:
        x, y, unit = stored["resolution"]
        stored["resolution"] = x * factor, y * factor, unit
    sizes = ("PhysicalSizeX", "PhysicalSizeY", *("PhysicalSizeZ", "spacing") * in_depth)
    description = stored.get("description", {})
    if in_depth:  # What each plane had no longer lines up. ImageJ leaves out a spacing of 1.
        description = {k: v for k, v in description.items() if k not in ("Labels", "Plane")}
        description = {"spacing": 1} | description if "unit" in description else description
    stored["description"] = {
        key: float(value) / factor if key in sizes else value for key, value in description.items()
    }
    return picture.extras | {"tiff": stored}
