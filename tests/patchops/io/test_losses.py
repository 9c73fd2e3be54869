"""No default loses light, holes, a group of arrays, or the process's warnings."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import scipy.ndimage
import tifffile
import xarray
import zarr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import patchops as po
from patchops.cli import main
from patchops.io import large, tiled_tiff
from tests.helpers import camera, rmse
from tests.patchops.cli.samples import dicom

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
HOLES = np.arange(32 * 32).reshape(32, 32) < 16 * 32


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(main, [*map(str, words), "--quality", "fast"])


def copy(source, target, factor=1, **options):
    image = po.read_image(source)
    po.write_image(target, image.data.repeat(factor, 0).repeat(factor, 1), like=image, **options)
    return target


@pytest.mark.parametrize("scene", ["dark", "half bright", "on an offset"])
@pytest.mark.parametrize("suffix", [".tif", ".png", ".nii", ".fits", ".zarr"])
def test_few_counts_keep_their_light(suffix, scene):
    offset, rates = 100 * (scene == "on an offset"), camera(64) / 400
    rates[32:] *= 1000 if scene == "half bright" else 1
    counts = np.random.default_rng(0).poisson(rates)
    po.write_image(f"a{suffix}", (offset + counts).astype("u2"), axes="YX")
    image = po.read_image(f"a{suffix}")
    restored = offset + (rates.T if image.axes == "XY" else rates)
    po.write_image(f"b{suffix}", restored, like=image)
    dark = restored < offset + 1
    found = po.read_image(f"b{suffix}").data[dark]
    assert found.mean() - offset == pytest.approx(restored[dark].mean() - offset, rel=0.02)
    assert suffix == ".png" or rmse(found, restored[dark]) < 1e-4


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_the_command_keeps_few_counts_and_leaves_many_as_integers(suffix):
    for scale, kind in (1 / 400, "f"), (1, "u"):
        counts = np.random.default_rng(0).poisson(scale * camera(96)).astype("u2")
        po.write_image(f"a{suffix}", counts, axes="YX", overwrite=True)
        run("denoise", f"a{suffix}", f"b{suffix}", "--force")
        found = po.read_image(f"b{suffix}").data
        assert (found.dtype.kind, float(found.sum())) == (
            kind,
            pytest.approx(float(counts.sum()), rel=0.05),
        )


def test_a_scale_that_cannot_reach_the_result_gives_way_to_floats():
    image = nibabel.Nifti1Image(camera(16).astype("u1"), np.eye(4))
    image.header.set_slope_inter(0.5, 10)
    nibabel.save(image, "a.nii")
    image = po.read_image("a.nii")
    po.write_image("b.nii", 9 * image.data, like=image)
    assert_allclose(nibabel.load("b.nii").get_fdata(), 9 * image.data)


def holed(way, dtype):
    values = (20 + camera(32) / 2).astype(dtype)
    options = {
        "value": {"nodata": 7},
        "lerc": {"nodata": np.nan, "compress": "lerc"},
        "absent tiles": {
            "nodata": 7,
            "sparse_ok": True,
            "tiled": True,
            "blockxsize": 16,
            "blockysize": 16,
        },
        "side file": {"nodata": 7, "profile": "BASELINE"},
        "palette": {"nodata": 7},
    }.get(way, {})
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way != "mask file"),
        rasterio.open(
            "a.tif", "w", "GTiff", 32, 32, 1, dtype=values.dtype, **PLACE, **options
        ) as file,
    ):
        if way == "palette":
            file.write_colormap(1, {index: (index, 0, 9) for index in range(256)})
        file.write(np.where(HOLES, options.get("nodata", 7), values).astype(dtype), 1)
        if "mask" in way:
            file.write_mask(~HOLES)


@pytest.mark.parametrize("flags", [[], ["--float"], ["streamed"]])
@pytest.mark.parametrize(
    ("way", "dtype"),
    [
        ("value", "i2"),
        ("lerc", "f4"),
        ("absent tiles", "i2"),
        ("side file", "u2"),
        ("palette", "u1"),
        ("mask", "f4"),
        ("mask file", "i2"),
    ],
)
def test_gdal_finds_the_same_holes_and_place_in_the_result(way, dtype, flags, monkeypatch):
    holed(way, dtype)
    if flags == ["streamed"]:
        monkeypatch.setattr(tiled_tiff, "_STREAM_FROM", 0)
        assert large.is_large(Path("a.tif")) == (way == "absent tiles")
    result = run("denoise", "a.tif", "b.tif", "--sigma", 5, *set(flags) - {"streamed"})
    assert result.exit_code == 0, result.output
    with rasterio.open("b.tif") as file:
        assert_array_equal(file.dataset_mask() == 0, HOLES)
        assert (file.crs, file.transform) == tuple(PLACE.values())
        assert rmse(file.read(1)[16:18], 20 + camera(32)[16:18] / 2) < 5


def test_control_points_and_rpcs_follow_finer_pixels():
    points = [
        GroundControlPoint(r, c, 10 + c / 99, 50 - r / 99) for r, c in [(0, 0), (8, 0), (3, 9)]
    ]
    terms = [np.eye(20)[k].tolist() for k in (0, 2, 0, 1)]
    rpcs = RPC(0, 1, 50, 1, *terms[:2], 4, 30, 10, 1, *terms[2:], 5, 40)
    with rasterio.open(
        "a.tif", "w", "GTiff", 8, 8, 1, "EPSG:4326", dtype="uint8", gcps=points, rpcs=rpcs
    ) as file:
        file.write(np.ones((1, 8, 8), "u1"))
    with rasterio.open(copy("a.tif", "b.tif", 3)) as file:
        assert [(p.row, p.col) for p in file.gcps[0]] == [(0, 0), (24, 0), (9, 27)]
        old, new = (
            rasterio.transform.RPCTransformer(r).rowcol(10.1, 50.1, 0, op=float)
            for r in (rpcs, file.rpcs)
        )
    assert_allclose(new, 3 * np.array(old))


def test_geotiff_names_its_extra(monkeypatch):
    holed("value", "i2")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert 'pip install ".[geo]"' in run("denoise", "a.tif", "b.tif").stderr


@pytest.mark.parametrize("version", [2, 3])
def test_a_group_outlives_overwrite_and_stays_open_to_xarray(version):
    values = np.where(HOLES, np.nan, camera(32).round())
    packed = {"t": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -999}}
    data = xarray.Dataset({"t": (("lat", "lon"), values)})
    data.to_zarr("g.zarr", zarr_format=version, consolidated=False, encoding=packed)
    with pytest.raises(FileExistsError, match="Zarr group"):
        po.write_image("g.zarr", np.ones((4, 4)), overwrite=True)
    copy("g.zarr/t", "g.zarr/same")
    copy("g.zarr/t", "g.zarr/floats", as_float=True)
    copy("g.zarr/t", "g.zarr/larger", 2)
    po.write_image("g.zarr/plain", np.ones((5, 6), "u1"))
    found = xarray.open_zarr("g.zarr", consolidated=False)
    for array in found.t, found.same, found.floats, found.larger[::2, ::2]:
        assert_array_equal(array, values)
    assert po.read_image("g.zarr/larger").axes == "YX"
    assert zarr.open_array("g.zarr/plain").shape == (5, 6)


def test_threads_leave_the_warnings_as_they_were():
    def round_trip(index):
        po.write_image(
            name := f"{index}.{['tif', 'mrc', 'fits', 'png'][index % 4]}", np.eye(8, dtype="u2")
        )
        copy(name, f"b{name}")

    round_trip(0), round_trip(1), round_trip(2), round_trip(3)  # Imports add filters of their own.
    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(round_trip, range(4, 80)))
        warnings.warn("later", stacklevel=1)
        assert warnings.filters == filters
    assert str(caught[-1].message) == "later"


def test_a_rerun_of_a_folder_looks_at_each_input_a_few_times(monkeypatch):
    Path("in").mkdir()
    for index in range(40):
        Image.new("L", (2, 2)).save(f"in/{index}.png")
    run("denoise", "in", "out", "--sigma", 0)
    looks, stat = [], Path.stat
    monkeypatch.setattr(Path, "stat", lambda path, **k: looks.append(path.name) or stat(path, **k))
    assert run("denoise", "in", "out", "--sigma", 0, "--force").exit_code == 0
    assert 0 < looks.count("7.png") < 40


def test_a_psf_is_brought_to_the_images_voxels():
    def save(name, values, depth):
        fields = {"axes": "ZYX", "spacing": depth, "unit": "um"}
        tifffile.imwrite(
            name, values.astype("f4"), imagej=True, resolution=(10, 10), metadata=fields
        )

    def psf(depth):
        z, y, x = np.ogrid[-9:10, -3:4, -3:4]
        return np.exp(-((z * depth / 0.3) ** 2 + y**2 + x**2) / 2)

    scene = 900.0 * (np.random.default_rng(0).random((16, 20, 20)) < 0.01)
    save("a.tif", scipy.ndimage.convolve(scene, psf(0.2) / psf(0.2).sum()), 0.2)
    results = {}
    for depth in 0.1, 0.2, 0.3:
        save("psf.tif", psf(depth), depth)
        said = run("deblur", "a.tif", f"{depth}.npy", "--kernel", "psf.tif", "--sigma", 0.1).output
        assert ("resampled" in said) == (depth != 0.2)
        results[depth] = np.load(f"{depth}.npy")
    change = rmse(results[0.2], tifffile.imread("a.tif"))
    assert max(rmse(results[depth], results[0.2]) for depth in (0.1, 0.3)) < change / 5
    save("psf.tif", psf(0.2), 200)
    assert "mend the unit" in run("deblur", "a.tif", "b.npy", "--kernel", "psf.tif").stderr


def slices(heights, turn=(1, 0, 0, 0, 1, 0), **fields):
    Path("scan").mkdir()
    for index, height in enumerate(heights):
        place = {
            "ImagePositionPatient": [0, 0, f"{height:.7g}"],
            "ImageOrientationPatient": list(turn),
        }
        own = {name: value[index] for name, value in fields.items()}
        data = dicom(np.full((4, 4), index, "u2"), PixelSpacing=[0.5, 0.5], **place, **own)
        data.save_as(f"scan/{index}.dcm", enforce_file_format=True)
    return "scan"


@pytest.mark.parametrize("step", [0.0003, 0.008, 0.625, 40])
def test_dicoms_tolerances_follow_its_spacing(step):
    heights = step * (np.arange(8) + np.random.default_rng(0).uniform(-0.01, 0.01, 8))
    image = po.read_image(slices(heights))
    assert (image.axes, image.spacing["Z"]) == ("ZYX", pytest.approx(step, rel=0.01))
    Path("scan/3.dcm").unlink()
    with pytest.raises(ValueError, match="evenly"):
        po.read_image("scan")


def test_a_cine_is_ordered_and_timed_by_its_triggers():
    fields = {"TriggerTime": [60, 0, 30], "RepetitionTime": [3] * 3, "SliceThickness": [8] * 3}
    image = po.read_image(slices([5, 5.001, 5], **fields))
    po.write_image("b.nii", image.data, like=image)
    assert (image.axes, image.data[:, 0, 0].tolist()) == ("TYX", [1, 2, 0])
    assert nibabel.load("b.nii").header["pixdim"][4] == pytest.approx(0.03)


@pytest.mark.parametrize(("down", "code"), [((0, 1, 0), 1), ((0, 0.8, -0.6), 0)])
def test_a_qform_is_declared_only_where_it_is_true(down, code):
    header = nibabel.load(copy(slices([0, 2, 4], (1, 0, 0, *down)), "b.nii")).header
    assert (header["qform_code"], header["sform_code"]) == (code, 1)


@pytest.mark.parametrize("name", ["GaussianMixturePrior-1", "PatchCascade-3", "RidgePrior-1"])
def test_a_saved_prior_with_a_flipped_bit_is_whole_or_called_damaged(name):
    load, rng = getattr(po, name[:-2]).load, np.random.default_rng(0)
    data = (Path(__file__).parents[2] / "saved_priors" / f"{name}.npz").read_bytes()

    def saved(data):
        Path("a.npz").write_bytes(data)
        load("a.npz").save("b.npz")
        with np.load("b.npz") as file:
            return {key: array.tolist() for key, array in file.items()}

    whole, directory = saved(data), data.index(b"PK\1\2")
    for at in [*rng.integers(0, len(data), 50), *rng.integers(directory, len(data), 250)]:
        flipped = bytearray(data)
        flipped[at] ^= 1 << rng.integers(8)
        try:
            assert saved(flipped) == whole, at
        except ValueError as error:
            assert "a.npz is damaged" in str(error)  # noqa: PT017


def test_one_faint_channel_keeps_its_light():
    counts = np.random.default_rng(0).poisson([[[900]]] * 4 + [[[0.2]]], (5, 32, 32))
    po.write_image("a.tif", counts.astype("u2"), axes="CYX")
    po.write_image("b.tif", np.where(counts > 99, counts, 0.2), like=po.read_image("a.tif"))
    assert_allclose(tifffile.imread("b.tif")[4], 0.2)


def test_inpaint_fills_what_gdals_mask_marks():
    holed("mask", "i2")
    run("inpaint", "a.tif", "b.tif")
    with rasterio.open("b.tif") as file:
        assert file.dataset_mask().all()
        assert file.read().min() > 15


def test_a_side_file_adds_to_the_tiffs_own_items_and_a_rare_codec_is_read():
    with rasterio.open("a.tif", "w", "GTiff", 8, 8, 1, dtype="uint8", **PLACE) as file:
        file.update_tags(1, wavelength="550")
    Path("a.tif.aux.xml").write_text("<PAMDataset/>")
    with rasterio.open(copy("a.tif", "b.tif")) as file:
        assert file.tags(1) == {"wavelength": "550"}
    tifffile.imwrite(
        "c.tif", np.eye(8, dtype="u1"), compression="png", extratags=[(33550, "d", 3, (1, 1, 0))]
    )
    assert_array_equal(po.read_image("c.tif").data, np.eye(8))


def test_a_psfs_axes_are_matched_by_name_and_one_with_no_unit_is_left_alone():
    rng = np.random.default_rng(0)
    volume, psf = (
        nibabel.Nifti1Image(rng.random((9, 10, 11)), np.diag([1, 1, 3, 1])),
        rng.random((3, 3, 5)),
    )
    volume.header.set_xyzt_units("mm")
    nibabel.save(volume, "a.nii")
    np.save("k.npy", psf)
    nibabel.save(nibabel.Nifti1Image(psf, np.eye(4)), "k.nii")
    fields = {"axes": "ZYX", "spacing": 3, "unit": "mm"}
    tifffile.imwrite("k.tif", np.float32(psf.T), imagej=True, resolution=(1, 1), metadata=fields)
    for name in "npy", "nii", "tif":
        run("deblur", "a.nii", f"{name}.npy", "--kernel", f"k.{name}", "--sigma", 0.1)
        assert_allclose(np.load(f"{name}.npy"), np.load("npy.npy"), atol=1e-3)
