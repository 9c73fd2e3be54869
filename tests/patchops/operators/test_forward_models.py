import numpy as np
import pyproximal
import pytest
import scipy.ndimage
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from PIL import Image

import patchops as po
from patchops.operators.blur_kernels import bicubic_kernel, named_kernel
from tests.helpers import dense, normal

kernel_shapes = st.tuples(st.integers(1, 6), st.integers(1, 6))


@given(kernel_shapes, st.sampled_from(["periodic", "reflect", "valid"]), st.integers(1, 3))
def test_blur_is_scipys_convolution_with_an_exact_adjoint(shape, boundary, factor):
    image, kernel = normal(6, 7, 2), normal(*shape)
    A = po.Blur(image.shape, kernel, boundary=boundary, factor=factor, channel_axis=-1)
    if boundary == "valid":
        expected = scipy.signal.convolve(image, kernel[..., None], "valid")[::factor, ::factor]
    else:
        full = scipy.ndimage.convolve(
            image, kernel[..., None], mode=boundary.replace("periodic", "wrap")
        )
        expected = full[(factor - 1) // 2 :: factor, (factor - 1) // 2 :: factor]
    assert_allclose(A @ image, expected, atol=1e-12)
    assert_allclose(dense(A, adjoint=True), dense(A).T, atol=1e-12)


@pytest.mark.parametrize(
    ("A", "step"),
    [
        (po.Blur((6, 6), normal(3, 4)), po.FourierStep()),
        (po.Blur((6, 6), normal(3, 4), factor=2), po.FourierStep()),
        (po.Blur((6, 6), normal(9, 2), factor=3), po.FourierStep()),
        (po.FourierSampling(normal(6, 6) > 0), po.FourierStep()),
        (po.Blur((6, 6), normal(3, 2), boundary="valid"), po.ConjugateGradientStep(tol=1e-12)),
        (
            po.Blur((6, 6), normal(3, 2), boundary="valid", factor=2),
            po.ConjugateGradientStep(tol=1e-12),
        ),
        (po.Blur((6, 6), normal(3, 2), factor=4), po.ConjugateGradientStep(tol=1e-12)),
        (None, po.DiagonalStep()),
    ],
)
@pytest.mark.parametrize("real", [True, False])
def test_each_structure_matches_a_dense_solve(A, step, real):
    matrix = np.eye(36) if A is None else dense(A)
    weight = 3.0 * (normal(36) > 0) if A is None else 3.0
    y, pull = matrix @ normal(36, seed=1), normal(36) + (0 if real else 1j * normal(36, seed=2))
    system = po.NormalEquations(
        po.LeastSquares(y, A, weight=weight, real=real), [po.Term(pyproximal.L1())], 0.5, pull
    )
    gram, rhs = (
        matrix.conj().T * weight @ matrix + 0.5 * np.eye(36),
        matrix.conj().T @ (weight * y) + 0.5 * pull,
    )
    expected = np.linalg.solve(gram.real, rhs.real) if real else np.linalg.solve(gram, rhs)
    assert_allclose(step(system, 0 * pull), expected, atol=1e-9)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_default_upscaling_kernel_is_pillows(factor):
    image, taps = normal(36, 36).astype(np.float32), bicubic_kernel(factor)
    ours = po.Blur(image.shape, np.outer(taps, taps), factor=factor) @ image
    theirs = np.asarray(Image.fromarray(image).resize(ours.shape, Image.BICUBIC))
    assert_allclose(ours[2:-2, 2:-2], theirs[2:-2, 2:-2], atol=1e-5)


def test_named_kernels():
    impulse = scipy.signal.unit_impulse((13, 13), "mid")
    assert_allclose(
        named_kernel("Gaussian:1.5", 2),
        scipy.ndimage.gaussian_filter(impulse, 1.5, mode="constant"),
    )
    assert 1 / named_kernel("disc:10", 2).max() == pytest.approx(100 * np.pi, rel=0.01)
    assert_allclose(named_kernel("motion:5,90", 2)[1:-1, 3], 0.2)
    assert named_kernel("motion:9,45", 2)[3, 7] > 0 == named_kernel("motion:9,45", 2)[3, 3]
    with pytest.raises(ValueError, match="gaussian:SIGMA"):
        named_kernel("disc:-1", 2)
