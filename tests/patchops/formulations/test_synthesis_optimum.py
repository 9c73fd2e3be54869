"""Synthesis against CVXPY, the dual solver, and the weight that the formulations choose."""

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from patchops.operators.patch_means import BalancedSynthesis
from tests.helpers import add_noise, camera, dense, gain, normal, rmse


@pytest.mark.parametrize(
    ("free", "blurred", "dtype"),
    [(True, False, float), (True, False, np.float32), (False, False, float), (True, True, float)],
)
def test_the_default_ends_at_the_optimum_of_l1_dct(free, blurred, dtype):
    x, sigma, weight = camera(24) / 255, 0.1, 1.5 / 16
    A = po.Blur(x.shape, np.outer([1, 4, 1], [1, 4, 1]) / 36) if blurred else None
    y = add_noise(A @ x if blurred else x, sigma)
    P, prior = po.PatchExtraction(x.shape, 8, stride=2), po.TransformPrior((8, 8), 10.0)
    prior = prior if free else po.TransformPrior((8, 8), np.full(64, 10.0))
    atoms = scipy.sparse.kron(scipy.sparse.eye(P.n_patches), prior.transform.T)
    B = (dense(A) if blurred else np.eye(x.size)) @ (po.PatchSynthesis(P).tosparse() @ atoms)
    # The dual is small: the residual is y's projection onto the box |Bᵀ r| ≤ σ² w.
    residual, bound = cp.Variable(x.size), sigma**2 * weight * np.tile(prior.weight, P.n_patches)
    B = scipy.sparse.csc_array(B * (np.abs(B) > 1e-12))
    box = [B.T @ residual <= bound, B.T @ residual >= -bound]
    cp.Problem(cp.Minimize(cp.sum_squares(residual - y.ravel())), box).solve(cp.CLARABEL)

    result = po.synthesis_map(y.astype(dtype), sigma, prior, P, A, weight)
    assert result.status == po.Status.CONVERGED
    fit = A @ result.image if blurred else result.image
    assert rmse(fit.ravel(), y.ravel() - residual.value) < 0.01 * sigma
    assert_allclose(po.PatchSynthesis(P) @ result.patches, result.image, atol=1e-4)


@given(
    st.lists(st.integers(4, 9), min_size=1, max_size=3),
    st.integers(1, 3),
    st.sampled_from(["valid", "periodic", "reflect"]),
)
def test_the_balanced_operator_changes_only_the_means(shape, stride, boundary):
    P = po.PatchExtraction(shape, 3, stride=stride, boundary=boundary)
    B, z, x = BalancedSynthesis.of(P), normal(P.shape[0]), normal(P.shape[1], seed=1)
    assert B.matvec(z) @ x == pytest.approx(z @ B.rmatvec(x))
    assert_allclose(po.PatchSynthesis(P) @ B.patches(z), B.matvec(z), atol=1e-7)
    assert np.ptp((B.patches(z) - z).reshape(P.dimsd), axis=1).max() < 1e-7
    assert_allclose(B.matvec(B.patches(P @ x, 1)), x, atol=1e-7)


def test_patches_off_a_grid_are_solved_as_they_are():
    P = po.PatchExtraction((3, 3), 2, positions=[[0, 0], [1, 1], [0, 1], [1, 0]])
    assert BalancedSynthesis.of(P) is None
    y, prior = normal(3, 3), po.TransformPrior((2, 2))
    exact = po.synthesis_map(y, 1, prior, P, solver=po.ADMM(tol=1e-10, max_iter=5000)).image
    assert_allclose(po.synthesis_map(y, 1, prior, P).image, exact, atol=0.01)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_dual_solver_meets_a_weighted_lasso(is_complex):
    B, y = normal(8, 30) + 1j * normal(8, 30, seed=1) * is_complex, normal(8, seed=2) + 0j
    B, y = (B, y) if is_complex else (B.real, y.real)
    weights, z = np.arange(8.0), cp.Variable(30, complex=is_complex)
    misfit = cp.sum_squares(cp.multiply(weights**0.5, B @ z - y)) / 2
    best = cp.Problem(cp.Minimize(misfit + cp.norm1(z))).solve(cp.CLARABEL)
    f = po.LeastSquares(y, B, weight=weights)
    result = po.ProximalMultipliers(tol=1e-7, max_iter=3000).solve(f, [po.Term(pyproximal.L1())])
    assert result.status == po.Status.CONVERGED
    assert result.history.objective[-1] == pytest.approx(best, rel=1e-5)
    with pytest.raises(TypeError, match="use ADMM"):
        po.ProximalMultipliers().solve(f, [po.Term(pyproximal.L1(), B)])


def test_a_default_solve_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr("patchops.solvers.loop._MAX_ITER_TO_A_GAP", 3)
    y, P = normal(16, 16), po.PatchExtraction((16, 16), 4, stride=2)
    with pytest.warns(po.RestorationWarning, match="not converged in 3 steps"):
        po.synthesis_map(y, 1, po.TransformPrior((4, 4)), P)


@pytest.mark.parametrize(
    ("formulation", "blurred"),
    [(po.analysis_map, False), (po.analysis_map, True), (po.synthesis_map, False)],
)
def test_the_chosen_weight_is_nearly_the_best(formulation, blurred):
    x = camera(64)
    A = po.Blur(x.shape, np.ones((3, 3)) / 9, boundary="periodic") if blurred else None
    y = add_noise(A @ x if blurred else x, sigma := 5 if blurred else 25).astype(np.float32)
    P = po.PatchExtraction(x.shape, 8, stride=4, boundary="periodic")
    problem = y, sigma, po.TransformPrior((8, 8)), P, A
    solver = po.ADMM(max_iter=60, track_objective=False) if formulation is po.analysis_map else None
    chosen = formulation(*problem, "auto", solver)
    same, *others = (
        formulation(*problem, chosen.weight * k, solver) for k in (1, 0.5, 0.7, 1.4, 2)
    )
    assert rmse(same.image, chosen.image) < 0.02 * sigma  # It went on from the search's solve.
    assert max(gain(x, chosen.image, other.image) for other in others) < 0.3
