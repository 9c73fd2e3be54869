"""Each distribution against SciPy's densities, finite differences and a brute-force prox."""

import numpy as np
import pyproximal
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import patchops as po
from patchops.formulations.likelihood import Likelihood
from tests.helpers import add_noise, camera, gain, normal, rmse

SIGMA, Y = 2.0, np.array([1.0, 3.0, 4.0, 9.0, 12.0])
M = np.array([2.5, 0.7, 4.2, 15.0, 9.0])


class Cauchy(po.NoiseDistribution):
    robust = True

    def value(self, data, predicted, variance):
        return np.log1p((predicted - data) ** 2 / (9 * variance))

    def gradient(self, data, predicted, variance):
        return 2 * (predicted - data) / (9 * variance + (predicted - data) ** 2)


def censored(m):
    law = scipy.stats.norm(m, SIGMA)
    return np.select([Y == 1, Y == 12], [law.logcdf(Y), law.logsf(Y)], law.logpdf(Y))


def huber(m):
    d = np.abs(m - Y) / SIGMA
    return -np.where(d < 1.345, d**2 / 2, 1.345 * d - 1.345**2 / 2)


LAWS = {
    "Gaussian": (SIGMA, "gaussian", lambda m: scipy.stats.norm.logpdf(Y, m, SIGMA)),
    "Poisson": (0.0, "poisson", lambda m: scipy.stats.poisson.logpmf(Y, m)),
    "read noise": (SIGMA, "poisson", lambda m: scipy.stats.poisson.logpmf(Y + 4, m + 4)),
    "Rician": (
        po.NoiseModel(offset=4, rician=True),
        "gaussian",
        lambda m: scipy.stats.rice.logpdf(Y, m / SIGMA, scale=SIGMA),
    ),
    "clipped": (po.NoiseModel(offset=4, clip=(1, 12)), "gaussian", censored),
    "Huber": (SIGMA, "huber", huber),
    "a user's": (SIGMA, Cauchy(), lambda m: scipy.stats.cauchy.logpdf(Y, m, 3 * SIGMA)),
}


@pytest.fixture(params=LAWS)
def law(request):
    """A likelihood in units in which the caller's values are 5 + 3 u, and its log density."""
    noise, kind, log_density = LAWS[request.param]
    likelihood = Likelihood((Y - 5) / 3, noise, True, kind, None, 5.0, 3.0)
    return likelihood, lambda u: log_density(5 + 3 * u)


def test_the_value_is_minus_the_log_density(law):
    (likelihood, log_density), u, v = law, (M - 5) / 3, (M[::-1] - 5) / 3
    assert_allclose(
        likelihood.costs(u) - likelihood.costs(v), log_density(v) - log_density(u), 1e-4
    )


def test_the_gradient_and_the_quadratic_follow_the_density(law):
    (likelihood, log_density), u = law, (M - 5) / 3
    expected = (log_density(u - 1e-6) - log_density(u + 1e-6)) / 2e-6
    target, weights = likelihood.quadratic(u)
    assert_allclose(likelihood.gradient(u), expected, 1e-4)
    assert_allclose(weights * (u - target), expected, 1e-4)


@pytest.mark.parametrize("tau", [0.05, 0.8])
def test_the_prox_is_the_least_on_a_fine_grid(law, tau):
    (likelihood, log_density), u = law, (M - 5) / 3
    grid = np.linspace(-1.666, 5, 20_000)[:, None]
    best = grid[np.argmin((grid - u) ** 2 / (2 * tau) - log_density(grid), 0), 0]
    assert_allclose(likelihood.prox(u, tau), best, atol=1e-3)


@pytest.mark.parametrize("name", ["Gaussian", "Poisson", "read noise", "Rician", "clipped"])
def test_the_score_of_draws_has_mean_zero(name):
    noise, kind, _ = LAWS[name]
    m = np.tile(M, (40_000, 1))
    drawn = Likelihood(0 * m + Y, noise, True, kind, None).draw(m, np.random.default_rng(0))
    scores = Likelihood(drawn, noise, True, kind, None).gradient(m)
    assert (np.abs(scores.mean(0)) < 0.03 * scores.std(0)).all()


def test_a_missing_value_has_no_say():
    known = np.array([True, False, True, True, False])
    whole, part = (Likelihood(Y, SIGMA, k, "huber", None) for k in (True, known))
    assert part(M) == pytest.approx(whole.costs(M)[known].sum())
    assert_allclose(part.gradient(M), known * whole.gradient(M))
    assert_allclose(part.prox(M, 1.0), np.where(known, whole.prox(M, 1.0), M))


class OwnHuber(po.NoiseDistribution):
    robust = True

    def value(self, data, predicted, variance):
        return scipy.special.huber(1.345, (predicted - data) / np.sqrt(variance))

    def gradient(self, data, predicted, variance):
        return ((predicted - data) / np.sqrt(variance)).clip(-1.345, 1.345) / np.sqrt(variance)


X, KERNEL = camera(32), np.ones((3, 3)) / 9
A, P = po.Blur(X.shape, KERNEL, boundary="reflect"), po.PatchExtraction(X.shape, 4, stride=2)
FAST, PRIOR = {"quality": "fast"}, po.TransformPrior((4, 4), 0.05)
DOORS = {
    "deblur": lambda y, noise: po.deblur(y, KERNEL, 3, noise=noise, **FAST),
    "inpaint": lambda y, noise: po.inpaint(y, np.eye(32), 3, noise=noise, **FAST),
    "upscale": lambda y, noise: po.upscale(y, 2, 3, noise=noise, **FAST),
    "restore": lambda y, noise: po.restore(y, A, 3, noise=noise, **FAST),
    "analysis": lambda y, noise: po.analysis_map(y, 3, PRIOR, P, noise=noise).image,
}


@pytest.mark.parametrize("door", DOORS)
def test_a_user_s_distribution_has_all_that_ours_has(door):
    y = np.where(normal(32, 32, seed=1) > 2, 900, add_noise(A @ X, 3))
    ours = DOORS[door](y, "huber")
    assert rmse(DOORS[door](y, OwnHuber()), ours) < 0.05
    assert rmse(DOORS[door](y, "gaussian"), ours) > 0.05


def test_a_distribution_without_its_methods_is_named():
    with pytest.raises(NotImplementedError, match="NoiseDistribution must define value and"):
        po.restore(A @ X, A, 3, noise=po.NoiseDistribution())


def test_nan_in_a_criterion_is_a_weight_of_zero():
    y, known = normal(12), np.arange(12) % 3 > 0
    D, solver = np.diff(np.eye(12), axis=0), po.ADMM(tol=1e-10, max_iter=5000)
    found = po.analysis_map(np.where(known, y, np.nan), 0.5, pyproximal.L2(), D, solver=solver)
    assert_allclose(found.image, np.linalg.solve(np.diag(4.0 * known) + D.T @ D, 4 * known * y))


def test_a_criterion_takes_a_rician_model():
    x = np.kron([[0.0, 12], [12, 0]], np.ones((16, 16)))
    y = np.hypot(x + 4 * normal(32, 32), 4 * normal(32, 32, seed=1))
    plain, rician = (
        po.analysis_map(y, sigma, po.TransformPrior((4, 4), 0.2), P).image
        for sigma in (4, po.NoiseModel(offset=16, rician=True))
    )
    assert gain(x, plain, rician) > 2
    with pytest.raises(ValueError, match="must be white and even"):
        po.analysis_map(y, po.NoiseModel(gain=1), PRIOR, P)
