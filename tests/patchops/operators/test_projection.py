import numpy as np
import pytest
import skimage.transform
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops._runtime import threads
from tests.helpers import dense, normal


@given(
    st.lists(st.integers(1, 6), min_size=2, max_size=3),
    st.lists(st.floats(-400, 400), min_size=1, max_size=4),
    st.none() | st.integers(1, 9),
    st.none() | st.floats(-20, 20),
)
def test_the_adjoint_is_the_transpose(shape, angles, n_bins, centre):
    A = po.ParallelBeam(shape, angles, n_bins=n_bins, centre=centre)
    assert_allclose(dense(A, adjoint=True), dense(A).T, atol=1e-12)


def test_a_gaussian_spot_has_its_known_shadow():
    angles, (down, right) = (
        np.arange(0, 360, 15),
        np.indices((50, 61)) - np.array([[[24.5]], [[30]]]),
    )
    A = po.ParallelBeam((50, 61), angles, n_bins=70, centre=31.25)
    middles = 31.25 + 7 * np.cos(np.radians(angles)) + 4 * np.sin(np.radians(angles))
    expected = np.sqrt(32 * np.pi) * np.exp(-((np.arange(70) - middles[:, None]) ** 2) / 32)
    assert_allclose(A @ np.exp(-((right - 7) ** 2 + (down + 4) ** 2) / 32), expected, atol=0.08)


def test_it_agrees_with_scikit_image():
    x, angles = np.pad(np.tri(15, 19), [(9, 9), (7, 7)]), [0.0, 20, 45, 100]
    ours = po.ParallelBeam(x.shape, angles, n_bins=33) @ x
    assert np.abs(ours - skimage.transform.radon(x, angles).T).mean() < 0.05


def test_threads_and_types_change_nothing():
    A, x = po.ParallelBeam((2, 150, 150), 100), normal(2, 150, 150).astype(np.float32)
    with threads.using(1):
        alone = A.rmatvec(A.matvec(x.ravel()))
    with threads.using(3):
        assert_array_equal(A.rmatvec(A.matvec((1j * x).ravel())), 1j * alone)
    assert alone.dtype == np.float32


@pytest.mark.parametrize("arguments", [(8, 4), ((8, 8), 0), ((8, 8), 2.5), ((8, 8), [np.nan])])
def test_bad_geometry_is_refused(arguments):
    with pytest.raises(ValueError, match="angles"):
        po.ParallelBeam(*arguments)


def test_the_ramp_filter_conditions_the_dual_system():
    A, shift = po.ParallelBeam((24, 24), 12, n_bins=24), 10.0
    matrix, basis = dense(A), np.eye(A.shape[0])
    system = np.stack([A.cogram(y) for y in basis]) + shift * basis
    assert_allclose(system, matrix @ matrix.T + shift * basis, atol=1e-9)
    inverse = np.stack([A.precondition_cogram(y, shift) for y in basis])
    assert_allclose(inverse, inverse.T, atol=1e-12)
    # The null space of Aᵀ does not reach the image, so only the largest eigenvalue has to fall.
    before, after = (np.sort(np.linalg.eigvals(m).real) for m in (system, inverse @ system))
    assert after[-1] / np.median(after) < 0.3 * before[-1] / np.median(before)
