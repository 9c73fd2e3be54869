"""Each prior's prox and value against an independent answer."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproximal.optimization.primal import ADMM, HQS
from pyproximal.optimization.primaldual import PrimalDual

import patchops as po
from tests.helpers import normal, random_mixture

V, B = 2 * normal(5, 4), normal(6, 4, seed=1)


@pytest.mark.parametrize("r", [0, 0.3, 0.5, 1, 1.1, 1.5, 2, 4])
@given(value=st.floats(-5, 5), tau=st.floats(0.01, 5))
def test_power_shrinkage_beats_a_fine_grid(r, value, tau):
    prior = po.TransformPrior(1, 0.7, exponent=r, transform=[[1]])
    z = np.append(np.linspace(-5, 5, 20001), [0, prior.prox(np.array([value]), tau)[0]])
    objective = 0.7 * np.where(z == 0, 0, np.abs(z) ** r) + (z - value) ** 2 / (2 * tau)
    assert objective[-1] <= objective.min() + 1e-9


def test_the_default_transform_leaves_the_mean_free():
    assert_allclose(po.TransformPrior((2, 2), 100).prox(V, 1), V.mean(1, keepdims=True) + 0 * V)
    assert po.TransformPrior((2, 2), exponent=0)(np.array([3.1, 1.7, 3.1, 1.7])) == 1


def convex_prox(cost, tau):
    z = cp.Variable(V.shape)
    cp.Problem(cp.Minimize(cost(z) + cp.sum_squares(z - V) / (2 * tau))).solve(cp.CLARABEL)
    return z.value


@pytest.mark.parametrize("r", [1, 1.5])
@pytest.mark.parametrize("matrix", [B, B[:2]], ids=["tall", "wide"])
def test_a_general_analysis_matrix(r, matrix):
    expected = convex_prox(lambda z: 0.5 * cp.sum(cp.abs(z @ matrix.T) ** r), 0.6)
    assert_allclose(po.AnalysisPrior(4, matrix, 0.5, exponent=r).prox(V, 0.6), expected, atol=2e-4)


@pytest.mark.parametrize("r", [0, 0.5])
def test_a_nonconvex_analysis_prior_finds_the_step(r):
    prior = po.AnalysisPrior(8, np.diff(np.eye(8), axis=0), exponent=r)
    result = prior.prox(np.repeat([0.0, 5], 4) + 0.1 * normal(8), 0.2)
    assert np.flatnonzero(np.abs(np.diff(result)) > 1e-6).tolist() == [3]


def test_a_smooth_cost():
    prior = po.SmoothPrior(
        lambda z: np.logaddexp(0, z @ B.T).sum(1), lambda z: 1 / (1 + np.exp(-z @ B.T)) @ B, 4
    )
    assert_allclose(
        prior.prox(V, 3), convex_prox(lambda z: cp.sum(cp.logistic(z @ B.T)), 3), atol=1e-3
    )


def test_the_wiener_filter():
    C, mean = B.T @ B, np.arange(4)
    expected = mean + (V - mean) @ np.linalg.solve(C + 2 * np.eye(4), C)
    assert_allclose(po.GaussianPrior(4, C, mean=mean).prox(V, 2), expected)


@pytest.mark.parametrize(
    ("make", "vectorised"),
    [
        (lambda: pyproximal.L1(0.3), True),
        (lambda: pyproximal.L2(sigma=2.0), True),
        (lambda: pyproximal.Box(-1, 1), True),
        (lambda: pyproximal.SCAD(0.5), True),
        (lambda: pyproximal.Log(0.5), True),
        (lambda: pyproximal.L1(g=np.arange(4.0)), False),
        (lambda: pyproximal.L1(lambda count: 1.0 + count), False),
        (lambda: pyproximal.Box(np.arange(4.0), 9), False),
        (lambda: pyproximal.Euclidean(), False),
        (lambda: pyproximal.Simplex(4, 1.0), False),
        (lambda: pyproximal.L2(pylops.MatrixMult(B), np.ones(6)), False),
    ],
)
def test_per_patch_never_couples(make, vectorised):
    prior = po.PerPatch(make(), 4)
    assert_allclose(prior.prox(V, 0.7), [make().prox(v, 0.7) for v in V])
    assert prior(V) == pytest.approx(prior.cost_patches(V).sum())
    assert prior._entrywise == vectorised


@pytest.mark.parametrize("solver", ["ADMM", "HQS", "PrimalDual"])
@pytest.mark.parametrize("has_value", [True, False])
def test_our_priors_run_inside_pyproximal(solver, has_value):
    prior, y = po.TransformPrior((2, 2), 0.5), V.ravel()
    expected = prior.prox(y, 1)
    if not has_value:
        prior = po.PatchDenoiserPrior(lambda z, s, p=prior: p.prox_patches(z, s**2), (2, 2))
    f = pyproximal.L2(b=y)
    if solver == "ADMM":
        x = ADMM(f, prior, x0=0 * y, tau=1.0, niter=100)[0]
    elif solver == "HQS":
        x = HQS(f, prior, x0=y, tau=np.full(1000, 0.01), niter=1000)[1]
    else:
        x = PrimalDual(f, prior, pylops.Identity(20), 0 * y, 0.9, 0.9, niter=200)
    assert_allclose(x, expected, atol=1e-2 if solver == "HQS" else 1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        po.GaussianPrior(4, B.T @ B, remove_mean=True),
        *(po.TransformPrior((3, 3), exponent=r) for r in (0, 0.5, 1, 1.5)),
        po.AnalysisPrior(4, B),
        po.DictionaryPrior(4, B.T, remove_mean=True),
        po.DictionaryPrior(4, B.T, coding="omp"),
        po.PerPatch(pyproximal.Box(0, 1), 4),
        po.SmoothPrior(lambda z: np.hypot(1, z).sum(1), lambda z: z / np.hypot(1, z), 4),
        random_mixture((2, 2)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_every_prior_passes_its_check(prior):
    assert po.check_prior(prior) is None


@pytest.mark.parametrize(
    ("prox", "message"),
    [
        (lambda v, tau: v.ravel(), "shape"),
        (lambda v, tau: v / np.float64(1 + tau), "float32 into float64"),
        (lambda v, tau: np.divide(v, 1 + tau, out=v), "changes its input"),
        (lambda v, tau: v / (1 + np.linalg.norm(v)), "couples patches"),
        (lambda v, tau: v / np.abs(v), "patch of zeros"),
        (lambda v, tau: v / (1 + tau**2), "does not minimise"),
    ],
)
def test_check_prior_names_the_fault(prox, message):
    class Faulty(po.PatchPrior):
        prox_patches = staticmethod(prox)

        def cost_patches(self, patches):
            return (patches**2).sum(1) / 2

    with pytest.raises(ValueError, match=message):
        po.check_prior(Faulty(4))


@pytest.mark.parametrize("shape", [(8, 8), (7, 13), (4, 5, 1, 3), (17, 9)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_dct_axis_by_axis_matches_its_matrix(shape, dtype):
    weights = np.linspace(0, 1, np.prod(shape))
    fast = po.TransformPrior(shape, weights)
    plain = po.TransformPrior(shape, weights, transform=fast.transform)
    patches = normal(21, fast.patch_size).astype(dtype)
    assert fast._factors is not None
    assert_allclose(fast.prox(patches, 1), plain.prox(patches, 1), atol=100 * np.finfo(dtype).eps)
    assert fast(patches) == pytest.approx(plain(patches), rel=1e-5)
