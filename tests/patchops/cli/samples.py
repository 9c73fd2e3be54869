"""Small files of each format, written by the format's own library."""

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pydicom
import tifffile
from astropy.io import fits
from PIL import Image


def counts(*shape):
    return np.random.default_rng(0).integers(0, 4000, shape, dtype="u2")


def dicom(frames, packing="plain", **attributes):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    data.set_pixel_data(frames, "MONOCHROME2", 16)
    data.update(attributes)
    if packing == "RLE":
        data.compress(pydicom.uid.RLELossless)
    elif packing != "plain":
        encode, data.file_meta.TransferSyntaxUID = {
            "JPEG-LS": (imagecodecs.jpegls_encode, pydicom.uid.JPEGLSLossless),
            "lossless JPEG": (
                lambda frame: imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=16),
                pydicom.uid.JPEGLosslessSV1,
            ),
        }[packing]
        data.PixelData = pydicom.encaps.encapsulate([bytes(encode(f.view("u2"))) for f in frames])
        data["PixelData"].is_undefined_length, data["PixelData"].VR = True, "OB"
    return data


def series(folder, planes):
    """Write coronal slices, each with its own slope, under names that are out of order."""
    folder.mkdir()
    for index, plane in enumerate(planes):
        data = dicom(
            plane,
            ImagePositionPatient=[10, 20 + 2.5 * index, 30],
            ImageOrientationPatient=[1, 0, 0, 0, 0, -1],
            PixelSpacing=[0.5, 0.7],
            RescaleSlope=index + 1,
            RescaleIntercept=-1000,
        )
        data.save_as(folder / f"IM{index * 2 % len(planes)}", enforce_file_format=True)


def _pillow(path, **options):
    Image.fromarray(counts(12, 14, 3).astype("u1")).save(path, **options)


def _tiff(path, **options):
    tifffile.imwrite(path, counts(5, 18, 20), **options)


def _mrc(path):
    mrcfile.new(path, counts(5, 8, 9), compression="gzip" if path.suffix == ".gz" else None).close()


def _extensions(path):
    primary = fits.PrimaryHDU(header=fits.Header({"NEXTEND": 2}))
    fits.HDUList([primary, *[fits.ImageHDU(counts(40, 50), name="SCI") for _ in "ab"]]).writeto(
        path
    )


WRITERS = {
    **dict.fromkeys(["a.png", "a.jpg", "a.webp", "a.bmp", "pillow.tif"], _pillow),
    **dict.fromkeys(["a.mrc", "a.mrc.gz"], _mrc),
    **dict.fromkeys(
        ["a.nii", "a.nii.gz"], lambda p: nibabel.save(nibabel.Nifti1Image(counts(8, 9, 5), None), p)
    ),
    **dict.fromkeys(["a.fits", "a.fits.gz"], lambda p: fits.writeto(p, counts(5, 20, 30))),
    "extensions.fits": _extensions,
    "a.fits.fz": lambda p: fits.CompImageHDU(counts(60, 70)).writeto(p),
    "a.npy": lambda p: np.save(p, counts(5, 8, 9)),
    "plain.tif": lambda p: _tiff(p, metadata=None, compression="zlib"),
    "shaped.tif": _tiff,
    "tiled.tif": lambda p: _tiff(p, tile=(16, 16), bigtiff=True),
    "imagej.tif": lambda p: _tiff(p, imagej=True, metadata={"axes": "ZYX"}),
    "a.ome.tif": lambda p: _tiff(p, metadata={"axes": "CYX"}),
    "a.dcm": lambda p: dicom(counts(3, 8, 9)).save_as(p, enforce_file_format=True),
    "rle.dcm": lambda p: dicom(counts(3, 8, 9), "RLE").save_as(p, enforce_file_format=True),
    "ls.dcm": lambda p: dicom(counts(3, 8, 9), "JPEG-LS").save_as(p, enforce_file_format=True),
}
