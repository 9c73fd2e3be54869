"""TIFFs that are streamed, large, or hold their colours in an unusual way."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from patchops.io import tiff, tiled_tiff
from tests.helpers import astronaut, camera

RGB, GREY = astronaut(32).astype(np.uint8), camera(32).astype(np.uint8)


@pytest.mark.parametrize("target", ["b.png", "b.webp"])
def test_premultiplied_colours_display_as_they_did(copy, target):
    alpha = np.where(np.eye(32), 0, 128)[..., None]
    samples = np.dstack([RGB * (alpha / 255), alpha]).round().astype(np.uint8)
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=[1])
    assert_allclose(
        Image.open(copy("a.tif", target)), np.dstack([RGB * (alpha > 0), alpha]), atol=1
    )
    assert_array_equal(tifffile.imread(copy("a.tif", "b.tif")), samples)


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (np.dstack([RGB, GREY]), {"photometric": "separated"}),
        (np.stack([GREY, GREY.T] * 2), {"photometric": "separated", "planarconfig": "separate"}),
        (RGB, {"photometric": "ycbcr", "subsampling": (1, 1)}),
    ],
)
def test_streaming_converts_colours_as_loading_does(copy, monkeypatch, samples, options):
    tifffile.imwrite("a.tif", samples, tile=(16, 16), **options)
    loaded = tifffile.imread(copy("a.tif", "b.tif"))
    monkeypatch.setattr(tiled_tiff, "_STREAM_FROM", 0)
    monkeypatch.setattr(tiled_tiff, "_CHUNK", 24)
    assert_array_equal(tifffile.imread(copy("a.tif", "c.tif")), loaded)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "limit", [(tiled_tiff, "_STREAM_FROM"), (tiff, "_CLASSIC_BYTES")], ids=["streamed", "big"]
)
def test_a_large_imagej_stack_keeps_its_spacing(copy, monkeypatch, limit):
    stack = np.stack([GREY + n for n in range(6)]).reshape(3, 2, 32, 32)
    metadata = {"axes": "ZCYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite("a.tif", stack, imagej=True, tile=(16, 16), metadata=metadata)
    monkeypatch.setattr(*limit, 0)
    with tifffile.TiffFile(copy("a.tif", "b.tif")) as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2.5, "um")
        assert file.series[0].axes == "ZCYX"
        assert_array_equal(file.asarray(), stack)


def test_a_folders_btf_is_restored_as_bigtiff(copy):
    Path("in").mkdir()
    tifffile.imwrite("in/a.btf", GREY, bigtiff=True)
    with tifffile.TiffFile(copy("in", "out") + "/a.btf") as file:
        assert file.is_bigtiff
        assert_array_equal(file.asarray(), GREY)
