"""NIfTI-1 and NIfTI-2 in one file, through nibabel. Axes stay in NIfTI's order."""

import copy
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import recfunctions

from patchops._runtime.checks import Array
from patchops._runtime.files import content_length, created, opened
from patchops.io._lengths import in_seconds
from patchops.io._optional import require
from patchops.io.picture import (
    LONGEST_TEXT,
    LimitError,
    Picture,
    check_size,
    from_samples,
    rescaled,
    unlisted,
)
from patchops.io.values import unscaled

# Past the fourth axis, all are separate series.
_AXES = "XYZTEHR"
_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read an image in its scaled units."""
    nibabel = require("nibabel")
    with opened(path) as file:
        kind = nibabel.Nifti2Image if file.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        proxy, count = image.dataobj, math.prod(map(int, image.shape))
        check_size(path, count, max_pixels)
        if proxy.dtype.kind == "c":
            raise LimitError(f"{path} has complex values; save their magnitude, or each part.")
        if content_length(path) < proxy.offset + count * proxy.dtype.itemsize:
            raise EOFError("it ends before its pixels do")
        stored = np.array(proxy.get_unscaled())
    codes, names = int(image.header["xyzt_units"]), nibabel.nifti1.unit_codes.label
    in_space, in_time = names.get(codes & 7, ""), names.get(codes & 56, "")
    unit = _MILLIMETRES.get(in_space, 1.0)
    sizes = zip("XYZ", image.header.get_zooms(), strict=False)
    extensions = image.header.extensions  # Any but a comment is opaque, and may hold a whole DICOM.
    comments = [e for e in extensions if e.get_code() == 6 and e.get_sizeondisk() <= LONGEST_TEXT]
    others = unlisted(f"extension {e.get_code()}" for e in extensions if e not in comments)
    extensions[:] = comments
    known: dict[str, Any] = {
        "unkept": {"NIfTI's affine and header": "NIfTI"} | others,
        "spacing": {letter: unit * float(size) for letter, size in sizes if size > 0},
        "interval": in_seconds(image.header["pixdim"][4] * (stored.ndim > 3), in_time),
        "extras": {
            "nifti": (image.header, proxy.slope, proxy.inter),
            "guessed unit": in_space not in _MILLIMETRES,
        },
    }
    if stored.dtype.names:
        colours = recfunctions.structured_to_unstructured(stored)
        return [from_samples(colours, 3, _AXES[: stored.ndim], **known)]
    return [Picture(rescaled(stored, proxy.slope, proxy.inter), _AXES[: stored.ndim], **known)]


def _values(picture: Picture) -> Array:
    """Return the pixels with space first. Only 8-bit colour has a type of its own."""
    if "nifti" in picture.extras:
        values = picture.pixels
    else:
        depth = picture.stack_letter
        space = [picture.axes.index(letter) for letter in "XY" + depth if letter in picture.axes]
        rest = sorted(
            set(range(len(picture.axes))) - set(space), key=lambda a: picture.axes[a] != "T"
        )
        values = picture.pixels.transpose(space + rest)
        if rest or picture.affine is not None:
            values = np.expand_dims(values, tuple(range(len(space), 3)))
    if picture.axes[-1] == "S" and values.shape[-1] == 3 and values.dtype == np.uint8:
        return np.ascontiguousarray(values).view([(name, "u1") for name in "RGB"])[..., 0]
    return values.astype(np.float32) if values.dtype == np.float16 else values


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one image: under its own header, type and scale if it came from NIfTI."""
    [picture], nibabel = pictures, require("nibabel")
    values, slope, intercept = _values(picture), 1.0, 0.0
    if "nifti" in picture.extras:
        header = _finer(copy.deepcopy(picture.extras["nifti"][0]), picture)
        if not picture.extras.get("float") and not values.dtype.names:
            stored = unscaled(values, header.get_data_dtype(), *picture.extras["nifti"][1:])
            if stored is not None:
                values, (slope, intercept) = stored, picture.extras["nifti"][1:]
        if "unplaced" in picture.extras:
            for axis in "xyz":
                header[f"qoffset_{axis}"] = header[f"srow_{axis}"][3] = 0
        if picture.bare:
            header.extensions.clear()
            header["descrip"] = header["aux_file"] = header["intent_name"] = b""
    else:
        header = (nibabel.Nifti1Header if max(values.shape) < 2**15 else nibabel.Nifti2Header)()
        header.set_data_shape(values.shape)
        sizes = [picture.millimetres.get(letter, 1.0) for letter in "XYZ"]
        affine = np.diag([*sizes, 1]) if picture.affine is None else picture.affine
        header.set_qform(affine)
        # A qform has no shear, so it cannot hold a tilted gantry.
        exact = np.allclose(header.get_qform()[:3, :3], affine[:3, :3], atol=1e-3 * max(sizes))
        header["qform_code"] = picture.affine is not None and exact
        header.set_sform(affine, 2 if picture.affine is None else 1)
        header.set_xyzt_units(
            "mm" if picture.millimetres else "unknown", "sec" if picture.interval else None
        )
        header["pixdim"][4] = picture.interval or 1
        slope, intercept = picture.scale or (slope, intercept)
    header.set_data_dtype(values.dtype)
    kind = nibabel.Nifti2Image if header["sizeof_hdr"] == 540 else nibabel.Nifti1Image
    image = kind(values, None, header)
    image.header.set_slope_inter(slope, intercept)
    with created(path) as file:
        image.to_stream(file)


def _finer(header: Any, picture: Picture) -> Any:
    if picture.zoom:
        for name in "slice_start", "slice_end", "slice_code", "slice_duration":
            header[name] *= "Z" not in picture.zoom  # The new slices were never acquired.
        sform = header.get_sform() @ picture.to_coarse
        header.set_qform(header.get_qform() @ picture.to_coarse, int(header["qform_code"]))
        header.set_sform(sform, int(header["sform_code"]))
    return header
