"""A TIFF's pixel size, profile, EXIF, and ImageJ and OME descriptions."""

import struct
import warnings
from pathlib import Path
from typing import Any

import tifffile
from PIL import Image, TiffImagePlugin

from patchops.io import _exif
from patchops.io.picture import ORIENTATION, Picture

_TEXT_TAGS = (271, 272, 306, 315, 33432)  # Make, model, date, artist and copyright.
_EXIF_IFD, _GPS_IFD = 34665, 34853
# tifffile will not write a pointer to a directory, so a neighbouring number holds its place.
_STAND_INS = {_EXIF_IFD: 34666, _GPS_IFD: 34854}
_PER_INCH = {2: 1.0, 3: 2.54}
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_PREFIXES = ("PhysicalSize", "TimeIncrement")


def read(file: Any, index: int, page: Any, path: Path) -> dict[str, Any]:
    """Return the metadata arguments of a `Picture`."""
    stored: dict[str, Any] = {"extrasamples": tuple(page.extrasamples)}
    dpi = None
    if 282 in page.tags and all(resolution := page.resolution):
        unit = int(page.resolutionunit)
        turned = page.tags.valueof(ORIENTATION) in (5, 6, 7, 8)
        stored["resolution"] = (*resolution[:: -1 if turned else 1], unit)
        dpi = tuple(_PER_INCH[unit] * r for r in resolution) if unit in _PER_INCH else None
    if file.is_ome:
        stored |= {"flavour": "ome", "description": _ome_fields(file.ome_metadata, index)}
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
    return {
        "icc": page.tags.valueof(34675),
        "exif": _read_exif(path, page),
        "dpi": dpi,
        "extras": {"tiff": stored},
    }


def _escaped(text: str) -> str:
    """Spell other letters as ImageJ does in its ASCII description."""
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in text)


def _ome_fields(xml: str, index: int) -> dict[str, Any]:
    images = tifffile.xml2dict(xml)["OME"].get("Image", [])
    image = (images if isinstance(images, list) else [images])[index]
    fields = {key: value for key, value in image["Pixels"].items() if key.startswith(_OME_PREFIXES)}
    channels = image["Pixels"].get("Channel", [])
    names = [
        channel.get("Name") for channel in (channels if isinstance(channels, list) else [channels])
    ]
    if names and None not in names:
        fields["Channel"] = {"Name": [str(name) for name in names]}
    return fields | {key: str(image[key]) for key in ("Name", "AcquisitionDate") if key in image}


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


def options(picture: Picture, axes: str, described: bool) -> dict[str, Any]:
    """Return the metadata arguments of `TiffWriter.write`."""
    stored, tags = picture.extras.get("tiff", {}), _exif.parse(picture.exif)
    extra = [
        (code, "s", 0, tags[code].encode("latin-1", "replace"), True)
        for code in _TEXT_TAGS
        if isinstance(tags.get(code), str)
    ]
    extra += [
        (stand_in, "I", 1, 0, True) for code, stand_in in _STAND_INS.items() if tags.get_ifd(code)
    ]
    result: dict[str, Any] = {
        "iccprofile": picture.icc,
        "extratags": extra,
        "metadata": {"axes": axes},
    }
    if described:
        result["metadata"] = stored.get("description", {}) | {"axes": axes}
    if picture.dpi and stored.get("resolution", (0, 0, 2))[2] == 2:
        result |= {"resolution": picture.dpi, "resolutionunit": 2}
    elif "resolution" in stored:
        result |= {
            "resolution": stored["resolution"][:2],
            "resolutionunit": stored["resolution"][2],
        }
    return result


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
    stored["description"] = {
        key: value / factor if key in sizes else value for key, value in description.items()
    }
    return picture.extras | {"tiff": stored}
