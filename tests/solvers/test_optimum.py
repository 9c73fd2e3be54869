"""Both solvers against CVXPY."""

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.sparse

from patchops.solvers import ADMM, HQS, LeastSquares, Status, Term
from tests.helpers import normal

N = 20
A, Y = normal(15, N), normal(15, seed=1)
SIGNAL = np.repeat([0.0, 2, -1, 1], 5) + 0.3 * normal(N)
D = scipy.sparse.csr_array(np.diff(np.eye(N), axis=0))
L1 = pyproximal.L1()

PROBLEMS = {
    "lasso": (
        LeastSquares(Y, A),
        [Term(L1, weight=0.7)],
        lambda x: cp.sum_squares(A @ x - Y) / 2 + 0.7 * cp.norm1(x),
    ),
    "total variation": (
        LeastSquares(SIGNAL, weight=3.0),
        [Term(L1, D)],
        lambda x: 1.5 * cp.sum_squares(x - SIGNAL) + cp.norm1(D @ x),
    ),
    "two penalties": (
        LeastSquares(Y, A, weight=np.arange(15.0)),
        [Term(L1, D, weight=2), Term(pyproximal.Euclidean(), penalty=3)],
        lambda x: np.arange(15) @ (A @ x - Y) ** 2 / 2 + 2 * cp.norm1(D @ x) + cp.norm2(x),
    ),
    "no quadratic term": (
        None,
        [Term(pyproximal.L1(g=SIGNAL)), Term(L1, D, weight=1.5)],
        lambda x: cp.norm1(x - SIGNAL) + 1.5 * cp.norm1(D @ x),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("solver", "gap"),
    [
        (ADMM(tol=1e-9, max_iter=5000), 1e-7),
        (ADMM(tol=1e-9, max_iter=5000, relaxation=1.7), 1e-7),
        (ADMM(tol=1e-9, max_iter=5000, rho=1e5), 1e-7),
        (ADMM(tol=1e-9, max_iter=5000, rho=3.0, balance=False), 1e-7),
        (HQS(tol=1e-6, max_iter=50000), 1e-5),
    ],
)
def test_reaches_the_optimum(name, solver, gap):
    f, terms, objective = PROBLEMS[name]
    x = cp.Variable(N)
    optimum = cp.Problem(cp.Minimize(objective(x))).solve(cp.CLARABEL)
    result = solver.solve(f, terms, x0=np.zeros(N))
    x.value = result.x
    assert result.status == Status.CONVERGED
    assert objective(x).value == pytest.approx(optimum, rel=gap)
    assert result.history.objective[-1] == pytest.approx(objective(x).value)


@pytest.mark.parametrize("solver", [ADMM(tol=1e-9), HQS(tol=1e-8, max_iter=5000)])
@pytest.mark.parametrize("bound", [0.0, -100.0], ids=["active", "idle"])
def test_a_constraint(solver, bound):
    result = solver.solve(LeastSquares(SIGNAL), [Term(pyproximal.Box(lower=bound))])
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, SIGNAL.clip(bound), atol=1e-6)
    assert np.isfinite(result.history.objective).all()


@pytest.mark.parametrize("real", [False, True])
def test_complex_measurements(real):
    matrix, data = A + 1j * normal(15, N, seed=2), Y + 1j * normal(15, seed=3)
    x = ADMM(tol=1e-11).solve(LeastSquares(data, matrix, real=real), [Term(pyproximal.L2())]).x
    gram, rhs = matrix.conj().T @ matrix + np.eye(N), matrix.conj().T @ data
    expected = np.linalg.solve(gram.real, rhs.real) if real else np.linalg.solve(gram, rhs)
    np.testing.assert_allclose(x, expected, atol=1e-7)
