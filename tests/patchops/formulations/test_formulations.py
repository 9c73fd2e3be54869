"""Both formulations against CVXPY, and against each other."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import patchops as po
from patchops._runtime import memory
from tests.helpers import dense, normal, random_mixture

SHAPE, SIGMA, WEIGHT = (4, 5), 0.8, 0.3
IMAGE = normal(*SHAPE) + np.arange(5)
P = po.PatchExtraction(SHAPE, 2)
PM, QM = dense(P), np.linalg.pinv(dense(P))
A, B, D = normal(14, 20, seed=1) / 3, normal(6, 4, seed=2), normal(4, 7, seed=3)
DCT = scipy.fft.dctn(np.eye(4).reshape(4, 2, 2), axes=(1, 2), norm="ortho").reshape(4, 4)
EXACT = po.ADMM(tol=1e-8, max_iter=5000, track_objective=False)
both = pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])


def coded(z):
    codes = cp.Variable((z.shape[0], 7))
    return cp.sum(cp.abs(codes)), [codes @ D.T == z]


MODELS = {
    "gaussian": (
        po.GaussianPrior((2, 2), np.linalg.inv(B.T @ B)),
        lambda z: (cp.sum_squares(z @ B.T) / 2, []),
    ),
    "dct": (po.TransformPrior((2, 2)), lambda z: (cp.sum(cp.abs(z @ DCT[:, 1:])), [])),
    "analysis": (po.AnalysisPrior((2, 2), B), lambda z: (cp.sum(cp.abs(z @ B.T)), [])),
    "dictionary": (po.DictionaryPrior((2, 2), D), coded),
    "per patch": (
        po.PerPatch(pyproximal.Euclidean(), (2, 2)),
        lambda z: (cp.sum(cp.norm(z, axis=1)), []),
    ),
}


def criterion(solve, penalty, y, matrix, at=None, extra=lambda x: (0, [])):
    """Return CVXPY's least objective, or the objective at the estimate `at`."""
    if solve is po.analysis_map:
        x = cp.Variable(20) if at is None else cp.Constant(at.image.ravel())
        z = PM @ x
    else:
        z = cp.Variable(len(PM)) if at is None else cp.Constant(at.patches.ravel())
        x = QM @ z
    cost, constraints = penalty(cp.reshape(z, P.dimsd, order="C"))
    more, bounds = extra(x)
    fit = cp.sum_squares((x if matrix is None else matrix @ x) - y.ravel()) / (2 * SIGMA**2)
    problem = cp.Problem(
        cp.Minimize(fit + WEIGHT * cost + more), constraints + bounds * (at is None)
    )
    return problem.solve(cp.CLARABEL)


@both
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("matrix", [None, A], ids=["denoising", "inverse"])
def test_admm_reaches_the_optimum(solve, model, matrix):
    prior, penalty = MODELS[model]
    y = IMAGE if matrix is None else A @ IMAGE.ravel()
    result = solve(y, SIGMA, prior, P, matrix, WEIGHT, EXACT)
    assert result.image.shape == SHAPE
    assert criterion(solve, penalty, y, matrix, result) == pytest.approx(
        criterion(solve, penalty, y, matrix), rel=1e-6
    )


@both
@pytest.mark.parametrize("matrix", [None, A], ids=["denoising", "inverse"])
def test_hqs_nears_the_optimum(solve, matrix):
    prior, penalty = MODELS["dct"]
    y = IMAGE if matrix is None else A @ IMAGE.ravel() + normal(14)
    result = solve(y, SIGMA, prior, P, matrix, WEIGHT, po.HQS(tol=1e-5, max_iter=3000))
    optimum = criterion(solve, penalty, y, matrix)
    assert result.history.objective[-1] == pytest.approx(optimum, rel=1e-3, abs=1e-3)


@both
def test_a_sum_of_priors_with_a_constraint(solve):
    rows = po.PatchExtraction(SHAPE, (1, 3))
    terms = [
        po.Term(po.PerPatch(pyproximal.L1(), (1, 3)), rows, weight=0.2),
        po.Term(pyproximal.Box(lower=0)),
    ]
    y, (prior, penalty) = IMAGE - 2, MODELS["gaussian"]
    result = solve(y, SIGMA, prior, P, None, WEIGHT, EXACT, terms=terms)

    def extra(x):
        return 0.2 * cp.norm1(dense(rows) @ x), [x >= 0]

    assert result.image.min() > -1e-6
    optimum = criterion(solve, penalty, y, None, extra=extra)
    assert criterion(solve, penalty, y, None, result, extra) == pytest.approx(optimum, rel=1e-6)


@both
def test_the_global_pair(solve):
    frame, y = normal(9, 6), normal(6, seed=1)
    result = solve(y, 1.0, pyproximal.L1(), pylops.MatrixMult(frame), None, 0.2, EXACT)
    unknown = cp.Variable(6 if solve is po.analysis_map else 9)
    x, coefficients = (
        (unknown, frame @ unknown) if solve is po.analysis_map else (frame.T @ unknown, unknown)
    )
    cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 0.2 * cp.norm1(coefficients))).solve(
        cp.CLARABEL
    )
    assert_allclose(result.image, x.value, atol=1e-5)


def test_synthesis_within_the_range_of_p_is_analysis():
    class InRange:
        def prox(self, z, tau):
            return PM @ (QM @ z)

    prior = MODELS["dct"][0]
    f = po.LeastSquares(IMAGE, po.PatchSynthesis(P), weight=SIGMA**-2)
    z = EXACT.solve(f, [po.Term(prior, weight=WEIGHT), po.Term(InRange())]).x
    assert_allclose(
        QM @ z,
        po.analysis_map(IMAGE, SIGMA, prior, P, None, WEIGHT, EXACT).image.ravel(),
        atol=1e-6,
    )


@pytest.mark.parametrize(("stride", "same"), [(2, True), (1, False)])
def test_the_formulations_coincide_only_without_overlap(stride, same):
    arguments = (
        normal(4, 6),
        SIGMA,
        MODELS["dct"][0],
        po.PatchExtraction((4, 6), 2, stride=stride),
        None,
        WEIGHT,
        EXACT,
    )
    gap = np.abs(po.analysis_map(*arguments).image - po.synthesis_map(*arguments).image).max()
    assert gap < 1e-6 if same else gap > 0.05


def test_synthesis_denoising_has_no_inner_iteration(monkeypatch):
    monkeypatch.delattr(po.ConjugateGradientStep, "__call__")
    assert po.synthesis_map(IMAGE.astype("f4"), 1, MODELS["dct"][0], P).image.dtype == np.float32


@both
def test_a_noise_map_and_a_complex_image(solve):
    y, levels = IMAGE + 1j * normal(*SHAPE, seed=4), np.exp(normal(*SHAPE, seed=5))
    result = solve(
        y, levels, po.GaussianPrior((2, 2), np.eye(4)), P, solver=EXACT, complex_image=True
    )
    assert_allclose(result.image, y / (1 + P.counts * levels**2), atol=1e-5)


@both
def test_the_start_is_honoured(solve):
    result = solve(IMAGE, 1, MODELS["dct"][0], P, solver=po.HQS(max_iter=0), x0=-IMAGE)
    assert_allclose(result.image, -IMAGE)


@both
def test_too_much_state_is_refused_with_a_remedy(solve, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 100)
    with pytest.raises(MemoryError, match=r"GB.*stride.*HQS.*tile"):
        solve(IMAGE, 1, MODELS["dct"][0], P)
    assert po.analysis_map(IMAGE, 1, MODELS["dct"][0], P, solver=po.HQS(rho=[1])).image.any()


@both
@pytest.mark.parametrize(
    ("y", "prior", "message"),
    [
        (IMAGE.T, po.TransformPrior((2, 2)), r"\(4, 5\), but y has shape \(5, 4\)"),
        (IMAGE, po.TransformPrior((3, 3)), "same shape"),
        (IMAGE * 1j, po.TransformPrior((2, 2)), "complex_image"),
    ],
)
def test_mismatches_are_named(solve, y, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(y, 1, prior, P)


def test_plug_and_play_on_the_whole_image():
    prior = po.ImageDenoiserPrior(lambda image, sigma: image / (1 + sigma**2), SHAPE)
    result = po.analysis_map(A @ IMAGE.ravel(), 1, prior, None, A, solver=po.ADMM(tol=1e-9))
    assert result.history.objective is None
    assert_allclose(
        result.image.ravel(),
        np.linalg.solve(A.T @ A + np.eye(20), A.T @ A @ IMAGE.ravel()),
        atol=1e-6,
    )


def test_averaging_is_q_prox_p():
    prior = MODELS["dct"][0]
    expected = QM @ prior.prox(PM @ IMAGE.ravel(), 0.5 * SIGMA**2)
    assert_allclose(po.average_patches(IMAGE, SIGMA, prior, P, weight=0.5).ravel(), expected)


def test_synthesis_samples_have_the_covariance_q_c_qt():
    prior, line = random_mixture((2,), 1), po.PatchExtraction(40000, 2, boundary="periodic")
    x, C = po.sample_synthesis(prior, line, seed=0), prior.covariances[0]
    assert_allclose(np.cov(x, np.roll(x, 1))[0], [np.trace(C) / 4, C[0, 1] / 4], atol=0.005)


def test_a_subclass_of_term_is_solved_as_it_is():
    class Idle(po.Term):
        def __call__(self, x):
            return 1e6

    y, zero = np.zeros((8, 8)), pyproximal.L1()
    P, prior = po.PatchExtraction(y.shape, 4), po.TransformPrior((4, 4))
    result = po.analysis_map(y, 1.0, prior, P, terms=[Idle(zero)])
    assert result.history.objective[-1] == pytest.approx(1e6)
