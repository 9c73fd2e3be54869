import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import patchops as po

COUNTS = np.arange(2 * 3 * 6 * 8, dtype=np.uint16).reshape(2, 3, 6, 8)


def test_a_stack_keeps_its_axes_spacing_and_type(tmp_path):
    metadata = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, imagej=True, resolution=(4, 4), metadata=metadata)
    image = po.read_image(tmp_path / "a.tif")
    assert (image.axes, image.channel_axis) == ("ZCYX", 1)
    assert image.spacing == pytest.approx({"X": 25e-5, "Y": 25e-5, "Z": 2e-3})
    po.write_image(tmp_path / "b.tif", image.data - 10.4, like=image)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.imagej_metadata["spacing"], file.series[0].dtype) == (2.0, np.uint16)
        assert_array_equal(file.asarray(), COUNTS.clip(10) - 10)
    po.write_image(tmp_path / "c.tif", image.data - 10.5, like=image, as_float=True)
    assert_array_equal(tifffile.imread(tmp_path / "c.tif"), COUNTS - 10.5)


def test_an_enlarged_volume_gets_finer_voxels(tmp_path):
    nibabel.save(
        nibabel.Nifti1Image(np.float32(COUNTS[0]), np.diag([2, 2, 4, 1])), tmp_path / "a.nii"
    )
    image = po.read_image(str(tmp_path / "a.nii"))
    po.write_image(tmp_path / "b.nii", np.kron(image.data, np.ones((2, 2, 2))), like=image)
    assert_allclose(nibabel.load(tmp_path / "b.nii").header.get_zooms(), [1, 1, 2])
    with pytest.raises(ValueError, match="one whole factor"):
        po.write_image(tmp_path / "c.nii", image.data[1:], like=image)


def test_no_data_is_nan_and_comes_back_as_it_was(tmp_path):
    fits.PrimaryHDU(np.int16([[1, -7], [3, 4]]), fits.Header({"BLANK": -7})).writeto(
        tmp_path / "a.fits"
    )
    image = po.read_image(tmp_path / "a.fits")
    assert_array_equal(image.data, [[1, np.nan], [3, 4]])
    po.write_image(tmp_path / "b.fits", 2 * image.data, like=image)
    assert_array_equal(fits.getdata(tmp_path / "b.fits"), [[2, np.nan], [6, 8]])


def test_a_plain_array_is_written_with_its_alpha(tmp_path):
    rgba = np.random.default_rng(0).integers(0, 256, (5, 6, 4), np.uint8)
    po.write_image(tmp_path / "a.png", rgba)
    assert_array_equal(Image.open(tmp_path / "a.png"), rgba)
    image = po.read_image(tmp_path / "a.png")
    assert_array_equal(np.dstack([image.data, image.alpha]), rgba)
    po.write_image(tmp_path / "a.zarr", COUNTS, axes="TCYX")
    assert po.read_image(tmp_path / "a.zarr").axes == "TCYX"


def test_nothing_is_lost(tmp_path):
    po.write_image(path := tmp_path / "a.png", np.uint8([[1, 2]]))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        po.write_image(path, np.uint8([[3, 4]]))
    with pytest.raises(ValueError, match="cannot hold float64"):
        po.write_image(path, [[0.5, 0.1]], overwrite=True)
    with pytest.raises(ValueError, match="cannot hold NaN"):
        po.write_image(path, [[np.nan, 1]], like=po.read_image(path), overwrite=True)
    with pytest.raises(ValueError, match="different letter"):
        po.write_image(tmp_path / "b.tif", COUNTS, axes="ZZYX")
    assert_array_equal(po.read_image(path).data, [[1, 2]])
    with tifffile.TiffWriter(tmp_path / "two.tif") as file:
        file.write(COUNTS[0, 0])
        file.write(COUNTS[0, 0, :3])
    with pytest.raises(ValueError, match="holds 2 image"):
        po.read_image(tmp_path / "two.tif")
    assert po.read_image(tmp_path / "two.tif", index=1).data.shape == (3, 8)


def test_colour_may_come_first_and_messages_name_arguments(tmp_path):
    po.write_image(path := tmp_path / "a.tif", COUNTS[0], axes="SYX")
    assert_array_equal(tifffile.imread(path), np.moveaxis(COUNTS[0], 0, -1))
    with pytest.raises(ValueError, match="raise max_pixels"):
        po.read_image(path, max_pixels=10)
