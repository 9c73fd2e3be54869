"""From the arguments that `restore` and `sample_posterior` share to a problem in unit scale."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from patchops._frontend.scale import result_dtype
from patchops._runtime.checks import Array, Shape, channels_last, method_axes, per_axis
from patchops.formulations.data_terms import known_data
from patchops.formulations.smooth_terms import SmoothTerm, checked_start, is_smooth
from patchops.methods.inverse.building import build_problem, with_found_level
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem
from patchops.methods.inverse.smooth_problem import SmoothProblem
from patchops.noise.model import NoiseModel
from patchops.noise.terms import is_white
from solvers import SmoothFunction
from solvers.linear import Linear
from solvers.structure import split_mask


def problem_of(
    data: Any,
    operator: Any,
    sigma: Any,
    options: Options,
    shape: Shape | None,
    x0: Any,
    complex_image: bool,
    channel_axis: int | None,
    data_range: float | None,
) -> Problem | SmoothProblem:
    """Check the arguments of these names, and build the problem."""
    if isinstance(sigma, str):
        raise TypeError("restore finds only the level of white noise; pass None, or a NoiseModel.")
    if complex_image and np.isfinite(options.limits).any() and not is_smooth(data, operator):
        raise ValueError('A complex image can have neither bounds nor noise="poisson".')
    if is_smooth(data, operator):
        if options.noise_scale != 1 or (complex_image and np.isfinite(options.limits).any()):
            raise ValueError("This data term takes no noise_scale, and a complex image no bounds.")
        term = SmoothTerm.of(
            data, operator, sigma, options.noise, shape, x0, complex_image, channel_axis
        )
        return SmoothProblem.of(term, options.limits, channel_axis, data_range)

    A, (y, known) = Linear(operator), known_data(data)
    if options.noise == "poisson" and y.dtype.kind == "c":
        raise ValueError('noise="poisson" needs photon counts, but the data is complex.')
    like = np.zeros(_image_shape(A, y, shape), np.complex128 if complex_image else np.float64)
    channels_last(like.real, channel_axis, "The image")
    y, known, A, sigma = _without_mask(y, known, A, sigma)
    problem = build_problem(y, known, A, sigma, like, options, channel_axis, data_range)
    if x0 is not None:
        start = method_axes(checked_start(x0, like.shape, like.dtype), channel_axis)
        unit = (start - problem.scale.centres) / problem.scale.spans
        problem = replace(problem, start=unit.astype(problem.start.dtype))
    if sigma is None and options.noise != "poisson":
        problem = with_found_level(problem, options)
    return problem


def image_dtype(data: Any, complex_image: bool) -> Any:
    """Return the type of the result: double precision if the data needs it, and else single."""
    real = np.float64 if isinstance(data, SmoothFunction) else result_dtype(known_data(data)[0])
    return np.result_type(real, np.complex64 if complex_image else np.float32)


def _without_mask(y: Array, known: Any, A: Linear, sigma: Any) -> tuple[Array, Any, Linear, Any]:
    """Move a mask from the operator to the data, so that the rest keeps its fast steps.

    Either way, a row of the operator that is zero measures nothing, whatever the data holds there.
    """
    probe = np.random.default_rng(0).uniform(1, 2, y.size if A.is_identity else A.operator.shape[1])
    if not (measured := A.forward(probe).reshape(y.shape) != 0).all() and measured.any():
        known = known & measured
    if (parts := split_mask(A.operator)) is None:
        return y, known, A, sigma
    mask, rest = map(Linear, parts)
    shape = tuple(getattr(rest.operator, "dimsd", (-1,)))
    in_place = y.size == rest.operator.shape[0]
    if (
        not in_place
        and isinstance(sigma, NoiseModel)
        and (sigma.gain.size > 1 or not is_white(sigma))
    ):
        return y, known, A, sigma  # The model is about the data as it is laid out.

    def spread(values: Any) -> Array:
        full = np.broadcast_to(values, y.shape).astype(np.result_type(values, float))
        return mask.adjoint(full.ravel()).reshape(y.shape if in_place else shape)

    if np.shape(sigma) == y.shape:
        sigma = spread(sigma)
    elif np.ndim(sigma) and not in_place:
        return y, known, A, sigma
    return spread(y), spread(known) != 0, rest, sigma


def _image_shape(A: Linear, y: Array, shape: Shape | None) -> tuple[int, ...]:
    if A.is_identity:
        if shape is not None and math.prod(per_axis(shape, "shape")) != y.size:
            raise ValueError(f"shape is {shape}, but the data has shape {y.shape}.")
        return y.shape if shape is None else per_axis(shape, "shape")
    rows, columns = A.operator.shape
    if y.size != rows:
        raise ValueError(
            f"The operator gives {rows} measurements, but the data has shape {y.shape}, with {y.size}."
        )
    expected = tuple(getattr(A.operator, "dimsd", ()))
    if 1 < y.ndim == len(expected) and y.shape != expected:
        raise ValueError(
            f"The operator gives data of shape {expected}, but the data has shape {y.shape}."
        )
    own = tuple(getattr(A.operator, "dims", ()))
    if shape is None and len(own) < 2 and not _is_signal(A):
        raise ValueError(
            f"The operator does not tell the image's shape; pass shape, with {columns} pixels."
        )
    dims = own if shape is None else per_axis(shape, "shape")
    if math.prod(dims) != columns or (1 < len(own) == len(dims) and own != dims):
        raise ValueError(f"shape is {dims}, but the operator acts on {own or columns} pixels.")
    return dims


def _is_signal(A: Linear) -> bool:
    """Tell whether flat ``dims`` mean a signal. These operators have them for any flattened image."""
    flat = (
        pylops.Restriction,
        pylops.MatrixMult,
        pylops.FunctionOperator,
        pylops.Identity,
        pylops.Diagonal,
    )
    return len(getattr(A.operator, "dims", ())) == 1 and not isinstance(A.operator, flat)
