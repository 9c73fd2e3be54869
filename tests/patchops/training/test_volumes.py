import numpy as np
import pytest

import patchops as po
from patchops.training.motion import swept
from tests.helpers import add_noise, camera, gain


def test_a_sweep_changes_little_from_slice_to_slice():
    [stack] = swept([camera(200)[..., None]], 1, np.random.default_rng(0))
    assert 0 < np.std(stack[1] - stack[0]) < np.std(stack[-1] - stack[0])


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_solids_gain_from_patches_that_cross_slices(quality):
    offsets = np.indices((24,) * 3) - 11.3
    x = 0.5 * (np.linalg.norm(offsets, axis=0) < 8) + 0.4 * (np.abs(offsets - 3).max(0) < 5)
    y = add_noise(x, 0.1)
    by_slices = po.denoise(y, 0.1, prior=po.PatchCascade.natural())
    assert gain(x, by_slices, po.denoise(y, 0.1, quality=quality)) > 2
