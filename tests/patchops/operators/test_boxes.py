import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from patchops.operators.boxes import box_sums


@pytest.mark.parametrize(
    ("shape", "extent"), [((9,), (4,)), ((6, 11), (6, 3)), ((3, 7, 8), (1, 2, 5)), ((2, 2), (1, 1))]
)
def test_box_sums_are_a_valid_convolution_with_ones(shape, extent):
    values = np.random.default_rng(0).standard_normal(shape)
    expected = scipy.signal.convolve(values, np.ones(extent), "valid", "direct")
    assert_allclose(box_sums(values, extent), expected)
