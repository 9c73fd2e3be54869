"""NIfTI, FITS, MRC and DICOM, each checked by its own library."""

from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from pydicom import Dataset, dcmread

import patchops as po
from tests.helpers import data_folder, normal
from tests.patchops.cli.samples import counts, dicom, series

AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
FAST = "--quality", "fast"


def test_the_real_files_pass_through(copy):
    real = data_folder("real")
    before = nibabel.load(real / "brain-b0.nii.gz")
    after = nibabel.load(copy(real / "brain-b0.nii.gz", "a.nii.gz"))
    assert after.header == before.header
    assert np.array_equal(after.dataobj, before.dataobj)

    assert fits.FITSDiff(
        real / "sky-with-nan.fits", copy(real / "sky-with-nan.fits", "a.fits")
    ).identical
    with (
        mrcfile.open(real / "density.map") as old,
        mrcfile.open(copy(real / "density.map", "a.map")) as new,
    ):
        assert np.array_equal(old.data, new.data)
        assert (old.voxel_size, old.nstart, old.header.label[0]) == (
            new.voxel_size,
            new.nstart,
            new.header.label[0],
        )

    slice_, image = dcmread(real / "head-ct.dcm"), nibabel.load(copy(real / "head-ct.dcm", "b.nii"))
    assert np.array_equal(image.get_fdata()[..., 0].T, slice_.pixel_array - 1024)
    np.testing.assert_allclose(
        image.affine @ [2, 0, 0, 1], [122.5 - 2 * 0.478516, 112.4, 47, 1], atol=1e-4
    )

    for name in "imagej-hela.tif", "imagej-lut-stack.tif":
        with (
            tifffile.TiffFile(real / name) as old,
            tifffile.TiffFile(copy(real / name, name)) as new,
        ):
            assert np.array_equal(old.asarray(), new.asarray())
            assert np.array_equal(old.pages[0].colormap, new.pages[0].colormap)
            assert old.pages[0].resolution == pytest.approx(new.pages[0].resolution)
            for key in "spacing", "unit", "max", "Labels":
                assert old.imagej_metadata[key] == new.imagej_metadata[key]
    for file in real.glob("*.npy"):
        assert np.array_equal(np.load(copy(file, file.name)), np.load(file))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
def test_nifti_keeps_its_scale_type_and_extensions(copy, kind, order):
    image = kind(
        counts(6, 7, 3, 2).astype("i2"), AFFINE, kind.header_class(endianness=order), dtype="i2"
    )
    image.header.set_slope_inter(0.37, -12.5)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename("a.nii")
    before, after = nibabel.load("a.nii"), nibabel.load(copy("a.nii", "b.nii.gz"))
    assert (type(after), after.header, after.header.extensions) == (
        kind,
        before.header,
        before.header.extensions,
    )
    assert np.array_equal(after.get_fdata(), before.get_fdata())
    with tifffile.TiffFile(copy("a.nii", "c.tif")) as file:
        assert np.array_equal(file.asarray().T, before.get_fdata())
        assert 'PhysicalSizeZ="3000.0"' in file.ome_metadata


def test_niftis_fourth_axis_is_a_series_as_with_axes(run):
    values = normal(12, 12, 8, 2).astype("f4")
    nibabel.save(nibabel.Nifti1Image(values, AFFINE), "a.nii")
    np.save("a.npy", values)
    np.save("last.npy", values[..., 1])
    for words in ("a.nii", "b.nii"), ("a.npy", "b.npy", "--axes", "xyzt"), ("last.npy", "c.npy"):
        assert run("denoise", *words, "--sigma", 1, *FAST).exit_code == 0
    assert np.array_equal(nibabel.load("b.nii").dataobj, np.load("b.npy"))
    assert not np.array_equal(np.load("b.npy")[..., 1], np.load("c.npy"))
    assert (
        run("denoise", "a.nii", "apart.nii", "--sigma", 1, "--frames-apart", *FAST).exit_code == 0
    )
    assert np.array_equal(nibabel.load("apart.nii").dataobj[..., 1], np.load("c.npy"))
    assert "pass --axes" in run("denoise", "a.npy", "d.npy", "--sigma", 0).stderr


def test_upscaling_keeps_each_corner_where_it_was(run):
    nibabel.save(nibabel.Nifti1Image(normal(8, 8, 8), AFFINE), "a.nii")
    with mrcfile.new("a.mrc", normal(8, 8, 8).astype("f4")) as file:
        file.voxel_size, file.nstart = 3, 2
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crpix, sky.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [3, 4], [-0.01, 0.02]
    fits.writeto("a.fits", normal(10, 12), sky.to_header())
    sky.wcs.pc = [[0.8, 0.6], [-0.6, 0.8]]
    fits.writeto("turned.fits", normal(10, 12), sky.to_header())
    for name in "a.nii", "a.mrc", "a.fits", "turned.fits":
        assert run("upscale", name, f"2{name}", "--sigma", 0, *FAST).exit_code == 0
    finer = nibabel.load("2a.nii").affine
    np.testing.assert_allclose(finer @ [15.5, -0.5, 15.5, 1], AFFINE @ [7.5, -0.5, 7.5, 1])
    with mrcfile.open("2a.mrc") as file:
        # By the origin, which most programs read first; and as nearly as it can be, by the start.
        assert (file.voxel_size.x, file.header.origin.x - 0.5 * 1.5, file.nstart.x) == (1.5, 4.5, 4)
    for name in "a.fits", "turned.fits":
        old, new = (WCS(fits.getheader(n)).pixel_to_world_values for n in (name, f"2{name}"))
        np.testing.assert_allclose(new(23.5, -0.5), old(11.5, -0.5))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f4", "f8"])
def test_fits_keeps_each_type(copy, dtype):
    values = np.array([[0, 1, np.iinfo(dtype).max if dtype[0] != "f" else 0.1]] * 5, dtype)
    fits.writeto("a.fits", values, checksum=True)
    with fits.open(copy("a.fits", "b.fits.gz"), checksum=True) as units:
        assert units[0].verify_checksum() == 1
        assert (units[0].data.dtype.name, units[0].data.tolist()) == (
            values.dtype.name,
            values.tolist(),
        )
    assert np.array_equal(fits.getdata(copy(copy("a.fits", "c.npy"), "d.fits")), values)


def test_fits_restores_science_and_leaves_flags_tables_and_blanks(run):
    stored = (1000 + 50 * normal(24, 24)).astype("i2")
    stored[:5] = -999
    science = fits.ImageHDU(stored, name="SCI")
    science.header.update(BLANK=-999, BSCALE=0.5, BZERO=10)
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1, 2])])
    others = [
        fits.ImageHDU(counts(24, 24), name="DQ"),
        table,
        fits.CompImageHDU(stored[5:], name="SCI"),
    ]
    fits.HDUList([fits.PrimaryHDU(), science, *others]).writeto("a.fits")
    assert "not restored: DQ" in run("denoise", "a.fits", "b.fits", "--sigma", 50).stderr
    with fits.open("b.fits") as units:
        assert np.isnan(units[1].data[:5]).all()
        assert np.abs(units[1].data[5:] - 510).max() < 20
        assert np.array_equal(units["DQ"].data, counts(24, 24))
        assert units[3].data["x"].tolist() == [1, 2]
        assert units[4].data.std() < 25


def test_mrc_keeps_its_axes_and_extended_header(copy):
    with mrcfile.new("a.mrc", counts(4, 5, 6)) as file:
        file.voxel_size, file.header.mapc, file.header.maps, file.header.origin.y = (
            (1, 2, 3),
            3,
            1,
            8,
        )
        file.set_extended_header(np.frombuffer(b"12345678", "V1"))
        file.header.exttyp = b"SERI"
    assert Path(copy("a.mrc", "b.mrc")).read_bytes() == Path("a.mrc").read_bytes()
    image = nibabel.load(copy("a.mrc", "c.nii"))
    assert np.array_equal(image.dataobj, counts(4, 5, 6))
    assert image.header.get_zooms() == pytest.approx([1e-7, 2e-7, 3e-7])


def test_a_dicom_series_is_stacked_by_position_in_rescaled_units(run, copy):
    planes = counts(5, 6, 7)
    series(Path("scan"), planes)
    image = nibabel.load(copy("scan", "a.nii.gz"))
    assert np.array_equal(image.get_fdata().T, planes * np.arange(1, 6)[:, None, None] - 1000.0)
    # Column 2, row 1 of the fourth slice, by the standard's formula and then in NIfTI's directions.
    np.testing.assert_allclose(
        image.affine @ [2, 1, 3, 1], [-(10 + 2 * 0.7), -(20 + 3 * 2.5), 30 - 0.5, 1]
    )
    assert run("denoise", "scan", "out", "--sigma", 0).exit_code == 0
    assert Path("out/scan.nii.gz").is_file()

    Path("scan/IM2").unlink()
    assert "a file is missing" in run("denoise", "scan", "b.nii").stderr
    dicom(planes[0], SeriesInstanceUID="1.2.9").save_as("scan/other", enforce_file_format=True)
    assert "2 DICOM series" in run("denoise", "scan", "b.nii").stderr
    assert "read, not written" in run("denoise", "scan/IM0", "b.dcm").stderr


@pytest.mark.parametrize("packing", ["plain", "RLE", "JPEG-LS", "lossless JPEG"])
def test_a_multi_frame_dicom_with_a_tiff_preamble(copy, packing):
    frames = counts(3, 6, 7).astype("i2") - 500
    data = dicom(frames, packing, FrameTime=40)
    data.preamble = b"II*\0".ljust(128, b"\0")
    data.save_as("a.dcm", enforce_file_format=True)
    assert np.array_equal(np.load(copy("a.dcm", "b.npy")), frames)


def test_dicom_padding_is_missing_data(run):
    values = (100 + 20 * normal(32, 32)).astype("i2")
    values[::4, ::4] = 30
    data = dicom(values)
    data.add_new("PixelPaddingValue", "SS", 30)
    data.save_as("a.dcm", enforce_file_format=True)
    run("denoise", "a.dcm", "b.tif", "--sigma", 20)
    result = po.read_image("b.tif").data
    assert np.array_equal(np.isnan(result), values == 30)
    assert result[values != 30].mean() == pytest.approx(100, abs=2)


@pytest.mark.parametrize("shape", [(16, 16, 16), (6, 16, 20), (1, 16, 20)])
def test_a_mask_lines_up_by_its_axes_in_any_format(run, shape):
    hole = np.zeros(shape, "u1")
    hole[:2, 6:8, 11:13] = 1
    values = (100 - 100 * hole).astype("f4")
    for name, array in {"v": values, "m": hole}.items():
        nibabel.save(nibabel.Nifti1Image(array.T, None), f"{name}.nii")
        tifffile.imwrite(f"{name}.tif", array.squeeze())
    for image, mask in ("v.nii", "m.tif"), ("v.tif", "m.nii"):
        run("inpaint", image, "b.npy", "--mask", mask, "--force", *FAST)
        np.testing.assert_allclose(np.load("b.npy"), 100, atol=0.1)


def test_a_scaled_file_gains_no_blanks_and_is_not_clipped(run):
    stored = (1 + 254 * np.exp(-((np.indices((32, 32)) - 16) ** 2).sum(0) / 6)).astype("u1")
    stored[0, :4] = 0
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BLANK=0, BSCALE=0.5, BZERO=10)
    unit.writeto("a.fits")
    words = "--kernel", "gaussian:1", "--sigma", 2, *FAST
    assert "floats are written" in run("deblur", "a.fits", "b.fits", *words).stderr
    assert np.array_equal(np.isnan(fits.getdata("b.fits")), stored == 0)

    assert "means no data" in run("denoise", "a.fits", "c.npy", "--sigma", 0).stderr
    run("denoise", "a.fits", "d.mrc", "--sigma", 1, "--float", "--std", "--samples", 2, *FAST)
    for name in "d.mrc", "d.std.mrc":
        assert np.array_equal(np.isnan(mrcfile.read(name)), stored == 0)
    run("inpaint", "a.fits", "e.npy", *FAST)
    np.testing.assert_allclose(np.load("e.npy")[0], 10.5, atol=1)


def test_enhanced_dicom_sorts_frames_by_place_and_time(copy):
    stored = [(0, 1), (0, 2), (1, 2), (1, 1)]
    data = dicom(np.array([np.full((4, 5), 10 * t + z, "u2") for z, t in stored]))
    data.ImageOrientationPatient, data.PerFrameFunctionalGroupsSequence = [1, 0, 0, 0, 1, 0], []
    for z, t in stored:
        groups, place, content = Dataset(), Dataset(), Dataset()
        place.ImagePositionPatient, content.TemporalPositionIndex = [0, 0, z], t
        groups.PlanePositionSequence, groups.FrameContentSequence = [place], [content]
        data.PerFrameFunctionalGroupsSequence.append(groups)
    data.save_as("a.dcm", enforce_file_format=True)
    assert np.load(copy("a.dcm", "b.npy"))[..., 0, 0].tolist() == [[10, 11], [20, 21]]


def test_upscaling_invents_no_second_plane(run):
    fits.writeto("a.fits", normal(1, 1, 12, 12))
    run("upscale", "a.fits", "b.fits", "--sigma", 0, *FAST)
    assert fits.getdata("b.fits").shape == (1, 1, 24, 24)
