import numpy as np
import pytest

from patchops.training.draws import Draws
from patchops.training.problems import random_problem
from patchops.training.scenes import drawn_scenes
from tests.helpers import normal


@pytest.mark.parametrize("shape", [(900, 1), (40, 40, 1), (40, 40, 3), (14, 14, 14, 1)])
def test_a_random_problems_data_has_the_noise_that_it_states(shape):
    for seed in range(40):
        x, y, A, noise = random_problem(0.5 + normal(*shape) / 9, Draws(seed))
        exact = A.matvec(x.ravel()).reshape(y.shape)
        sigma = noise if np.isscalar(noise) else np.sqrt(noise.variance(exact))
        unclipped = np.isscalar(noise) | (
            exact.real + 3 * sigma < getattr(noise, "clip", (0, 0))[1]
        )
        errors, levels = (y - exact).real[unclipped], np.broadcast_to(sigma, y.shape)[unclipped]
        if errors.size > 100:
            assert np.mean(errors**2) == pytest.approx(np.mean(levels**2), rel=0.35, abs=1e-12)


@pytest.mark.parametrize(("ndim", "channels"), [(1, 1), (2, 1), (2, 3), (3, 1)])
def test_drawn_scenes_have_a_range_of_about_1_and_some_have_far_brighter_peaks(ndim, channels):
    scenes = drawn_scenes(20, ndim, channels, Draws(0))
    assert {(x.ndim, x.shape[-1], x.dtype.name) for x in scenes} == {
        (ndim + 1, channels, "float32")
    }
    assert all(0.01 < np.ptp(x) < 13 for x in scenes)
    assert np.median([np.ptp(x) for x in scenes]) < 1.5
    assert ndim == 1 or max(x.max() for x in scenes) > 2
