"""Statements of one problem that mean the same give the same image."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from patchops.solvers import Linear, split_mask
from tests.helpers import add_noise, astronaut, camera, dense, gain, normal, rmse

X, KERNEL = camera(48), np.eye(7) / 7
FAST = {"quality": "fast"}


@pytest.mark.parametrize("scale", [lambda A: -3 * A, lambda A: A / 0.5 * 1.5])
def test_a_multiple_keeps_every_fast_step(scale):
    blur, patches = po.Blur((6, 6), np.ones((2, 3)), factor=2), po.PatchExtraction((6, 6), 2)
    A, x, y = Linear(scale(blur)), normal(36), normal(9)
    M = 3 * dense(blur)
    assert_allclose(A.steps.solve_shifted(x, 2.0), np.linalg.solve(M.T @ M + 2 * np.eye(36), x))
    assert_allclose(
        A.steps.precondition_cogram(y, 2.0), np.linalg.solve(M @ M.T + 2 * np.eye(9), y)
    )
    assert_allclose(A.steps.cogram(y), M @ M.T @ y)
    assert_allclose(Linear(scale(patches)).gram_diagonal, 9 * (dense(patches) ** 2).sum(0))
    assert not A.offers("gram_diagonal")


@pytest.mark.parametrize(
    ("front", "is_mask"),
    [
        (pylops.Diagonal(np.array([1.0, 0, 1, 1])), True),
        (pylops.Restriction(4, [3, 1]), True),
        (pylops.Diagonal(np.array([2.0, 0, 1, 1])), False),
        (pylops.MatrixMult(np.eye(4)[[0, 0, 1]]), False),
        (pylops.MatrixMult(np.array([[1.0, 1, 0, 0]])), False),
    ],
)
def test_only_a_mask_is_split_off(front, is_mask):
    product = 2 * (front @ po.Blur(4, [0.5, 0.5]))
    parts = split_mask(product)
    assert (parts is not None) == is_mask
    assert not is_mask or np.allclose(dense(parts[0]) @ dense(parts[1]), dense(product))


@settings(max_examples=6)
@given(st.sampled_from([-1.0, 1e-3, 2.0, 1e4]), st.sampled_from(["valid", "periodic", "reflect"]))
def test_a_multiple_of_the_operator_and_the_data(factor, boundary):
    A = po.Blur(X.shape, KERNEL, boundary=boundary)
    y = add_noise(A @ X, 0.5)
    plain, scaled = (
        po.restore(c * y, B, abs(c) / 2, **FAST) for c, B in ((1, A), (factor, factor * A))
    )
    assert abs(gain(X, plain, scaled)) < 0.1


def test_a_user_s_operator_with_the_same_methods_is_as_good():
    A = po.Blur(X.shape, KERNEL, boundary="valid")
    own = scipy.sparse.linalg.LinearOperator(A.shape, A.matvec, A.rmatvec, dtype=float)
    y, options = add_noise(A @ X, 0.1), {"shape": X.shape, **FAST}
    own.cogram, own.precondition_cogram = A.cogram, A.precondition_cogram
    ours = po.restore(y, A, 0.1, **options)
    assert_allclose(po.restore(y, own, 0.1, **options), ours, atol=1e-3)


@pytest.mark.parametrize("sigma", [2.0, None, po.NoiseModel(gain=0.05)])
def test_a_mask_in_the_data_or_in_the_operator(sigma):
    A, kept = po.Blur(X.shape, KERNEL, boundary="reflect"), normal(*X.shape, seed=3) < 0.5
    y = add_noise(A @ X, 2)
    marked = po.restore(np.where(kept, y, np.nan), A, sigma, **FAST)
    zeroed = po.restore(np.where(kept, y, 77), pylops.Diagonal(1.0 * kept) @ A, sigma, **FAST)
    dropped = po.restore(
        y[kept], pylops.Restriction(X.size, np.flatnonzero(kept)) @ A, sigma, **FAST
    )
    assert rmse(zeroed, marked) < 0.01
    assert rmse(dropped, marked) < 0.01


def test_rows_of_zeros_are_no_noiseless_data():
    kept = normal(*X.shape, seed=3) < 0
    y, A = kept * add_noise(X, 12), scipy.sparse.diags(1.0 * kept.ravel())
    marked = np.where(kept, y, np.nan).ravel()
    results = (po.restore(data, A, None, shape=X.shape, **FAST) for data in (y.ravel(), marked))
    assert rmse(*results) < 0.01


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_the_default_prior_by_name(quality):
    sigma, options = np.array([500.0, 2.0]), {"channel_axis": -1, "quality": quality}
    y = add_noise(np.stack([100 * X, X.T / 9], -1), sigma)
    named = po.denoise(y, sigma, prior=po.default_chain(quality), **options)
    assert_allclose(named, po.denoise(y, sigma, **options))
    assert rmse(named[..., 1], po.denoise(y[..., 1], 2, quality=quality)) < 0.2


def random_problem(seed):
    """Return a scene that may hold a lamp, a kernel, and a maker of data that may have holes."""
    rng = np.random.default_rng(seed)
    x, kernel = X.copy(), scipy.ndimage.gaussian_filter(rng.random((5, 5)) ** 6, 0.7)
    x[20, 30] += rng.choice([0, 3000, 30_000])
    sigma, holes = rng.uniform(1, 10), rng.choice([0, 0.03])

    def recorded(blurred):
        noisy = blurred + sigma * rng.standard_normal(blurred.shape)
        return np.where(rng.random(blurred.shape) < holes, np.nan, noisy)

    return x, kernel / kernel.sum(), recorded, rng.choice([sigma, None])


@pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")
@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(["unknown", "periodic", "reflect"]))
def test_deblur_is_restore_under_its_operator(seed, boundary):
    x, kernel, recorded, sigma = random_problem(seed)
    A = po.Blur(x.shape, kernel, boundary="valid" if boundary == "unknown" else boundary)
    y, inner = recorded(A @ x), (slice(2, -2) if boundary == "unknown" else slice(None),) * 2
    ours, general = (
        po.deblur(y, kernel, sigma, boundary=boundary, **FAST),
        po.restore(y, A, sigma, **FAST),
    )
    known = ~np.isnan(y)
    assert abs(gain(x[inner][known], general[inner][known], ours[known])) < 0.1


@pytest.mark.parametrize("axis", [0, -1])
def test_upscale_and_inpaint_are_restore_too(axis):
    x = np.moveaxis(astronaut(32), -1, axis)
    options = {"channel_axis": axis, **FAST}
    A = po.Blur(x.shape, np.ones((2, 2)) / 4, boundary="valid", factor=2, channel_axis=axis)
    y = add_noise(A @ x, 3)
    enlarged = po.upscale(y, 2, 3, kernel=np.ones((2, 2)), **options)
    assert rmse(enlarged, po.restore(y, A, 3, **options)) < 0.05
    y = np.where(normal(*x.shape) < 0, np.nan, add_noise(x, 3))
    whole = po.restore(y, pylops.Identity(x.shape), 3, **options)
    assert abs(gain(x, whole, po.inpaint(y, None, 3, **options))) < 0.1


@pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")
@settings(max_examples=12)
@given(st.integers(0, 1000))
def test_a_small_change_of_the_data_changes_the_result_little(seed):
    x, kernel, recorded, sigma = random_problem(seed)
    y = recorded(scipy.ndimage.convolve(x, kernel))
    one, other = (po.deblur(d, kernel, sigma, **FAST) for d in (y, y + 0.01 * normal(*y.shape)))
    assert np.sqrt(np.nanmean((one - other) ** 2)) < X.std() / 200
