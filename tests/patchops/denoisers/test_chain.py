import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import add_noise, camera, gain, normal, rmse

CLEAN = camera(48)
NOISY = add_noise(CLEAN, 20)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_the_default_chain_is_denoise(quality):
    assert_array_equal(
        po.denoise(NOISY, 20, prior=po.default_chain(quality)),
        po.denoise(NOISY, 20, quality=quality),
    )


def test_a_stage_gets_the_noisy_image_and_the_last_result():
    def second(image, sigma, pilot):
        return image - 2 * pilot + sigma

    chain = po.Chain([lambda image, sigma: image + 7, second])
    assert_allclose(po.denoise(NOISY, 20, prior=chain), 6 - NOISY, atol=1e-3)


def test_a_better_pilot_gives_a_better_result():
    later = po.default_chain().stages[1:]
    oracle = po.denoise(NOISY, 20, prior=po.Chain([lambda image, sigma: CLEAN, *later]))
    assert gain(CLEAN, po.denoise(NOISY, 20), oracle) > 1


class Wiener(po.GroupPrior):
    """`LocalGaussianPrior`, as a user would write it: one tau, and a dense solve."""

    def rated_groups(self, groups, tau, pilots):
        assert np.ndim(tau) == 0
        mean = pilots.mean(1, keepdims=True)
        C = (pilots - mean).mT @ (pilots - mean) / (groups.shape[1] - 1)
        T = np.linalg.solve(C + tau * np.eye(C.shape[1]), C)
        return mean + (groups - mean) @ T, 1 / (1 + (T**2).sum((1, 2)))


def test_a_users_group_prior_gets_the_uneven_noise_of_later_rounds():
    def result(prior):
        rounds = po.GroupRounds([po.Round(prior, 5, 24), po.Round(prior), po.Round(prior)])
        return po.denoise(NOISY, 20, prior=po.Chain([po.nlm, rounds]))

    assert rmse(result(Wiener), result(po.LocalGaussianPrior)) < 0.15


@pytest.mark.parametrize(
    "make",
    [
        po.LocalGaussianPrior,
        po.CollaborativePrior,
        po.WeightedNuclearNormPrior,
        lambda G: po.LinearCombinationPrior(G, pilot=CLEAN),
        lambda G: 2 * po.LocalGaussianPrior(G, pilot=CLEAN),
    ],
)
def test_a_map_of_variances_multiplies_tau(make):
    G = po.GroupExtraction(NOISY, 4, group_size=8, search_radius=3, stride=4)
    variances = np.where(np.arange(48) < 24, 1.0, 4.0) * np.ones((48, 1))
    mapped = po.PatchAverage(make(G), G, weighted=True, variances=variances).prox(NOISY, 100)
    for part, tau in (np.s_[:, :12], 100), (np.s_[:, 36:], 400):
        even = po.PatchAverage(make(G), G, weighted=True).prox(NOISY, tau)
        assert_allclose(mapped[part], even[part], atol=1e-8)


def test_a_denoiser_is_a_solvers_term():
    denoiser = po.PriorDenoiser(po.GaussianPrior((1, 1), [[1.0]]))
    y = normal(5, 6)
    term = po.Term((3 * denoiser).for_shape(y.shape))
    assert_allclose(po.ADMM(tol=1e-9).solve(po.LeastSquares(y), [term]).x, y.ravel() / 4, atol=1e-7)
    with pytest.raises(ValueError, match="for_shape"):
        po.PriorDenoiser(po.TransformPrior((4, 4))).prox(y.ravel(), 1.0)
