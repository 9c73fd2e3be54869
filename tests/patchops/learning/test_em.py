import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.learning.em import fit_mixture
from tests.helpers import astronaut, camera

fit = po.GaussianMixturePrior.fit


def test_em_recovers_a_known_mixture():
    truth = po.GaussianMixturePrior(
        2, [0.3, 0.7], [[-2, 0], [2, 1]], [[[1, 0.5], [0.5, 1]], np.eye(2) / 2]
    )
    rng = np.random.default_rng(0)
    found = fit_mixture(
        lambda n: truth.sample(n, seed=rng),
        2,
        n_batches=40,
        batch_size=5000,
        centred_channels=0,
        zero_mean=False,
        rng=rng,
    )
    order = np.argsort(found.weights)
    for name in "weights", "means", "covariances":
        assert_allclose(getattr(found, name)[order], getattr(truth, name), atol=0.04)


def test_a_fit_follows_its_seed_and_not_its_workers():
    a, b, c = (
        fit([camera()], 4, n_components=6, seed=s, workers=w) for s, w in [(0, 1), (0, 3), (1, 1)]
    )
    assert_array_equal(a.covariances, b.covariances)
    assert not np.allclose(a.covariances, c.covariances)


@pytest.mark.parametrize("augment", [False, True])
def test_more_components_explain_unseen_patches_better(augment):
    image = astronaut(96)
    patches = po.PatchExtraction((96, 48, 3), 3, channel_axis=-1) @ image[:, 48:]
    one, many = (
        fit([image[:, :48]], 3, n_components=k, channel_axis=-1, augment=augment) for k in (1, 8)
    )
    assert many.log_likelihood(patches).mean() > one.log_likelihood(patches).mean() + 1


@pytest.mark.parametrize("zero_mean", [False, True])
@pytest.mark.parametrize(
    "image", [np.zeros((20, 20)), np.tile(np.eye(2), (10, 10))], ids=["flat", "repeated"]
)
def test_degenerate_images_leave_no_dead_component(image, zero_mean):
    prior = fit([image], 3, n_components=10, zero_mean=zero_mean)
    assert prior.weights.min() > 1e-3
    assert np.isfinite(prior.log_likelihood(np.eye(9))).all()


def test_a_hot_pixel_does_not_set_the_range():
    image = camera()
    image[5, 5] = 65535
    assert fit([image], 3, n_components=2).data_range < 256


@pytest.mark.parametrize(
    ("images", "message"),
    [([], "empty"), (np.ones((9, 9)), r"pass \[image\]"), ([np.ones((4, 4))], "as large as")],
)
def test_bad_training_sets(images, message):
    with pytest.raises(ValueError, match=message):
        fit(images)
