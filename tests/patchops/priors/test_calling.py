"""What the library hands to a user's prior, and what it accepts back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import normal

IMAGE = normal(8, 8)
TILING = po.PatchExtraction(IMAGE.shape, 2, stride=2)
VARIANCES = np.kron([[1.0, 4.0], [0.25, 2.0]], np.ones((4, 4)))


class Shrink(po.PatchPrior):
    convex = True

    def prox_patches(self, patches, tau):
        return patches / (1 + tau)


def test_an_overridden_prox_does_not_inherit_uneven_noise():
    class OneTau(po.LocalGaussianPrior):
        def prox_groups(self, groups, tau):
            assert np.ndim(tau) == 0
            return groups / (1 + tau)

    G = po.GroupExtraction(IMAGE, 2, group_size=1, stride=2)
    result = po.PatchAverage(OneTau(G), G, variances=VARIANCES).prox(IMAGE, 1.0)
    assert_allclose(result, IMAGE / (1 + VARIANCES), rtol=0.06)


def test_a_sum_gives_each_row_its_own_variance():
    total = Shrink((2, 2)) + 2 * Shrink((2, 2))
    result = po.PatchAverage(total, TILING, variances=VARIANCES).prox(IMAGE, 1.0)
    # Rows of like variance share one, which is up to 7% off.
    assert_allclose(result, IMAGE / (1 + 3 * VARIANCES), rtol=0.07)


@pytest.mark.parametrize("weights", [-np.ones(16), np.full(16, np.inf), [np.nan] * 16, np.ones(3)])
def test_senseless_weights_are_refused(weights):
    class Rated(Shrink):
        def rated_prox(self, patches, tau):
            return patches, weights

    with pytest.raises(ValueError, match="finite, positive weights"):
        po.PatchAverage(Rated((2, 2)), TILING, weighted=True).prox(IMAGE, 1.0)


def test_an_image_is_mapped_onto_the_declared_range():
    class Inner(po.PatchPrior):
        intensity_range = (10.0, 20.0)

        def prox_patches(self, patches, tau):
            return patches.clip(11, 18)

    image = np.kron([[300.0, 500.0]], np.ones((8, 8)))
    assert_allclose(po.denoise(image, 5, prior=Inner((2, 2))), image.clip(320, 460), rtol=1e-5)
