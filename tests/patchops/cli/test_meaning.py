"""Lookup tables, sets of files, names, masks and missing values keep their meaning."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps, PngImagePlugin

import patchops as po
from tests.helpers import astronaut, camera, normal, rmse
from tests.patchops.cli.samples import counts

RAMP = np.arange(256, dtype="u2") * 257
FAST = "--quality", "fast"


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    "table", [{"photometric": "miniswhite"}, {"colormap": np.outer([0, 1, 0], RAMP)}]
)
def test_imagejs_table_is_display_only_and_written_back(copy, dtype, table):
    tifffile.imwrite("a.tif", counts(2, 9, 9).astype(dtype), imagej=True, **table)
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile(copy("a.tif", "b.tif")) as new:
        assert np.array_equal(new.asarray(), old.asarray())
        assert new.pages[0].photometric == old.pages[0].photometric
        assert np.array_equal(new.pages[0].colormap, old.pages[0].colormap)


def ome_set(in_companion):
    head = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    parts = [
        f'<Channel ID="Channel:0:{c}" Name="{name}" SamplesPerPixel="1"/>'
        for c, name in enumerate(["007", "1e3"])
    ]
    parts += [
        f'<TiffData FirstC="{c}" PlaneCount="1"><UUID FileName="{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in (0, 1)
    ]
    parts += [f'<Plane TheC="{c}" TheZ="0" TheT="0" DeltaT="{c}.5"/>' for c in (1, 0)]
    sizes = 'SizeX="9" SizeY="8" SizeC="2" SizeZ="1" SizeT="1" PhysicalSizeX="0.25"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" {sizes}>{"".join(parts)}</Pixels>'
    body = f'<Image ID="Image:0" Name="1_0">{pixels}</Image></OME>'
    if in_companion:
        Path("a.companion.ome").write_text(head.format(9) + body)
        body = '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:9"/></OME>'
    for c, plane in enumerate(counts(2, 8, 9)):
        tifffile.imwrite(f"{c}.ome.tif", plane, description=head.format(c) + body, metadata=None)


@pytest.mark.parametrize("in_companion", [False, True])
def test_an_ome_set_is_read_whole_or_its_missing_file_is_named(run, copy, in_companion):
    ome_set(in_companion)
    assert np.array_equal(tifffile.imread(copy("1.ome.tif", "b.tif")), counts(2, 8, 9))
    found = re.findall(r' (?:Name|PhysicalSizeX|DeltaT)="([^"]*)"', tifffile.tiffcomment("b.tif"))
    assert found == ["1_0", "0.25", "007", "1e3", "0.5", "1.5"]
    Path("1.ome.tif").unlink()
    assert "lacks 1.ome.tif" in run("denoise", "0.ome.tif", "c.tif").stderr


def test_an_output_named_ome_is_ome_with_imagejs_pixel_size(copy):
    fields = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite(
        "a.tif", counts(5, 8, 9), imagej=True, resolution=(0.01, 0.02), metadata=fields
    )
    with tifffile.TiffFile(copy("a.tif", "b.OME.tif")) as file:
        sizes = re.findall(r'PhysicalSize[XYZ]="([^"]*)"', file.ome_metadata)
    assert list(map(float, sizes)) == pytest.approx([0.1, 0.05, 0.3])


def test_turning_swaps_omes_pixel_sizes(copy):
    fields = {"PhysicalSizeX": 1.0, "PhysicalSizeY": 2.0}
    tifffile.imwrite("a.ome.tif", counts(8, 9), metadata=fields, extratags=[(274, "H", 1, 6, True)])
    assert 'PhysicalSizeX="2.0"' in tifffile.tiffcomment(copy("a.ome.tif", "b.tif"))


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp"])
@pytest.mark.parametrize("in_exif", [False, True])
def test_turning_leaves_no_stale_tag(copy, name, in_exif):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif.update({274: 6} if in_exif else {271: "maker"})
    exif.get_ifd(34665).update({40962: 12, 40963: 8})
    xmp = b'<r tiff:Orientation="6"><exif:PixelXDimension>12</exif:PixelXDimension></r>'
    text.add_itxt("XML:com.adobe.xmp", xmp.decode(), zip=True)
    Image.new("L", (12, 8)).save(name, exif=exif, xmp=xmp, pnginfo=text)
    result = Image.open(copy(name, f"b{name}"))
    assert result.size == ImageOps.exif_transpose(result).size == (8, 12)
    assert (result.getexif().get_ifd(34665), result.info.get("xmp")) == ({}, None)


def test_a_microscopes_density_does_not_wrap_in_jpeg(copy):
    tifffile.imwrite("a.tif", counts(8, 9).astype("u1"), resolution=(254000, 254000))
    assert Image.open(copy("a.tif", "b.jpg")).info["dpi"] == (254000, 254000)


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_bmp_is_read_as_it_displays(copy, mode):
    image = Image.fromarray(counts(8, 9, 3).astype("u1")).convert(mode)
    image.save("a.bmp")
    assert np.array_equal(Image.open(copy("a.bmp", "b.bmp")).convert("RGB"), image.convert("RGB"))


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_axes_are_found_by_type_in_a_group_above(run, copy, version):
    kinds = {"when": "time", "dye": "channel", "v": "space", "u": "space"}
    axes = [{"name": name, "type": kind} for name, kind in kinds.items()]
    listing = {"multiscales": [{"axes": axes, "datasets": [{"path": "scale0/image"}]}]}
    group = zarr.open_group("g.zarr", zarr_format=version, attributes=listing)
    group.create_array("scale0/image", data=counts(2, 5, 8, 9))
    with tifffile.TiffFile(copy("g.zarr/scale0/image", "b.tif")) as file:
        assert file.series[0].axes == "TCYX"
    with pytest.warns(match="onsolidated") if version == 3 else np.errstate():
        zarr.consolidate_metadata("g.zarr")
    copy("g.zarr/scale0/image", "g.zarr/clean")
    assert np.array_equal(zarr.open_group("g.zarr")["clean"], counts(2, 5, 8, 9))


@pytest.mark.parametrize(
    ("fill", "declared"), [(-999, {"fill_value": -999}), (0, {"attributes": {"_FillValue": 0}})]
)
def test_zarrs_fill_value_is_missing_data(run, fill, declared):
    values = (500 + 20 * normal(32, 32)).astype("i2")
    values[::3, ::3] = fill
    zarr.create_array("a.zarr", data=values, **declared)
    run("denoise", "a.zarr", "b.zarr", "--sigma", 300, *FAST)
    run("inpaint", "b.zarr", "c.npy", "--mask", np.save("m.npy", np.eye(32)) or "m.npy", *FAST)
    assert np.array_equal(zarr.open_array("b.zarr")[:] == fill, values == fill)
    assert np.abs(np.load("c.npy") - 500).max() < 30


def test_masks_black_on_white_or_on_a_clear_layer(run, noisy):
    strokes = np.zeros(noisy.shape, "u1")
    strokes[40:43] = 255
    clear_white = np.dstack([255 - strokes] * 3 + [strokes])
    for name, mask in {"plain": strokes, "white": 255 - strokes, "layer": clear_white}.items():
        Image.fromarray(mask).save(f"{name}.png")
        words = ["--invert-mask"] * (name == "white")
        assert not run(
            "inpaint", "in.png", f"{name}.npy", "--mask", f"{name}.png", *words, *FAST
        ).stderr
        assert np.array_equal(np.load(f"{name}.npy"), np.load("plain.npy"))
    wrong = run("inpaint", "in.png", "b.png", "--mask", "white.png", *FAST)
    assert re.search("97% of the pixels .* pass --invert-mask", wrong.stderr)


def test_low_counts_as_floats_and_within_bounds(run):
    np.save("a.npy", np.random.default_rng(0).poisson(0.3, (64, 64)).astype("u1"))
    assert "floats are written" in run("denoise", "a.npy", "b.npy", "--sigma", 0.55).stderr
    run("denoise", "a.npy", "c.tif", "--sigma", 0.55, "--float")
    assert rmse(tifffile.imread("c.tif"), 0.3) < 0.08
    assert_array_equal(np.load("b.npy"), tifffile.imread("c.tif"))
    run("deblur", "a.npy", "d.npy", "--kernel", "gaussian:1", "--float", "--bounds", "0.4,", *FAST)
    assert np.load("d.npy").min() == np.float32(0.4)
    assert run("denoise", "a.npy", "e.npy", "--bounds", "1,0").exit_code == 2


@pytest.mark.parametrize(
    "words",
    [
        ["denoise"],
        ["deblur", "--kernel", "gaussian:0.6"],
        ["upscale"],
        ["inpaint", "--mask", "m.npy"],
    ],
)
def test_the_standard_deviation_is_written_beside_the_result(run, noisy, words):
    Image.fromarray(noisy[:32, :32]).save("a.png")
    np.save("m.npy", np.eye(32))
    assert (
        run(*words, "a.png", "b.png", "--sigma", 15, "--std", "--samples", 4, *FAST).exit_code == 0
    )
    spread = tifffile.imread("b.std.tif")
    assert (spread.dtype, spread.shape) == (np.float32, Image.open("b.png").size)
    assert 2 < spread.mean() < 20


def test_a_folder_run_says_what_it_skipped_and_a_missing_out_is_named(run, noisy):
    Path("scan.czi").touch()
    assert "scan.czi" in run("denoise", ".", "out/", "--sigma", 0).stderr
    for command in "denoise", "train":
        assert "Missing argument 'OUT'" in run(command, "in.png").stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGTERM")
def test_sigterm_leaves_no_partial_output(run):
    zarr.create_array("a.zarr", shape=(8000, 8000), chunks=(1000, 1000), dtype="u1")
    words = "-m", "patchops", "denoise", "a.zarr", "b.zarr", "--sigma", "5"
    with subprocess.Popen([sys.executable, *words]) as process:
        while process.poll() is None and not list(Path().glob(".*partial/*/zarr.json")):
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert (process.returncode, [path.name for path in Path().iterdir()]) == (143, ["a.zarr"])


def test_imagej_fields_follow_upscaling_axes_and_the_spread(run):
    fields = {"axes": "ZYX", "unit": "um", "Labels": list("abcde"), "cf": 0, "c0": -9.0, "c1": 2.0}
    tifffile.imwrite("a.tif", counts(5, 8, 8), imagej=True, metadata=fields)
    run("upscale", "a.tif", "b.tif", "--sigma", 9, "--std", "--samples", 2, *FAST)
    with tifffile.TiffFile("b.tif") as result, tifffile.TiffFile("b.std.tif") as spread:
        assert (result.imagej_metadata["spacing"], result.imagej_metadata.get("Labels")) == (
            0.5,
            None,
        )
        assert (spread.imagej_metadata["c0"], spread.imagej_metadata["c1"]) == (0, 2)

    tifffile.imwrite("c.tif", counts(2, 5, 8, 8), imagej=True, metadata={"axes": "TZYX"})
    run("denoise", "c.tif", "d.tif", "--sigma", 0, "--axes", "ZTYX")
    assert np.array_equal(tifffile.imread("d.tif"), counts(2, 5, 8, 8).swapaxes(0, 1))


def test_a_rounded_no_data_tag_still_marks_its_pixels(run):
    values = normal(32, 32).astype("f4")
    values[::5, ::5] = np.finfo("f4").min
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, "-3.40282e+38", True)])
    run("denoise", "a.tif", "b.npy", "--sigma", 1, "--float", *FAST)
    assert np.array_equal(np.isnan(np.load("b.npy")), values < -9)
    assert np.nanstd(np.load("b.npy")) < 0.5


@pytest.mark.parametrize(
    "command", [["denoise"], ["deblur", "--kernel", "gaussian:1"], ["upscale"]]
)
def test_the_colour_under_alpha_0_is_no_data(run, command):
    opaque, results = np.add.outer(np.arange(32), np.arange(32)) < 40, []
    colours = scipy.ndimage.gaussian_filter(astronaut(32), (1, 1, 0))
    for hidden in 0, 255:
        pixels = np.dstack([np.where(opaque[..., None], colours, hidden), 255 * opaque])
        Image.fromarray(pixels.astype(np.uint8)).save("in.png")
        run(*command, "in.png", "out.png", "--sigma", 3, "--quality", "fast", "--force")
        results.append(np.asarray(Image.open("out.png")))
    visible = results[0][..., 3] > 0
    assert_array_equal(results[0][visible], results[1][visible])
    assert results[0][visible][:, :3].max(1).min() > 0


def test_outliers_are_removed_on_request(run):
    np.save(
        "in.npy",
        np.where(np.eye(32)[::-1] * np.eye(32, k=1), 5000, camera(32) + 3 * normal(32, 32)),
    )
    for choice in "keep", "remove":
        run("denoise", "in.npy", f"{choice}.npy", "--outliers", choice, "--quality", "fast")
    assert np.load("remove.npy").max() < 300 < 4900 < np.load("keep.npy").max()


def test_the_noise_is_estimated_once_for_the_result_and_its_spread(run, noisy, monkeypatch):
    Image.fromarray(noisy[:32, :32]).save("a.png")
    calls, estimate = [], po.estimate_noise
    monkeypatch.setattr(po, "estimate_noise", lambda *a, **k: calls.append(1) or estimate(*a, **k))
    assert run("denoise", "a.png", "b.png", "--std", "--samples", 2, *FAST).exit_code == 0
    assert len(calls) == 1


def test_a_named_missing_value_pulls_no_neighbour_and_inpaint_fills_it(run):
    holes = normal(32, 32) > 1
    depth = np.where(holes, 0, 900 + camera(32) + 5 * normal(32, 32, seed=1)).astype("u2")
    Image.fromarray(depth).save("a.png")
    run("denoise", "a.png", "b.png", "--missing", 0, *FAST)
    run("inpaint", "b.png", "c.png", "--missing", 0, *FAST)
    assert_array_equal(np.asarray(Image.open("b.png")) == 0, holes)
    assert rmse(np.asarray(Image.open("c.png")), 900 + camera(32)) < 7
