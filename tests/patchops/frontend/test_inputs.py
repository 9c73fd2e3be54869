"""One set of awkward inputs, for every public restoration function."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops._runtime import threads
from tests.helpers import add_noise, astronaut, camera, gain, rmse


def deblur(image, sigma, **options):
    return po.deblur(image, [0.05, 0.9, 0.05], sigma, quality="fast", **options)


def inpaint(image, sigma, **options):
    return po.inpaint(image, np.zeros(np.shape(image)), sigma, quality="fast", **options)


def upscale(image, sigma, **options):
    return po.upscale(image, 1, sigma, quality="fast", **options)


def restore_identity(image, sigma, **options):
    identity = pylops.Identity(np.size(image))
    return po.restore(image, identity, sigma, shape=np.shape(image), quality="fast", **options)


FUNCTIONS = {
    "deblur": deblur,
    "inpaint": inpaint,
    "upscale": upscale,
    "restore": restore_identity,
    "denoise": po.denoise,
    "nl_bayes": po.nl_bayes,
    "bm3d": po.bm3d,
    "epll": po.epll,
    "nlm": po.nlm,
    "nlm, nearest": functools.partial(po.nlm, n_neighbours=16),
    "bilateral": po.bilateral,
    "bilateral, grid": functools.partial(po.bilateral, form="grid"),
    "pog_nlm": po.pog_nlm,
    "glide": functools.partial(po.glide, n_samples=100),
    "synthesis": po.synthesis_denoise,
    "fast": functools.partial(po.denoise, quality="fast"),
}
CLEAN = camera(40)[:, :37]
NOISY = add_noise(CLEAN, 20).round()


@pytest.fixture(params=FUNCTIONS)
def restore(request):
    return FUNCTIONS[request.param]


def test_it_helps_and_leaves_the_input_alone(restore):
    image = NOISY.copy()
    assert gain(CLEAN, NOISY, restore(image, 20)) > 2
    assert_array_equal(image, NOISY)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (65535, 0), (1, -1000), (1e-3, 1e6)])
def test_units(restore, scale, offset):
    moved = restore(scale * NOISY + offset, scale * 20)
    # Rounding may tip a near tie between two neighbours or components.
    assert rmse((moved - offset) / scale, restore(NOISY, 20)) < 0.2


@pytest.mark.parametrize(
    "dtype", ["uint8", "int16", ">u2", "int64", "float16", "float32", "float64"]
)
def test_types(restore, dtype):
    image = NOISY.clip(0, 255)
    result = restore(image.astype(dtype), 20)
    assert result.dtype == (np.float64 if dtype == "float64" else np.float32)
    assert_allclose(result, restore(image, 20), atol=1e-3)


def test_large_integers_keep_their_digits(restore):
    assert rmse(restore(NOISY.astype(np.int64) + 2**40, 20) - 2**40, restore(NOISY, 20)) < 0.2


def test_memory_layouts(restore, tmp_path):
    np.save(tmp_path / "image.npy", NOISY)
    mapped = np.load(tmp_path / "image.npy", mmap_mode="r")
    expected = restore(NOISY, 20)
    for image in np.asfortranarray(NOISY), NOISY[::-1].copy()[::-1], mapped, NOISY.tolist():
        assert_array_equal(restore(image, 20), expected)


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_channel_axis(restore, channels):
    clean = astronaut(32)[:, :30, np.arange(channels) % 3]
    noisy = add_noise(clean, 20)
    last = restore(noisy, 20, channel_axis=-1)
    assert gain(clean, noisy, last) > 2
    first = restore(np.moveaxis(noisy, -1, 0), 20, channel_axis=0)
    assert_allclose(first, np.moveaxis(last, -1, 0), atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (5, 3), (9, 8), (2, 12, 13), (9, 10, 11)])
def test_small_and_odd_shapes(restore, shape):
    result = restore(add_noise(np.full(shape, 100.0), 5), 5)
    assert result.shape == shape
    assert np.abs(result - 100).max() < 20


def test_constant_images_and_zero_backgrounds_stay(restore):
    assert_allclose(restore(np.full((20, 20), 7.0), 3), 7, atol=1e-6)
    assert_allclose(restore(np.pad(NOISY, ((0, 110), (0, 0))), 20)[-10:], 0, atol=0.02)


@pytest.mark.parametrize(
    "restore", sorted(set(FUNCTIONS) - {"deblur", "upscale", "restore"}), indirect=True
)
def test_sigma_zero_returns_a_copy(restore):
    result = restore(NOISY, 0)
    assert_array_equal(result, NOISY)
    assert not np.shares_memory(result, NOISY)


# The data of a general operator has no pixels, and it may be complex.
on_real_images = pytest.mark.parametrize(
    "restore", sorted(set(FUNCTIONS) - {"restore"}), indirect=True
)


@pytest.mark.parametrize(
    "restore", sorted(set(FUNCTIONS) - {"restore", "denoise", "fast"}), indirect=True
)
def test_complex_images_are_refused(restore):
    with pytest.raises(TypeError, match="complex"):
        restore(1j * NOISY, 1)


@on_real_images
def test_a_huge_pixel_harms_only_its_surroundings(restore):
    image = NOISY.astype(np.float32)
    image[2, 2] = 1e30
    far = np.s_[20:, 20:]
    assert gain(CLEAN[far], NOISY[far], restore(image, 20)[far]) > 2


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.full((9, 9), np.nan), {}, "NaN"),
        (np.full((9, 9), np.inf), {}, "infinite"),
        (np.ones((0, 9)), {}, "empty"),
        (np.ones((9, 9, 3)), {}, "channel_axis=-1"),
        (np.ones((2,) * 5), {}, "1 to 3 axes"),
        (NOISY, {"sigma": -1}, "zero or more"),
        (NOISY, {"sigma": np.nan}, "finite"),
        (NOISY, {"workers": 0}, "workers"),
        (NOISY, {"data_range": 0}, "data_range"),
    ],
)
def test_bad_input(restore, image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restore(image, **{"sigma": 1} | options)


def test_threads_and_chunks_change_nothing(restore, monkeypatch):
    expected = restore(NOISY, 20, workers=1)
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda workers: restore(NOISY, 20, workers=workers), [1, 2, 5]):
            assert_array_equal(result, expected)
    chunks = threads.chunks
    monkeypatch.setattr(threads, "chunks", lambda n, size, values=None: chunks(n, size, 2000))
    chunked = restore(NOISY, 20, workers=1)
    assert_array_equal(restore(NOISY, 20, workers=3), chunked)
    assert rmse(chunked, expected) < 0.01  # BLAS rounds differently at different sizes.
