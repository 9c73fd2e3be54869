"""From a caller's data, operator and noise to a `Problem`, in the caller's own units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from patchops._runtime.checks import (
    Array,
    Shape,
    caller_axes,
    finite,
    method_axes,
    numeric,
    per_axis,
)
from patchops.formulations.distributions import NoiseDistribution, NoiseKind, as_distribution
from patchops.formulations.levels import noise_map
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.problem import LEAST_NOISE, Problem
from patchops.noise.model import NoiseModel
from patchops.noise.terms import depends_on_signal, for_axes, is_white
from patchops.operators.nonlinear import ForwardModel
from patchops.solvers import (
    Linear,
    SmoothFunction,
    as_operator,
    detached,
    is_foreign,
    is_tensor,
    split_mask,
    squared_norm,
)


class Opaque(NoiseDistribution):
    """A `SmoothFunction` shows no measurements. It is a model with one output, which is its own cost."""

    def value(self, data: Array, predicted: Array, variance: Any) -> Array:
        """Return the output."""
        return predicted

    def gradient(self, data: Array, predicted: Array, variance: Any) -> Array:
        """Return 1."""
        return np.ones_like(predicted)


def adapted(data: Any, operator: Any, shape: Shape | None) -> tuple[Any, Any]:
    """Return another framework's data as an array, and its operator as one that tells its shapes."""
    dims = per_axis(shape, "shape") if shape is not None and is_foreign(operator) else None
    if isinstance(data, SmoothFunction):
        if is_foreign(operator) and shape is None and not hasattr(operator, "ishape"):
            raise ValueError("The operator does not tell the image's shape; pass shape.")
        return data, as_operator(operator, shape=dims)
    given, data = data, np.asanyarray(detached(data))
    if not is_foreign(operator):
        return data, Linear(operator).operator if is_tensor(operator) else operator
    operator = as_operator(operator, data=given if is_tensor(given) else data, shape=dims)
    # A batch of one, or a single channel, is no axis of the image.
    unbatched = np.squeeze(data).shape == tuple(n for n in operator.dimsd if n > 1)
    return data.reshape(operator.dimsd) if unbatched else data, operator


def is_smooth(data: Any, operator: Any) -> bool:
    """Tell whether these arguments state a data term that no linear operator and noise give."""
    if isinstance(operator, SmoothFunction):
        raise TypeError("A SmoothFunction takes the place of the data; pass it first.")
    return isinstance(data, SmoothFunction) or isinstance(operator, ForwardModel)


def problem_of(
    data: Any,
    operator: Any,
    sigma: Any,
    noise: NoiseKind,
    shape: tuple[int, ...],
    complex_image: bool,
    channel_axis: int | None = None,
) -> Problem:
    """Check the arguments of these names. The start is zero, and so is a sigma of None."""
    as_distribution(noise)
    like = np.zeros(shape, np.complex128 if complex_image else np.float64)
    if isinstance(data, SmoothFunction):
        if sigma is not None or noise != "gaussian" or isinstance(operator, ForwardModel):
            raise ValueError(
                "A SmoothFunction is the whole data term: pass None as sigma, leave noise out, "
                "and give it no operator or a linear one."
            )
        f = data._after(Linear(operator).check_adjoint(like.ravel()))

        def cost(x: Array) -> Array:
            value = f(x.ravel())
            return np.array([value], np.float32 if f._eps > np.finfo(float).eps else float)

        operator = ForwardModel(cost, lambda x, r: f._gradient(x.ravel()), shape)
        data, sigma, noise = np.zeros(1), 1.0, Opaque()
    (y, known), axis = known_data(data), None
    if isinstance(operator, ForwardModel):
        if sigma is None and noise != "poisson":
            raise ValueError(
                'With a ForwardModel, give sigma as a number or a map, and noise="poisson" for counts.'
            )
        operator = _remembering(operator, y.size)
    elif channel_axis is not None:
        axis = _channels_of_data(Linear(operator), y, like, channel_axis)
    if isinstance(sigma, NoiseModel):
        sigma = for_axes(sigma, y.ndim, axis)
    else:
        sigma = noise_map(0.0 if sigma is None else sigma, y.shape, axis)
    check_counts(noise, y, sigma)
    likelihood = Likelihood(y, sigma, known, noise, axis)
    if isinstance(operator, ForwardModel):
        check_separable(sigma, "With a ForwardModel")
        if not np.all(likelihood.mean_variance):  # Noiseless data still needs a weight.
            likelihood = replace(
                likelihood, least=LEAST_NOISE * (np.std(y) or np.abs(y).max() or 1)
            )
    return Problem(
        likelihood, operator, method_axes(like, channel_axis), channel_axis, channel_axis
    )


def known_data(data: Any) -> tuple[Array, Any]:
    """Return the measurements with zeros for the missing ones, and which are known."""
    y = numeric(np.ma.getdata(data), "data", allow_complex=True)
    missing = np.ma.getmask(data) | np.isnan(y)
    if missing.all():
        raise ValueError("data holds only NaN or masked values.")
    if count := np.count_nonzero(np.isinf(y := np.where(missing, y.dtype.type(0), y))):
        raise ValueError(f"data holds {count} infinite values; make them NaN, to be left out.")
    return y.astype(np.result_type(y, np.float32), copy=False), ~missing if missing.any() else True


def check_counts(noise: NoiseKind, values: Array, sigma: Any) -> None:
    """Refuse data, or a sigma, that photon counts cannot have."""
    if noise != "poisson":
        return
    if isinstance(sigma, NoiseModel):
        raise ValueError('A NoiseModel says how the noise grows; leave out noise="poisson".')
    if np.iscomplexobj(values):
        raise ValueError('noise="poisson" needs real counts of photons, but the data is complex.')
    if not np.any(sigma) and values.min() < -1e-3 * np.abs(values).max():
        raise ValueError(
            'noise="poisson" needs counts of zero or more; for read noise on top, pass sigma.'
        )


def check_separable(sigma: Any, where: str) -> None:
    """Refuse a noise model that gives the likelihood no exact value, one measurement at a time."""
    if isinstance(sigma, NoiseModel) and (depends_on_signal(sigma) or not is_white(sigma)):
        raise ValueError(
            f"{where}, a NoiseModel must be white and even; give sigma as a number or a map, and "
            'noise="poisson" for counts.'
        )


def checked_start(x0: Any, problem: Problem) -> Array:
    """Return a caller's first image with its channels last."""
    start = finite(detached(x0), "x0", allow_complex=np.iscomplexobj(problem.start))
    if start.shape not in (problem.shape, (problem.start.size,)):
        raise ValueError(f"x0 has shape {start.shape}, but the image has shape {problem.shape}.")
    return problem.image(start.astype(np.result_type(problem.start, np.float64)))


def without_mask(
    data: Any, operator: Any, sigma: Any, size: int, moves: bool = True
) -> tuple[Any, Any, Any]:
    """Move a mask from a linear operator to the data, so that the rest keeps its fast steps, if it `moves`.

    Either way, a row of the operator that is zero measures nothing, whatever the data holds there.
    """
    (y, known), A = known_data(data), Linear(operator)
    measured = A.forward(np.random.default_rng(0).uniform(1, 2, size)).reshape(y.shape) != 0
    y = np.where(known & (measured | ~measured.any()), y, np.nan)
    mask, rest = split_mask(A.operator) or (None, operator)
    shape = getattr(rest, "dimsd", (-1,))
    # A model or a partial map is about the data as it is laid out, so that layout must stay.
    modelled = isinstance(sigma, NoiseModel) and (sigma.gain.size > 1 or not is_white(sigma))
    fixed = modelled or np.shape(sigma) not in ((), y.shape)
    if y.size == math.prod(shape) and (fixed or y.ndim > 1):
        shape = y.shape
    if not moves or (fixed and shape != y.shape) or (mask is None and y.ndim > 1):
        return y, operator, sigma

    def unmasked(values: Array) -> Array:
        return Linear(mask).adjoint(values.ravel()).reshape(shape)

    sigma = unmasked(np.asarray(sigma, float)) if np.shape(sigma) == y.shape else sigma
    return np.where(unmasked(1.0 * (y == y)), unmasked(np.nan_to_num(y)), np.nan), rest, sigma


def _remembering(model: ForwardModel, size: int) -> ForwardModel:
    """A solver asks for a value, and then for the gradient at the same image."""
    last: list[Array] = []

    def forward(x: Array) -> Array:
        if not last or not np.array_equal(x, last[0]):
            predicted = np.asarray(detached(model.forward(x.copy())))
            if predicted.size != size:
                raise ValueError(
                    f"The forward model gives {predicted.size} measurements, but the data has {size}."
                )
            last[:] = x.copy(), predicted
        return last[1]

    def adjoint(x: Array, residual: Array) -> Array:
        return np.asarray(detached(model.adjoint(x, residual)))

    return ForwardModel(forward, adjoint, model.shape)


def _channels_of_data(A: Linear, y: Array, like: Array, channel_axis: int) -> int | None:
    """Return the data's channel axis, if it has the image's channels and A keeps them apart."""
    if y.ndim < 2:
        return None
    count = like.shape[channel_axis]
    x, factors = np.random.default_rng(0).standard_normal(like.shape), np.linspace(1, 2, count)
    plain = A.forward(x.ravel()).reshape(y.shape)
    scaled = A.forward(caller_axes(method_axes(x, channel_axis) * factors, channel_axis).ravel())
    for axis in (-1, channel_axis, 0):
        if -y.ndim <= axis < y.ndim and y.shape[axis] == count:
            expected = caller_axes(method_axes(plain, axis) * factors, axis).ravel()
            if squared_norm(scaled - expected) <= 1e-8 * squared_norm(expected):
                return axis
    return None


def image_shape(data: Any, operator: Any, shape: Shape | None, x0: Any) -> tuple[int, ...]:
    """Return the unknown's shape, from the arguments of these names."""
    if is_smooth(data, operator):
        own = (
            operator.shape
            if isinstance(operator, ForwardModel)
            else getattr(operator, "dims", None)
        )
        own = data.shape if operator is None else own
        told = [per_axis(s, "shape") for s in (shape, own, np.shape(x0) or None) if s is not None]
        if not told:
            raise ValueError("Nothing tells the image's shape; give the SmoothFunction its shape.")
        if len({math.prod(s) for s in told}) > 1:
            raise ValueError(f"The image's shape is given as {' and as '.join(map(str, told))}.")
        return max(told, key=len)
    A, y = Linear(operator), numeric(np.ma.getdata(data), "data", allow_complex=True)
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
