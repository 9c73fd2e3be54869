"""EXIF and XMP, by lists of known fields. No block is copied, since any may hold a preview."""

import re
import struct
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from PIL import ExifTags, Image

from patchops.io.picture import LONGEST_TEXT, Picture, unlisted, upright

EXIF, GPS = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo
_LISTED = re.compile(
    "Make|Model|Software|Artist|Copyright|ImageDescription|(DateTime|OffsetTime|SubsecTime).*"
    "|Exposure.*|FNumber|ISOSpeed.*|SensitivityType|(ShutterSpeed|(Max)?Aperture|Brightness)Value"
    "|MeteringMode|LightSource|Flash|WhiteBalance|FocalLength.*|SubjectDistance|DigitalZoomRatio"
    "|SceneCaptureType|Lens(Make|Model|Specification)|ColorSpace|ExifVersion|GPS(?!Info).*"
)
# These describe the input's encoding, so an output is not missing them.
_OF_ENCODING = re.compile(
    "Orientation|[XY]Resolution|ResolutionUnit|(Exif)?Image(Width|Length|Height)|Pixel[XY]Dimension"
    "|YCbCr.*|Exif.*Offset|GPSInfo|ComponentsConfiguration|CompressedBitsPerPixel|FlashPixVersion"
    "|about|(Instance|(Original)?Document)ID|MetadataDate|ModifyDate|format"
)
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_XMP = {
    "dc": ("http://purl.org/dc/elements/1.1/", "title|description|creator|rights|subject"),
    "xmp": ("http://ns.adobe.com/xap/1.0/", "Rating|Label|CreateDate|CreatorTool"),
    "photoshop": ("http://ns.adobe.com/photoshop/1.0/", "Headline|Credit|City|State|Country"),
    "tiff": ("http://ns.adobe.com/tiff/1.0/", _LISTED.pattern),
    "exif": ("http://ns.adobe.com/exif/1.0/", _LISTED.pattern),
    "GPano": ("http://ns.google.com/photos/1.0/panorama/", "Projection.*|.*(Pixels|Degrees)"),
}


def directories(source: Any, others: list[str]) -> dict[int, dict[int, Any]]:
    """Return the directories of an EXIF block, or of an open TIFF. Name any thumbnail in `others`."""
    tags = Image.Exif()
    try:
        tags.load(source) if isinstance(source, bytes) else tags.load_from_fp(source)
        if isinstance(source, bytes) and tags.get_ifd(ExifTags.IFD.IFD1):
            others.append("thumbnail")
        return {0: dict(tags), EXIF: tags.get_ifd(EXIF), GPS: tags.get_ifd(GPS)}
    except (KeyError, OSError, SyntaxError, TypeError, ValueError, struct.error):
        others.append("damaged EXIF")  # The pixels may still be sound.
        return {}


def described(
    picture: Picture, exif: dict[int, dict[int, Any]], xmp: bytes | None, others: list[str]
) -> Picture:
    """Return the picture upright, with the listed fields. It names the rest, and `others`, as dropped."""
    kept: dict[int, dict[int, Any]] = {}
    for where, directory in exif.items():
        for code, value in directory.items():
            name = (ExifTags.GPSTAGS if where == GPS else ExifTags.TAGS).get(code, f"tag {code}")
            # Pillow reads text as Latin-1, but writes only ASCII unless it is given the bytes.
            text = value.encode("latin-1", "replace") if isinstance(value, str) else None
            field = {code: value if text is None or text.isascii() else text}
            small = len(text or b"") <= LONGEST_TEXT and (text or len(str(value)) < 100)
            if _LISTED.fullmatch(name) and small and packed({where: field}):
                kept.setdefault(where, {}).update(field)
            else:
                others.append(name)
    turn = re.search(rb"tiff:Orientation\s*(?:=\s*[\"']|>)\s*(\d)", xmp or b"")
    orientation = exif.get(0, {}).get(ExifTags.Base.Orientation, turn and int(turn[1]))
    picture = replace(picture, exif=kept, xmp=_listed_xmp(xmp, others) if xmp else None)
    dropped = unlisted(name for name in others if not _OF_ENCODING.fullmatch(name))
    return upright(replace(picture, unkept=picture.unkept | dropped), orientation)


def packed(exif: dict[int, dict[int, Any]]) -> bytes:
    """Return an EXIF block; an empty one if there is no field, or one is not of its type."""
    tags = Image.Exif()
    tags.update(exif.get(0, {}) | {where: dict(exif[where]) for where in exif if where})
    try:
        return tags.tobytes() if tags else b""
    except (AttributeError, TypeError, ValueError, ZeroDivisionError, struct.error):
        return b""


def _listed_xmp(packet: bytes, others: list[str]) -> bytes | None:
    """Write a new packet with the text of the listed properties."""
    try:
        found = ElementTree.fromstring(packet.strip(b"\0 \r\n"))
    except (ElementTree.ParseError, LookupError, ValueError):
        others.append("damaged XMP")
        return None
    root = ElementTree.Element("x:xmpmeta", {"xmlns:x": "adobe:ns:meta/", "xmlns:rdf": _RDF})
    spaces = {f"xmlns:{prefix}": space for prefix, (space, _) in _XMP.items()} | {"rdf:about": ""}
    new = ElementTree.SubElement(ElementTree.SubElement(root, "rdf:RDF"), "rdf:Description", spaces)
    for tag, text, items in _properties(found):
        space, _, name = tag[1:].rpartition("}")
        prefix, names = next(((p, n) for p, (s, n) in _XMP.items() if s == space), ("", ""))
        if not re.fullmatch(names, name) or not 0 < len(text.strip()) <= LONGEST_TEXT:
            others.append(name)
            continue
        holder = ElementTree.SubElement(new, f"{prefix}:{name}")
        if items is None or (kind := items.tag.rpartition("}")[2]) not in ("Alt", "Bag", "Seq"):
            holder.text = text
            continue
        listing = ElementTree.SubElement(holder, f"rdf:{kind}")
        for item in items:
            language = {key: value[:35] for key, value in item.items() if key.endswith("}lang")}
            ElementTree.SubElement(listing, "rdf:li", language).text = item.text
    return ElementTree.tostring(root, "utf-8") if len(new) else None


def _properties(root: ElementTree.Element) -> Iterable[tuple[str, str, Any]]:
    for description in root.iterfind(".//{*}RDF/{*}Description"):
        yield from ((tag, text, None) for tag, text in description.items())
        yield from ((e.tag, "".join(e.itertext()), e.find("*")) for e in description)
