"""Data terms that are not squares of a linear map."""

import numpy as np
import pyproximal
import pytest
import scipy.optimize

import patchops as po
from tests.helpers import camera, gain, normal, rmse

X = camera(32) / 255
EXP = po.ForwardModel(np.exp, lambda x, r: np.exp(x) * r, X.shape)
Y = np.exp(X) + 0.1 * normal(*X.shape)


def misfit(y=Y, factor=1.0):
    return po.SmoothFunction(
        lambda x: np.sum((np.exp(x) - y) ** 2) / 0.02,
        lambda x: factor * np.exp(x) * (np.exp(x) - y) / 0.01,
        y.shape,
    )


@pytest.mark.parametrize(
    "given", [(Y, EXP, 0.1), (misfit(), None, None)], ids=["model", "function"]
)
def test_restore_beats_the_inverse_of_the_model(given):
    assert gain(X, np.log(Y), po.restore(*given, quality="fast")) > 4


def test_a_linear_model_gives_what_its_operator_gives():
    A = po.Blur(X.shape, np.ones((1, 5)) / 5, boundary="periodic")
    y, options = A @ X + 0.01 * normal(*X.shape), {"quality": "fast", "data_range": 1}
    model = po.ForwardModel(lambda x: A @ x, lambda x, r: A.H @ r, X.shape)
    linear = po.restore(y, A, 0.01, **options)
    assert rmse(po.restore(y, model, 0.01, **options), linear) < 0.3 * rmse(linear, X)


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_the_units_of_the_image_do_not_matter(unit):
    model = po.ForwardModel(
        lambda x: np.exp(x / unit), lambda x, r: np.exp(x / unit) * r / unit, X.shape
    )
    scaled = po.restore(Y, model, 0.1, quality="fast") / unit
    assert rmse(scaled, po.restore(Y, EXP, 0.1, quality="fast")) < 2e-3


def test_counts_missing_data_and_bounds():
    model = po.ForwardModel(lambda x: 200 * np.exp(-x), lambda x, r: -200 * np.exp(-x) * r, X.shape)
    counts = np.random.default_rng(0).poisson(model.forward(X)).astype(float)
    direct, counts[::5, ::5] = -np.log(counts / 200), np.nan
    result = po.restore(counts, model, None, noise="poisson", bounds=(0, 0.8), quality="fast")
    assert gain(X, direct, result) > 4
    assert result.max() <= 0.8


def test_phase_retrieval_finds_a_complex_image_up_to_its_phase():
    masks = np.exp(2j * np.pi * np.random.default_rng(0).random((8, *X.shape)))
    truth = (0.5 + X) * np.exp(1j * X.T)

    def field(x):
        return np.fft.fft2(masks * x, norm="ortho")

    def adjoint(x, r):
        return (masks.conj() * np.fft.ifft2(2 * r * field(x), norm="ortho")).sum(0)

    model = po.ForwardModel(lambda x: np.abs(field(x)) ** 2, adjoint, X.shape)
    y = model.forward(truth) + 0.05 * normal(*masks.shape)
    found = po.restore(y, model, 0.05, complex_image=True, quality="fast")
    assert rmse(found * np.exp(1j * np.angle(np.vdot(found, truth))), truth) < 0.03


@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
@pytest.mark.parametrize("as_model", [False, True])
def test_a_formulation_reaches_scipys_minimiser(formulation, as_model):
    y, P = Y[:6, :6], po.PatchExtraction((6, 6), 2)
    f, counts = misfit(y), (P.H @ np.ones(P.dimsd)).reshape(6, 6)
    # Σ|P x|² counts each pixel as often as it is covered; so does the least |z|² with Q z = x.
    best = scipy.optimize.minimize(
        lambda x: f(x) + 15 * np.sum(counts.ravel() * x**2), np.zeros(36), tol=1e-10
    ).x
    model = po.ForwardModel(EXP.forward, EXP.adjoint, y.shape)
    data, sigma, operator = (y, 0.1, model) if as_model else (f, None, None)
    prior, solver = (
        po.PerPatch(pyproximal.L2(sigma=30.0), (2, 2)),
        po.ADMM(rho=100.0, tol=1e-7, max_iter=500),
    )
    found = formulation(data, sigma, prior, P, operator, solver=solver)
    np.testing.assert_allclose(found.image.ravel(), best, atol=1e-4)


@pytest.mark.parametrize("factor", [-1, 2, 0.9, 0, 1 + 0.5 * np.sign(normal(*X.shape))])
def test_a_wrong_gradient_or_adjoint_is_named(factor):
    with pytest.raises(ValueError, match="The gradient is wrong"):
        po.restore(misfit(factor=factor), None, None)
    model = po.ForwardModel(np.exp, lambda x, r: factor * np.exp(x) * r, X.shape)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        po.analysis_map(Y, 0.1, po.TransformPrior((4, 4)), po.PatchExtraction(X.shape, 4), model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y, EXP, None), "give sigma"),
        ((Y[:5], EXP, 0.1), "gives 1024 measurements"),
        ((misfit(), None, 0.1), "whole data term"),
        ((Y, misfit(), 0.1), "pass it first"),
        ((po.SmoothFunction(np.sum, np.ones_like), None, None), "shape"),
        ((po.SmoothFunction(np.abs, np.sign, (4, 4)), None, None), "one real number"),
    ],
)
def test_misuse_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        po.restore(*arguments)


def test_x0_chooses_among_minimisers():
    square = po.ForwardModel(np.square, lambda x, r: 2 * x * r, X.shape)
    found = po.restore((1 + X) ** 2, square, 0.01, x0=-np.ones(X.shape), quality="fast")
    assert rmse(found, -1 - X) < 0.02


def test_the_weight_of_a_callers_prior_is_found():
    prior, options = po.TransformPrior((4, 4), 1e-2), {"quality": "fast"}
    found = po.restore(Y, EXP, 0.1, prior=prior, weight="auto", **options)
    assert gain(X, po.restore(Y, EXP, 0.1, prior=prior, **options), found) > 2
