"""An indicator is worth nothing where it holds, however it is combined."""

import numpy as np
import pyproximal
import pytest

from patchops.solvers import Term, value_of

BOX = pyproximal.Box(0, 1)


@pytest.mark.parametrize(
    ("function", "inside"),
    [
        (2.0 * BOX, 0),
        (3.0 * (2.0 * BOX), 0),
        (BOX.affine_addition(np.ones(2)), 1),
        (pyproximal.VStack([BOX, pyproximal.L1()], nn=[1, 1]), 0.5),
    ],
)
def test_a_combined_indicator(function, inside):
    assert Term(function)(np.array([0.5, 0.5])) == inside
    assert value_of(function, np.array([2.0, 0.5])) == np.inf
