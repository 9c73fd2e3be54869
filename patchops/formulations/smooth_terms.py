"""Data terms that are smooth but not quadratic, and a first image for them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array, finite, one_of, per_axis, spatial_axes
from patchops.formulations.data_terms import NOISE_KINDS
from patchops.formulations.model_fit import ModelFit
from patchops.operators.nonlinear import ForwardModel
from solvers import SmoothFunction
from solvers.linear import Linear
from solvers.quasi_newton import quasi_newton

_CONSTANTS = 10 ** np.arange(-9, 9.1, 0.5)
# The start's penalty on roughness in each of its fits, as a share of the data's curvature.
_ROUGHNESS, _FITTING_STEPS = (0.2, 0.02), 40


def is_smooth(data: Any, operator: Any) -> bool:
    """Tell whether these arguments state a data term that no linear operator and noise give."""
    if isinstance(operator, SmoothFunction):
        raise TypeError("A SmoothFunction takes the place of the data; pass it first.")
    return isinstance(data, SmoothFunction) or isinstance(operator, ForwardModel)


@dataclass(frozen=True)
class SmoothTerm:
    """The function `f` of a flat image, a `start` in the image's shape, and the `fit` behind f, if any."""

    f: SmoothFunction
    start: Array
    fit: ModelFit | None

    @property
    def itemsize(self) -> int:
        """The bytes of one value that the solver holds."""
        return self.start.itemsize

    @classmethod
    def of(
        cls,
        data: Any,
        operator: Any,
        sigma: Any,
        noise: str,
        shape: Any,
        x0: Any,
        complex_image: bool,
        channel_axis: int | None = None,
    ) -> Self:
        """Check the arguments of these names, and the gradient that they give."""
        one_of(noise, "noise", NOISE_KINDS)
        if isinstance(data, SmoothFunction):
            if sigma is not None or noise != "gaussian" or isinstance(operator, ForwardModel):
                raise ValueError(
                    "A SmoothFunction is the whole data term: pass None as sigma, leave noise out, "
                    "and give it no operator or a linear one."
                )
            own = data.shape if operator is None else getattr(operator, "dims", None)
            f, fit, blame = data._after(operator), None, "The gradient"
        else:
            fit = ModelFit(operator, data, sigma, noise)
            own, f = operator.shape, SmoothFunction(fit.value, fit.gradient, operator.shape)
            blame = "The forward model's adjoint"
        dims, dtype = _image_shape(own, shape, x0), np.complex128 if complex_image else np.float64
        if isinstance(data, SmoothFunction):
            Linear(operator).check_adjoint(np.zeros(math.prod(dims), dtype))
        start = _best_constant(f, dims, dtype) if x0 is None else checked_start(x0, dims, dtype)
        f._check_gradient(start, blame)
        return cls(f, _smooth_fit(f, start, channel_axis) if x0 is None else start, fit)

    def without(self, held: Array, channel_axis: int | None) -> "SmoothTerm":
        """Return the term on the other measurements, with a start that has forgotten these."""
        assert self.fit is not None
        fit = self.fit.only(~held)
        f = SmoothFunction(fit.value, fit.gradient, self.f.shape)
        return SmoothTerm(f, _smooth_fit(f, self.start, channel_axis), fit)


def checked_start(x0: Any, dims: tuple[int, ...], dtype: Any) -> Array:
    """Return a caller's first image in this shape and type."""
    start = finite(x0, "x0", allow_complex=np.dtype(dtype).kind == "c")
    if start.shape not in (dims, (math.prod(dims),)):
        raise ValueError(f"x0 has shape {start.shape}, but the image has shape {dims}.")
    return start.astype(dtype).reshape(dims)


def _image_shape(own: Any, shape: Any, x0: Any) -> tuple[int, ...]:
    told = [per_axis(s, "shape") for s in (shape, own, np.shape(x0) or None) if s is not None]
    if not told:
        raise ValueError("Nothing tells the image's shape; give the SmoothFunction its shape.")
    if len({math.prod(s) for s in told}) > 1:
        raise ValueError(f"The image's shape is given as {' and as '.join(map(str, told))}.")
    return max(told, key=len)


def _best_constant(f: SmoothFunction, dims: tuple[int, ...], dtype: Any) -> Array:
    # Zero is left out, since the gradient of an even model vanishes there. Ties go to the positive.
    values = [*_CONSTANTS, *-_CONSTANTS]
    return np.full(dims, min(values, key=lambda c: f(np.full(dims, c, dtype))), dtype)


def _smooth_fit(f: SmoothFunction, start: Array, channel_axis: int | None) -> Array:
    """Descend on f plus a little of ``|∇x|²``."""
    axes = spatial_axes(start.ndim, channel_axis)

    def fit(x: Array, share: float) -> Array:
        curvature = f._curvature(x) or 1.0

        def roughness_gradient(v: Array) -> Array:
            second_differences = (
                scipy.ndimage.correlate1d(v.reshape(start.shape), [-1, 2, -1], a) for a in axes
            )
            return share * curvature * np.ravel(sum(second_differences))

        return quasi_newton(
            lambda v: f(v) + np.vdot(v, roughness_gradient(v)).real / 2,
            lambda v: f._gradient(v) + roughness_gradient(v),
            x,
            1 / curvature,
            1e-4,
            _FITTING_STEPS,
        )

    x = start.ravel()
    for share in _ROUGHNESS:
        x = fit(x, share)
    return x.reshape(start.shape)
