import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import dense, normal

NOISY, PILOT, TAU = normal(11, 12), normal(11, 12, seed=1), 0.4
sizes = given(st.integers(2, 21), st.integers(1, 6))


def groups_of(count, size):
    G = po.GroupExtraction(PILOT, size, group_size=count, stride=size)
    return G, *((G @ image).reshape(G.n_patches, count, -1) for image in (NOISY, PILOT))


def prox(prior, groups, dtype=np.float64):
    return prior.prox(groups.astype(dtype), TAU)


@sizes
def test_both_nl_bayes_steps_are_wiener_filters_in_an_eigenbasis(count, size):
    G, Y, X = groups_of(count, size)
    first, second = (
        prox(po.LocalGaussianPrior(G), Y),
        prox(po.LocalGaussianPrior(G, pilot=PILOT), Y),
    )
    for y, x, one, two in zip(Y, X, first, second, strict=True):
        values, basis = np.linalg.eigh(np.atleast_2d(np.cov(y.T)))
        gains = (values - TAU).clip(0) / values.clip(TAU)
        assert_allclose(
            one @ basis, gains * (y @ basis) + (1 - gains) * (y.mean(0) @ basis), atol=1e-10
        )
        values, basis = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
        gains = values / (values + TAU)
        assert_allclose(
            two @ basis, gains * (y @ basis) + (1 - gains) * (x.mean(0) @ basis), atol=1e-10
        )


@sizes
def test_linear_combinations_match_the_rank_one_correction(count, size):
    G, Y, X = groups_of(count, size)
    prior, e = po.LinearCombinationPrior(G, pilot=PILOT), size**2 * TAU
    inverse = np.linalg.inv(X @ X.mT + e * np.eye(count))
    sums = inverse.sum(2, keepdims=True)
    T = np.eye(count) - e * (inverse - sums * sums.mT / sums.sum(1, keepdims=True))
    assert_allclose(prox(prior, Y), T @ Y, atol=1e-10)
    assert_allclose(prox(prior, Y, np.float32), T @ Y, atol=1e-4)
    Q = po.PatchSynthesis(G, weights=np.repeat(1 / (T**2).sum(2), size**2, axis=1))
    assert_allclose(
        po.PatchAverage(prior, G, weighted=True).prox(NOISY, TAU), Q @ (T @ Y).reshape(G.dimsd)
    )


def test_a_tiny_ridge_stays_finite_in_float32():
    G, Y, _ = groups_of(20, 2)
    result = po.LinearCombinationPrior(G, pilot=NOISY).prox(Y.astype(np.float32), 1e-14)
    assert_allclose(result, Y, atol=0.3)


def test_collaborative_shrinkage():
    G, Y, X = groups_of(2, 4)

    def transform(groups):  # For two patches, the Haar transform is the DCT.
        return scipy.fft.dctn(groups.reshape(-1, 2, 4, 4), axes=(1, 2, 3), norm="ortho").reshape(
            -1, 32
        )

    hard, wiener = (
        np.abs(transform(Y)) > 2.7 * TAU**0.5,
        transform(X) ** 2 / (transform(X) ** 2 + TAU),
    )
    for pilot, gains in (None, hard), (PILOT, wiener):
        gains[:, 0] = 1
        assert_allclose(
            transform(prox(po.CollaborativePrior(G, pilot=pilot), Y)),
            gains * transform(Y),
            atol=1e-12,
        )
    assert po.check_prior(po.CollaborativePrior(groups_of(6, 3)[0])) is None


@sizes
def test_the_weighted_nuclear_norm_matches_an_svd(count, size):
    G, Y, _ = groups_of(count, size)
    mean = Y.mean(1, keepdims=True)
    U, s, V = np.linalg.svd(Y - mean, full_matrices=False)
    shrunk = (s - 2 * np.sqrt(count) * TAU / np.sqrt((s**2 - count * TAU).clip(1e-30))).clip(0)
    assert_allclose(
        prox(po.WeightedNuclearNormPrior(G, 2), Y), mean + U * shrunk[:, None] @ V, atol=1e-7
    )


class Nuclear(po.GroupPrior):
    def prox_groups(self, groups, tau):
        U, s, V = np.linalg.svd(groups, full_matrices=False)
        return U * (s - tau).clip(0)[:, None] @ V

    def cost_groups(self, groups):
        return np.linalg.norm(groups, "nuc", axis=(1, 2))


@pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])
@pytest.mark.parametrize(
    ("solver", "gap"), [(po.ADMM(tol=1e-8), 1e-6), (po.HQS(max_iter=2000), 1e-3)]
)
def test_a_users_group_prior_in_both_formulations(solve, solver, gap):
    y = NOISY[:4, :4]
    G = po.GroupExtraction(y, 2, group_size=3, stride=2)
    unknown = cp.Variable(16 if solve is po.analysis_map else 48)
    x, z = (
        (unknown, dense(G) @ unknown)
        if solve is po.analysis_map
        else (np.linalg.pinv(dense(G)) @ unknown, unknown)
    )
    cost = sum(cp.normNuc(cp.reshape(z[i : i + 12], (3, 4), order="C")) for i in range(0, 48, 12))
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - y.ravel()) / 2 + 0.2 * cost)).solve(
        cp.CLARABEL
    )
    assert solve(y, 1, Nuclear(G), G, None, 0.2, solver).history.objective[-1] == pytest.approx(
        optimum, rel=gap
    )
