"""With noise="poisson", the inverse problems minimise Poisson's misfit, and not a sum of squares."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops.methods import tuned

RATES = np.kron([[15.0, 120.0], [60.0, 30.0]], np.ones((6, 6)))


def test_two_exposures_are_pooled_by_their_photons():
    exposures = np.array([1.0, 3.0])
    counts = np.random.default_rng(0).poisson(exposures[:, None, None] * RATES)
    A = np.kron(exposures[:, None], np.eye(RATES.size))
    result = po.restore(
        counts.ravel(), A, 0, shape=RATES.shape, prior=lambda image, sigma: image, noise="poisson"
    )
    # Least squares would give (y₁ + 3 y₂) / 10, which is up to 3 counts away.
    assert_allclose(result, counts.sum(0) / exposures.sum(), atol=0.05)


@pytest.mark.parametrize("read_noise", [0, 4])
@pytest.mark.parametrize(
    "door",
    [
        functools.partial(po.deblur, kernel=[[1.0]]),
        functools.partial(po.restore, operator=np.eye(RATES.size), shape=RATES.shape),
    ],
    ids=["deblur", "restore"],
)
def test_a_dark_count_is_trusted_more_than_a_bright_one(door, read_noise, monkeypatch):
    mean, variance = 60, 100

    def gaussian_prior(image, sigma):
        return mean + (image - mean) * variance / (variance + sigma**2)

    counts = np.random.default_rng(0).poisson(RATES)
    monkeypatch.setattr(
        "patchops.methods.inverse.reconstruction._with_flux_conserved", lambda problem, u: u
    )
    x = door(counts, sigma=read_noise, prior=gaussian_prior, noise="poisson")
    pull_of_data = (counts - x) / (x + read_noise**2)
    assert_allclose(pull_of_data, tuned.INVERSE_PRIOR_WEIGHT * (x - mean) / variance, atol=0.005)
