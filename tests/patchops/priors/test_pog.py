import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import patchops as po
from patchops.learning.pog import Features
from tests.helpers import add_noise, camera, dense, gain

NOISY = add_noise(camera(20)[:, :15], 30)
P = po.PatchExtraction(NOISY.shape, 3, boundary="reflect")


def test_local_em_matches_dense_em():
    points = np.column_stack([np.indices(NOISY.shape).reshape(2, -1).T / 10, P @ NOISY / 30])
    features = Features(P @ NOISY / 30, NOISY.shape, 10)
    centres = points[::17]
    ours = features.em(centres, 3)

    def shares(centres):
        return scipy.special.softmax(-((points[:, None] - centres) ** 2).sum(2) / 2, axis=1)

    for _ in range(3):
        gamma = shares(centres)
        centres = gamma.T @ points / gamma.sum(0)[:, None]
    assert_allclose(np.sort(ours.centres, axis=0), np.sort(centres, axis=0), atol=1e-3)
    spread = (gamma * ((points[:, None] - centres) ** 2).sum(2)).sum(0) / gamma.sum(0)
    assert ours.delta == pytest.approx(spread.mean() / 11, rel=1e-3)
    targets, divergence = features.expectations(centres)
    gamma = shares(centres)
    assert_allclose(targets, gamma @ centres[:, 2:], atol=1e-3)
    assert divergence == pytest.approx(((gamma**2).sum(0) / gamma.sum(0)).sum(), rel=1e-3)


def test_pog_nlm_is_least_squares_and_is_analysis_with_its_prior():
    restored, prior = po.pog_nlm(NOISY, 30, patch_size=3, lam=2, return_prior=True)
    matrix, targets = dense(P), prior.prox(np.zeros(P.shape[0]), 1e12)
    expected = np.linalg.solve(
        matrix.T @ matrix + 2 * np.eye(300), matrix.T @ targets + 2 * NOISY.ravel()
    )
    assert_allclose(restored.ravel(), expected, atol=1e-6)
    assert_allclose(
        po.analysis_map(NOISY, 0.5, prior, prior.P, solver=po.ADMM(tol=1e-9)).image,
        restored,
        atol=1e-4,
    )
    assert_allclose(po.pog_nlm(NOISY, 30, patch_size=3, lam=2), restored, atol=1e-2)
    with pytest.raises(ValueError, match="particular patches"):
        po.analysis_map(NOISY, 1, prior, po.PatchExtraction(NOISY.shape, 3))


def test_lambda_minimises_sure_and_nearly_the_true_error():
    noisy = add_noise(camera(), 15)
    prior = po.PoGPrior(noisy, 15, n_clusters=12)
    assert prior.lam > 1
    assert prior.sure(prior.lam) < min(prior.sure(0.9 * prior.lam), prior.sure(1.1 * prior.lam))
    best = max(gain(camera(), noisy, prior.estimate(lam)) for lam in np.geomspace(1, 100, 20))
    assert gain(camera(), noisy, prior.estimate()) > best - 0.1


def test_the_search_finds_delta_one_and_more_clusters_in_less_noise():
    quiet, loud = (po.PoGPrior(add_noise(camera(), sigma), sigma) for sigma in (20, 60))
    assert_allclose([quiet.delta, loud.delta], 1, atol=0.03)
    assert quiet.n_clusters > 2 * loud.n_clusters
