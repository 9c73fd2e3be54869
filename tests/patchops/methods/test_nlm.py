import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.special
from numpy.testing import assert_allclose

import patchops as po
from patchops.filters import window
from patchops.filters.neighbours import mmse_weights, nearest_patches, snr_weights
from tests.helpers import add_noise, camera, gain, normal, rmse
from tests.patchops.filters.twins import affinities, centred_patches, normalised

Y = 10 * normal(7, 9)
OPTIONS = {"patch_size": 3, "bandwidth": 0.8, "h_space": 3}


def weights(centre, radius, y=Y):
    W = affinities(y[..., None], 3, 0.8 * 10 * 3 ** (y.ndim / 2), 3, radius)
    np.fill_diagonal(W, 0)
    return W + np.diag(
        {"one": 1, "zero": 0, "noise": np.exp(-1 / 0.64), "max": W.max(1)}[centre] + 0 * W[0]
    )


@pytest.mark.parametrize("centre", ["one", "zero", "noise", "max"])
@pytest.mark.parametrize("search", [{"search_radius": 2}, {"n_neighbours": 63}])
def test_nlm_is_weighted_least_squares(centre, search):
    W = weights(centre, search.get("search_radius", np.inf))
    i, j = np.nonzero(W)
    pairs = po.LeastSquares(Y.ravel()[j], np.eye(63)[i], weight=W[i, j])
    result = po.nlm(Y, 10, centre=centre, **OPTIONS, **search)
    assert_allclose(result.ravel(), po.weighted_least_squares([pairs]), atol=2e-3)


@pytest.mark.parametrize("search", [{"search_radius": 9}, {"n_neighbours": 63}])
@pytest.mark.parametrize(("name", "sweeps"), [("one-step", 1), ("sinkhorn", 500)])
def test_normalisations(search, name, sweeps):
    result = po.nlm(Y, 10, normalization=name, **OPTIONS, **search)
    assert_allclose(result.ravel(), normalised(weights("noise", 9), sweeps) @ Y.ravel(), atol=1e-2)


@pytest.mark.parametrize("shape", [(30,), (9, 20), (7, 8, 7)])
@pytest.mark.parametrize("whole", [False, True])
def test_patchwise_aggregation_fits_whole_patches(shape, whole, monkeypatch):
    monkeypatch.setattr(window, "_TILE", (2, 3, 16))
    y = 10 * normal(*shape)
    W = weights("noise", np.inf if whole else 2, y)
    search = {"n_neighbours": y.size} if whole else {"search_radius": 2}
    P = po.PatchExtraction(shape, 3, boundary="reflect")
    totals = np.repeat(W.sum(1), P.patch_size)
    expected = po.weighted_least_squares(
        [po.LeastSquares((W @ (P @ y)).ravel() / totals, P, weight=totals)]
    )
    # Near the border, the fast form also counts patches that are centred outside the image.
    inside = (slice(3, -3),) * len(shape)
    result = po.nlm(y, 10, aggregation="patchwise", **OPTIONS, **search)
    assert_allclose(result[inside], expected.reshape(shape)[inside], atol=2e-3)


@pytest.mark.parametrize("shape", [(40, 1), (7, 20, 3), (7, 20, 6), (4, 5, 6, 2)])
def test_tiles_and_channels_leave_the_weights_alone(shape, monkeypatch):
    monkeypatch.setattr(window, "_TILE", (2, 3, 16))
    y, channels = 10 * normal(*shape), shape[-1]
    W = affinities(y, 3, 0.8 * 10 * np.sqrt(channels * 3 ** (y.ndim - 1)), 3, 2)
    np.fill_diagonal(W, 0)
    expected = normalised(W + np.diag(W.max(1)), 0) @ y.reshape(-1, channels)
    result = po.nlm(y, 10, centre="max", search_radius=2, channel_axis=-1, **OPTIONS)
    assert_allclose(result, expected.reshape(shape), atol=2e-3)


def test_weights_that_underflow_give_no_nan():
    assert np.isfinite(po.nlm(Y, 1e-3, centre="zero")).all()


def test_the_neighbour_search_finds_nearly_the_nearest():
    patches = centred_patches(add_noise(camera(40), 5)[..., None], 5).astype(np.float32)
    indices, distances = nearest_patches(patches, 8)
    exact = np.sort(scipy.spatial.distance.cdist(patches, patches, "sqeuclidean"), axis=1)[:, :8]
    assert (indices[:, 0] == np.arange(1600)).all()
    assert distances.sum() < 1.15 * exact.sum()


def test_mmse_weights_solve_the_constrained_problem():
    exemplars, h, c = 3 + normal(5, 9), scipy.special.softmax(normal(5)), cp.Variable(5)
    error = sum(
        share * cp.sum_squares(c @ exemplars - p) for share, p in zip(h, exemplars, strict=True)
    )
    cp.Problem(cp.Minimize(error + 9 * 0.25 * cp.sum_squares(c)), [cp.sum(c) == 1]).solve()
    assert_allclose(mmse_weights(h[None], exemplars[None], 0.5)[0], c.value, atol=1e-6)


def test_the_snr_form_is_exact_for_equidistant_exemplars():
    arguments = scipy.special.softmax(normal(1, 5), 1), 1 + 2 * np.eye(9)[None, :5], 0.5
    assert_allclose(snr_weights(*arguments), mmse_weights(*arguments))


@pytest.mark.parametrize("rule", ["mmse", "snr"])
def test_corrected_weights_rescue_a_narrow_bandwidth(rule):
    noisy, options = (
        add_noise(camera(), 20),
        {"n_neighbours": 16, "bandwidth": 0.2, "centre": "one"},
    )
    assert (
        gain(camera(), po.nlm(noisy, 20, **options), po.nlm(noisy, 20, weights=rule, **options)) > 2
    )


def test_the_bilateral_filter_in_both_forms():
    y = add_noise(camera(24), 10)
    expected = (normalised(affinities(y[..., None], 1, 20, 3, 12), 0) @ y.ravel()).reshape(y.shape)
    assert_allclose(po.bilateral(y, 10, bandwidth=2, h_space=3), expected, atol=1e-2)
    assert rmse(po.bilateral(y, 10, bandwidth=2, h_space=3, form="grid"), expected) < 0.3


@pytest.mark.parametrize("sigma", [10, 50])
def test_glide_does_not_keep_the_noise_that_its_eigenvectors_fit(sigma):
    clean = camera(96)
    y = add_noise(clean, sigma)
    assert gain(clean, y, po.glide(y, sigma)) > gain(clean, y, po.nlm(y, sigma)) - 1


def test_weighted_least_squares_with_several_operators():
    A, w = normal(4, 6), np.arange(1.0, 5)
    squares = [
        po.LeastSquares(np.ones(4), pylops.MatrixMult(A), weight=w),
        po.LeastSquares(np.arange(6.0)),
    ]
    expected = np.linalg.solve(A.T * w @ A + np.eye(6), A.T @ w + np.arange(6))
    assert_allclose(po.weighted_least_squares(squares), expected)
