"""What holds for all formats: nothing is lost in silence, and no failure leaves a trace."""

import contextlib
import os
import random
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops.io import files, large
from tests.patchops.cli.formats import seen, write_film, write_sample

WRITTEN = "png", "jpg", "webp", "bmp", "tif", "npy", "zarr", "nii.gz", "fits", "mrc"
SOURCES = *(f"a.{kind}" for kind in (*WRITTEN, "ome.tif", "dcm")), "geo.tif"
# The words by which a warning names each loss.
NAMED = {
    "fill": "no data",
    "scale": "scale",
    "step": "pixel size",
    "middle": ("position", "header"),
}


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("source", SOURCES)
def test_meaning_survives_in_every_format_or_its_loss_is_named(run, source, factor):
    before, image = seen(write_sample(source)), po.read_image(source)
    repeated = image.data
    for axis in (image.axes.index(letter) for letter in "YX"):
        repeated = repeated.repeat(factor, axis)
    for target in (f"b.{kind}" for kind in WRITTEN):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                po.write_image(target, repeated, like=image)
        except ValueError as error:
            assert "cannot hold" in str(error)  # noqa: PT017
            assert image.data.dtype == np.uint16 or "S" in image.axes
            continue
        if "S" in image.axes:  # WebP has no grey.
            continue
        after, said = seen(target), "".join(str(w.message) for w in caught)
        assert len(caught) <= 1
        values = (
            after.values.T
            if source == "a.nii.gz" and target[2:] in ("npy", "zarr")
            else after.values
        )
        assert_allclose(values[::factor, ::factor], before.values, atol=9 * (target == "b.jpg"))
        for field, words in NAMED.items():
            old, new = getattr(before, field), getattr(after, field)
            old = old / factor if old and field == "step" else old
            if old not in (None, (1, 0)) and new != pytest.approx(old, abs=1e-4):
                assert any(word in said for word in np.ravel(words)), (target, field, old, new)
                assert target[2:] != source[2:], "A format keeps all that is its own."


@pytest.mark.parametrize("source", ["geo.tif", "a.mrc", "a.fits", "a.nii.gz"])
def test_the_command_upscales_in_place(run, source):
    target = "b." + write_sample(source).partition(".")[2]
    assert (
        run("upscale", source, target, "--factor", 3, "--sigma", 1, "--quality", "fast").exit_code
        == 0
    )
    assert seen(target).middle == pytest.approx(seen(source).middle, abs=1e-4)


@contextlib.contextmanager
def disk_of(size):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "kind",
    [
        *WRITTEN,
        "ome.tif",
        "nii",
        "fits.gz",
        "mrc.gz",
        "mp4",
        "mkv",
        "avi",
        "webm",
        "streamed.tif",
        "imagej.tif",
    ],
)
def test_a_write_that_fails_anywhere_leaves_the_old_file_alone(run, kind):
    film = kind in ("mp4", "mkv", "avi", "webm")
    values = np.random.default_rng(0).integers(0, 255, (3, 70, 90)[not film :], "u1")
    target = Path(f"b.{kind}")

    def write():
        if kind == "imagej.tif":  # This one is not compressed.
            extras = {"tiff": {"flavour": "imagej", "description": {}}}
            files.write(target, [files.Picture(values, "YX", extras=extras)])
        elif kind == "streamed.tif":
            large.write(target, large.as_lazy(files.Picture(values, "YX")), False, 1)
        else:
            po.write_image(target, values, axes="TYX"[not film :], overwrite=True)

    write()
    before = contents()
    size = max(len(data) for data in before.values() if data)
    for limit in 0, size // 2, size - 1:
        with disk_of(limit), pytest.raises(OSError, match=f"b.{kind}"):
            write()
        assert contents() == before


def test_bytes_that_never_reach_the_disk_replace_nothing(run, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    Path("b.png").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    result = run("denoise", write_sample("a.png"), "b.png", "--sigma", 0, "--force")
    assert (result.stderr, Path("b.png").read_text()) == (
        "Error: b.png: No space left on device.\n",
        "old",
    )


def test_an_output_that_cannot_be_written_is_refused_before_the_work(run, monkeypatch):
    monkeypatch.setattr(
        po, "upscale", lambda *_, **__: pytest.fail("The work began."), raising=False
    )
    write_sample("a.png")
    assert "over 16383" in run("upscale", "a.png", "b.webp", "--factor", 700).stderr
    assert run("upscale", "a.png", "b" * 300 + ".png").exit_code == 1


READ = [name for name in SOURCES if name != "a.zarr"] + ["a.nii", "a.fits.gz", "a.mkv", "a.avi"]


def sample(name):
    return Path(write_film(name) if name[2:] in ("mkv", "avi") else write_sample(name))


@pytest.mark.parametrize("name", READ)
def test_a_cut_file_is_refused_unless_all_its_pixels_are_there(run, name):
    data = sample(name).read_bytes()
    readers = [lambda: po.read_image(name).data]
    if name.endswith(("tif", "mkv", "avi")):
        readers.append(lambda: large.read(Path(name)).pixels.compute())
    for read in readers:
        Path(name).write_bytes(data)
        whole = read()
        for length in np.linspace(0, len(data) - 1, 12).astype(int):
            Path(name).write_bytes(data[:length])
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = read()
            except ValueError as error:
                assert name in str(error)  # noqa: PT017
            else:
                np.testing.assert_array_equal(found, whole, f"cut at {length} of {len(data)}")


@pytest.mark.skipif(sys.platform == "win32", reason="it reads the processor's time")
@pytest.mark.parametrize("name", READ)
def test_a_garbled_header_is_read_or_refused_at_little_cost(run, name):
    data, rng = sample(name).read_bytes(), random.Random(name)
    po.read_image(name)
    began = time.process_time()
    tracemalloc.start()
    try:
        for _ in range(25):
            garbled = bytearray(data)
            for _ in range(rng.choice([1, 4])):
                garbled[rng.randrange(min(len(data), 700))] = rng.choice([0, 1, 57, 127, 128, 255])
            Path(name).write_bytes(garbled)
            try:
                with warnings.catch_warnings(action="ignore"):
                    po.read_image(name, max_pixels=100_000, index=0)
            except ValueError as error:
                assert name in str(error)  # noqa: PT017
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
    assert time.process_time() - began < 60  # A cap on runaway work, a hundred times the usual.


def test_any_failure_of_one_file_is_a_plain_line_and_the_rest_finish(run, monkeypatch):
    read_all = files.read_all
    monkeypatch.setattr(
        files, "read_all", lambda path, n: {}["odd"] if path.suffix == ".bmp" else read_all(path, n)
    )
    chunk = Path(write_sample("a.zarr"), "c/0/0")
    chunk.write_bytes(chunk.read_bytes()[:9])
    result = run(
        "denoise", write_sample("a.bmp"), "a.zarr", write_sample("a.png"), "out/", "--sigma", 0
    )
    first, second, _ = result.stderr.splitlines()
    assert first == "Error: a.bmp: KeyError: 'odd'"
    assert second.startswith("Error: a.zarr is damaged")
    assert (result.exit_code, os.listdir("out")) == (1, ["a.png"])
