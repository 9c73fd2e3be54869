"""A user's kernel gets all that the shipped ones get."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import patchops as po
from patchops.filters.window import PatchWeights
from tests.helpers import dense, normal
from tests.patchops.filters.twins import affinities, normalised

GUIDE = normal(5, 6)
NLM = po.NLMKernel(patch_size=3, h_range=3.0, h_space=2.0, search_radius=2)
SHIPPED = [
    NLM,
    po.GaussianKernel(h_space=1.0),
    po.GaussianKernel(h_space=0.15),
    po.BilateralKernel(h_range=2.0, h_space=1.0),
    po.LARKKernel(h_range=3.0, h_space=1.0),
]


class Cauchy(po.AffinityKernel):
    def affinities(self, guide, pairs):
        for _, here, there in pairs:
            yield 1 / (1 + ((guide[here] - guide[there]) ** 2).sum(-1))


class Plain(po.AffinityKernel):
    """Another kernel's affinities, without its shortcut."""

    def __init__(self, kernel):
        super().__init__(search_radius=kernel.radius((99,)), patch_size=kernel.patch_size)
        self.kernel = kernel

    def affinities(self, guide, pairs):
        return self.kernel.affinities(guide, pairs)


class Forwarding:
    def __init__(self, kernel):
        for name in dir(kernel):
            if not name.startswith("_"):
                setattr(self, name, getattr(kernel, name))


def cauchy(guide, centre):
    places = np.indices(guide.shape[:-1]).reshape(guide.ndim - 1, -1).T
    pixels = guide.reshape(len(places), -1)
    W = (cdist(places, places, "chebyshev") <= 2) / (1 + cdist(pixels, pixels, "sqeuclidean"))
    np.fill_diagonal(W, 0)
    np.fill_diagonal(W, {"one": 1, "zero": 0, "max": W.max(1)}.get(centre, centre))
    return W


@pytest.mark.parametrize("centre", ["one", "zero", "max", 0.3])
@pytest.mark.parametrize(("name", "sweeps"), [("row", 0), ("one-step", 1), ("sinkhorn", 500)])
@pytest.mark.parametrize("shape", [(9, 1), (3, 4, 2)])
def test_a_users_kernel_matches_its_matrix(centre, name, sweeps, shape):
    guide = normal(*shape)
    expected = np.kron(normalised(cauchy(guide, centre), sweeps), np.eye(shape[-1]))
    # Each use gets a new filter, since the first one finds the row sums.
    for matrix in dense, lambda F: dense(F, adjoint=True).T, lambda F: F.tosparse().toarray():
        F = po.SmoothingFilter(guide, Cauchy(search_radius=2), name, centre=centre, channel_axis=-1)
        assert_allclose(matrix(F), expected, atol=1e-8)


def test_a_users_filter_is_weighted_least_squares_and_a_prior():
    W, y = cauchy(GUIDE[..., None], "max"), normal(30, seed=1)
    F = po.SmoothingFilter(GUIDE, Cauchy(search_radius=2), centre="max")
    i, j = np.nonzero(W)
    pairs = po.LeastSquares(y[j], np.eye(30)[i], weight=W[i, j])
    assert_allclose(F @ y, po.weighted_least_squares([pairs]), atol=1e-6)
    S = (normalised(W, 0) + normalised(W, 0).T) / 2
    expected = np.linalg.solve(np.eye(30) + 2 * (np.diag(S.sum(1)) - S), y)
    assert_allclose(po.LaplacianPrior(F).prox(y, 2.0), expected, atol=1e-8)


@pytest.mark.parametrize("kernel", [NLM, Plain(NLM)])
def test_patchwise_aggregation_is_least_squares_on_patches(kernel):
    y = normal(9, 10)
    W, P = affinities(y[..., None], 3, 3, 2, 2), po.PatchExtraction(y.shape, 3, boundary="reflect")
    totals = np.repeat(W.sum(1), 9)
    squares = po.LeastSquares((W @ (P @ y)).ravel() / totals, P, weight=totals)
    expected = po.weighted_least_squares([squares]).reshape(y.shape)
    result = po.SmoothingFilter(y, kernel, aggregation="patchwise") @ y
    assert_allclose(result[3:-3, 3:-3], expected[3:-3, 3:-3], atol=1e-7)


@pytest.mark.parametrize("kernel", SHIPPED)
@pytest.mark.parametrize("centre", ["zero", "max"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 6), (2, 3, 5), (6, 2, 2)])
def test_shortcuts_match_the_affinities_and_can_be_forwarded(kernel, centre, shape):
    guide, x = normal(*shape), normal(*shape, seed=1)
    for aggregation in ["pixelwise"] + ["patchwise"] * (kernel is NLM):
        ours, plain, forwarded = (
            po.SmoothingFilter(guide, k, centre=centre, aggregation=aggregation)
            for k in (kernel, Plain(kernel), Forwarding(kernel))
        )
        assert_allclose(ours.H @ x, plain.H @ x, atol=1e-9)
        assert_allclose((ours @ x).ravel(), ours.tosparse() @ x.ravel(), atol=1e-9)
        assert_allclose(forwarded @ x, ours @ x, atol=1e-14, rtol=0)


def test_the_largest_weights_do_not_depend_on_the_values():
    arguments = GUIDE[..., None], normal(5, 6, 2)
    fast, plain = (k.neighbour_sums(*arguments, with_max=True) for k in (NLM, Plain(NLM)))
    for ours, expected in zip(fast, plain, strict=True):
        assert_allclose(ours, expected)


@pytest.mark.parametrize("centre", ["one", "max"])
def test_a_filter_that_is_used_once_makes_one_compiled_pass(centre, monkeypatch):
    passes, apply = [], PatchWeights.apply
    monkeypatch.setattr(PatchWeights, "apply", lambda *a: passes.append(1) or apply(*a))
    po.SmoothingFilter(GUIDE, Forwarding(NLM), centre=centre) @ GUIDE
    po.nlm(GUIDE, 1.0, centre=centre)
    assert len(passes) == 2


def test_overridden_affinities_are_the_ones_that_run():
    class Overriding(po.NLMKernel):
        affinities = Cauchy.affinities

    class Mixin:
        affinities = Cauchy.affinities

    class Mixed(Mixin, po.NLMKernel):
        pass

    for kind in Overriding, Mixed:
        F = po.SmoothingFilter(GUIDE, kind(h_range=1, h_space=1, search_radius=2))
        assert_allclose(dense(F), normalised(cauchy(GUIDE[..., None], "one"), 0))


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        (lambda guide, pairs: [1.0], "every pair"),
        (lambda guide, pairs: (guide[here] ** 2 for _, here, _ in pairs), "last axis"),
        (lambda guide, pairs: [-1.0] * len(pairs), "negative"),
        (lambda guide, pairs: [np.nan] * len(pairs), "NaN"),
    ],
)
def test_bad_affinities_are_named(answers, message):
    kind = type("Mine", (po.AffinityKernel,), {"affinities": staticmethod(answers)})
    with pytest.raises(ValueError, match=f"Mine.affinities.*{message}"):
        po.SmoothingFilter(GUIDE, kind(search_radius=1)) @ GUIDE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": "noise"}, "centre"),
        ({"centre": -1}, "centre"),
        ({"aggregation": "both"}, "aggregation"),
        ({"aggregation": "patchwise"}, "patch_size"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        po.SmoothingFilter(GUIDE, Cauchy(search_radius=1), **options)
