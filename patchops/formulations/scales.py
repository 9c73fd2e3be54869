"""The sizes that the data give a problem, from which its defaults follow in any units."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from patchops._runtime.checks import Array
from solvers import LeastSquares, SmoothFunction
from solvers.linear import squared_norm
from solvers.loop import typical_eigenvalue
from solvers.normal_equations import gram


@dataclass(frozen=True)
class Scales:
    """A rough image, its spread about a constant, and the deviation of the noise in it."""

    start: Array
    spread: float
    noise: float

    @classmethod
    def of(cls, f: LeastSquares) -> Self:
        """Fit the best constant, and take one step of steepest descent from it."""
        target = f._back_projection()

        def normal(x: Array) -> Array:
            return gram(f.weight, f._linear, x)

        curvature = typical_eigenvalue(normal, target)
        if not curvature:
            return cls(np.zeros_like(target), 1.0, 1.0)
        response = normal(np.ones_like(target)) / curvature
        target, seen = target / curvature, float(response.real.mean())
        blind = seen < 1e-4  # To a constant, that is.
        mean = 0.0 if blind else target.mean() / seen
        gradient = target - mean * response
        along = float(np.vdot(gradient, normal(gradient) / curvature).real)
        detail = gradient * (squared_norm(gradient) / along if along > 0 else 0.0)
        pixels = detail.size * (1 if blind else min(seen, 1))  # A mask shows only some.
        return cls(mean + detail, math.sqrt(squared_norm(detail) / pixels), curvature**-0.5)

    @classmethod
    def near(cls, f: SmoothFunction, start: Array) -> Self:
        """Take the spread of a given start, and the noise from the curvature there."""
        noise = (f._curvature(start) or 1.0) ** -0.5
        return cls(start.ravel(), float(np.std(start)), noise)
