"""An inverse problem in unit scale, and its data term."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from patchops._frame.scale import Scale
from patchops._runtime.checks import Array, spatial_axes
from patchops.formulations.data_terms import (
    NoiseKind,
    Reweighting,
    poisson_weights,
    robust_weights,
)
from solvers import LeastSquares
from solvers.linear import Linear, squared_norm

# Noiseless data still gets this level, which keeps the x-step well conditioned.
LEAST_NOISE = 1e-3
# Stars and beads lie far outside the range of their background. Data is clipped only this far out.
BRIGHTEST = 1e4


@dataclass(frozen=True)
class Problem:
    """``data = A u + noise``, for the image u in unit scale.

    `sigma` is in the units of `data`, and is infinite for a missing measurement. `start` has its
    channels last; A expects them on `operator_axis`, and the caller's prior on `channel_axis`. The
    caller's image is the part `picture` of u, and the rest is margin.
    """

    data: Array
    operator: Any
    sigma: Any
    start: Array
    scale: Scale
    channel_axis: int | None
    operator_axis: int | None = -1
    picture: tuple[slice, ...] = ()

    def widened(self, factor: float) -> "Problem":
        """Return the same problem, for an image whose range is `factor` times as wide."""
        return replace(
            self,
            data=self.data / factor,
            sigma=self.sigma / factor,
            start=self.start / factor,
            scale=replace(self.scale, span=self.scale.span * factor),
        )


def quadratic_term(
    problem: Problem, noise: NoiseKind, x0: Array
) -> tuple[LeastSquares, float, Reweighting | None]:
    """Return the quadratic term, the noise level that it implies in the image, and any reweighting."""
    A, scale, sigma, reweighting = Linear(problem.operator), problem.scale, problem.sigma, None
    if noise == "poisson":
        offset = scale.centre * A.forward(np.ones(x0.size))

        def counts(predicted: Array) -> Array:
            return scale.span * predicted + offset

        known = np.broadcast_to(np.isfinite(sigma), problem.data.shape).ravel()
        seen = counts(problem.data.ravel())[known]
        if (
            seen.min() < -1e-3 * scale.span * max(offset.max() / abs(scale.centre or 1), 1)
            and not np.ravel(sigma)[np.isfinite(np.ravel(sigma))].any()
        ):
            raise ValueError(
                'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
            )
        mean = max(float(seen.mean()), 1e-3)
        reweighting = poisson_weights(
            counts, scale.span, np.ravel(sigma * scale.span) ** 2, 0.1 * mean
        )
        sigma = np.sqrt(sigma**2 + mean / scale.span**2)
    elif noise != "gaussian":
        reweighting = robust_weights(noise)
    gain = operator_gain(A, x0)
    least = LEAST_NOISE if noise in ("gaussian", "poisson") else 30 * LEAST_NOISE
    sigma = np.maximum(sigma, least * gain)
    level = float(np.median(sigma[np.isfinite(sigma)])) / gain
    f = LeastSquares(problem.data, problem.operator, weight=sigma**-2, real=not np.iscomplexobj(x0))
    return f, level, reweighting


def operator_gain(A: Linear, like: ArrayLike) -> float:
    """Return a typical large singular value of A, by two power steps."""
    x = np.random.default_rng(0).standard_normal(np.size(like))
    x = x.astype(np.result_type(like, np.float64))
    for _ in range(2):
        x = A.adjoint(A.forward(x / math.sqrt(squared_norm(x))), real=not np.iscomplexobj(x))
        if not x.any():
            raise ValueError("The operator is zero, so the data says nothing about the image.")
    return squared_norm(x) ** 0.25


def smooth_solution(
    A: Linear, y: Array, known: Any, gain: float, like: Array, channel_axis: int | None
) -> Array:
    """Return the best constant, plus what minimises the `known` misfit and a little of ``|∇x|²``."""
    flat_response = known * A.forward(np.ones(like.size))
    real, power = not np.iscomplexobj(like), float(np.vdot(flat_response, flat_response).real)
    mean = np.vdot(flat_response, y) / power if power > 1e-6 * gain**2 * like.size else 0.0
    mean = np.real(mean) if real else mean
    axes = spatial_axes(like.ndim, channel_axis)

    def apply(x: Array) -> Array:
        image = x.reshape(like.shape)
        roughness = sum(scipy.ndimage.correlate1d(image, [-1, 2, -1], axis) for axis in axes)
        return A.adjoint(known * A.forward(x), real) / gain**2 + 0.02 * np.ravel(roughness)

    system = scipy.sparse.linalg.LinearOperator((like.size,) * 2, apply, dtype=like.dtype)
    rhs = A.adjoint(known * y - mean * flat_response, real) / gain**2
    return mean + scipy.sparse.linalg.cg(system, rhs, rtol=1e-4, maxiter=60)[0].reshape(like.shape)
