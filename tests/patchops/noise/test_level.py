import numpy as np
import pytest

import patchops as po
from tests.helpers import add_noise, astronaut, camera, normal


@pytest.mark.parametrize("sigma", [5, 15, 50])
def test_photographs(sigma):
    assert po.estimate_sigma(add_noise(camera(256), sigma)) == pytest.approx(sigma, rel=0.07)
    colour = add_noise(astronaut(200), sigma)
    assert po.estimate_sigma(colour, channel_axis=-1) == pytest.approx(sigma, rel=0.07)


@pytest.mark.parametrize("shape", [(5000,), (24, 24), (1, 900), (20, 20, 20)])
def test_pure_noise_of_any_shape_and_scale(shape):
    assert po.estimate_sigma(1e-6 * normal(*shape) + 3) == pytest.approx(1e-6, rel=0.12)


def test_a_blank_margin_hides_no_noise():
    assert po.estimate_sigma(np.pad(add_noise(camera(128), 10), 60)) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    "image", [np.ones((30, 30)), np.ones((1, 1)), np.pad(np.ones((20, 20)), 20)]
)
def test_flat_images_have_none(image):
    assert po.estimate_sigma(image) < 1e-6
