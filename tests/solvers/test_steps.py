import warnings

import numpy as np
import pylops
import pyproximal
import pytest

import patchops as po
from patchops.solvers import automatic_step
from tests.helpers import dense, normal

P = po.PatchExtraction(9, 3)


class Circulant(pylops.MatrixMult):
    def __init__(self, column):
        super().__init__(np.stack([np.roll(column, k) for k in range(len(column))], axis=1))
        self.power = np.abs(np.fft.fft(column)) ** 2

    def solve_shifted(self, rhs, shift):
        return np.fft.ifft(np.fft.fft(rhs) / (self.power + shift)).real


@pytest.mark.parametrize(
    ("step", "A", "C"),
    [
        (po.DiagonalStep(), None, P),
        (po.WoodburyStep(), po.PatchSynthesis(P), None),
        (po.FourierStep(), Circulant(normal(9)), po.PatchExtraction(9, 3, boundary="periodic")),
        (po.ConjugateGradientStep(tol=1e-12), pylops.MatrixMult(normal(5, 9)), P),
    ],
)
def test_each_step_matches_a_dense_solve_and_is_chosen(step, A, C):
    a = np.eye(9) if A is None else dense(A)
    c = np.eye(a.shape[1]) if C is None else dense(C)
    y, pull = normal(len(a), seed=1), normal(a.shape[1], seed=2)
    terms = [po.Term(pyproximal.L1(), C, penalty=2)]
    system = po.NormalEquations(po.LeastSquares(y, A, weight=3), terms, 0.7, pull)
    expected = np.linalg.solve(3 * a.T @ a + 1.4 * c.T @ c, 3 * a.T @ y + 0.7 * pull)
    np.testing.assert_allclose(step(system, 0 * pull), expected, atol=1e-10)
    np.testing.assert_array_equal(automatic_step(system, 0 * pull), type(step)()(system, 0 * pull))


def test_a_step_that_does_not_fit_says_so():
    with pytest.raises(ValueError, match="leave step out"):
        po.ADMM(step=po.DiagonalStep()).solve(
            po.LeastSquares([1], [[2]]), [po.Term(pyproximal.L1())]
        )


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_a_wrong_closed_form_draws_a_warning(factor):
    class Slipped(Circulant):
        def solve_shifted(self, rhs, shift):
            return super().solve_shifted(rhs, 1.1 * shift)

    def solve(kind):
        f = po.LeastSquares(normal(9, seed=1), factor * kind(normal(9)))
        po.ADMM(max_iter=2).solve(f, [po.Term(pyproximal.L1())])

    with pytest.warns(UserWarning, match="solve_shifted.*precondition_shifted"):
        solve(Slipped)
    with warnings.catch_warnings(action="error"):
        solve(Circulant)
