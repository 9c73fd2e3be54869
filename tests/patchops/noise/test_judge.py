"""A blind call must not take a pattern for noise."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

import patchops as po
from patchops.noise.judge import CHOICES, rivals
from patchops.training.draws import Draws
from patchops.training.patterns import LAYERS, composed
from tests.helpers import add_noise, camera, gain, normal, rmse

pytestmark = pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")
ROWS, COLUMNS = np.mgrid[:128, :128]


def code(module):
    bits = np.random.default_rng(module).integers(0, 2, (128 // module,) * 2)
    return 255.0 * np.kron(bits, np.ones((module, module)))


def emitters(count):
    rng, x = np.random.default_rng(count), np.zeros((128, 128))
    np.add.at(x, tuple(rng.integers(0, 128, (2, count))), rng.uniform(0.2, 1, count))
    x = scipy.ndimage.gaussian_filter(x, 1.0)
    return x / x.max()


PATTERNS = {
    "code": code(2),
    "coarse code": code(4),
    "weave": 128 + 40 * np.sin(1.7 * ROWS) * np.sin(2.1 * COLUMNS),
    "tiles": np.tile(np.random.default_rng(0).uniform(0, 255, (7, 7)), (18, 18)),
    "halftone": 255.0 * (camera(128) > 128 + 60 * (np.sin(1.1 * ROWS) + np.sin(1.1 * COLUMNS))),
    "emitters": 255 * emitters(1200),
    "signal": 128 + 50 * np.sin(2.3 * np.arange(4000)) + 30 * np.sin(0.9 * np.arange(4000)),
    "volume": 255.0 * np.kron(normal(12, 16, 16) > 0, np.ones((2, 2, 2))),
}


@pytest.mark.parametrize("sigma", [0, 3])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_is_not_made_worse(name, sigma):
    clean = PATTERNS[name]
    result = po.denoise(add_noise(clean, sigma), quality="fast")
    assert rmse(result, clean) < 1.12 * np.hypot(sigma, 1)


@pytest.mark.parametrize("name", ["weave", "tiles", "code"])
@pytest.mark.parametrize("law", ["white", "poisson"])
def test_the_noise_under_a_pattern_is_measured(name, law):
    clean = PATTERNS[name]
    truth = po.NoiseModel(offset=9) if law == "white" else po.NoiseModel(gain=0.05)
    noisy = (clean + truth.sigma(clean)[..., 0] * normal(*clean.shape))[..., None]
    rival = rivals(noisy, po.NoiseModel(offset=400), None, False)[0][CHOICES.index(law)]
    assert rival.sigma(128) == pytest.approx(truth.sigma(128), rel=0.3)


def test_faint_noise_is_removed_from_a_weave():
    noisy = add_noise(PATTERNS["weave"], 3)
    assert gain(PATTERNS["weave"], noisy, po.denoise(noisy, quality="fast")) > 2


@pytest.mark.xfail(reason="the estimator reads no noise here, and the judge keeps that")
def test_photon_noise_is_removed_where_the_background_is_empty():
    clean = 100 * emitters(90)
    counts = np.random.default_rng(1).poisson(clean)
    assert gain(clean, counts, po.denoise(counts, quality="fast")) > 1.5


def test_upscaling_keeps_crowded_emitters():
    clean = 255 * emitters(800)
    small = clean.reshape(64, 2, 64, 2).mean((1, 3))
    assert rmse(po.upscale(small, 2, quality="fast"), clean) < rmse(
        small.repeat(2, 0).repeat(2, 1), clean
    )


@pytest.mark.parametrize("kind", ["white", "poisson", "speckle"])
def test_a_named_kind_is_kept(kind):
    noisy = add_noise(PATTERNS["weave"], 3)[..., None]
    allowed = rivals(noisy, po.NoiseModel(offset=400), kind, False)[2]
    assert set(np.compress(allowed, CHOICES)) & {"white", "poisson"} == {kind} - {"speckle"}


def test_the_evidence_follows_a_flip_and_a_change_of_units():
    noisy = add_noise(camera(96), 10)[..., None]
    plain = rivals(noisy, po.NoiseModel(offset=100), None, False)
    moved = rivals(1e-6 * noisy[::-1] + 5, po.NoiseModel(offset=1e-10), None, False)
    assert_allclose(moved[1], plain[1], atol=0.03)


@pytest.mark.parametrize("shape", [(300,), (32, 40), (8, 16, 16)])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_composed_scene_has_the_shape_and_range_asked_for(layer, shape):
    photograph = normal(*shape, 3)
    scene = composed(shape, 3, Draws(0), [layer, "photograph"], lambda: photograph)
    assert scene.shape == (*shape, 3)
    assert 0 <= scene.min() < scene.max() <= 1
