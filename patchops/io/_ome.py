"""OME-XML. Its values stay text, so that a channel named 007 is not renamed 7."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from patchops.io.picture import LONGEST_TEXT, LimitError

_PIXELS = "PhysicalSize", "TimeIncrement"
_PLANE = "DeltaT", "ExposureTime", "Position"
_CHANNEL = "Name", "Color", "Fluor", "Emission", "Excitation", "Illumination", "Pinhole"
_READ = "OME Image Pixels Channel LightPath TiffData UUID Plane AcquisitionDate Description"


def open_tiff(path: Path) -> Any:
    """Open a TIFF; with the OME-XML of its companion file, if it has one."""
    file = tifffile.TiffFile(path)
    try:
        root = ElementTree.fromstring(file.ome_metadata if file.is_ome else "<none/>")
        if (pointer := root.find("{*}BinaryOnly")) is not None:
            companion = path.parent / Path(pointer.get("MetadataFile", "")).name
            file.close()
            if not companion.is_file():
                warnings.warn(
                    f"{companion.name} is absent, so axes and pixel size are unknown.", stacklevel=2
                )
                return tifffile.TiffFile(path, is_ome=False)
            is_text = companion.suffix.lower() in (".ome", ".xml")
            xml = companion.read_text("utf-8-sig") if is_text else tifffile.tiffcomment(companion)
            root, file = ElementTree.fromstring(xml), tifffile.TiffFile(path, omexml=xml)
        # A renamed file still lists itself under its old name.
        own = ElementTree.fromstring(file.pages[0].description).get("UUID") if file.is_ome else None
        members = {
            e.get("FileName", path.name) for e in root.iterfind(".//{*}UUID") if e.text != own
        }
        if absent := sorted(name for name in members if not (path.parent / name).is_file()):
            raise LimitError(
                f"{path} is one of a set that lacks {', '.join(absent[:5])}; put it back."
            )
    except BaseException:
        file.close()
        raise
    return file


def fields(xml: str, index: int, axes: str, others: list[str]) -> dict[str, Any]:
    """Return what is written back of one image, as tifffile's writer takes it; add the rest to `others`."""
    root = ElementTree.fromstring(xml)
    images, names = root.findall("{*}Image"), (e.tag.rpartition("}")[2] for e in root.iter())
    others += [name for name in names if name not in _READ.split()]
    if index >= len(images) or (pixels := images[index].find("{*}Pixels")) is None:
        return {}
    found: dict[str, Any] = {k: v for k, v in pixels.items() if k.startswith(_PIXELS)}
    for name in "AcquisitionDate", "Description", "Name":
        text = images[index].findtext(f"{{*}}{name}") or images[index].get(name, "")
        found |= {name: text} if 0 < len(text) <= LONGEST_TEXT else {}
        others += [name] * (len(text) > LONGEST_TEXT)
    channels = [dict(channel.items()) for channel in pixels.iterfind("{*}Channel")]
    others += [k for c in channels for k in c if not k.startswith((*_CHANNEL, "ID", "Samples"))]
    samples = len(channels) and len(channels) * int(channels[0].get("SamplesPerPixel", 1))
    if samples == int(pixels.get("SizeC", 1)):
        found["Channel"] = [{k: c[k] for k in c if k.startswith(_CHANNEL)} for c in channels]
    planes = pixels.findall("{*}Plane")
    count = int(pixels.get("SizeZ", 1)) * int(pixels.get("SizeT", 1)) * max(len(channels), 1)
    if len(planes) == count and set(axes) <= set("TZCYXS"):
        planes.sort(key=lambda plane: [int(plane.get(f"The{letter}", 0)) for letter in axes])
        found["Plane"] = [
            {k: v for k, v in plane.items() if k.startswith(_PLANE)} for plane in planes
        ]
    return found
