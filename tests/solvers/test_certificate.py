"""The duality gap against CVXPY's optimum, and runs that go on from a result."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import patchops as po
from tests.helpers import dense, normal

SHAPE = 16, 17
X = np.kron(normal(4, 1), np.ones((4, 17))) + np.arange(17) // 6
G = pylops.Gradient(SHAPE, kind="forward")
OPERATORS = {
    "denoising": None,
    "blur": po.Blur(SHAPE, np.ones((3, 3)) / 9, boundary="reflect"),
    "CT": po.ParallelBeam(SHAPE, 5),
}
both = pytest.mark.parametrize("Solver", [po.ADMM, po.PrimalDual])


def problem(name, seed=0, weight=3.0):
    A = OPERATORS[name]
    y = X.ravel() if A is None else A @ X.ravel()
    y = y + 0.1 * normal(y.size, seed=seed)
    return po.LeastSquares(y, A, weight=100), [po.Term(pyproximal.L1(), G, weight=weight)]


@both
@pytest.mark.parametrize("name", OPERATORS)
@settings(max_examples=4, deadline=None)
@given(st.integers(0, 99), st.sampled_from([0.3, 3.0, 30.0]))
def test_the_gap_bounds_the_distance_to_the_optimum(Solver, name, seed, weight):
    (f, terms), x = problem(name, seed, weight), cp.Variable(X.size)
    predicted = x if f.operator is None else dense(f.operator) @ x
    cost = 50 * cp.sum_squares(predicted - f.data) + weight * cp.norm1(dense(G) @ x)
    optimum, result = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), Solver().solve(f, terms)
    assert result.status == po.Status.CONVERGED
    assert result.history.objective[-1] / optimum - 1 <= 1.2 * result.gap + 1e-7 <= 1.21e-4


@both
def test_a_run_goes_on_from_the_multipliers_of_a_result(Solver):
    first = Solver().solve(*problem("blur"))
    warm, cold = (Solver().solve(*problem("blur"), x0=x0) for x0 in (first, first.x))
    assert 3 * len(warm.history) < len(cold.history)


def test_a_gap_is_refused_where_there_is_none():
    with pytest.raises(ValueError, match="convex is True"):
        po.ADMM(gap=1e-3).solve(po.LeastSquares([1.0]), [po.Term(pyproximal.L0())])
    with pytest.raises(ValueError, match="no duality gap"):
        po.HQS(gap=1e-3)


def test_a_solve_changes_none_of_its_terms():
    f, terms = problem("blur")
    terms.append(po.Term(pyproximal.Box(0), penalty=2))
    x = po.ADMM().solve(f, terms).x
    x *= 0
    assert (terms[1].penalty, f(x)) == (2, f(np.zeros(X.size)))
