"""Operators and priors that callers bring, and complex images."""

import dask.array as da
import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from tests.helpers import add_noise, astronaut, camera, dense, gain, normal, rmse

X = camera(32) / 255
A = po.Blur(X.shape, np.outer([1, 2, 1], [3, 1, 0]) / 16)
PAIR = (lambda x: A @ x, lambda y: A.H @ y)
Y = add_noise(A @ X, 0.01)


@pytest.mark.parametrize("shape", [None, X.shape])
def test_a_pair_restores_as_its_operator_does(shape):
    paired = po.restore(Y, PAIR, 0.01, shape=shape, quality="fast")
    assert rmse(paired, X) < 1.02 * rmse(po.restore(Y, A, 0.01, quality="fast"), X)


def test_a_pair_on_flat_vectors_needs_the_shape():
    M = dense(A)
    flat = (lambda x: M @ x, lambda y: M.T @ y)
    assert gain(X, Y, po.restore(Y.ravel(), flat, 0.01, shape=X.shape, quality="fast")) > 5
    with pytest.raises(ValueError, match="pass shape"):
        po.restore(Y.ravel(), flat, 0.01)


@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
def test_a_pair_serves_as_operator_and_as_frame(formulation):
    prior, P = po.GaussianPrior((2, 2), np.eye(4)), po.PatchExtraction(X.shape, 2)
    ours, theirs = (formulation(Y, 0.1, prior, P, B).image for B in (A, PAIR))
    assert_allclose(theirs, ours, atol=2e-3)
    ours, theirs = (formulation(Y, 1, pyproximal.L2(), B).image for B in (A, PAIR))
    assert_allclose(theirs, ours, atol=2e-3)


def test_a_pair_serves_in_the_solvers_the_sampler_and_compare():
    M = dense(A)
    term = po.Term(pyproximal.L2(), PAIR)
    found = po.ADMM(tol=1e-9).solve(po.LeastSquares(Y, PAIR, weight=3), [term]).x
    assert_allclose(M @ found, 0.75 * Y.ravel(), atol=0.02)
    assert term(X) == pytest.approx(np.sum((A @ X) ** 2) / 2)
    assert po.sample_posterior(Y, PAIR, 0.01, 2, quality="fast").shape == (2, *X.shape)
    scores = [po.compare([X], B, 0.01, ["restore"])[0]["psnr"] for B in (A, PAIR)]
    assert scores[1] == pytest.approx(scores[0], abs=0.2)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((PAIR[0], lambda y: (A.H @ y)[1:]), r"adjoint returns shape \(31, 32\)"),
        ((PAIR[0], PAIR[0]), "adjoint is wrong"),
        ((lambda x: np.nan * x, PAIR[1]), "returns NaN"),
        ((lambda x: x @ np.eye(3), PAIR[1]), "forward function fails on an array of shape"),
        ((lambda x: x[::2], lambda y: np.kron(y, [[1], [0]])), "gives 512 measurements"),
    ],
)
def test_a_faulty_pair_is_named(pair, message):
    with pytest.raises(ValueError, match=message):
        po.restore(Y, pair, 0.01, shape=X.shape)


def test_a_function_that_works_in_place_harms_nothing():
    def doubled(values):
        values *= 2
        return values

    f = po.LeastSquares(Y, (doubled, doubled))
    found = po.ADMM(tol=1e-9).solve(f, [po.Term(pyproximal.L2())]).x
    assert_allclose(found, 0.4 * Y.ravel(), atol=1e-6)


class TowardMeanPatch(pyproximal.ProxOperator):
    """``|Z - its mean row|² / 2``."""

    def __init__(self, size):
        super().__init__()
        self.size, self.seen = size, []

    def prox(self, v, tau):
        rows = v.reshape(-1, self.size)
        self.seen.append(len(rows))
        return ((rows + tau * rows.mean(0)) / (1 + tau)).ravel()


@pytest.mark.parametrize("separable", [False, True])
@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
def test_a_foreign_prox_gets_all_patches_unless_it_is_separable(formulation, separable):
    y, prox = normal(80, 80), TowardMeanPatch(36)
    prox.separable, P = separable, po.PatchExtraction(y.shape, 6)
    formulation(y, 1, prox, P, solver=po.ADMM(max_iter=2))
    assert (set(prox.seen) == {P.n_patches}) != separable


def test_a_coupled_prior_has_the_optimum_of_its_dense_criterion(monkeypatch):
    monkeypatch.setattr("patchops._runtime.threads.CHUNK_VALUES", 64)
    y, P = normal(9, 9), po.PatchExtraction((9, 9), 2)
    centred = np.kron(np.eye(P.n_patches) - 1 / P.n_patches, np.eye(4)) @ dense(P)
    expected = np.linalg.solve(np.eye(81) + centred.T @ centred, y.ravel())
    result = po.analysis_map(y, 1, TowardMeanPatch(4), P, solver=po.ADMM(tol=1e-10))
    assert_allclose(result.image.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda p: p, lambda p: 2 * p + po.TransformPrior((6, 6))])
def test_a_coupled_function_is_neither_chunked_nor_tiled(wrap):
    seen = []

    def coupled(patches, sigma):
        seen.append(len(patches))
        return (patches + patches.mean(0)) / 2

    prior = po.PatchDenoiserPrior(coupled, (6, 6))
    assert not prior.separable
    seen.clear()
    po.denoise(normal(150, 150, 3), 1, prior=wrap(prior), channel_axis=-1)
    assert min(seen) > 70**2
    assert po.PriorDenoiser(wrap(prior)).halo is None
    po.check_prior(po.PatchDenoiserPrior(coupled, 4, separable=False))


def test_a_single_precision_cost_takes_no_more_steps():
    filters, patches = normal(16, 32), normal(200, 16, seed=1) / 10

    def solved(dtype):
        W, rows = filters.astype(dtype), []

        def gradient(z):
            rows.append(len(z))
            t = z.astype(dtype) @ W
            return t / np.sqrt(t**2 + 0.01) @ W.T

        cost = lambda z: np.sqrt((z.astype(dtype) @ W) ** 2 + 0.01).sum(1)  # noqa: E731
        return po.SmoothPrior(cost, gradient, 16).prox_patches(patches, 1e-3), sum(rows)

    (single, few), (double, many) = solved(np.float32), solved(np.float64)
    assert few <= many
    assert_allclose(single, double, atol=1e-5)


def test_a_single_precision_model_is_solved_as_well_and_as_quickly():
    y = add_noise(np.exp(X), 0.1)

    def solved(dtype):
        calls = []

        def forward(x):
            calls.append(1)
            return np.exp(x.astype(dtype))

        model = po.ForwardModel(
            forward, lambda x, r: np.exp(x.astype(dtype)) * r.astype(dtype), X.shape
        )
        return rmse(po.restore(y, model, 0.1, quality="fast"), X), len(calls)

    (single, few), (double, many) = solved(np.float32), solved(np.float64)
    assert single < 1.01 * double
    assert few < 1.2 * many


WAVE = camera(48) / 255 * np.exp(1j * np.linspace(0, 6, 48))
NOISY_WAVE = WAVE + 0.1 * (normal(48, 48, 2) @ [1, 1j])


@pytest.mark.parametrize("sigma", [0.1, None, np.full((48, 48), 0.1), po.NoiseModel(offset=0.01)])
def test_a_complex_image_is_denoised_as_well_as_its_two_parts(sigma):
    result = po.denoise(NOISY_WAVE, sigma)
    apart = po.denoise(NOISY_WAVE.real, 0.1) + 1j * po.denoise(NOISY_WAVE.imag, 0.1)
    assert result.dtype == np.complex128
    assert gain(WAVE, apart, result) > -0.1


def test_a_wrapped_phase_keeps_its_jumps():
    phase = np.add.outer(np.linspace(0, 3, 48) ** 2, np.linspace(0, 12, 48))
    result = po.denoise(np.exp(1j * add_noise(phase, 0.5)).astype(np.complex64))
    assert result.dtype == np.complex64
    assert rmse(np.angle(result * np.exp(-1j * phase)), 0) < 0.25


def test_complex_images_keep_channels_holes_masks_and_laziness():
    colour = np.moveaxis(astronaut(24), -1, 0) * (1 + 0.5j)
    noisy = colour + 10 * (normal(3, 24, 24, 2) @ [1, 1j])
    assert gain(colour, noisy, po.denoise(noisy, [10, 10, 10], channel_axis=0)) > 5
    holed = NOISY_WAVE.copy()
    holed[3, 4] = np.nan
    assert_array_equal(np.argwhere(np.isnan(po.denoise(holed, 0.1))), [[3, 4]])
    assert_array_equal(po.denoise(np.ma.masked_invalid(holed), 0.1).mask, np.isnan(holed))
    lazy = po.denoise(da.from_array(NOISY_WAVE), 0.1, quality="fast")
    assert_allclose(lazy.compute(), po.denoise(NOISY_WAVE, 0.1, quality="fast"), atol=1e-5)
    with pytest.raises(ValueError, match="noise of a complex image is even"):
        po.denoise(NOISY_WAVE, po.NoiseModel(gain=1))


@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
def test_a_complex_start_leaves_a_real_image_real(formulation):
    F = po.FourierSampling(np.random.default_rng(0).random(X.shape) < 0.6)
    problem = F @ X, 0.1, po.TransformPrior((4, 4)), po.PatchExtraction(X.shape, 4, stride=4), F
    zero_filled = (F.H @ problem[0]).reshape(X.shape)
    found, expected = (formulation(*problem, x0=x0).image for x0 in (zero_filled, zero_filled.real))
    assert_allclose(found, expected)


def test_patches_that_do_not_overlap_are_a_warm_start():
    problem = Y, 0.1, po.TransformPrior((4, 4)), po.PatchExtraction(X.shape, 4, stride=4), A
    first = po.synthesis_map(*problem)
    again = po.synthesis_map(*problem, solver=po.ADMM(max_iter=0), x0=first.patches)
    assert_allclose(again.image, first.image, atol=1e-9)


def test_a_pair_in_a_term_gets_images_and_a_test_of_its_adjoint():
    def down(x):
        return x - np.roll(x, 1, 0)

    def up(g):
        return g[:, :] - np.roll(g, -1, 0)

    result = po.ADMM(tol=1e-7).solve(po.LeastSquares(Y), [po.Term(pyproximal.L1(99), (down, up))])
    assert_allclose(result.x.reshape(Y.shape), np.broadcast_to(Y.mean(0), Y.shape), atol=1e-3)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        po.analysis_map(Y, 1, pyproximal.L1(), (down, lambda g: -up(g)))


def test_a_map_may_have_a_batch_axis_and_a_complex_image_no_magnitudes_noise():
    batched = po.restore(
        Y[None, None], PAIR, np.full((1, 1, *Y.shape), 0.01), shape=X.shape, quality="fast"
    )
    assert gain(X, Y, batched) > 5
    with pytest.raises(ValueError, match="For a complex image"):
        po.denoise(NOISY_WAVE, "rician")
