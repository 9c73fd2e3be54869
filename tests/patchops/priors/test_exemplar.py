import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import add_noise, camera, gain, normal


@pytest.mark.parametrize("count", [3, 99])
def test_the_prox_is_the_posterior_mean_over_the_likeliest(count):
    exemplars, weights, v = normal(20, 4), np.arange(1, 21), normal(1, 4, seed=1)
    h = weights * np.exp(-((v - exemplars) ** 2).sum(1) / 4)
    h[np.argsort(-h)[count:]] = 0
    assert_allclose(
        po.ExemplarPrior(4, exemplars, weights, n_neighbours=count).prox(v, 2)[0],
        h @ exemplars / h.sum(),
    )


def test_a_fitted_collection_denoises_and_survives_saving(tmp_path):
    prior = po.ExemplarPrior.fit([camera(200)[70:]], n_exemplars=500, n_patches=40_000)
    prior.save(tmp_path / "e.npz")
    noisy, P = add_noise(camera(), 25), po.PatchExtraction((64, 64), 5)
    restored = po.average_patches(noisy, 25, prior, P)
    assert gain(camera(), noisy, restored) > 4
    assert_array_equal(
        po.average_patches(noisy, 25, po.ExemplarPrior.load(tmp_path / "e.npz"), P), restored
    )


def test_an_offset_does_not_swamp_single_precision():
    exemplars = 30_000 + camera(16).reshape(-1, 16)
    prior, noisy = po.ExemplarPrior((4, 4), exemplars), add_noise(exemplars, 2).astype(np.float32)
    assert_allclose(prior.prox(noisy, 4), prior.prox(noisy.astype(float), 4), rtol=0, atol=0.02)
