import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from patchops.filters import normalisation, window
from patchops.filters.spectral import filter_spectrum, least_risk_filter
from tests.helpers import dense, normal
from tests.patchops.filters.twins import affinities, normalised

GUIDE = normal(5, 6)
KERNEL = po.NLMKernel(patch_size=3, h_range=3.0, h_space=2.0)


def assert_is(F, expected):
    for ours in dense(F), dense(F, adjoint=True).T, F.tosparse().toarray():
        assert_allclose(ours, expected, atol=1e-8)


@given(
    st.sampled_from([(40,), (1, 7), (6, 5), (3, 4, 3)]),
    st.integers(1, 2),
    st.sampled_from([1, 3, 7]),
    st.integers(0, 6),
    st.none() | st.just(1.5),
)
def test_nlm_weights_match_their_formula(shape, channels, size, radius, patch_sigma):
    guide, h = normal(*shape, channels), size ** (len(shape) / 2)
    kernel = po.NLMKernel(
        patch_size=size, h_range=h, h_space=3, search_radius=radius, patch_sigma=patch_sigma
    )
    expected = normalised(affinities(guide, size, h, 3, radius, patch_sigma or np.inf), 0)
    assert_is(
        po.SmoothingFilter(guide, kernel, channel_axis=-1), np.kron(expected, np.eye(channels))
    )


def test_gaussian_and_bilateral_kernels():
    for kernel, h in (
        (po.GaussianKernel(h_space=2), np.inf),
        (po.BilateralKernel(h_range=1, h_space=2), 1),
    ):
        assert_is(
            po.SmoothingFilter(GUIDE, kernel), normalised(affinities(GUIDE[..., None], 1, h, 2), 0)
        )


def test_the_lark_kernel():
    slopes = np.array(np.gradient(GUIDE))
    G = scipy.ndimage.gaussian_filter(slopes[:, None] * slopes, (0, 0, 1.5, 1.5)).reshape(2, 2, -1)
    places, W = np.indices(GUIDE.shape).reshape(2, -1).T, np.empty((30, 30))
    for i, j in np.ndindex(30, 30):
        d = places[j] - places[i]
        W[i, j] = np.exp(-d @ (np.eye(2) / 4 + (G[..., i] + G[..., j]) / 18) @ d / 2)
    assert_is(po.SmoothingFilter(GUIDE, po.LARKKernel(h_range=3, h_space=2)), normalised(W, 0))


@pytest.mark.parametrize(
    ("name", "iterations", "sweeps"),
    [("one-step", None, 1), ("sinkhorn", 3, 3), ("sinkhorn", None, 3000)],
)
def test_normalisations(name, iterations, sweeps):
    F = po.SmoothingFilter(GUIDE, KERNEL, name, iterations=iterations)
    assert_is(F, normalised(affinities(GUIDE[..., None], 3, 3, 2), sweeps))


def test_sinkhorn_warns_if_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(normalisation, "_MAX_ITER", 2)
    with pytest.warns(RuntimeWarning, match="not converged"):
        po.SmoothingFilter(GUIDE, KERNEL, "sinkhorn")


@pytest.mark.parametrize("patch_size", [3, 5, 19])
def test_every_width_works_when_distances_are_large(patch_size):
    kernel = po.NLMKernel(patch_size=patch_size, h_range=1.0, h_space=8.0, search_radius=15)
    for width in range(16, 33):
        guide = (3 * normal(8, width)).astype(np.float32)
        F = po.SmoothingFilter(guide, kernel)
        assert_allclose(
            (F @ guide).ravel(), F.tosparse() @ guide.ravel(), atol=1e-3, equal_nan=False
        )


def test_a_long_float32_image_with_a_huge_pixel_does_not_drift(monkeypatch):
    monkeypatch.setattr(window, "_TILE", (1, 3, 500))
    guide, values = (
        1000 + normal(7, 3000).astype(np.float32),
        normal(7, 3000, seed=1).astype(np.float32),
    )
    guide[2, 10] = 1e12
    F = po.SmoothingFilter(
        guide, po.NLMKernel(patch_size=3, h_range=3.0, h_space=2.0, search_radius=2)
    )
    assert (F @ values).dtype == np.float32
    assert_allclose((F @ values).ravel(), F.tosparse() @ values.ravel(), atol=2e-3, equal_nan=False)


@pytest.mark.parametrize("name", ["row", "sinkhorn"])
def test_the_laplacian_is_a_quadratic_prior(name):
    F = po.SmoothingFilter(GUIDE, KERNEL, name)
    S = (dense(F) + dense(F).T) / 2
    L = np.eye(30) - S if name == "sinkhorn" else np.diag(S.sum(1)) - S
    prior = po.LaplacianPrior(F)
    assert prior(GUIDE) == pytest.approx(GUIDE.ravel() @ L @ GUIDE.ravel() / 2)
    result = po.analysis_map(GUIDE, 1, prior, None, weight=3, solver=po.ADMM(tol=1e-8))
    assert_allclose(
        result.image.ravel(), np.linalg.solve(np.eye(30) + 3 * L, GUIDE.ravel()), atol=1e-6
    )


def test_nystrom_finds_the_dense_spectrum():
    points = 0.5 * normal(200, 2)
    values, vectors = filter_spectrum(points, np.argsort(-np.abs(points).max(1))[::2])
    K = np.exp(-((points[:, None] - points) ** 2).sum(2) / 2)
    assert_allclose(vectors * values @ vectors.T, normalised(K, 100), atol=1e-4)
    assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-3)


def test_the_spectral_response_is_wieners_when_it_can_be():
    values = np.array([0.9, 0.5, 0.2, 0.1])
    y = np.sqrt(np.append(1 / (1 - values[:3]), 0.5))[:, None]
    filtered = least_risk_filter(y, 1.0, lambda _: (values, np.eye(4)), np.ones((4, 1)))
    assert_allclose((filtered / y).ravel(), [0.9, 0.5, 0.2, 0], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: po.NLMKernel(patch_size=4, h_range=1, h_space=1), "odd"),
        (lambda: po.BilateralKernel(h_range=0, h_space=1), "h_range"),
        (lambda: po.SmoothingFilter(GUIDE, KERNEL, "column"), "one of"),
        (lambda: po.SmoothingFilter(GUIDE, KERNEL, iterations=2), "sinkhorn"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
