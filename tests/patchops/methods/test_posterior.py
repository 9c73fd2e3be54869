"""Posterior samples against closed forms."""

import numpy as np
import pytest
import skimage.data

import patchops as po
from tests.helpers import add_noise, camera, gain, normal, rmse

N = 12
# A smooth prior, under which the posterior's deviations span a factor of over ten.
COVARIANCE = 0.8 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


def wiener(image, sigma):
    return COVARIANCE @ np.linalg.solve(COVARIANCE + sigma**2 * np.eye(N), image)


@pytest.mark.filterwarnings("ignore:The result amplifies")
@pytest.mark.parametrize("kind", ["identity", "matrix", "model"])
def test_a_gaussian_prior_gives_the_closed_form(kind):
    A, sigma = (np.eye(N), 0.5) if kind == "identity" else (normal(7, N) / 3, 0.1)
    y = A @ np.linalg.cholesky(COVARIANCE) @ normal(N, seed=1) + sigma * normal(len(A), seed=2)
    covariance = np.linalg.inv(A.T @ A / sigma**2 + np.linalg.inv(COVARIANCE))
    model = po.ForwardModel(lambda x: A @ x, lambda x, r: A.T @ r, N)
    operator, count = {"identity": (None, 300), "matrix": (A, 200), "model": (model, 50)}[kind]
    samples = po.sample_posterior(y, operator, sigma, count, prior=wiener, shape=N)

    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (samples - covariance @ A.T @ y / sigma**2).T
    )
    assert np.abs(white.mean(1)).max() < 3.8 / count**0.5
    assert np.abs(np.cov(white) - np.eye(N)).max() < 5 / count**0.5
    assert white.var() == pytest.approx(1, abs=1.5 / count**0.5)


def test_the_mean_of_the_samples_denoises():
    clean = camera(40)
    noisy = add_noise(clean, 10)
    samples = po.sample_posterior(noisy, None, 10, 32, quality="fast")
    assert gain(clean[:16], noisy[:16], samples.mean(0)[:16]) > 2


def test_the_default_prior_covers_the_truth_and_is_least_sure_in_a_hole():
    clean = camera(40)
    noisy = add_noise(clean, 4)
    noisy[18:23, 18:23] = np.nan
    samples = po.sample_posterior(noisy, None, 4, 19, quality="fast")
    assert 0.8 < np.mean((samples.min(0) <= clean) & (clean <= samples.max(0))) < 0.97
    assert gain(clean[:16], noisy[:16], samples.mean(0)[:16]) > 0.5
    # This hole is in flat cloth, where the true error is small, and calibration knows that.
    chain = po.sample_posterior(noisy, None, 4, 19, quality="fast", calibrate=False)
    for spread, ratio in (samples.std(0), 1), (chain.std(0), 1.3):
        around = spread[14:27, 14:27][~np.isnan(noisy[14:27, 14:27])]
        assert spread[19:22, 19:22].mean() > ratio * around.mean()


def test_seeds_units_channels_and_bounds():
    image = add_noise(np.stack([camera(16)] * 3), 20).astype(np.float32)
    options = {"channel_axis": 0, "quality": "fast", "n_samples": 2}
    first = po.sample_posterior(image, None, 20, **options)
    assert (first.shape, first.dtype) == ((2, 3, 16, 16), np.float32)
    assert rmse(po.sample_posterior(image / 100, None, 0.2, **options) * 100, first) < 0.1
    assert rmse(po.sample_posterior(image, None, 20, seed=1, **options), first) > 2
    assert po.sample_posterior(image, None, 20, bounds=(40, None), **options).min() >= 40


def test_a_patch_prior_and_a_complex_image_are_sampled():
    clean = camera(16) * np.exp(0.5j) / 255
    A = po.FourierSampling(np.ones(clean.shape, bool))
    y = A @ clean.ravel() + 0.05 * (normal(256) + 1j * normal(256, seed=1))
    prior = po.TransformPrior((4, 4), 30.0)
    samples = po.sample_posterior(y, A, 0.05, 4, prior=prior, complex_image=True, quality="fast")
    assert 0.01 < samples.imag.std(0).mean() < 0.05
    assert rmse(samples.mean(0), clean) < 0.06


def test_calibration_widens_intervals_on_erased_texture_and_narrows_them_on_sky():
    x = np.hstack([skimage.data.grass()[:40, :40], skimage.data.camera()[10:50, 10:50]]) / 255
    A = po.Blur(x.shape, np.ones((5, 5)) / 25, boundary="reflect")
    y = add_noise(A @ x, 0.02)
    plain, calibrated = (
        po.sample_posterior(y, A, 0.02, 19, quality="fast", calibrate=flag)
        for flag in (False, None)
    )

    def covered(samples):
        return ((samples.min(0) <= x) & (x <= samples.max(0)))[:, :36].mean()

    assert covered(plain) < 0.7 < 0.8 < covered(calibrated) < 0.97
    assert calibrated.std(0)[:, 55:].mean() < 0.7 * plain.std(0)[:, 55:].mean()
    assert np.std(A @ calibrated[0] - y) < 1.5 * 0.02
