"""A sample of each format with all that it can say, and each format as its own library reads it."""

from typing import NamedTuple

import av
import mrcfile
import nibabel
import numpy as np
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from tests.patchops.cli.samples import dicom

VALUES = (60 + np.add.outer(3 * np.arange(16), 5 * np.arange(24))).astype("u1")
HOLE = np.pad(np.ones((2, 2), bool), [(3, 11), (4, 18)])
MARKED = np.where(HOLE, np.uint8(7), VALUES)


class Seen(NamedTuple):
    """Stored values as rows and columns; and the middle of the image, in the format's own world."""

    values: np.ndarray
    fill: float | None = None
    scale: tuple | None = None
    step: float | None = None
    middle: tuple | None = None


def write_sample(name):
    """Write the sample that this name stands for."""
    kind = name.partition(".")[2]
    if name == "geo.tif":
        scale = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
        tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (1, 2, 0, 5e5, 4e6, 0))]
        tags += [
            (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, 2)),
            (42112, "s", 0, scale),
            (42113, "s", 0, "7"),
        ]
        tifffile.imwrite(name, MARKED, extratags=tags)
    elif kind == "ome.tif":
        sizes = {"PhysicalSizeX": 2000, "PhysicalSizeY": 2000}
        tifffile.imwrite(name, VALUES, metadata={"axes": "YX"} | sizes)
    elif kind == "npy":
        np.save(name, VALUES)
    elif kind == "zarr":
        attributes = {"scale_factor": 0.5}
        zarr.create_array(
            name, data=MARKED, fill_value=7, attributes=attributes, dimension_names="yx"
        )
    elif kind.startswith("nii"):
        affine = np.array([[0, -2, 0, 9], [2, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1.0]])
        nibabel.save(nibabel.Nifti1Image(VALUES.T, affine), name)
    elif kind.startswith("fits"):
        sky = WCS(naxis=2)
        sky.wcs.ctype, sky.wcs.crpix, sky.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [3, 4], [0.01, 0.02]
        sky.wcs.crval = [40, 20]
        fits.writeto(name, MARKED, sky.to_header() + fits.Header({"BLANK": 7}))
    elif kind == "mrc":
        with mrcfile.new(name, VALUES.astype("u2")) as file:
            file.voxel_size, file.nstart = 2e7, (-5, 3, 0)
    elif kind == "dcm":
        place = {"ImagePositionPatient": [1, 2, 3], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        dicom(VALUES.astype("u2"), PixelSpacing=[2, 2], **place).save_as(
            name, enforce_file_format=True
        )
    else:
        Image.fromarray(VALUES).save(name, quality=100, lossless=True)
    return name


def seen(name):
    kind = name.partition(".")[2]
    if kind.endswith("tif"):
        return _seen_tiff(name)
    if kind == "npy":
        return Seen(np.load(name))
    if kind == "zarr":
        array = zarr.open_array(name)
        slope = array.attrs.get("scale_factor")
        return Seen(
            array[:],
            int(array.fill_value or 0) or None,
            slope and (slope, array.attrs.get("add_offset", 0)),
        )
    if kind.startswith("nii"):
        image = nibabel.load(name)
        values, scale = (
            np.squeeze(image.dataobj.get_unscaled()).T,
            (image.dataobj.slope, image.dataobj.inter),
        )
        middle = image.affine @ [(values.shape[1] - 1) / 2, (len(values) - 1) / 2, 0, 1]
        return Seen(
            values, None, scale, float(image.header.get_zooms()[0]), ("scanner", *middle[:3])
        )
    if kind.startswith("fits"):
        values, header = fits.getdata(name, header=True, do_not_scale_image_data=True)
        zero, middle = header.get("BZERO", 0), (np.array(values.shape[::-1]) - 1) / 2
        place = (
            ("sky", *map(float, WCS(header).pixel_to_world_values(*middle)))
            if "CTYPE1" in header
            else None
        )
        return Seen(values + np.int64(zero), header.get("BLANK"), middle=place)
    if kind == "mrc":
        with mrcfile.open(name) as file:
            step, header = float(file.voxel_size.x), file.header
            first = header.origin.x if any(header.origin.item()) else header.nxstart * step
            return Seen(
                file.data.copy(),
                step=step / 1e7,
                middle=("map", (first + step * (header.nx - 1) / 2) / 1e7),
            )
    if kind == "dcm":
        return Seen(VALUES, step=2, middle=("scanner", -24, -17, 3))
    return Seen(np.asarray(Image.open(name).convert("L" if kind == "webp" else None)))


def _seen_tiff(name):
    with tifffile.TiffFile(name) as file:
        values, tags, step, middle = file.asarray(), file.pages[0].tags, None, None
        if file.is_ome:
            step = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"].get(
                "PhysicalSizeX"
            )
        if 33922 in tags:
            (i, j, _, x, y, _), (across, down, _) = tags[33922].value, tags[33550].value
            rows, columns = (np.array(values.shape) - 1) / 2
            middle = "Earth", x + across * (columns - i), y - down * (rows - j)
        scale = (0.5, 0) if 'role="scale">0.5<' in tags.valueof(42112, "") else None
        fill = float(tags[42113].value) if 42113 in tags else None
    if values.shape[0] > values.shape[1]:
        values = values.T
    return Seen(values, fill, scale, step and step / 1000, middle)


def write_film(name):
    with av.open(name, "w") as file:
        stream = file.add_stream("ffv1", 25)
        stream.height, stream.width, stream.pix_fmt = *VALUES.shape, "gray"
        for _ in range(8):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(VALUES, "gray")))
        file.mux(stream.encode())
    return name
