"""Blind calls, on noise that one level does not describe."""

import numpy as np
import pylops
import pytest
import scipy.ndimage

import patchops as po
from tests.helpers import add_noise, astronaut, camera, gain, normal, rmse

DOWN, RIGHT = np.indices((128, 128)) / 128


@pytest.mark.parametrize(
    "levels",
    [
        np.where(DOWN < 0.45, 2, 30),
        3 + 27 * RIGHT,
        25 - 40 * np.hypot(DOWN - 0.5, RIGHT - 0.5) ** 2,
    ],
    ids=["step", "ramp", "dome"],
)
@pytest.mark.parametrize("colour", [False, True])
def test_noise_that_differs_by_place_is_removed_nearly_as_if_mapped(levels, colour):
    x, levels = (astronaut(128), levels[..., None]) if colour else (camera(128), levels)
    options = {"quality": "fast", "channel_axis": -1 if colour else None}
    y = add_noise(x, levels)
    assert gain(x, po.denoise(y, levels, **options), po.denoise(y, **options)) > -1.5


def test_even_noise_gets_no_map():
    y = add_noise(camera(128), 8)
    assert np.allclose(
        po.denoise(y, quality="fast"), po.denoise(y, po.estimate_noise(y), quality="fast")
    )


@pytest.mark.parametrize("pattern", [12 * normal(64, 64, seed=1), 10 * normal(64, seed=1)])
def test_a_fixed_pattern_is_noise(pattern):
    scene = scipy.ndimage.gaussian_filter(camera(96), 1.5)
    x = np.stack([scene[:64, 2 * t : 64 + 2 * t] for t in range(8)])
    y = add_noise(x, 6) + pattern
    apart = np.stack([po.denoise(frame, quality="fast") for frame in y])
    assert gain(x, apart, po.denoise(y, time_axis=0, quality="fast")) > -0.2


def test_blocks_of_unlike_noise_are_weighed_as_if_stated():
    x = camera(48)
    A = pylops.VStack([pylops.Identity(x.shape), po.Blur(x.shape, np.ones((3, 3)) / 9)])
    sigma = np.repeat([30.0, 2.0], x.size)
    y = add_noise(A @ x.ravel(), sigma)
    stated, blind = (po.restore(y, A, s, shape=x.shape, quality="fast") for s in (sigma, None))
    assert gain(x, stated, blind) > -1


def test_heavy_tails_do_not_streak_a_slice():
    x = camera(48)
    A = po.ParallelBeam(x.shape, 40)
    gaussian = add_noise(A @ x, 20)
    heavy = A @ x + 20 * np.random.default_rng(0).standard_t(1.5, A.dimsd)
    errors = [rmse(po.restore(y, A, None, quality="fast"), x) for y in (gaussian, heavy)]
    assert errors[1] < 1.5 * errors[0]


def test_a_wrong_centre_of_rotation_draws_a_warning():
    x = np.pad(camera(32), 8)
    y = add_noise(po.ParallelBeam(x.shape, 40, n_bins=70, centre=36.5) @ x, 10)
    with pytest.warns(po.RestorationWarning, match="no white noise"):
        po.restore(y, po.ParallelBeam(x.shape, 40, n_bins=70), None, quality="fast")
