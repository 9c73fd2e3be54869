"""Priors that are given awkward input, or are themselves wrong."""

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import camera, normal


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
@pytest.mark.parametrize(
    "prior",
    [
        po.GaussianPrior(2, np.diag([3.0, 1])),
        po.PerPatch(pyproximal.L1(), 2),
        po.AnalysisPrior(2, [[1, -1]]),
        po.TransformPrior(2),
        po.DictionaryPrior(2, np.eye(2)),
        po.ExemplarPrior(2, [[0.5, 6.5], [3.5, 4]]),
        po.SmoothPrior(lambda z: (z**2).sum(1), lambda z: 2 * z, 2),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_integer_patches_are_not_truncated(prior, dtype):
    patches = np.array([[0.0, 7], [4, 3]])
    expected = prior.prox_patches(patches, 0.3)
    assert_allclose(prior.prox_patches(patches.astype(dtype), 0.3), expected, atol=1e-3)


def test_a_gaussian_keeps_its_own_mean():
    mean = np.zeros(2)
    prior = po.GaussianPrior(2, np.eye(2), mean=mean)
    mean += 10
    assert_allclose(prior.prox(np.zeros(2), 1), 0)


def test_a_projection_counts_as_inside_its_set():
    prior = po.PerPatch(pyproximal.EuclideanBall(np.zeros(16), 1.0), (4, 4))
    po.check_prior(prior)
    for dtype in np.float32, np.float64:
        projected = prior.prox(normal(50, 16).astype(dtype), 1)
        assert (prior(projected), prior(1.0001 * projected)) == (0, np.inf)
    P = po.PatchExtraction((16, 16), 4, stride=2)
    result = po.analysis_map(camera(16), 20, prior, P, solver=po.ADMM(max_iter=3))
    assert np.isfinite(result.history.objective).all()


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda z: np.full(len(z), np.nan), "returns NaN"),
        (lambda z: np.where((z < 0).any(1), np.inf, 0), "cost is infinite"),
    ],
)
def test_check_prior_refuses_a_cost_that_is_not_finite_at_the_prox(cost, message):
    class Identity(po.PatchPrior):
        cost_patches = staticmethod(cost)

        def prox_patches(self, patches, tau):
            return patches.copy()

    with pytest.raises(ValueError, match=message):
        po.check_prior(Identity(16))


def test_check_prior_accepts_an_operator_with_no_value():
    class Halve:
        def prox(self, x, tau):
            return x / 2

    assert po.check_prior(po.PerPatch(Halve(), 4)) is None


@pytest.mark.parametrize(
    ("cost", "gradient", "message"),
    [
        (lambda z: (z**2).sum(1), lambda z: -2 * z, "sign and formula"),
        (lambda z: (z**2).sum(1), lambda z: z[:, ::-1] * [1, -1], "sign and formula"),
        (lambda z: (z**2).sum(), lambda z: 2 * z, "axis=1"),
    ],
)
def test_a_smooth_prior_names_a_wrong_function(cost, gradient, message):
    with pytest.raises(ValueError, match=message):
        po.SmoothPrior(cost, gradient, 2).prox(np.array([2.0, 10]), 1)


def test_a_smooth_prior_may_rest_at_a_kink():
    prior = po.SmoothPrior(lambda z: 1 + np.abs(z).sum(1), lambda z: np.where(z < 0, -1.0, 1), 2)
    assert_allclose(prior.prox(np.zeros(2), 1), 0, atol=1e-9)


def test_an_error_inside_a_checked_prior_says_what_it_was_given():
    meant_for_squares = po.PatchDenoiserPrior(lambda patches, sigma: patches @ np.eye(36), 6)
    with pytest.raises(ValueError, match=r"patch_shape is \(6,\)"):
        po.check_prior(meant_for_squares)
