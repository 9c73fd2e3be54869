import cvxpy as cp
import numpy as np
import pyproximal
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import normal

SPARSE = po.TransformPrior(4, 0.7)
ROUND = po.PerPatch(pyproximal.Euclidean(1.3), 4)


@given(st.floats(0.01, 10), st.integers(0, 99))
def test_the_prox_of_a_sum_is_the_minimiser(tau, seed):
    v, z = 3 * normal(4, seed=seed), cp.Variable(4)
    cost = SPARSE.weight @ cp.abs(SPARSE.transform @ z) + 2 * 1.3 * cp.norm(z)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(z - v) / (2 * tau))).solve(cp.CLARABEL)
    total = sum([SPARSE, 2 * ROUND])
    assert_allclose(total.prox(v, tau), z.value, atol=2e-3)
    assert total(z.value) == pytest.approx(cost.value)


def test_multiples_and_sums_are_sound_priors():
    for prior in 3 * SPARSE, SPARSE * np.int64(2), SPARSE + ROUND, (SPARSE + ROUND) / 2:
        assert po.check_prior(prior) is None
    assert (SPARSE + SPARSE).convex
    assert (SPARSE + po.TransformPrior(4, exponent=0)).convex is False


def test_a_linear_term_is_still_pyproximals():
    v, slope = normal(4), normal(4, seed=1)
    assert_allclose((SPARSE + slope).prox(v, 0.5), SPARSE.prox(v - 0.5 * slope, 0.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * SPARSE, "above zero"),
        (lambda: SPARSE + po.TransformPrior((2, 2)), "terms="),
        (lambda: SPARSE + pyproximal.L1(), "PerPatch"),
    ],
)
def test_senseless_combinations_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
