"""Volumes, slices, and Dask arrays."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import patchops as po
from patchops._frontend.tiles import tiles
from patchops.cli import main
from patchops.io import tiled_tiff
from patchops.noise.model import FREQUENCIES
from tests.helpers import add_noise, astronaut, camera, gain, normal, rmse

CLEAN = camera(300)
NOISY = add_noise(CLEAN, 15).astype(np.float32)
VOLUME = 100 * np.tanh(40 * scipy.ndimage.gaussian_filter(normal(24, 32, 32), 3))


def calls(clean):
    noisy, holes = add_noise(clean, 15), normal(*clean.shape, seed=1) > -0.5
    blurred = add_noise(scipy.ndimage.uniform_filter(clean, 3, axes=(-2, -1), mode="wrap"), 6)
    return {
        "denoise": (noisy, po.denoise, {}),
        "deblur": (blurred, po.deblur, {"kernel": np.ones((3, 3)), "quality": "fast"}),
        "periodic": (
            blurred,
            po.deblur,
            {"kernel": np.ones((3, 3)), "boundary": "periodic", "quality": "fast"},
        ),
        "inpaint": (np.where(holes, np.nan, clean), po.inpaint, {"mask": holes, "quality": "fast"}),
    }


@pytest.mark.parametrize("name", ["denoise", "deblur", "inpaint"])
def test_a_volume_beats_its_slices(name):
    data, restore, options = calls(VOLUME)[name]
    apart = restore(data, slicewise=True, **options)
    assert rmse(apart, VOLUME) < 8
    assert gain(VOLUME, apart, restore(data, **options)) > 1


@pytest.mark.parametrize("name", ["denoise", "deblur", "periodic", "inpaint"])
def test_a_dask_array_is_lazy_and_as_good_as_the_whole(name):
    data, restore, options = calls(CLEAN)[name]
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too soon")):
        lazy = restore(da.from_array(data, 150), **options)
    assert lazy.numblocks == (2, 2)
    whole, tiled = restore(data, **options), lazy.compute()
    assert tiled.dtype == lazy.dtype
    # Each tile jitters its own grid, which alone moves so small an image's score by this much.
    assert abs(gain(CLEAN, whole, tiled)) < 0.06
    seams = np.zeros(CLEAN.shape, bool)
    seams[147:153] = seams[:, 147:153] = True
    assert abs(gain(CLEAN[seams], whole[seams], tiled[seams])) < 0.25


@pytest.mark.parametrize("sigma", [[5, 20, 40], np.linspace(5, 40, 200) * np.ones((200, 1))])
def test_lazy_channels_and_noise_maps(sigma):
    clean = np.moveaxis(astronaut(200), -1, 0)
    noisy = clean + normal(*clean.shape) * np.reshape(
        sigma, (-1, 1, 1) if len(sigma) == 3 else (200, 200)
    )
    whole, tiled = (
        po.denoise(x, sigma, channel_axis=0, quality="fast")
        for x in (noisy, da.from_array(noisy, (1, 100, 200)))
    )
    assert abs(gain(clean, whole, tiled.compute())) < 0.06


def test_tiles_agree_in_correlated_noise():
    noisy = CLEAN + 30 * scipy.ndimage.gaussian_filter(normal(*CLEAN.shape), 1)
    model = po.NoiseModel(offset=900, spectrum=np.exp(-2 * (np.pi * FREQUENCIES) ** 2))
    whole, tiled = (
        po.denoise(x, model, quality="fast") for x in (noisy, da.from_array(noisy, 150))
    )
    assert abs(gain(CLEAN, whole, tiled.compute())) < 0.06
    assert gain(CLEAN[147:153], whole[147:153], tiled.compute()[147:153]) > -0.25


def die_once(block, flag, block_id=None):
    if block_id == (1, 1) and not flag.exists():
        flag.touch()
        os._exit(1)
    return block


def test_a_cluster_survives_a_dying_worker_and_serves_the_command(tmp_path):
    image = da.from_array(NOISY, 150)
    expected = po.denoise(image, 15, quality="fast").compute()
    zarr.create_array(tmp_path / "in.zarr", data=NOISY, chunks=(150, 150))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster:
        with Client(cluster):
            doomed = image.map_blocks(die_once, tmp_path / "died", meta=NOISY[:0, :0])
            assert_array_equal(po.denoise(doomed, 15, quality="fast").compute(), expected)
            wide = np.tile(NOISY[:24], 6)
            wide = da.from_array(wide + 15 * normal(*wide.shape), 600).persist()  # It is sampled.
            assert po.denoise(wide, quality="fast").compute().std() < wide.std().compute()
        words = [
            "denoise",
            tmp_path / "in.zarr",
            tmp_path / "out.zarr",
            "--sigma",
            15,
            "--quality",
            "fast",
        ]
        CliRunner().invoke(
            main,
            [*map(str, words), "--scheduler", cluster.scheduler_address],
            catch_exceptions=False,
        )
    assert (tmp_path / "died").exists()
    assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[:], expected)


@pytest.mark.parametrize("target", ["out.tif", "out.zarr"])
def test_a_tiled_tiff_is_streamed(tmp_path, monkeypatch, target):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tiled_tiff, "_STREAM_FROM", 0)
    clean = np.tile(astronaut(150), (4, 4, 1))
    noisy = add_noise(clean, 15).clip(0, 255).astype(np.uint8)
    tifffile.imwrite("in.tif", noisy, tile=(64, 64), resolution=(50, 50))
    for _ in range(2):
        words = ["denoise", "in.tif", target, "--quality", "fast", "--max-pixels", "9", "--force"]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert sorted(os.listdir()) == ["in.tif", target]
    restored = tifffile.imread(target) if target == "out.tif" else zarr.open_array(target)[:]
    assert gain(clean, noisy, restored) > 6


def test_tiles_are_smaller_with_channels():
    assert len(tiles((2000, 2400, 1), 8)) == 2
    assert max(np.empty((2000, 2400), bool)[t.inner].size for t in tiles((2000, 2400, 3), 8)) <= 1e6


@pytest.mark.parametrize("background", ["blank", "missing", "dark"])
@pytest.mark.parametrize("left", [500, 2950])
def test_a_lazy_slide_is_sampled_where_its_specimen_lies(background, left):
    clean, where = np.full((96, 6000), 2.0), np.s_[:, left : left + 96]
    clean[where] = 2 + camera(96)
    counts = np.random.default_rng(0).poisson(clean).astype(np.float32)
    slide = counts if background == "dark" else np.where(clean > 2, counts, np.float32(0))
    options = {"quality": "fast", "missing": 0 if background == "missing" else None}
    whole, lazy = (po.denoise(x, **options)[where] for x in (slide, da.from_array(slide, 1024)))
    assert gain(clean[where], slide[where], lazy.compute()) > 3
    assert gain(clean[where], whole, lazy.compute()) > -0.5


def test_sampling_keeps_no_chunk_for_the_work_that_follows():
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    image = da.from_array(normal(32, 4096), 1024).map_blocks(read, meta=np.empty((0, 0)))
    po.denoise(image, quality="fast").compute(scheduler="synchronous")
    assert sorted(reads) == sorted(2 * [(0, column) for column in range(4)])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("denoise", ()), ("deblur", ("gaussian:1",)), ("inpaint", (None,)), ("upscale", (2,))],
)
def test_a_named_missing_value_acts_as_nan(name, arguments):
    holes, restore = normal(40, 40) > 1, getattr(po, name)
    depth = np.where(holes, 0, 900 + NOISY[:40, :40]).astype(np.uint16)
    expected = restore(np.where(holes, np.float32("nan"), depth), *arguments, quality="fast")
    found = restore(depth, *arguments, missing=0, quality="fast")
    np.testing.assert_allclose(found, np.nan_to_num(expected), atol=0.05)
    with pytest.raises(TypeError, match="one value"):
        restore(depth, *arguments, missing=holes)
