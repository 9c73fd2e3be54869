"""A TIFF's pixel size, profile, EXIF, and ImageJ and OME descriptions."""

import contextlib
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile
from PIL import TiffImagePlugin

from patchops.io import _camera, _geotiff, _ome
from patchops.io._lengths import in_millimetres, in_seconds
from patchops.io.picture import LONGEST_TEXT, Picture, with_fill

# tifffile will not write a pointer to a directory, so a neighbouring number holds its place.
_STAND_INS = {_camera.EXIF: 34666, _camera.GPS: 34854}
_PER_INCH = {2: 1.0, 3: 2.54}
_DESCRIPTION, _ORIENTATION, _SOFTWARE, _COLOUR_TABLE, _XMP, _ICC = 270, 274, 305, 320, 700, 34675
# The tags that lay out the pixels, and those that are read here under other names.
_READ = {*range(254, 269), 273, *range(277, 285), *range(292, 298), 317, *range(320, 343), 347}
_READ |= {*range(529, 533), _XMP, _ICC, 50674, 50838, 50839, 42112, 42113, *_geotiff.PLACE}
# Of ImageJ's and OME's fields: those of the grid and the scale, and those that describe or display.
_OF_GRID = re.compile(r"[tvyz]?unit|spacing|finterval|fps|[xyz]origin|c[f\d]|Physical.*|TimeIncr.*")
_IMAGEJ = "mode loop min max Info Labels Ranges LUTs"
_IMAGEJ_LAYOUT = "ImageJ images channels slices frames hyperstack"
_OF_GDAL = re.compile("(?i)scale|offset|unittype|description|colorinterp|wavelength.*|fwhm|units?")
_SHAPED = "shape", "axes", "truncated"
_SCALING = "scale", "offset"


def described(picture: Picture, file: Any, index: int, series: Any, path: Path) -> Picture:
    """Return the picture of a series upright, with the listed metadata of its file."""
    page, others = series.keyframe, list[str]()
    stored: dict[str, Any] = {"extrasamples": tuple(page.extrasamples)}
    dpi, sizes, fields = None, {}, {}
    turned = page.tags.valueof(_ORIENTATION) in (5, 6, 7, 8)
    if 282 in page.tags and all(resolution := page.resolution):
        unit = int(page.resolutionunit)
        stored["resolution"] = (*resolution[:: -1 if turned else 1], unit)
        dpi = tuple(_PER_INCH[unit] * r for r in resolution) if unit in _PER_INCH else None
    if file.is_ome:
        fields = _ome.fields(file.ome_metadata, index, series.axes, others)
        for letter in "XYZ":
            name = f"PhysicalSize{letter}"
            sizes[letter] = fields.get(name), fields.get(f"{name}Unit", "µm")
        swap = str.maketrans("XY", "YX" if turned else "XY")
        fields = {k.translate(swap) if "Physical" in k else k: v for k, v in fields.items()}
        stored |= {"flavour": "ome", "description": fields}
    elif file.is_imagej:
        for key, value in file.imagej_metadata.items():
            if _OF_GRID.fullmatch(key) or key in _IMAGEJ.split():
                fields[key] = _escaped(value) if isinstance(value, str) and key != "Info" else value
            elif key not in _IMAGEJ_LAYOUT.split():
                others.append(key)
        stored |= {"flavour": "imagej", "description": fields}
        depth = fields.get("spacing", "Z" in series.axes)  # ImageJ leaves out a spacing of 1.
        for a, step in zip("xyz", [*(r and 1 / r for r in page.resolution), depth], strict=True):
            sizes[a.upper()] = step, fields.get(f"{a}unit", fields.get("unit"))
    own = ", ".join(key for key in fields if not _OF_GRID.fullmatch(key))
    interval = fields.get("TimeIncrement", fields.get("finterval"))
    picture = replace(
        picture,
        spacing=in_millimetres(sizes),
        dpi=dpi,
        scale=(fields.get("c1", 1), fields.get("c0", 0)) if fields.get("cf") == 0 else None,
        unkept={f"TIFF's {own}": "TIFF"} if own else {},
        interval=in_seconds(interval, fields.get("TimeIncrementUnit", fields.get("tunit", "s"))),
        palette=page.colormap if "flavour" in stored and _COLOUR_TABLE in page.tags else None,
        extras=picture.extras | {"tiff": stored},
    )
    picture = _with_gdals_tags(
        picture, page, _geotiff.stated(page, None if index else path), others
    )
    xmp = xmp if isinstance(xmp := page.tags.valueof(_XMP), bytes) else None
    return _camera.described(picture, _exif(file, page, path, others), xmp, others)


def _escaped(text: str) -> str:
    """Spell other letters as ImageJ does in its ASCII description."""
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)


def _with_gdals_tags(
    picture: Picture, page: Any, tags: dict[int, Any], others: list[str]
) -> Picture:
    """Take the position, the mark for no data, and the listed items. Statistics would be stale."""
    items, own = [], []
    try:
        stated = list(ElementTree.fromstring(tags.pop(_geotiff.GDAL, None) or "<none/>"))
    except ElementTree.ParseError:
        stated, others[:] = [], [*others, "GDAL's damaged metadata"]
    for item in stated:
        name, text = item.get("name", ""), item.text or ""
        if _OF_GDAL.fullmatch(item.get("role", name)) and len(text) <= LONGEST_TEXT:
            items.append(({k: v for k, v in item.items() if k in ("name", "sample", "role")}, text))
            own += [f"GDAL's {name}"] * (item.get("role") not in _SCALING)
        elif not name.startswith("STATISTICS_") and item.get("domain") != "IMAGE_STRUCTURE":
            others.append(name)
    roles = {(item.get("role"), item.get("sample")): text for item, text in items}
    first, *scales = dict.fromkeys(
        (float(roles.get(("scale", band), 1)), float(roles.get(("offset", band), 0)))
        for band in map(str, range(page.samplesperpixel))
    )
    unkept = picture.unkept | dict.fromkeys(own + ["the scale of each band"] * bool(scales), "TIFF")
    with contextlib.suppress(ValueError):
        fill = float(tags.pop(_geotiff.NO_DATA, ""))
        if page.colormap is None or "mask" not in picture.extras:  # Else it was an index.
            picture = with_fill(picture, fill)
    scale = picture.scale if scales or first == (1, 0) else first
    extras = picture.extras | {"gdal": items}
    return replace(picture, geo=tags, scale=scale, unkept=unkept, extras=extras)


def _exif(file: Any, page: Any, path: Path, others: list[str]) -> dict[int, dict[int, Any]]:
    own = {tag.code: tag.value for tag in page.tags.values() if tag.code not in _READ}
    layouts = page.shaped_description, page.imagej_description, file.ome_metadata
    captions = [
        text for text in (page.description, page.description1) if text not in (*layouts, "")
    ]
    own |= {_DESCRIPTION: "" if file.is_ome else "".join(captions[:1])}
    own = {c: v for c, v in own.items() if not isinstance(v, str) or v not in ("", "tifffile.py")}
    others += [key for each in file.shaped_metadata or () for key in each if key not in _SHAPED]
    # Pillow, which reads all other EXIF, takes the bytes of text for Latin-1.
    own |= {code: t.encode().decode("latin-1") for code, t in own.items() if isinstance(t, str)}
    if not own.keys() & _STAND_INS.keys():
        return {0: own}
    with path.open("rb") as handle:
        return _camera.directories(handle, others) | {0: own}


def options(picture: Picture, axes: str, flavour: str | None) -> dict[str, Any]:
    """Return the metadata arguments of `TiffWriter.write`."""
    stored, texts = picture.extras.get("tiff", {}), dict(picture.exif.get(0, {}))
    result = {"iccprofile": picture.icc, "software": texts.pop(_SOFTWARE, None)}
    if (caption := texts.pop(_DESCRIPTION, None)) and not flavour:
        result["description"] = caption
    extra: list[Any] = [
        (c, "s", 0, t, True) for c, t in texts.items() if isinstance(t, str | bytes)
    ]
    extra += [
        (other, "I", 1, 0, True) for code, other in _STAND_INS.items() if code in picture.exif
    ]
    extra += [(_XMP, "B", len(picture.xmp), picture.xmp, True)] if picture.xmp else []
    fields = stored["description"] if flavour and flavour == stored.get("flavour") else {}
    fields = {k: v for k, v in fields.items() if _OF_GRID.fullmatch(k) or not picture.bare}
    if fields.get("cf") == 0 and picture.scale:
        fields |= {"c1": picture.scale[0], "c0": picture.scale[1]}
    if flavour == "ome" and stored.get("flavour") != "ome":
        fields = {f"PhysicalSize{a}": 1e3 * mm for a, mm in picture.spacing.items()}
        fields |= {"TimeIncrement": picture.interval} if picture.interval else {}
    gdal = {} if picture.fill is None else {_geotiff.NO_DATA: f"{picture.fill:.17g}"}
    gdal |= {_geotiff.GDAL: xml} if "cf" not in fields and (xml := _gdal_xml(picture)) else {}
    *steps, unit = stored.get("resolution", (2,))
    if steps := picture.dpi if picture.dpi and unit == 2 else steps:
        result |= {"resolution": tuple(steps), "resolutionunit": unit}
    extra += _geotiff.extratags(picture.geo | gdal)
    return result | {"metadata": {"axes": axes} | fields, "extratags": extra}


def _gdal_xml(picture: Picture) -> str | None:
    root = ElementTree.Element("GDALMetadata")
    for item, text in picture.extras.get("gdal", []):
        if item.get("role") in _SCALING or not picture.bare:
            ElementTree.SubElement(root, "Item", item).text = text
    for band in range(picture.sizes.get("S", 1)) if not len(root) else ():
        for role, value in zip(_SCALING, picture.scale or (), strict=False):
            item = {"name": role.upper(), "sample": str(band), "role": role}
            ElementTree.SubElement(root, "Item", item).text = repr(float(value))
    return ElementTree.tostring(root, "unicode") if len(root) else None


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


def attach_exif(path: Path, exif: dict[int, dict[int, Any]]) -> None:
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
            directory.update(exif[code])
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
        k: float(v) / factor if k in sizes else v for k, v in description.items()
    }
    for key in {"xorigin", "yorigin", *["zorigin"] * in_depth} & description.keys():  # In pixels.
        stored["description"][key] = float(description[key]) * factor
    return picture.extras | {"tiff": stored}
