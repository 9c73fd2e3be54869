"""Whether data is an image is told by what the operator does."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops.formulations.arguments import problem_of
from patchops.formulations.sampling_grid import sampling_grid
from tests.helpers import normal

SHAPE, BOX = (24, 30), np.ones((3, 5)) / 15


def grid_of(A):
    return sampling_grid(problem_of(np.zeros(A.dimsd), A, 1.0, "gaussian", SHAPE, False))


@pytest.mark.parametrize(
    ("A", "response", "steps", "offsets"),
    [
        (po.Blur(SHAPE, BOX), 1, (1, 1), (0, 0)),
        (-3 * po.Blur(SHAPE, BOX, boundary="valid"), -3, (1, 1), (1, 2)),
        (po.Blur(SHAPE, np.ones((2, 2)), factor=2), 4, (2, 2), (0.5, 0.5)),
        (pylops.Flip(SHAPE, axis=1), 1, (1, -1), (0, 29)),
    ],
)
def test_a_regular_operator_gives_its_grid(A, response, steps, offsets):
    grid, ramp = grid_of(A), np.add.outer(np.arange(24.0), 2 * np.arange(30.0))
    assert_allclose(np.hstack(grid), [response, *steps, *offsets], atol=1e-3)
    seen = grid.resampled((A @ ramp)[..., None], (*SHAPE, 1))[..., 0]
    assert_allclose(seen[3:-3, 3:-3], ramp[3:-3, 3:-3], atol=1e-2)


def moving(order):
    A = pylops.MatrixMult(np.eye(720)[order])
    A.dims = A.dimsd = SHAPE
    return A


@pytest.mark.parametrize(
    "A",
    [
        moving(np.random.default_rng(0).permutation(720)),
        moving(np.hstack([30 * row + np.roll(range(30), row % 2 * 4) for row in range(24)])),
        pylops.Diagonal(2 + normal(*SHAPE) ** 2),
        pylops.Laplacian(SHAPE),
        pylops.signalprocessing.FFT2D(SHAPE),
        pylops.Transpose(SHAPE, (1, 0)),
    ],
)
def test_any_other_gives_none(A):
    assert grid_of(A) is None
