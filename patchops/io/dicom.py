"""DICOM, through pydicom: one file of one or more frames, or a folder that holds one series."""

import io
import math
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from patchops._runtime.checks import Array
from patchops.io._dicom_geometry import layout, of_frame
from patchops.io._lengths import in_seconds
from patchops.io._optional import require
from patchops.io.formats import is_dicom, named_format
from patchops.io.picture import LimitError, Picture, check_size, rescaled

_PIXELS = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
_DEFLATED = "1.2.840.10008.1.2.1.99"
# pydicom decodes these JPEGs only with plug-ins, and imagecodecs is at hand.
_CODECS = {"51": "jpeg8", "57": "jpegsof3", "70": "jpegsof3", "80": "jpegls", "81": "jpegls"}


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read the frames in rescaled units, in their order through space."""
    headers = {file: _header(file, max_pixels) for file in _members(path)}
    if path.is_dir():  # It may hold an index or a report too.
        headers = {file: header for file, header in headers.items() if _may_be_image(header)}
    if not headers or not all(map(_may_be_image, headers.values())):
        raise LimitError(f"{path} is DICOM, but holds no image.")
    if len(series := {header.get("SeriesInstanceUID") for header in headers.values()}) > 1:
        raise LimitError(f"{path} holds {len(series)} DICOM series; give each a folder of its own.")
    frames = [(h, index) for h in headers.values() for index in range(_count(h, path, max_pixels))]
    check_size(path, sum(int(h.Rows) * int(h.Columns) for h, _ in frames), max_pixels)
    if len({(h.Rows, h.Columns, h.get("SamplesPerPixel")) for h in headers.values()}) > 1:
        raise LimitError(f"The images of {path} differ in size; name its files one by one.")

    if any("MOSAIC" in (header.get("ImageType") or ()) for header in headers.values()):
        raise LimitError(f"{path} is a Siemens mosaic of many slices; unpack it with dcm2niix.")
    place = layout(path, frames)
    decoded = [_decoded(file) for file in headers]
    values, missing = (np.concatenate(parts)[place.order] for parts in zip(*decoded, strict=True))
    first = frames[0][0]
    if missing.any():  # A range of values, or a slope for each slice, would give several.
        values[missing] = values[missing].min()
    ultrasound = "SequenceOfUltrasoundRegions" in first
    inverted = first.get("PhotometricInterpretation") == "MONOCHROME1"
    return [
        Picture(
            values,
            place.axes + "YX" + "S" * (values.ndim > len(place.axes) + 2),
            missing=missing if missing.any() else None,
            fill=values[missing][0].item() if missing.any() else None,
            spacing=place.spacing,
            affine=place.affine,
            interval=_interval(
                [frames[i][0] for i in place.order.reshape(len(place.order), -1)[:, 0]]
            )
            if "T" in place.axes
            else None,
            unkept=dict.fromkeys(["the calibration of its ultrasound regions"] * ultrasound, ""),
            inverted=inverted,
        )
    ]


def _interval(headers: list[Any]) -> float | None:
    """Return the time between the frames of one slice, which have these headers."""
    header, triggers = headers[0], [float(each.get("TriggerTime") or 0) for each in headers]
    steps = np.ravel(header.get("FrameTimeVector") or ()).astype(float)[1:]
    steps = steps if steps.size else np.abs(np.diff(triggers))
    listed = steps.mean() if steps.size else None
    names = "FrameTime", "TemporalResolution", "ActualFrameDuration", "RepetitionTime"
    return in_seconds(next(filter(None, [listed, *map(header.get, names)]), None), "ms")


def _members(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.iterdir()) if file.name[0] != "."]
    if cut := [f.name for f in files if named_format(f) == "DICOM" and not is_dicom(f)]:
        raise EOFError(f"{cut[0]} is no DICOM file")
    return [file for file in files if is_dicom(file)]


def _may_be_image(header: Any) -> bool:
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    return "Rows" in header or not kind or "Image" in kind.name or kind.name == kind


def _header(file: Path, max_pixels: int) -> Any:
    pydicom = require("pydicom")
    with file.open("rb") as stream:
        start = stream.read(1024)
        if _DEFLATED.encode() in start:  # pydicom would inflate all of it to find the size.
            stream.seek(144 + int.from_bytes(start[140:144], "little"))
            inflater, length = zlib.decompressobj(-zlib.MAX_WBITS), 0
            while block := stream.read(1 << 14):
                length += len(inflater.decompress(block))
                check_size(file, (length - 1e6) / 4, max_pixels)
    with _Bounded(file) as stream:
        return pydicom.dcmread(stream, stop_before_pixels=True, force=True)


class _Bounded(io.BufferedReader):
    """A file that allocates no more than its size, whatever length a damaged element declares."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, self._size))


def _no_pixels(file: Path) -> LimitError:
    return LimitError(f"{file} has no pixel data; it is only a header, or is damaged or cut short.")


def _count(header: Any, path: Path, max_pixels: int) -> int:
    if not header.get("Rows") or not header.get("Columns"):
        raise _no_pixels(Path(header.filename))
    count = int(header.get("NumberOfFrames") or 1)
    check_size(path, count * int(header.Rows) * int(header.Columns), max_pixels)
    return count


def _decoded(file: Path) -> tuple[Array, Array]:
    """Return a file's frames in rescaled units, and where they are padding."""
    pydicom = require("pydicom")
    with _Bounded(file) as stream:
        data = pydicom.dcmread(stream, force=True)
    if not any(name in data for name in _PIXELS):
        raise _no_pixels(file)
    data.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    samples = data.get("SamplesPerPixel", 1)
    stored = _stored(file, data).reshape(-1, data.Rows, data.Columns, *[samples] * (samples > 1))

    if data.get("PhotometricInterpretation") == "PALETTE COLOR":
        colours = pydicom.pixels.apply_color_lut(stored, data)[..., :3]
        return colours, np.zeros(colours.shape, bool)
    missing = np.zeros(stored.shape, bool)
    if (padding := data.get("PixelPaddingValue")) is not None:
        # Some scanners declare it unsigned where the pixels are signed.
        limit = data.get("PixelPaddingRangeLimit")
        ends = np.array([padding, padding if limit is None else limit]).astype(stored.dtype)
        missing = (ends.min() <= stored) & (stored <= ends.max())
    if data.get("ModalityLUTSequence"):
        return pydicom.pixels.apply_modality_lut(stored, data), missing
    slopes, intercepts = (
        np.reshape(
            [float(of_frame(data, index, name) or usual) for index in range(len(stored))],
            (-1, *[1] * (stored.ndim - 1)),
        )
        for name, usual in (
            ("RescaleSlope", data.get("DoseGridScaling", 1)),
            ("RescaleIntercept", 0),
        )
    )
    return rescaled(stored, slopes, intercepts), missing


def _stored(file: Path, data: Any) -> Array:
    pydicom, syntax = require("pydicom"), data.file_meta.TransferSyntaxUID
    codec = _CODECS.get(syntax.removeprefix("1.2.840.10008.1.2.4."))
    samples = data.get("SamplesPerPixel", 1)
    if codec and (samples == 1 or (data.PhotometricInterpretation == "RGB" and codec != "jpeg8")):
        decode, count = (
            getattr(imagecodecs, f"{codec}_decode"),
            int(data.get("NumberOfFrames") or 1),
        )
        streams = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=count)
        values = np.stack([decode(stream) for stream in streams])
        if values.size != math.prod((count, data.Rows, data.Columns, samples)):
            raise EOFError("its frames are not of the size that it declares")
        # The shifts extend the sign from the last stored bit.
        values = values.view(f"{'ui'[data.PixelRepresentation]}{values.itemsize}")
        spare = max(8 * values.itemsize - data.BitsStored, 0)
        return values << spare >> spare
    try:
        available = pydicom.pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        available = False
    if not available:
        raise LimitError(f"{file} is compressed as {syntax.name}; unpack it with gdcmconv --raw.")
    try:
        return data.pixel_array
    except RuntimeError as error:  # Its plug-ins do not tell damage from a form that they lack.
        raise LimitError(
            f"{file} cannot be decoded as {syntax.name} ({str(error).splitlines()[-1].strip()}). Unless "
            "it is damaged or cut short, gdcmconv --raw unpacks it."
        ) from None
