"""Learning the law of clean patches from noisy images."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw

import patchops as po
from patchops.learning.em import fit_mixture
from patchops.learning.noisy_sampling import NoisyPatchSampler
from tests.helpers import add_noise, camera, gain, normal

fit = po.GaussianMixturePrior.fit


def text(seed, side):
    rng, page = np.random.default_rng(seed), Image.new("L", (side, side), 255)
    for top in range(0, side, 13):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(list("aehlnostw  "), side // 3)))
    return np.asarray(page) / 255


def mean_variance(prior):
    return prior.weights @ (np.einsum("kii->ki", prior.covariances) + prior.means**2).mean(1)


def test_em_recovers_a_known_mixture_under_uneven_noise():
    truth = po.GaussianMixturePrior(
        2, [0.3, 0.7], [[-2, 0], [2, 1]], [[[1, 0.5], [0.5, 1]], np.eye(2) / 2]
    )
    rng = np.random.default_rng(0)

    def draw(count):
        variances = rng.choice([0, 0.5, 3], count)
        noise = np.sqrt(variances)[:, None] * rng.standard_normal((count, 2))
        return truth.sample(count, seed=rng) + noise, variances

    options = {"centred_channels": 0, "zero_mean": False, "rng": rng}
    found = fit_mixture(draw, 2, n_batches=150, batch_size=4000, **options)
    order = np.argsort(found.weights)
    for name in "weights", "means", "covariances":
        assert_allclose(getattr(found, name)[order], getattr(truth, name), atol=0.06)


@pytest.mark.parametrize("shape", [(40_000, 1), (200, 200, 1), (150, 150, 3), (40, 40, 40, 1)])
def test_augmented_patches_carry_the_white_noise_that_they_declare(shape):
    options = {"channel_axis": -1, "augment": True, "remove_mean": False}
    images = [normal(*shape), 3 * normal(*shape, seed=1)]
    sampler = NoisyPatchSampler(images, [1, 3], 2, rng=np.random.default_rng(0), **options)
    patches, variances = sampler.draw_in_unit_scale(60_000)
    white = patches / np.sqrt(variances)[:, None]
    for part in np.array_split(white[np.argsort(variances)], 6):
        assert_allclose(part.T @ part / len(part), np.eye(part.shape[1]), atol=0.08)
        assert part.sum(1).var() == pytest.approx(part.shape[1], rel=0.1)


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize("remove_mean", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_noise_alone_teaches_nothing(augment, remove_mean, channels):
    options = {"augment": augment, "remove_mean": remove_mean, "channel_axis": 0}
    prior = fit([5 * normal(channels, 64, 64)], 3, sigma=5, n_components=2, **options)
    assert 0 < mean_variance(prior) < 0.02 * 25


@pytest.mark.parametrize("augment", [False, True])
def test_range_and_contrast_are_those_of_the_clean_image(augment):
    clean = np.hstack([text(0, 96), np.ones((96, 192))])
    options = {"n_components": 6, "augment": augment}
    ours, ideal = (
        fit([add_noise(clean, 0.15)], 4, sigma=0.15, **options),
        fit([clean], 4, **options),
    )
    assert ours.data_range == pytest.approx(ideal.data_range, rel=0.07)
    assert mean_variance(ours) == pytest.approx(mean_variance(ideal), rel=0.25 if augment else 0.05)


def test_a_prior_from_noisy_text_denoises_like_one_from_clean_text():
    page, unseen = text(0, 256), text(1, 96)
    noisy_page, noisy = add_noise(page, 0.1), add_noise(unseen, 0.1, seed=1)
    ideal, ours = (
        gain(unseen, noisy, po.epll(noisy, 0.1, prior=fit([image], 6, sigma=s, n_components=12)))
        for image, s in [(page, 0), (noisy_page, 0.1)]
    )
    assert ours > ideal - 0.35


def test_a_noisy_fit_follows_the_units_and_not_the_workers():
    noisy, options = add_noise(camera(), 10), {"n_components": 3, "augment": True}
    a = fit([noisy], 3, sigma=10, workers=1, **options)
    b = fit(iter([noisy / 1024]), 3, sigma=[10 / 1024], workers=3, **options)
    assert_array_equal(a.covariances, b.covariances * 1024**2)


@pytest.mark.parametrize("sigma", [-1, np.nan, [1, 2], [-1], np.ones((64, 64))])
def test_a_bad_sigma_is_named(sigma):
    with pytest.raises(ValueError, match="sigma"):
        fit([camera()], 3, sigma=sigma)
