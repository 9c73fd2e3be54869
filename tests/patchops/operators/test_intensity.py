import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

from patchops.operators.intensity import intensity_bounds


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize(("shape", "cross"), [((99,), [1] * 5), ((20, 31), None)])
def test_bounds_are_percentiles_of_a_median_filter(shape, cross, dtype):
    image = np.random.default_rng(0).uniform(0, 255, shape).astype(dtype)
    cross = cross or scipy.ndimage.generate_binary_structure(2, 1)
    medians = scipy.ndimage.median_filter(image, footprint=cross, mode="wrap")
    expected = np.percentile(medians.astype(float), [0.5, 99.5])
    assert_allclose(intensity_bounds(image[..., None]), expected)
