"""What the formats' specifications say of fields that are rare, absent, zero or unknown."""

import struct
import subprocess
import sys
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.patchops.cli.formats import VALUES, write_sample
from tests.patchops.cli.samples import counts, dicom

pytestmark = pytest.mark.usefixtures("run")
PLACE = {"ImagePositionPatient": [1, 2, 3], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}


def doubled(source, target):
    image = po.read_image(source)
    values = image.data
    for axis in range(values.ndim):
        values = values.repeat(2, axis)
    po.write_image(target, values, like=image)
    return target


def read_dicom(frames, **tags):
    dicom(frames, **tags).save_as("a.dcm", enforce_file_format=True)
    return po.read_image("a.dcm")


def test_a_dicom_palette_gives_colours():
    table, tags = 257 * np.random.default_rng(0).integers(0, 256, (3, 256), "u2"), {}
    for colour, row in zip(("Red", "Green", "Blue"), table, strict=True):
        tags[f"{colour}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        tags[f"{colour}PaletteColorLookupTableData"] = row.tobytes()
    image = read_dicom(VALUES.astype("u2"), PhotometricInterpretation="PALETTE COLOR", **tags)
    assert_array_equal(image.data, table.T[VALUES])


def test_a_mosaic_is_refused_by_name():
    with pytest.raises(ValueError, match="mosaic"):
        read_dicom(counts(12, 12), ImageType=["ORIGINAL", "MOSAIC"])


@pytest.mark.parametrize("in_detector", [False, True])
def test_frames_with_one_position_follow_their_signed_spacing(in_detector):
    frames, detector = counts(5, 4, 4), pydicom.Dataset()
    detector.update(PLACE)
    place = {"DetectorInformationSequence": [detector]} if in_detector else PLACE
    image = read_dicom(frames, PixelSpacing=[2, 2], SpacingBetweenSlices=-3, **place)
    po.write_image("b.nii", image.data, like=image)
    written = nibabel.load("b.nii")
    index = round((np.linalg.inv(written.affine) @ [-1, -2, 3 - 3 * 4, 1])[2])
    assert_array_equal(written.dataobj[..., index].T, frames[4])


def test_dicoms_empty_and_zero_fields_are_absent():
    zeros = {"ImagePositionPatient": [0, 0, 0], "ImageOrientationPatient": [0] * 6}
    image = read_dicom(counts(3, 4, 4), PixelSpacing=[0, 0], SliceThickness=2, **zeros)
    assert (image.axes, image.spacing) == ("ZYX", {"Z": 2})
    cine = read_dicom(counts(3, 4, 4), FrameTimeVector=[0, 100, 100])
    po.write_image("b.nii", cine.data, like=cine)
    assert nibabel.load("b.nii").header.get_zooms()[3] == pytest.approx(0.1)


def test_four_bits_of_mrc_are_unpacked_from_the_low_end():
    mrcfile.write("a.mrc", np.int8([[0x21, 0x03], [0x54, 0x06]]))
    with open("a.mrc", "r+b") as file:
        file.write(struct.pack("<4i", 3, 2, 1, 101))
    assert po.read_image("a.mrc").data.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_plate_solution_and_an_inherited_wcs_follow_finer_pixels():
    plate = {"PLTRAH": 1, "PLTRAM": 2, "PLTRAS": 3.0, "PLTDECSN": "-", "PLTDECD": 4, "PLTDECM": 5}
    plate |= {"PLTDECS": 6.0, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0, "CNPIX1": 900, "CNPIX2": 700}
    plate |= {f"PPO{n}": 1e5 * (n % 3 == 0) for n in range(1, 7)}
    plate |= {f"AMD{a}{n}": 60.0 * (n == 1) for a in "XY" for n in range(1, 21)}
    fits.writeto("plate.fits", VALUES, fits.Header(plate))
    sky = WCS(fits.getheader(write_sample("a.fits"))).to_header()
    heir = fits.ImageHDU(VALUES, fits.Header({"INHERIT": True}))
    fits.HDUList([fits.PrimaryHDU(header=sky), heir]).writeto("heir.fits")
    for name, index in ("plate.fits", 0), ("heir.fits", 1):
        new = WCS(fits.getheader(doubled(name, f"2{name}"), index), fix=False)
        old = WCS(fits.getheader(name), fix=False)
        assert_allclose(
            new.pixel_to_world_values(20.5, 8.5), old.pixel_to_world_values(10, 4), atol=1e-7
        )


def test_a_wcs_that_cannot_follow_is_dropped_with_a_warning():
    header = fits.Header({"CTYPE1": "RA---ODD", "CTYPE2": "DEC--ODD", "CRPIX1": 1, "OBJECT": "M31"})
    fits.writeto("a.fits", VALUES, header)
    with pytest.warns(UserWarning, match="WCS"):
        new = fits.getheader(doubled("a.fits", "b.fits"))
    assert ("CTYPE1" in new, new["OBJECT"]) == (False, "M31")


def test_geotiffs_matrix_counts_from_a_corner():
    matrix = np.array([[3, 4, 0, 100], [4, -3, 0, 200], [0] * 4, [0, 0, 0, 1.0]])
    tifffile.imwrite("a.tif", VALUES, extratags=[(34264, "d", 16, matrix.ravel())])
    with tifffile.TiffFile(doubled("a.tif", "b.tif")) as file:
        finer = np.reshape(file.pages[0].tags[34264].value, (4, 4))
    assert_allclose(finer @ [48, 32, 0, 1], matrix @ [24, 16, 0, 1])


def test_scales_are_for_each_band(run, copy):
    bands = np.dstack([VALUES] * 2)
    zarr.create_array("a.zarr", data=bands, attributes={"scale_factor": 0.5}, dimension_names="yxc")
    with tifffile.TiffFile(copy("a.zarr", "b.tif")) as file:
        assert file.pages[0].tags[42112].value.count('role="scale">0.5') == 2
    first = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">2</Item></GDALMetadata>'
    tifffile.imwrite("c.tif", np.dstack([VALUES] * 3), extratags=[(42112, "s", 0, first)])
    assert "scale of each band" in run("denoise", "c.tif", "d.zarr", "--sigma", 0).stderr


def test_gdals_mask_is_alpha_and_a_world_file_is_named(run):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(VALUES, metadata=None)
        file.write(VALUES > 99, photometric="mask", subfiletype=4, metadata=None)
    assert_array_equal(po.read_image("a.tif").alpha[..., 0], 255 * (VALUES > 99))
    Path("a.tfw").write_text("1\n0\n0\n-1\n5\n5\n")
    assert "a.tfw" in run("denoise", "a.tif", "b.tif", "--sigma", 0).stderr


def test_unknown_units_and_stale_slice_times_of_nifti():
    image = nibabel.Nifti1Image(counts(4, 4, 6), np.eye(4))
    image.header["xyzt_units"], image.header["slice_end"] = 7, 5
    nibabel.save(image, "a.nii")
    assert nibabel.load(doubled("a.nii", "b.nii")).header["slice_end"] == 0


def test_a_tiff_that_lacks_tiles_and_cut_zarr_metadata_are_damage(run):
    tifffile.imwrite("a.tif", np.ones((512, 4096), "u1"), tile=(512, 512), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages[0].tags["ImageLength"].overwrite(4096)
    Path(write_sample("a.zarr"), "zarr.json").write_text('{"shape": [1')
    for name in "a.tif", "a.zarr":
        assert "damaged" in run("denoise", name, "b.tif", "--sigma", 0).stderr


def test_a_blank_tile_is_copied_with_a_warning(run):
    tifffile.imwrite("a.tif", 0 * VALUES, extratags=[(42113, "s", 0, "0")])
    assert "only the mark for no data" in run("denoise", "a.tif", "b.tif").stderr
    assert not tifffile.imread("b.tif").any()


def test_gzip_records_the_outputs_own_name(copy):
    assert b"b.nii\0" in Path(copy(write_sample("a.png"), "b.nii.gz")).read_bytes()[:32]


def test_a_kernel_runs_though_its_cache_cannot_be_written(monkeypatch):
    pytest.importorskip("resource")
    Path("own.py").write_text(
        "from patchops._runtime.jit import kernel\nf = kernel(lambda x: x + 1)\n"
    )
    code = "import own, resource as r; r.setrlimit(r.RLIMIT_FSIZE, (99, 99)); assert own.f(1) == 2"
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    subprocess.run([sys.executable, "-B", "-c", code], check=True)


def test_ome_zarrs_time_step_is_the_product_of_its_scales(copy):
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}]
    axes += [{"name": name, "type": "space"} for name in "yx"]
    level, whole = ({"coordinateTransformations": [{"scale": [s, 1, 1]}]} for s in (50, 4))
    image = {"axes": axes, "datasets": [{"path": "0"} | level]} | whole
    group = zarr.open_group("a.zarr", mode="w", attributes={"ome": {"multiscales": [image]}})
    group.create_array("0", data=counts(5, 6, 7))
    assert nibabel.load(copy("a.zarr/0", "b.nii")).header.get_zooms()[3] == pytest.approx(0.2)


def test_ultrasound_regions_are_named_as_lost():
    image = read_dicom(counts(4, 4), SequenceOfUltrasoundRegions=[pydicom.Dataset()])
    with pytest.warns(UserWarning, match="ultrasound regions"):
        po.write_image("b.tif", image.data, like=image)


def test_a_turned_geotiff_loses_its_place_with_a_warning(run):
    tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (274, "H", 1, 6)]
    tifffile.imwrite("a.tif", VALUES, extratags=tags)
    assert "position on Earth" in run("denoise", "a.tif", "b.tif", "--sigma", 0).output
    with tifffile.TiffFile("b.tif") as file:
        assert 33922 not in file.pages[0].tags
        assert_array_equal(file.asarray(), np.rot90(VALUES, -1))
