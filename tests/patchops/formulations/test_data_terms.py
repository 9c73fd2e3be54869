"""Poisson and robust data terms in both formulations, against CVXPY."""

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import dense, normal

SHAPE, WEIGHT = (3, 4), 0.1
P = po.PatchExtraction(SHAPE, 2)
PRIOR = po.TransformPrior((2, 2), np.array([0.5, 1, 1, 1]))
IMAGE = np.array([[0.0, 0, 2, 9], [0, 0, 20, 14], [1, 5, 30, 25]])
A = np.eye(14, 12) + 0.1 * np.abs(normal(14, 12))
both = pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])
operators = pytest.mark.parametrize("matrix", [None, A], ids=["denoising", "inverse"])
noises = pytest.mark.parametrize(
    ("noise", "sigma"), [("poisson", 0), ("poisson", 1.5), ("huber", 0.7), ("l1", 2.0)]
)


def measured(matrix):
    return np.random.default_rng(1).poisson(IMAGE if matrix is None else A @ IMAGE.ravel()) * 1.0


def optimum(solve, y, sigma, matrix, noise):
    """Return CVXPY's least objective and its image."""
    analysis = solve is po.analysis_map
    unknown = cp.Variable(P.shape[analysis])
    x, z = (
        (unknown, dense(P) @ unknown) if analysis else (np.linalg.pinv(dense(P)) @ unknown, unknown)
    )
    m, y, sigma = x if matrix is None else matrix @ x, y.ravel(), np.ravel(sigma)
    d = cp.multiply(m - y, 1 / np.maximum(sigma, 1e-9))
    fit = {
        "poisson": m - cp.multiply(y + sigma**2, cp.log(m + sigma**2 + 1e-12)),
        "huber": cp.huber(d, 1.345) / 2,
        "l1": cp.huber(d, 0.1) / 0.2 + 0.05,
    }[noise]
    cost = cp.sum(cp.abs(cp.reshape(z, P.dimsd, order="C") @ PRIOR.transform.T) @ PRIOR.weight)
    problem = cp.Problem(cp.Minimize(cp.sum(fit) + WEIGHT * cost), [x >= 0] * (noise == "poisson"))
    # The objective is flat at large counts, where a default tolerance leaves the image 0.006 out.
    least = problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return least, x.value.reshape(SHAPE)


@both
@operators
@noises
def test_the_default_solver_reaches_the_optimum(solve, matrix, noise, sigma):
    y = measured(matrix)
    result = solve(y, sigma, PRIOR, P, matrix, WEIGHT, noise=noise)
    least, _ = optimum(solve, y, sigma, matrix, noise)
    assert result.history.objective[-1] == pytest.approx(least, abs=5e-3)
    assert noise != "poisson" or result.image.min() >= 0


@both
@operators
@pytest.mark.parametrize(("noise", "sigma"), [("poisson", 0), ("huber", 0.7), ("l1", 2.0)])
def test_hqs_nears_the_optimum(solve, matrix, noise, sigma):
    y = measured(matrix)
    result = solve(y, sigma, PRIOR, P, matrix, WEIGHT, po.HQS(max_iter=300), noise=noise)
    least, _ = optimum(solve, y, sigma, matrix, noise)
    assert result.history.objective[-1] == pytest.approx(least, rel=2e-3, abs=0.05)


@both
@operators
def test_each_count_has_its_own_variance(solve, matrix):
    y, solver = measured(matrix), po.ADMM(tol=1e-7, max_iter=3000, track_objective=False)
    _, image = optimum(solve, y, 0, matrix, "poisson")
    poisson = solve(y, 0, PRIOR, P, matrix, WEIGHT, solver, noise="poisson")
    assert_allclose(poisson.image, image, atol=5e-3)
    even = solve(y, y.mean() ** 0.5, PRIOR, P, matrix, WEIGHT)
    assert np.abs(even.image - image).max() > 1


@both
@pytest.mark.parametrize("noise", ["poisson", "huber"])
def test_a_noise_map_in_single_precision(solve, noise):
    y, levels = measured(None).astype("f4"), np.exp(normal(*SHAPE))
    result = solve(y, levels, PRIOR, P, None, WEIGHT, noise=noise)
    least, _ = optimum(solve, y, levels, None, noise)
    assert result.image.dtype == np.float32
    assert result.history.objective[-1] == pytest.approx(least, abs=5e-3)


@both
@pytest.mark.parametrize("complex_image", [False, True])
def test_complex_residuals_count_by_their_size(solve, complex_image):
    matrix, y = normal(9, 4) + 1j * normal(9, 4, seed=1), 3 * normal(9, seed=2) + 2j
    options = {"noise": "huber", "complex_image": complex_image}
    result = solve(y, 1, pyproximal.L1(), np.eye(4), matrix, 0.5, po.ADMM(tol=1e-7), **options)
    x = cp.Variable(4, complex=complex_image)
    fit = cp.sum(cp.huber(cp.abs(matrix @ x - y), 1.345)) / 2
    cp.Problem(cp.Minimize(fit + 0.5 * cp.norm1(x))).solve(cp.CLARABEL)
    assert_allclose(result.image, x.value, atol=1e-3)


@both
def test_no_photons_give_a_black_image(solve):
    assert_allclose(solve(np.zeros(14), 0, PRIOR, P, A, noise="poisson").image, 0, atol=1e-6)


@both
@pytest.mark.parametrize(
    ("y", "sigma", "noise", "message"),
    [
        (IMAGE, 1, "laplace", "noise must be one of"),
        (IMAGE - 1, 0, "poisson", "counts of zero or more"),
        (IMAGE + 0j, 0, "poisson", "real counts"),
        (IMAGE, -np.ones(SHAPE), "poisson", "zero or more"),
        (IMAGE, 0, "l1", "sigma"),
    ],
)
def test_bad_noise_is_named(solve, y, sigma, noise, message):
    with pytest.raises(ValueError, match=message):
        solve(y, sigma, PRIOR, P, noise=noise)


def test_least_squares_does_not_drop_a_mask():
    with pytest.raises((TypeError, ValueError), match="mask"):
        po.LeastSquares(np.ma.array([1.0, 9.0], mask=[False, True]))
