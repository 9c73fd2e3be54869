"""Each kind of real noise is found, and removed without harm."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.noise import rice
from tests.helpers import camera, gain, normal, rmse

RNG = np.random.default_rng
PHOTO = camera(96) / 255


def discs(blur=1.0):
    down, right = np.indices((96, 96))
    places = [(20, 25, 0.5), (30, 70, 1.0), (65, 40, 0.8), (80, 80, 0.6), (75, 12, 0.9)]
    field = sum(height * (np.hypot(down - a, right - b) < 7) for a, b, height in places)
    return scipy.ndimage.gaussian_filter(field, blur)


def fast(image, sigma=None, **options):
    return po.denoise(image, sigma, quality="fast", **options)


def best_gaussian(noisy, clean):
    results = (scipy.ndimage.gaussian_filter(noisy * 1.0, 1.4**k) for k in range(-2, 6))
    return min(results, key=lambda result: rmse(result, clean))


def test_variance_and_scaled():
    model = po.NoiseModel(curvature=[-1, 2], gain=3, offset=4)
    assert_allclose(model.variance([[1, 1], [9, 0]]), [[6, 9], [0, 4]])
    assert_allclose(model.scaled(3).sigma(1), 3 * np.sqrt([6, 9]))
    with pytest.raises(ValueError, match="only an offset"):
        po.NoiseModel(gain=1, rician=True)


def test_rice_moments():
    x = np.array([0.0, 1, 3, 10])
    assert_allclose(rice.mean_magnitude(x), scipy.stats.rice.mean(x))
    assert_allclose(rice.variance_at_mean(scipy.stats.rice.mean(x)), scipy.stats.rice.var(x), 0.01)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
def test_missing_pixels_are_not_read(share):
    noise, missing = normal(128, 128), RNG(1).random((128, 128)) < share
    masked = np.ma.array(np.where(missing, 1e6, noise), mask=missing)
    assert po.estimate_sigma(masked) == pytest.approx(1, rel=0.12)
    assert_allclose(po.estimate_noise(masked.filled(np.nan)).sigma(0), 1, rtol=0.12)


@pytest.mark.parametrize("light", [np.full((96, 96), 0.3), 0.3 * discs() + 0.003, 5 * PHOTO])
@pytest.mark.parametrize("told", [False, True])
def test_the_light_is_kept(light, told):
    data = 100 + 2.5 * RNG(1).poisson(light)
    result = fast(data, po.NoiseModel(gain=2.5, offset=-250) if told else None)
    assert result.mean() - 100 == pytest.approx(data.mean() - 100, rel=0.008)
    assert result.min() > 100 - 1e-3


@pytest.mark.parametrize(
    ("peak", "background", "blur"),
    [(1000, 5, 1), (1000, 5, 1.8), (1, 0.01, 1), (1, 0.01, 1.8)],
)
def test_sparse_cells_show_photon_noise_despite_hot_pixels(peak, background, blur):
    counts = RNG(0).poisson(peak * discs(blur) + background)
    counts[RNG(1).random(counts.shape) < 0.001] = 60_000
    model = po.estimate_noise(counts)
    assert_allclose(model.sigma([peak / 10, peak]).ravel(), np.sqrt([peak / 10, peak]), rtol=0.12)
    assert model.clip == (-np.inf, np.inf)


def test_a_photon_a_pixel_beats_a_gaussian_filter():
    clean = discs() + 0.01
    counts = RNG(0).poisson(clean)
    assert gain(clean, best_gaussian(counts, clean), fast(counts)) > 0


@pytest.mark.parametrize(("looks", "power"), [(1, 1), (16, 1), (1, 0.5)])
def test_speckle(looks, power):
    clean, factors = PHOTO + 0.05, RNG(0).gamma(looks, 1, PHOTO.shape) ** power
    factors /= factors.mean()
    noisy = clean * factors
    assert_allclose(po.estimate_noise(noisy).sigma(0.5), 0.5 * factors.std(), rtol=0.12)
    assert gain(clean, best_gaussian(noisy, clean), fast(noisy)) > 0.3


def test_a_tone_curve():
    model, clean = po.NoiseModel(curvature=-4, gain=4, offset=0.05), np.linspace(0, 1, 128)
    noisy = clean + 0.05 * model.sigma(clean)[:, 0] * normal(128, 128)
    at = [0.1, 0.5, 0.9]
    assert_allclose(po.estimate_noise(noisy).sigma(at), 0.05 * model.sigma(at), rtol=0.12)


@pytest.mark.parametrize("depth", [(), (5,)])
def test_rician_noise_loses_its_bias(depth):
    real, imaginary = 0.08 * normal(2, *depth, 96, 96)
    noisy = np.hypot(discs() + real, imaginary)
    model = po.estimate_noise(noisy)
    assert model.rician
    assert_allclose(model.sigma(0), 0.08, rtol=0.03)
    assert fast(noisy, model)[..., discs() < 1e-3].mean() < 0.25 * 0.08


def test_a_dim_channel_does_as_well_as_alone():
    clean = np.stack([20_000 * discs() + 100, 30 * discs().T + 1], -1)
    counts = RNG(0).poisson(clean)
    together, alone = fast(counts, channel_axis=-1)[..., 1], fast(counts[..., 1])
    assert gain(clean[..., 1], alone, together) > -0.1


def test_an_uncertain_estimate_says_so_and_a_kind_can_be_forced():
    texture = scipy.ndimage.gaussian_filter(skimage.data.grass()[:96, :96] + 0.0, 0.5)
    assert po.estimate_noise(texture).uncertainty > 0.2
    assert po.estimate_noise(texture, kind="correlated").spectrum is not None
    assert po.estimate_noise(PHOTO + 0.05 * normal(96, 96)).uncertainty < 0.1


@pytest.mark.parametrize("method", [fast, po.nlm, po.bilateral])
def test_a_name_as_sigma(method):
    noisy = (PHOTO[:40, :40] + 0.1) * RNG(0).gamma(9, 1 / 9, (40, 40))
    model = po.estimate_noise(noisy, kind="speckle")
    assert_allclose(model.curvature, 1 / 9, rtol=0.3)
    assert_array_equal(method(noisy, "speckle"), method(noisy, model))
    with pytest.raises(ValueError, match="'rician'"):
        method(noisy, "pink")


@pytest.mark.parametrize("kind", ["white", "poisson", "speckle", "rician", "curved"])
@pytest.mark.parametrize("shape", [(300,), (3, 5), (20, 20), (6, 12, 12)])
def test_any_kind_suits_any_shape(kind, shape):
    noisy = 10 + normal(*shape)
    assert np.abs(fast(noisy, kind) - 10).max() < 5
    assert_array_equal(fast(np.full(shape, 3.0), kind), 3)


def test_noise_scale():
    noisy = PHOTO + 0.05 * normal(96, 96)
    assert_allclose(
        fast(noisy, noise_scale=2), fast(noisy, po.estimate_noise(noisy, scale=2)), atol=1e-5
    )
    assert_allclose(po.estimate_noise(noisy, scale=2).sigma(0.5), 0.1, rtol=0.05)
    with pytest.raises(ValueError, match="scales an estimate"):
        fast(noisy, 0.05, noise_scale=2)


def cube(count):
    shares = np.stack([PHOTO, PHOTO.T**2, discs()], -1)[24:72, 24:72]
    return shares @ RNG(0).random((3, count))


@pytest.mark.parametrize("count", [12, 150])
def test_many_bands(count):
    clean, levels = cube(count), RNG(1).uniform(0.01, 0.05, count)
    noisy = clean + levels * normal(*clean.shape)
    model = po.estimate_noise(noisy, channel_axis=-1)
    assert np.median(np.abs(model.sigma(0) / levels - 1)) < 0.08
    assert gain(clean, noisy, fast(noisy, model, channel_axis=-1)) > 0.8 * 10 * np.log10(count / 3)


def test_detail_outside_the_subspace_is_kept():
    clean = cube(100)
    clean[9, 9] += 0.03 * RNG(2).standard_normal(100)  # Too little to be a component.
    result = fast(clean + 0.012 * normal(*clean.shape), 0.012, channel_axis=-1)
    assert rmse(result[9, 9], clean[9, 9]) < 0.015
    unrelated = RNG(3).random((32, 32, 40))
    assert rmse(fast(unrelated, 1e-3, channel_axis=-1), unrelated) < 1e-3
