import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import patchops as po
from patchops.noise.stabilisation import Stabiliser
from tests.helpers import add_noise, astronaut, camera, data_folder, gain, normal, rmse

GREY, COLOUR = camera(256), astronaut(200)
RNG = np.random.default_rng


@pytest.mark.parametrize("photons", [0.3, 2, 20, 500])
def test_the_transform_evens_out_photon_noise_and_its_inverse_is_unbiased(photons):
    stabiliser = Stabiliser(po.NoiseModel(gain=3, offset=-300), 1, 400, 1500)
    values = stabiliser.forward(100 + 3 * RNG(0).poisson(photons, (200_000, 1)))
    assert stabiliser.inverse(values.mean(0, keepdims=True)).item() - 100 == pytest.approx(
        3 * photons, rel=0.015
    )
    assert photons < 2 or values.std() == pytest.approx(stabiliser.sigma, rel=0.05)


@pytest.mark.parametrize("level", [4, 20, 128, 250])
def test_the_inverse_undoes_the_bias_of_clipping(level):
    stabiliser = Stabiliser(po.NoiseModel(offset=400, clip=(0, 255)), 1, 128, 255)
    values = stabiliser.forward((level + 20 * normal(200_000, 1)).clip(0, 255))
    assert stabiliser.inverse(values.mean(0, keepdims=True)).item() == pytest.approx(level, abs=0.2)


@pytest.mark.parametrize("sigma", [15, 50])
def test_white_noise_is_found_to_be_white(sigma):
    model = po.estimate_noise(add_noise(COLOUR, sigma), channel_axis=-1)
    assert (model.spectrum, model.gain.any(), model.clip) == (None, False, (-np.inf, np.inf))
    assert_allclose(model.sigma(0), sigma, rtol=0.04)


def test_poisson_gaussian_noise():
    noisy = 4 * RNG(0).poisson(GREY / 4) + 5 * normal(256, 256)
    model = po.estimate_noise(noisy)
    assert_allclose(model.sigma([40, 200]).ravel(), np.sqrt([185, 825]), rtol=0.08)
    assert "gain" in str(model)
    blind = po.denoise(noisy)
    assert_array_equal(po.denoise(noisy, model), blind)
    assert gain(GREY, po.denoise(noisy, rmse(noisy, GREY)), blind) > 0.5
    assert rmse((po.denoise(1e-3 * noisy - 5) + 5) * 1e3, blind) < 0.2


def test_a_level_for_each_channel():
    levels = np.array([8, 20, 40])
    noisy = COLOUR + levels * normal(*COLOUR.shape)
    assert_allclose(po.estimate_noise(noisy, channel_axis=-1).sigma(0), levels, rtol=0.07)
    one, each = (po.denoise(noisy, sigma, channel_axis=-1) for sigma in (26, levels))
    assert gain(COLOUR, one, each) > 1.5
    assert rmse(po.denoise(noisy, levels, channel_axis=-1, quality="fast"), COLOUR) < 5.2


def test_correlated_noise():
    noisy = COLOUR + 25 * scipy.ndimage.gaussian_filter(normal(*COLOUR.shape), (0.8, 0.8, 0))
    as_white = po.denoise(noisy, po.estimate_sigma(noisy, channel_axis=-1), channel_axis=-1)
    assert gain(COLOUR, as_white, po.denoise(noisy, channel_axis=-1)) > 3


def test_clipped_noise():
    clean = (1.5 * GREY - 40).clip(0, 255)
    noisy = add_noise(clean, 30).clip(0, 255).round().astype(np.uint8)
    assert po.estimate_noise(noisy).clip == (0, 255)
    assert gain(clean, po.denoise(noisy, 30), po.denoise(noisy)) > 0.5


@pytest.mark.parametrize("method", [po.denoise, po.nlm])
def test_a_noise_map(method):
    levels = np.linspace(-5, 50, 96).clip(0) * np.ones((96, 1))
    noisy = camera(96) + levels * normal(96, 96)
    result = method(noisy, levels)
    assert gain(camera(96), method(noisy, 28), result) > 1
    assert_array_equal(result[levels == 0], noisy[levels == 0])


@pytest.mark.parametrize(("image", "axis"), [(GREY, None), (COLOUR, -1)])
def test_a_clean_photograph_is_left_nearly_alone(image, axis):
    assert rmse(po.denoise(image, channel_axis=axis), image) < 2.55


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_coarse_texture_is_not_taken_for_correlated_noise(name):
    model = po.estimate_noise(getattr(skimage.data, name)())
    assert model.spectrum is None or model.sigma(128) < 1


@pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")
@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_texture_is_not_taken_for_a_law_of_variance(name):
    texture = getattr(skimage.data, name)()[:256, :256]
    assert po.estimate_noise(texture).sigma(120) < 1.1 * po.estimate_sigma(texture)


def test_blind_denoising_leaves_flat_parts_alone():
    assert_array_equal(po.denoise(np.full((60, 60), 7)), 7)
    assert_allclose(po.denoise(np.pad(add_noise(camera(), 9).clip(0), 70))[:20], 0, atol=0.05)


def test_a_model_for_other_channels_is_refused():
    with pytest.raises(ValueError, match="number of channels"):
        po.denoise(GREY, po.NoiseModel(offset=[1, 2, 3]))


def test_a_dim_frames_model_does_not_clip_a_bright_frame():
    dim, bright = RNG(0).poisson(0.3, (64, 64)), RNG(1).poisson(30, (64, 64))
    assert po.denoise(bright, po.estimate_noise(dim)).mean() == pytest.approx(30, rel=0.05)


def test_photon_noise_is_recognised_on_dense_texture():
    for file in sorted(data_folder("confocal/noisy").iterdir()):
        assert po.estimate_noise(np.asarray(Image.open(file))).gain[0] > 1


def blotched(clean, level=6):
    """Add noise that is smooth in luminance and much smoother in colour, as a camera's is."""
    luminance = scipy.ndimage.gaussian_filter(normal(*clean.shape[:2]), 0.7)[..., None]
    colour = scipy.ndimage.gaussian_filter(RNG(1).normal(size=clean.shape), (2.5, 2.5, 0))
    return clean + level * (luminance / luminance.std() + 0.7 * colour / colour.std())


def test_colour_blotches_are_removed_on_the_halved_image(monkeypatch):
    clean = scipy.ndimage.gaussian_filter(COLOUR[:-1], (1, 1, 0))
    both = po.nlm(blotched(clean), "correlated", channel_axis=-1)
    monkeypatch.setattr("patchops.operators.pyramid._LEAST_HALVED", 10**6)
    assert gain(clean, po.nlm(blotched(clean), "correlated", channel_axis=-1), both) > 0.3


def test_a_quiet_stripe_does_not_hide_correlated_noise():
    clean = np.full((200, 200, 3), 100.0)
    noisy = blotched(clean)
    noisy[:, :16] = 100 + 0.3 * (noisy[:, :16] - 100)
    assert gain(clean, noisy, po.denoise(noisy, channel_axis=-1, quality="fast")) > 4


def test_blurred_texture_under_correlated_noise_is_not_made_worse():
    clean = scipy.ndimage.gaussian_filter(skimage.data.grass()[:256, :256].astype(float), 1)
    noise = scipy.ndimage.gaussian_filter(normal(256, 256), 0.7)
    noisy = clean + 3 * noise / noise.std()
    assert gain(clean, noisy, po.denoise(noisy, quality="fast")) > -0.5


@pytest.mark.parametrize("gain_", [0.01, 0.5, -0.01, -0.5])
def test_pixels_beyond_where_the_variance_vanishes_are_kept(gain_):
    model = po.NoiseModel(gain=gain_, offset=-gain_ * (70 if gain_ > 0 else 190))
    noisy = GREY + model.sigma(GREY)[..., 0] * normal(256, 256)
    quiet = scipy.ndimage.binary_erosion(model.sigma(GREY)[..., 0] == 0, iterations=2)
    assert rmse(po.denoise(noisy, model, quality="fast")[quiet], GREY[quiet]) < 2


def test_photon_counts_stay_positive():
    counts = RNG(0).poisson(np.kron(np.eye(2), np.full((32, 32), 5)))
    assert po.denoise(counts, po.NoiseModel(gain=1), quality="fast").min() > -1e-5


def test_every_cameras_noise_is_found_though_its_law_bends_to_zero():
    for file in sorted(data_folder("camera-noise").glob("*_real*")):
        assert po.estimate_noise(np.asarray(Image.open(file)), channel_axis=-1).spectrum is not None


MISREAD = pytest.mark.xfail(strict=True, reason="the estimator takes this fine texture for noise")


@pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")
@pytest.mark.parametrize("index", [0, pytest.param(35, marks=MISREAD)])
def test_strong_texture_with_a_level_spectrum_is_not_noise(index):
    file = sorted(data_folder("BSD68").iterdir())[index]
    assert po.estimate_noise(np.asarray(Image.open(file))).sigma(128) < 7
