"""Listed metadata is kept or named as lost, and nothing else reaches an output."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from click.testing import CliRunner
from numpy.testing import assert_allclose
from PIL import Image, PngImagePlugin

import patchops as po
from patchops.cli import main
from tests.helpers import astronaut
from tests.patchops.io import stated

SECRET = "ThePreviewOfTheInput"
PICTURES, VIDEOS = ".png .jpg .webp .bmp .tif", ".mp4 .mov .mkv .webm"
EVERY = f"{PICTURES} {VIDEOS} .avi .ome.tif .npy .zarr .nii .fits .mrc"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(source, target, **options):
    """Return the text of the one warning about what the output lacks."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        image = po.read_image(source)
        po.write_image(target, image.data, like=image, **options)
    said = [str(w.message) for w in caught if "no place" in str(w.message)]
    assert len(said) <= 1
    return "".join(said)


def content(path):
    return b"".join(file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file())


def run(*words):
    result = CliRunner().invoke(main, [*map(str, words), "--quality", "fast"])
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", stated.FORMATS)
def test_each_field_is_equal_or_named(name, seed):
    (write, read), source = stated.FORMATS[name], Path(name)
    write(source, np.random.default_rng(seed), "")
    before = read(source)
    pixels = before.pop("values")
    suffixes = {stated.picture: PICTURES, stated.video: VIDEOS}.get(read, name[name.index(".") :])
    for target in (Path(f"b{suffix}") for suffix in suffixes.split()):
        said, after = copied(source, target), read(target)
        if target.suffix == ".jpg":
            assert np.abs(after["values"] - 1.0 * pixels).mean() < 3
        else:
            assert_allclose(after["values"], pixels, atol=4 * (read is stated.video))
        for field, value in before.items():
            if value and after.get(field, value) != value:
                assert field in said, (target, field, value, after[field])
                assert target.suffix != source.suffix or read is stated.video


@pytest.mark.parametrize("name", sorted({*stated.FORMATS, "a.dcm"} - {"a.bmp"}))
def test_no_unlisted_slot_reaches_any_output(name):
    write = stated.FORMATS.get(name, [stated.write_dicom])[0]
    write(source := Path(name), np.random.default_rng(0), SECRET)
    assert SECRET.encode() in content(source)
    targets = []
    for target in (Path(f"b{suffix}") for suffix in EVERY.split()):
        with contextlib.suppress(ValueError):  # Not every format holds every image.
            said = copied(source, target)
            targets.append(target)
            assert SECRET.encode() not in content(target), target
            assert "unlisted" in said or name == "a.dcm"
    assert len(targets) >= 4


def test_imagemagicks_raw_profile_gives_its_fields_and_not_its_thumbnail():
    tags, text = Image.Exif(), PngImagePlugin.PngInfo()
    tags.update({271: "Maker", 274: 6})
    block = stated._with_thumbnail(tags.tobytes(), SECRET.encode())
    text.add_text("Raw profile type exif", f"\nexif\n{len(block)}\n{block.hex()}\n", zip=True)
    Image.new("L", (6, 4)).save("a.png", pnginfo=text)
    assert "thumbnail" in copied("a.png", "b.png")
    result = Image.open("b.png")
    assert (result.size, dict(result.getexif()), result.text) == ((4, 6), {271: "Maker"}, {})
    assert SECRET.encode() not in content(Path("b.png"))


def test_a_listed_field_that_is_too_long_for_a_caption_is_dropped():
    tags = Image.Exif()
    tags.update({270: 200 * SECRET, 271: "Maker"})
    Image.new("L", (6, 4)).save("a.jpg", exif=tags)
    assert "ImageDescription" in copied("a.jpg", "b.jpg")
    assert dict(Image.open("b.jpg").getexif()) == {271: "Maker"}


@pytest.mark.parametrize("name", sorted(stated.FORMATS))
def test_stripping_leaves_no_description_and_no_position(name, monkeypatch):
    monkeypatch.setattr(stated, "word", lambda rng: SECRET)
    (write, read), target = stated.FORMATS[name], Path("b" + name[name.index(".") :])
    write(Path(name), np.random.default_rng(1), "")
    run("denoise", name, target, "--sigma", 0, "--strip-metadata")
    assert SECRET.encode() not in content(target)
    if name != "a.jpg":
        assert_allclose(
            po.read_image(target).data, po.read_image(name).data, atol=4 * (read is stated.video)
        )
    if read is stated.picture:
        assert not any(read(target)[field] for field in ("EXIF", "XMP", "colour profile"))
    if read is stated.geotiff:
        with tifffile.TiffFile(target) as file:
            assert not file.is_geotiff
    if read is stated.sky:
        assert "CRVAL1" not in fits.getheader(target)


@pytest.mark.parametrize("name", ["a.jpg", "geo.tif", "a.nii", "a.fits"])
def test_side_files_get_the_grid_and_no_description(name, monkeypatch):
    monkeypatch.setattr(stated, "word", lambda rng: SECRET)
    (write, read), suffix = stated.FORMATS[name], Path(name).suffix
    write(Path(name), np.random.default_rng(1), "")
    run("denoise", name, f"b{suffix}", "--sigma", 9, "--std", "--samples", 2, "--compare")
    spread, figure = Path(f"b.std{suffix.replace('jpg', 'tif')}"), Path(f"b{suffix}.compare.png")
    assert SECRET.encode() in content(Path(f"b{suffix}"))
    assert SECRET.encode() not in content(spread) + content(figure)
    if name == "geo.tif":
        with rasterio.open(spread) as file:
            assert (file.transform, set(file.offsets)) == (read(name)["transform"], {0})
    if name == "a.nii":
        assert read(spread)["affine"] == read(name)["affine"]
    if name == "a.fits":
        assert fits.getheader(spread)["CRVAL1"] == read(name)["CRVAL1"]


def test_inpaint_replaces_what_is_masked_whether_it_shows_or_not():
    colours, hole = astronaut(32).astype("u1"), np.pad(np.ones((8, 8), bool), 12)
    clear = np.zeros((32, 32), bool)
    clear[:16] = True
    np.save("mask.npy", hole)
    results = []
    for secret in 0, 255:
        image = np.where(hole[..., None], np.uint8(secret), colours)
        Image.fromarray(np.dstack([image, np.uint8(255) * ~clear])).save("a.png")
        run("inpaint", "a.png", "b.png", "--mask", "mask.npy", "--force")
        results.append(np.asarray(Image.open("b.png"))[..., :3])
    assert np.array_equal(*results)
    assert np.array_equal(results[0][~hole], colours[~hole])


def test_inpaint_copies_no_errors_that_show_what_it_removed():
    stated.write_fits(Path("a.fits"), np.random.default_rng(0), "")
    np.save("mask.npy", np.eye(*fits.getdata("a.fits").shape))
    assert "no place for the extension ERR" in run(
        "inpaint", "a.fits", "b.fits", "--mask", "mask.npy"
    )
    with fits.open("b.fits") as units:
        assert len(units) == 1


@pytest.mark.parametrize("extra", [(0, 0, 0, 2), (0, 2, 0, 0)])
def test_every_band_beside_alpha_is_inpainted_and_stays_in_its_place(extra):
    bands, hole = np.full((16, 16, 5), [10, 20, 30, 40, 50], "u1"), np.pad([[True]], (8, 7))
    expected = bands.copy()
    bands[hole] = np.where([0, *extra], bands[0, 0], 255)
    options = {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": extra}
    tifffile.imwrite("a.tif", bands, **options)
    np.save("mask.npy", hole)
    run("inpaint", "a.tif", "b.tif", "--mask", "mask.npy")
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].extrasamples == extra
        assert_allclose(file.asarray(), expected, atol=1)


def test_inpaint_drops_cutouts_and_stale_overviews_but_not_the_distortion():
    image, table = fits.PrimaryHDU(np.ones((8, 8))), fits.BinTableHDU.from_columns
    cutouts = table([fits.Column("c", "64D", dim="(8,8)", array=[image.data])], name="CUTOUTS")
    others = (
        table([fits.Column("x", "E", array=[1])], name="STARS"),
        fits.ImageHDU(np.eye(2), name="WCSDVARR"),
    )
    fits.HDUList([image, cutouts, *others]).writeto("a.fits")
    np.save("mask.npy", np.eye(8))
    Path("b.fits").touch()
    Path("b.fits.ovr").touch()
    assert "CUTOUTS" in run("inpaint", "a.fits", "b.fits", "--mask", "mask.npy", "--force")
    with fits.open("b.fits") as units:
        assert [unit.name for unit in units[1:]] == ["STARS", "WCSDVARR"]
    assert not Path("b.fits.ovr").exists()


def test_the_spread_holds_no_hidden_colour():
    pixels = np.dstack([astronaut(24), 255 * np.tri(24)]).astype("u1")
    Image.fromarray(pixels).save("a.png")
    run("denoise", "a.png", "b.png", "--sigma", 9, "--std", "--samples", 2)
    assert np.array_equal(np.isnan(tifffile.imread("b.std.tif")).all(-1), pixels[..., 3] == 0)


def test_stripping_keeps_a_scans_type_and_directions():
    stated.write_nifti(Path("a.nii"), np.random.default_rng(0), "")
    copied("a.nii", "b.nii", strip_metadata=True)
    before, after = stated.nifti("a.nii"), stated.nifti("b.nii")
    assert_allclose(after["affine"], np.c_[np.array(before["affine"])[:, :3], [0, 0, 0, 1]])
    assert after["type"] == before["type"]


def test_a_tiffs_own_texts_are_kept_or_named():
    texts = {"description": "A caption", "software": "A camera"}
    tifffile.imwrite(
        "a.tif", np.eye(8), metadata={"laser": 488}, extratags=[(42112, "s", 0, "<")], **texts
    )
    said = copied("a.tif", "b.tif")
    assert ("laser" in said, "damaged" in said) == (True, True)
    with tifffile.TiffFile("b.tif") as file:
        assert {name: getattr(file.pages[0], name) for name in texts} == texts
