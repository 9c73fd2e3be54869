import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.learning.dictionary import k_svd
from tests.helpers import add_noise, camera, gain, normal


@given(st.integers(0, 999), st.integers(1, 30), st.floats(1e-4, 5))
def test_the_lasso_meets_its_optimality_conditions(seed, n_atoms, tau):
    D, V = normal(6, n_atoms, seed=seed), normal(8, 6, seed=seed + 1)
    D[:, -1] = D[:, 0]
    codes = po.DictionaryPrior(6, D).codes(V, tau)
    correlations = (V - codes @ D.T) @ D
    assert np.abs(correlations).max() <= tau * (1 + 1e-5)
    assert_allclose(correlations[codes != 0], tau * np.sign(codes[codes != 0]), rtol=1e-5)


def test_the_value_is_basis_pursuit():
    D, z, codes = normal(6, 15), normal(6, seed=1), cp.Variable(15)
    expected = cp.Problem(cp.Minimize(cp.norm1(codes)), [D @ codes == z]).solve(cp.CLARABEL)
    assert po.DictionaryPrior(6, D, 2)(z) == pytest.approx(2 * expected, rel=1e-6)


@pytest.mark.parametrize("max_atoms", [2, None])
def test_pursuit_matches_a_plain_twin(max_atoms):
    D, V = normal(8, 20), normal(9, 8, seed=1)
    prior = po.DictionaryPrior(8, D, 2, coding="omp", max_atoms=max_atoms)
    for v, ours in zip(V, prior.prox(V, 0.1), strict=True):
        chosen, fit = [], 0 * v
        while len(chosen) < (max_atoms or 8):
            fits = np.array(
                [D[:, [*chosen, k]] @ np.linalg.pinv(D[:, [*chosen, k]]) @ v for k in range(20)]
            )
            errors = ((fits - v) ** 2).sum(1)
            if ((fit - v) ** 2).sum() - errors.min() <= 0.4:
                break
            chosen, fit = [*chosen, errors.argmin()], fits[errors.argmin()]
        assert_allclose(ours, fit, atol=1e-9)
        assert len(chosen) > 2 or prior(ours) == 2 * len(chosen)


def test_k_svd_recovers_planted_atoms():
    rng = np.random.default_rng(0)
    truth = normal(16, 20)
    truth /= np.linalg.norm(truth, axis=0)

    def draw():
        return (rng.standard_normal((1500, 20)) * (rng.random((1500, 20)) < 0.12)) @ truth.T

    assert (np.abs(truth.T @ k_svd(draw, 20, 0.02, 3, 50, rng)).max(1) > 0.98).sum() >= 18


def test_a_dictionary_from_the_noisy_image_denoises_it_and_survives_saving(tmp_path):
    noisy = add_noise(camera(), 20)
    prior = po.DictionaryPrior.fit([noisy], 6, n_atoms=64, sigma=20, iterations=5)
    prior.save(tmp_path / "d.npz")
    P = po.PatchExtraction(noisy.shape, 6)
    restored = po.average_patches(noisy, 20, prior, P)
    assert gain(camera(), noisy, restored) > 5
    assert_array_equal(
        po.average_patches(noisy, 20, po.DictionaryPrior.load(tmp_path / "d.npz"), P), restored
    )
