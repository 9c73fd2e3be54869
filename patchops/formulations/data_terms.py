"""Poisson and robust data terms, met by reweighting a least-squares term.

Weights are chosen so that at the current x the weighted square has the gradient of the true term.
So the fixed point of reweighting is that term's own minimiser, and every quadratic step still serves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from patchops._runtime.checks import Array
from solvers import LeastSquares, NormalEquations, QuadraticStep

NoiseKind: TypeAlias = Literal["gaussian", "poisson", "l1", "huber"]
NOISE_KINDS = ("gaussian", "poisson", "l1", "huber")
Reweighting: TypeAlias = Callable[[LeastSquares, Array], Array]

# Where each robust term turns from a square into a line, in noise deviations.
_CORNERS = {"huber": 1.345, "l1": 0.1}


def robust_weights(kind: str) -> Reweighting:
    """Return the weights of Huber's term, or of ``|r| / σ`` with its corner slightly rounded."""
    corner = _CORNERS[kind]

    def weights(f: LeastSquares, predicted: Array) -> Array:
        deviations = np.abs(predicted - f.data) * np.sqrt(f.weight)
        return f.weight * (corner if kind == "huber" else 1) / np.maximum(deviations, corner)

    return weights


def poisson_weights(
    counts: Callable[[Array], Array], span: float, extra_variance: Any, floor: float
) -> Reweighting:
    """Return the weights of ``Σ A x - y log A x``: the inverse of the predicted counts."""

    def weights(f: LeastSquares, predicted: Array) -> Array:
        return (f.weight > 0) * span**2 / (np.maximum(counts(predicted), floor) + extra_variance)

    return weights


@dataclass(frozen=True)
class ReweightedStep:
    """An x-step that takes `inner` a few times, each with weights from the last x."""

    inner: QuadraticStep
    weights: Reweighting
    repeats: int = 3

    def __call__(self, system: NormalEquations, x: Array) -> Array:
        """Return the minimiser of the true data term plus the splitting's squares."""
        f = system.f
        for _ in range(self.repeats):
            weights = self.weights(f, f._linear.forward(x))
            x = self.inner(
                replace(system, f=LeastSquares(f.data, f.operator, weight=weights, real=f.real)), x
            )
        return x
