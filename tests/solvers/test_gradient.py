import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import dense, normal


@given(st.integers(0, 99), st.sampled_from([1e-4, 1.0, 1e5]))
def test_a_quadratic_problem_has_its_closed_form(seed, scale):
    A, C, y = normal(5, 8, seed=seed), normal(9, 8, seed=seed + 1), scale * normal(5, seed=seed + 2)
    result = po.AcceleratedGradient(tol=1e-9, max_iter=5000).solve(
        po.LeastSquares(y, A, weight=3.0), [po.Term(pyproximal.L2(), C, weight=0.5)]
    )
    expected = np.linalg.solve(3 * A.T @ A + 0.5 * C.T @ C, 3 * A.T @ y)
    assert result.status == po.Status.CONVERGED
    assert_allclose(result.x, expected, atol=1e-5 * scale)


def test_one_rough_term_is_left_to_its_prox():
    A, y, x = normal(6, 10), normal(6, seed=1), cp.Variable(10)
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + 0.3 * cp.norm1(x))).solve()
    solver = po.AcceleratedGradient(tol=1e-8)
    result = solver.solve(po.LeastSquares(y, A), [po.Term(pyproximal.L1(0.3))])
    assert result.history.objective[-1] == pytest.approx(best, rel=1e-5)
    assert len(result.history) < 300  # Without momentum it takes thousands.


@pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])
def test_both_formulations_agree_with_admm(solve):
    y, P = normal(6, 6), po.PatchExtraction((6, 6), 2)
    A, prior = (
        dense(po.Blur((6, 6), np.ones((2, 2)))),
        po.TransformPrior((2, 2), np.ones(4), exponent=3),
    )
    ours, theirs = (
        solve(y, 1, prior, P, A, solver=kind(tol=1e-7, max_iter=3000)).image
        for kind in (po.AcceleratedGradient, po.ADMM)
    )
    assert_allclose(ours, theirs, atol=2e-3)
