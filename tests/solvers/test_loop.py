import numpy as np
import pyproximal
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from patchops.solvers import ADMM, HQS, LeastSquares, SolverError, Status, Term
from tests.helpers import normal

Y = normal(12)
F, TERMS = LeastSquares(Y), [Term(pyproximal.L1(), weight=0.5)]
both = pytest.mark.parametrize("Solver", [ADMM, HQS])


class Scale:
    def __init__(self, factor):
        self.factor = factor

    def prox(self, v, tau):
        v *= self.factor
        return v


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def test_hqs_follows_its_equations_from_the_start_given():
    x = x0 = normal(12, seed=1)
    for rho in 1, 4, 9:
        x = (Y + rho * soft(x, 0.5 / rho)) / (1 + rho)
    result = HQS(rho=[1, 4, 9]).solve(F, TERMS, x0=x0)
    assert_allclose(result.x, x)
    assert (result.status, result.history.rho) == (Status.SCHEDULE_ENDED, [1, 4, 9])


def test_admm_follows_its_equations_from_the_start_given():
    x = z = x0 = normal(12, seed=1)
    multiplier = 0
    for rho in 1, 2, 3:
        v = 1.5 * x - 0.5 * z + multiplier / rho
        z = soft(v, 0.5 / rho)
        multiplier = rho * (v - z)
        x = (Y + rho * z - multiplier) / (1 + rho)
    assert_allclose(
        ADMM(rho=lambda t: t + 1, relaxation=1.5, max_iter=3).solve(F, TERMS, x0=x0).x, x
    )


@both
def test_a_callback_sees_each_iterate_and_can_stop(Solver):
    seen = []
    result = Solver(rho=3, callback=lambda s: seen.append(s.x) or s.iteration == 3).solve(F, TERMS)
    assert (result.status, len(result.history), len(seen)) == (Status.STOPPED, 3, 3)
    assert_array_equal(seen[1], Solver(rho=3, max_iter=2).solve(F, TERMS).x)


@both
def test_a_denoiser_has_no_objective_and_may_work_in_place(Solver):
    data = Y.astype(np.float32)
    result = Solver(rho=[1.0], max_iter=200).solve(LeastSquares(data), [Term(Scale(0.5))])
    assert result.history.objective is None
    assert result.x.dtype == np.float32
    assert_allclose(result.x, Y / (2 if Solver is ADMM else 1.5), rtol=1e-3)
    assert_array_equal(data, Y.astype(np.float32))


@both
@pytest.mark.parametrize("factor", [np.nan, -50.0])
def test_divergence_is_named(Solver, factor):
    with pytest.raises(SolverError, match="diverged"):
        Solver(rho=[5.0], max_iter=500).solve(F, [Term(Scale(factor))])


def test_a_wrong_adjoint_is_named():
    matrix = normal(12, 12)
    wrong = scipy.sparse.linalg.LinearOperator((12, 12), matrix.dot, matrix.dot, dtype=float)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        ADMM().solve(LeastSquares(Y, wrong), TERMS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ADMM(rho=0), "above zero"),
        (lambda: ADMM(relaxation=2), "between 0 and 2"),
        (lambda: ADMM(rho=[1, 2], balance=True), "one or the other"),
        (lambda: HQS(rho=[1, 2], growth=2), "one or the other"),
        (lambda: HQS().solve(F, TERMS, x0=np.ones(3)), "x0 has 3"),
        (lambda: HQS().solve(None, TERMS), "pass x0"),
        (lambda: LeastSquares(Y, np.eye(3)), "3 measurements"),
        (lambda: LeastSquares([np.nan]), "NaN"),
        (lambda: ADMM().solve(F, [Term(pyproximal.L1(), np.eye(3))]), "cannot act"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_admm_goes_on_balancing_its_penalty_ever_more_rarely():
    terms = [Term(pyproximal.L1(), np.diff(np.eye(60), 2, axis=0), weight=30)]
    rho = ADMM(rho=1e-9, tol=0, max_iter=80).solve(LeastSquares(normal(60)), terms).history.rho
    changes = np.flatnonzero(np.diff(rho))
    assert changes[-1] > 40
    assert np.diff(changes)[-1] > 2 * np.diff(changes)[0]
