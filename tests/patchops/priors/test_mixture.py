import pickle
import zipfile

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import add_noise, camera, normal, plain_mixture, random_mixture, rmse

KINDS = [
    ((3,), {}),
    ((2, 3), {"remove_mean": True}),
    ((5, 5, 3), {"remove_mean": True, "channels": 3}),
]


@pytest.mark.parametrize(("shape", "options"), KINDS)
def test_likelihood_and_estimates_match_scipy(shape, options):
    prior = random_mixture(shape, 19, **options).with_options(data_range=3)
    patches = add_noise(prior.sample(37, seed=0), 1) + 2
    densities, estimates = plain_mixture(prior, patches, 0.8)
    assert_allclose(
        prior.log_likelihood(patches, noise_variance=0.8), scipy.special.logsumexp(densities, 0)
    )
    assert prior(patches) == pytest.approx(
        -scipy.special.logsumexp(plain_mixture(prior, patches, 0)[0], 0).sum()
    )
    assert_allclose(prior.prox(patches, tau=0.8), estimates[densities.argmax(0), np.arange(37)])
    posterior_mean = np.einsum("km,kmd->md", scipy.special.softmax(densities, 0), estimates)
    soft = prior.with_options(estimate="mmse")
    assert_allclose(soft.prox(patches, 0.8), posterior_mean)
    assert_allclose(soft.prox(patches.astype(np.float32), 0.8), posterior_mean, atol=2e-2)


def test_samples_have_the_mixtures_moments():
    prior = random_mixture((3,))
    samples = prior.sample(200_000, seed=0)
    second = np.tensordot(
        prior.weights, prior.covariances + prior.means[:, None] * prior.means[..., None], 1
    )
    assert_allclose(samples.mean(0), prior.weights @ prior.means, atol=0.02)
    assert_allclose(samples.T @ samples / len(samples), second, atol=0.03)


def test_the_shortlist_costs_little():
    prior = po.GaussianMixturePrior.natural(data_range=255)
    clean = po.PatchExtraction((96, 96), 8, stride=2) @ camera(96)
    noisy = add_noise(clean, 20)
    exact, quick = (prior.with_options(shortlist=s).prox(noisy, 400) for s in (False, True))
    assert 0.7 < np.isclose(exact, quick).all(1).mean() < 1
    assert rmse(quick, clean) < 1.02 * rmse(exact, clean)


@pytest.mark.parametrize(("shape", "options"), KINDS)
def test_save_and_load_lose_nothing(tmp_path, shape, options):
    prior = random_mixture(shape, estimate="mmse", **options).with_options(data_range=7)
    prior.save(tmp_path / "a prior")
    patches = normal(5, prior.patch_size)
    for copy in (
        po.GaussianMixturePrior.load(tmp_path / "a prior"),
        pickle.loads(pickle.dumps(prior)),
    ):
        assert (copy.patch_shape, copy.data_range) == (shape, 7)
        assert_array_equal(copy.covariances, prior.covariances)
        assert_array_equal(copy.prox(patches, 2), prior.prox(patches, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"kind": "Other"}, "holds a Other"),
        ({"weights": np.array([print])}, "damaged"),
        ({"covariances": np.ones((5, 4))}, "damaged"),
        ({"means": np.full((5, 3), np.nan)}, "damaged"),
    ],
)
def test_bad_files_are_refused(tmp_path, change, message):
    path = tmp_path / "prior.npz"
    random_mixture((3,)).save(path)
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | change)
    with pytest.raises(ValueError, match=message):
        po.GaussianMixturePrior.load(path)


def test_truncated_and_oversized_files_are_refused(tmp_path):
    path = tmp_path / "prior.npz"
    random_mixture((3,)).save(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        po.GaussianMixturePrior.load(path)
    with zipfile.ZipFile(path, "w") as archive, archive.open("means.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"shape": (10**12,), "descr": "<f8", "fortran_order": False}
        )
    with pytest.raises(ValueError, match="raise max_bytes"):
        po.GaussianMixturePrior.load(path)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [([[1, 0], [0, -1]], "positive definite"), ([[1, 0], [1, 1]], "symmetric"), ([[1]], "shapes")],
)
def test_bad_parameters(covariance, message):
    with pytest.raises(ValueError, match=message):
        po.GaussianMixturePrior(2, [1], [[0, 0]], [covariance])
