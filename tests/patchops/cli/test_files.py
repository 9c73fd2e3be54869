"""What comes back from ``patchops denoise --sigma 0``, read by other libraries."""

import signal
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps

import patchops as po
from tests.helpers import add_noise, astronaut, camera, data_folder

RGB = astronaut(24)[:, :20].astype(np.uint8)
DEEP = np.random.default_rng(0).integers(0, 65536, (9, 11, 4), np.uint16)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def test_pngsuite(copy):
    for file in sorted(data_folder("formats/png").glob("*.png")):
        ours = imagecodecs.imread(copy(file, file.name))
        assert_array_equal(ours, imagecodecs.imread(file), file.name)
        if file.read_bytes()[24] == 8 or "3p" in file.name:
            assert_array_equal(
                *(Image.open(f).convert("RGBA") for f in (file.name, file)), file.name
            )


def test_sample_tiffs(copy):
    for file in sorted(data_folder("formats/tiff").iterdir()):
        with tifffile.TiffFile(file) as theirs, tifffile.TiffFile(copy(file, file.name)) as ours:
            full = [series for series in theirs.series if not series.keyframe.is_reduced]
            for before, after in zip(full, ours.series, strict=True):
                page, values = before.keyframe, before.asarray()
                if page.tags.valueof("Orientation") == 6:  # Pillow garbles this turned palette.
                    assert_array_equal(after.asarray(), np.rot90(page.asrgb(), -1))
                    continue
                if page.bitspersample < 8 or page.photometric.name in (
                    "PALETTE",
                    "MINISWHITE",
                    "SEPARATED",
                ):
                    image = Image.open(file)
                    image.seek(page.index)
                    first = after.asarray().reshape(-1, *after.keyframe.shape)[0]
                    shown = Image.fromarray((first >> 8 * (first.itemsize - 1)).astype(np.uint8))
                    assert_allclose(
                        shown.convert("RGB"), image.convert("RGB"), atol=1, err_msg=file.name
                    )
                    continue
                values = (
                    np.moveaxis(values, before.axes.index("S"), -1)
                    if "S" in before.axes
                    else values
                )
                assert_array_equal(after.asarray(), values, file.name)
                assert after.keyframe.bitspersample == page.bitspersample
                assert after.axes.replace("S", "") == before.axes.replace("S", "")


@pytest.mark.parametrize("samples", [0, slice(2), slice(3), slice(4)])
def test_16_bits_and_alpha_survive_a_change_of_format(copy, samples):
    Path("ünï 影.PNG").write_bytes(imagecodecs.png_encode(DEEP[..., samples].copy()))
    assert_array_equal(tifffile.imread(copy("ünï 影.PNG", "a.TIF")), DEEP[..., samples])
    assert_array_equal(imagecodecs.imread(copy("a.TIF", "b.png")), DEEP[..., samples])


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "int16", "uint32"])
def test_other_types_keep_every_bit(copy, dtype):
    values = (DEEP[..., 0] * (65535 if dtype == "uint32" else 1 / 7.0)).astype(dtype)
    tifffile.imwrite("a.tif", values, bigtiff=True)
    assert_array_equal(np.load(copy(copy("a.tif", "b.tif"), "c.npy")), values, strict=True)


def test_inks_and_min_is_white_are_read_as_they_display(copy):
    for name in "inks.jpg", "inks.tif":
        Image.fromarray(RGB).convert("CMYK").save(name)
        assert_array_equal(Image.open(copy(name, f"{name}.png")), Image.open(name).convert("RGB"))
    tifffile.imwrite("w.tif", RGB[..., 0], photometric="miniswhite")
    assert_array_equal(Image.open(copy("w.tif", "w.png")), 255 - RGB[..., 0])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("source", "target"),
    [("a.jpg", "b.png"), ("a.png", "b.tif"), ("a.webp", "b.webp"), ("a.tif", "b.png")],
)
def test_orientation_profile_and_exif(copy, orientation, source, target):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker", 34665: {34855: 6400}})
    Image.fromarray(RGB).save(source, exif=exif.tobytes(), icc_profile=ICC)
    result = Image.open(copy(source, target))
    assert (result.getexif()[271], result.getexif().get_ifd(34665)[34855]) == ("Maker", 6400)
    assert result.info["icc_profile"] == ICC
    assert_array_equal(ImageOps.exif_transpose(result), ImageOps.exif_transpose(Image.open(source)))


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_three_slices_are_a_volume_and_keep_their_pixel_size(run, flavour):
    stack = add_noise(np.stack([camera(24)] * 6).reshape(2, 3, 24, 24), 9).astype(np.float32)
    metadata = {"axes": "TZYX"} | (
        {"spacing": 0.5, "unit": "um"} if flavour == "imagej" else {"PhysicalSizeZ": 0.5}
    )
    tifffile.imwrite(
        "a.tif",
        stack,
        photometric="minisblack",
        resolution=(4, 4),
        metadata=metadata,
        **{flavour: True},
    )
    assert run("denoise", "a.tif", "b.tif", "--sigma", 9).exit_code == 0
    assert run("denoise", "a.tif", "c.tif", "--sigma", 9, "--slicewise").exit_code == 0
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZYX", (4, 4))
        assert (
            file.imagej_metadata["spacing"] == 0.5
            if flavour == "imagej"
            else 'PhysicalSizeZ="0.5"' in file.ome_metadata
        )
        assert_array_equal(
            file.asarray(), po.denoise(stack[..., None], 9, time_axis=0, channel_axis=-1)[..., 0]
        )
    assert_array_equal(tifffile.imread("c.tif")[1, 2], po.denoise(stack[1, 2], 9))


def test_writing_rounds_and_clips_and_alpha_is_untouched(run):
    pixels = np.dstack(
        [np.kron(np.eye(2), np.full((10, 10), 255)), DEEP[0, 0, 0] + np.eye(20)]
    ).astype(np.uint8)
    Image.fromarray(pixels).save("a.png")
    run("deblur", "a.png", "b.png", "--kernel", "disc:1", "--sigma", 1)
    assert_array_equal(
        Image.open("b.png"),
        np.dstack([po.deblur(pixels[..., 0], "disc:1", 1).round().clip(0, 255), pixels[..., 1]]),
    )
    run("upscale", "a.png", "c.png", "--compare", "--quality", "fast")
    assert (Image.open("c.png").mode, Image.open("c.png").size) == ("LA", (40, 40))
    assert Image.open("c.png.compare.png").width > 700


def test_a_bad_file_does_not_stop_a_batch(run, noisy):
    Path("cut.png").write_bytes(Path("in.png").read_bytes()[:999])
    Image.fromarray(noisy).save("z.jpg")
    result = run("denoise", ".", "out", "--same-noise")
    assert result.exit_code == 1
    assert "cut.png is damaged" in result.stderr
    assert result.stdout.count("estimated") == 1
    assert sorted(path.name for path in Path("out").iterdir()) == ["in.png", "z.jpg"]


def huge_png():
    header = b"IHDR" + struct.pack(">IIBBBBB", 90000, 90000, 8, 0, 0, 0, 0)
    Path("bad").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    )


def cut_tiff():
    tifffile.imwrite("bad", DEEP)
    Path("bad").write_bytes(Path("bad").read_bytes()[:-99])


def npy(array):
    np.save("bad.npy", array)
    Path("bad.npy").rename("bad")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (huge_png, "--max-pixels"),
        (cut_tiff, "cut short"),
        (lambda: Path("bad").write_text("hello"), "none of PNG, JPEG, WebP, BMP"),
        (lambda: None, "No such file"),
        (lambda: npy(np.array([print])), "never unpickled"),
        (lambda: npy(RGB), "--channel-axis"),
        (lambda: tifffile.imwrite("bad", np.ones((9, 9))), "cannot hold float64"),
    ],
)
def test_refusals_give_the_true_reason_and_leave_nothing(run, make, message):
    make()
    result = run("denoise", "bad", "out.png")
    assert result.exit_code == 1
    assert message in result.stderr
    assert {path.name for path in Path().iterdir()} <= {"bad"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_leaves_no_file(run):
    Image.fromarray(np.tile(add_noise(camera(400), 9).clip(0, 255).astype(np.uint8), (4, 4))).save(
        "a.png"
    )
    command = [
        sys.executable,
        "-u",
        "-m",
        "patchops",
        "denoise",
        "a.png",
        "b.png",
        "--quality",
        "best",
    ]

    def listen():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=listen
    ) as process:
        assert b"estimated" in process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert [path.name for path in Path().iterdir()] == ["a.png"]


@pytest.mark.parametrize(("flags", "depth", "spacing"), [([], 4, 0.5), (["--slicewise"], 2, 1)])
def test_upscaling_a_stack_refines_its_pixel_size(run, flags, depth, spacing):
    metadata = {"axes": "ZYX", "spacing": 1}
    tifffile.imwrite(
        "a.tif", np.stack([RGB[..., 0]] * 2), imagej=True, resolution=(4, 4), metadata=metadata
    )
    run("upscale", "a.tif", "b.tif", "--quality", "fast", *flags)
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].shape, file.pages[0].resolution) == ((depth, 48, 40), (8, 8))
        assert file.imagej_metadata["spacing"] == spacing


@pytest.mark.parametrize(
    ("flags", "expected"), [([], [100, 100, 100]), (["--per-channel"], [100, 255, 255])]
)
def test_a_painted_mask_marks_every_channel(run, flags, expected):
    image, mask = np.full((16, 16, 3), 100, np.uint8), np.zeros((16, 16, 3), np.uint8)
    image[8], mask[8, :, 0] = 255, 255
    Image.fromarray(image).save("a.png")
    Image.fromarray(mask).save("m.png")
    run("inpaint", "a.png", "b.png", "--mask", "m.png", *flags)
    assert np.asarray(Image.open("b.png"))[8, 8].tolist()[1:] == expected[1:]


def test_a_fourth_band_is_a_channel_and_pages_can_be_named_channels(run):
    bands = add_noise(np.zeros((32, 32, 4)), 10).astype(np.float32)
    tifffile.imwrite("a.tif", bands, photometric="rgb", extrasamples=[0])
    tifffile.imwrite("p.tif", np.moveaxis(bands, -1, 0), photometric="minisblack")
    run("denoise", "a.tif", "b.tif", "--sigma", 10)
    run("denoise", "p.tif", "q.tif", "--sigma", 10, "--channel-axis", 0)
    assert tifffile.imread("b.tif")[..., 3].std() < 3
    assert_array_equal(np.moveaxis(tifffile.imread("q.tif"), 0, -1), tifffile.imread("b.tif"))
    assert (
        "leave --channel-axis out" in run("denoise", "a.tif", "c.tif", "--channel-axis", 0).stderr
    )


def test_odd_metadata_survives(copy):
    description = "ImageJ=1.5\nimages=5\nunit=µm\n".encode("latin-1")
    tags = [(33432, "s", 0, "© José".encode(), True), (274, "H", 1, 6, True)]
    tifffile.imwrite(
        "a.tif",
        DEEP[:5],
        description=description,
        metadata=None,
        photometric="minisblack",
        extratags=tags,
        resolution=(10, 40),
        resolutionunit=3,
    )
    with tifffile.TiffFile(copy("a.tif", "b.tif")) as file:
        assert (file.pages[0].tags[33432].value, file.pages[0].resolution) == ("© José", (40, 10))
        assert (file.imagej_metadata["unit"], file.series[0].shape) == ("\\u00B5m", (5, 4, 11))


def test_zarr_with_channels_last_becomes_a_tiff(copy):
    zarr.create_array("a.zarr", data=RGB, dimension_names=["y", "x", "c"])
    assert_array_equal(tifffile.imread(copy("a.zarr", "b.tif")), RGB)
