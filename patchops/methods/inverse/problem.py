"""An inverse problem in unit scale, and a smooth first solution of it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from patchops._frontend.channel_scale import ChannelScale
from patchops._runtime.checks import Array, caller_axes, spatial_axes
from patchops.formulations.measurements import Measurements
from solvers.linear import Linear, squared_norm

# Noiseless data still gets this level, which keeps the x-step well conditioned.
LEAST_NOISE = 1e-3
# Stars and beads lie far outside the range of their background. Data is clipped only this far out.
BRIGHTEST = 1e4


@dataclass(frozen=True)
class Problem:
    """``data = A u + noise``, for the image u in unit scale. `gain` is a large singular value of A.

    `start` has its channels last; A expects them on `operator_axis`, and the caller's prior on
    `channel_axis`. The caller's image is the part `picture` of u, and the rest is margin. `limits`
    bound u, in the caller's units.
    """

    data: Measurements
    operator: Any
    start: Array
    scale: ChannelScale
    limits: tuple[Any, Any]
    channel_axis: int | None
    operator_axis: int | None = -1
    picture: tuple[slice, ...] = ()
    gain: float = 0.0

    def __post_init__(self) -> None:
        if not self.gain:
            gain = operator_gain(Linear(self.operator), self.start)
            # An outlier is told from the noise, so robust terms need some.
            least = gain * LEAST_NOISE * (30 if self.data.kind in ("l1", "huber") else 1)
            object.__setattr__(self, "gain", gain)
            object.__setattr__(self, "data", replace(self.data, least=least))

    @property
    def level(self) -> float:
        """The deviation of the noise in the image's best measured detail."""
        return self.data.level / self.gain

    def widened(self, factor: float) -> Self:
        """Return the same problem, for an image whose range is `factor` times as wide."""
        scale, data = self.scale.widened(factor), self.data.widened(factor)
        return replace(self, data=data, start=self.start / factor, scale=scale)

    def operand(self, image: Array) -> Array:
        """Return an image that has its channels last in the axes that the operator takes."""
        return np.ascontiguousarray(caller_axes(image, self.operator_axis))

    def measured(self, image: Array) -> Array:
        """Return A u, in the shape of the data."""
        flat = Linear(self.operator).forward(self.operand(image).ravel())
        return flat.reshape(self.data.values.shape)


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
