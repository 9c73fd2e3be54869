import numpy as np
import scipy.optimize

import patchops as po
from tests.helpers import normal, rmse


def test_bounds_constrain_the_solution_and_do_not_merely_clip_it():
    A = np.eye(36) + 0.4 * np.eye(36, k=1) + 0.4 * np.eye(36, k=-1)
    data = A @ normal(36)
    expected = scipy.optimize.lsq_linear(A, data, (-0.5, 1)).x
    result = po.restore(
        data, A, 0.3, shape=(6, 6), prior=lambda x, sigma: x, bounds=(-0.5, 1), quality="best"
    )
    clipped = np.linalg.solve(A, data).clip(-0.5, 1)
    assert rmse(result.ravel(), expected) < 0.1 * rmse(clipped, expected)
