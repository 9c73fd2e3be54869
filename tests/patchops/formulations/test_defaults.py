"""The solver that the formulations choose, and the priors that they refuse."""

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import add_noise, camera, gain, normal, rmse

X = camera(24)
Y, P = add_noise(X, 15), po.PatchExtraction(X.shape, 4, stride=2)
WEIGHT = 1 / P.counts.mean()
BLUR = po.Blur(X.shape, np.ones((3, 3)) / 9)
both = pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])


class Undeclared(po.PatchPrior):
    def __init__(self, prior):
        super().__init__(prior.patch_shape)
        self.prox_patches = prior.prox_patches


def declared(prior, convex):
    prior.convex = convex
    return prior


def hard():
    return po.TransformPrior((4, 4), 3.0, exponent=0)


def test_synthesis_deblurs_with_a_users_mixture():
    x, line = camera(64) / 255, scipy.signal.windows.gaussian(11, 1.5)
    A = po.Blur(x.shape, np.outer(line, line) / line.sum() ** 2)
    prior, patches = (
        Undeclared(po.GaussianMixturePrior.natural()),
        po.PatchExtraction(x.shape, 8, stride=3),
    )
    result = po.synthesis_map(
        add_noise(A @ x, 0.01), 0.01, prior, patches, A, 1 / patches.counts.mean()
    )
    assert result.status == po.Status.SETTLED
    assert rmse(result.image, x) < 10 ** (-28.5 / 20)


@both
@pytest.mark.parametrize("A", [None, BLUR], ids=["denoising", "deblurring"])
@pytest.mark.parametrize("noise", ["gaussian", "huber"])
def test_the_schedule_settles_in_any_units(solve, A, noise):
    y = add_noise(X if A is None else A @ X, 5)
    results = [solve(k * y, k * 5, hard(), P, A, WEIGHT, noise=noise) for k in (1, 2**-20, 2**10)]
    assert {result.status for result in results} == {po.Status.SETTLED}
    assert_allclose(results[1].image * 2**30, results[2].image, rtol=1e-6)


G = po.GroupExtraction(Y, 4, group_size=4, stride=2)


@pytest.mark.parametrize(
    ("prior", "patches"),
    [
        (Undeclared(po.TransformPrior((4, 4), 0.4, exponent=0.5)), P),
        (Undeclared(po.DictionaryPrior((4, 4), hard().transform.T, 2.0, coding="omp")), P),
        (declared(po.CollaborativePrior(G), None), G),
        (po.ImageDenoiserPrior(po.nlm, X.shape), None),
    ],
    ids=["l0.5", "omp", "groups", "denoiser"],
)
def test_a_prior_that_is_not_declared_convex_settles(prior, patches):
    weight = 1 if patches is None else 0.7 / patches.counts.mean()
    result = po.analysis_map(Y, 15, prior, patches, weight=weight)
    assert result.status == po.Status.SETTLED
    assert gain(X, Y, result.image) > 0.5


def smooth(convex):
    prior = po.SmoothPrior(lambda z: np.hypot(z, 9).sum(1), lambda z: z / np.hypot(z, 9), (4, 4))
    return declared(0.01 * prior, convex)


@pytest.mark.parametrize(
    ("prior", "patches", "method"),
    [
        (po.GaussianPrior((4, 4), 1e4 * np.eye(16)), P, "conjugate gradients"),
        (pyproximal.L2(sigma=1e-3), None, "conjugate gradients"),
        (smooth(True), P, "L-BFGS"),
        (smooth(None), P, "AcceleratedGradient"),
        (declared(Undeclared(po.TransformPrior((4, 4), 0.02)), True), P, "ADMM, DiagonalStep"),
        (0.05 * pyproximal.L21(2), pylops.Gradient(X.shape), "ADMM, ConjugateGradientStep"),
    ],
)
def test_the_solver_follows_from_the_declarations(prior, patches, method):
    result = po.analysis_map(Y, 15, prior, patches)
    assert (result.method, result.status) == (method, po.Status.CONVERGED)


@both
def test_a_declaration_is_believed_for_every_term(solve):
    soft, box = po.TransformPrior((4, 4), np.full(16, 0.002)), pyproximal.Box(0, 255)
    assert solve(Y, 15, soft, P, terms=[po.Term(box)]).status == po.Status.CONVERGED
    assert solve(Y, 15, soft, P, terms=[po.Term(declared(box, False))]).status == po.Status.SETTLED
    for prior in Undeclared(soft), declared(soft, False):
        assert solve(Y, 15, prior, P).status == po.Status.SETTLED


def test_a_run_that_still_moves_is_not_called_settled():
    rng = np.random.default_rng(0)
    restless = po.ImageDenoiserPrior(lambda v, s: X + 20 * rng.standard_normal(v.shape), X.shape)
    assert po.analysis_map(Y, 15, restless, None).status == po.Status.SCHEDULE_ENDED


def test_advice_warns_of_more_steps():
    assert all(status.advice for status in po.Status)
    for status in po.Status.MAX_ITER, po.Status.SCHEDULE_ENDED:
        assert "worse" in status.advice


@pytest.mark.parametrize("shape", [(24, 24), (16, 16), (64,), (2, 8, 16)])
def test_a_patch_prior_is_refused_an_image(shape):
    y = normal(*shape)
    with pytest.raises(ValueError, match="PatchExtraction"):
        po.analysis_map(y, 1, hard(), None)
    for solve in po.analysis_map, po.synthesis_map:
        with pytest.raises(ValueError, match="PatchExtraction"):
            solve(y, 1, pyproximal.L1(), pylops.Identity(shape), terms=[po.Term(hard())])
        if len(shape) > 1:
            with pytest.raises(ValueError, match="PatchExtraction"):
                solve(y, 1, hard(), pylops.Identity(shape))


@pytest.mark.parametrize("shape", [(3, 4, 4), (3, 16), (4, 4), (16,)])
def test_a_stack_of_patches_needs_no_extraction(shape):
    y = normal(*shape)
    result = po.analysis_map(y, 1, po.GaussianPrior((4, 4), np.eye(16)), None)
    assert_allclose(result.image, y / 2, atol=1e-3)


@both
def test_other_confusions_are_named(solve):
    with pytest.raises(TypeError, match="solver must be"):
        solve(Y, 15, hard(), P, solver="admm")
    with pytest.raises(TypeError, match="solver must be"):
        solve(Y, 15, hard(), P, solver=po.HQS)
    with pytest.raises(ValueError, match="same shape"):
        solve(Y, 15, hard(), P, terms=[po.Term(hard(), po.PatchExtraction((12, 48), 4))])
