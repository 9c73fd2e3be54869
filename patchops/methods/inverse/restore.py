"""Inverse problems with any linear operator."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchops._frame.levels import noise_map
from patchops._frame.scale import Scale, result_dtype, typical
from patchops._runtime import threads
from patchops._runtime.checks import Array, Shape, caller_axes, channels_last, finite, per_axis
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.weight import CURVE, Weight, checked_weight, is_sought, least_risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.problem import Problem, operator_gain, smooth_solution
from patchops.methods.inverse.reconstruction import reconstruct
from patchops.methods.inverse.risk import inverse_risk
from patchops.methods.tuned import Quality
from solvers.linear import Linear


def restore(
    data: ArrayLike,
    operator: Any,
    sigma: ArrayLike,
    *,
    shape: Shape | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    bounds: tuple[float | None, float | None] | None = None,
    complex_image: bool = False,
    channel_axis: int | None = None,
    data_range: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Recover x from ``data = A x + noise``, with no tuning.

    The start, the intensity scale and the penalty schedule follow from the operator, the data and
    sigma, so scaling all three by one factor changes nothing.

    Parameters
    ----------
    data : array_like
        The measurements, real or complex, read in C order.
    operator : matrix or linear operator
        A: dense, sparse, PyLops or SciPy, with an exact adjoint.
    sigma : float or array_like
        The noise's standard deviation in the data's units: one number, or one a measurement. For
        complex data, that of each of its two parts.
    shape : tuple of int, optional
        The image's shape, unless the operator's ``dims`` give it.
    prior : PatchPrior, Denoiser, proximal operator or callable, optional
        In place of the default; as for `denoise`.
    weight : float or "auto"
        The prior's weight: a factor on the variance of each prox. "auto" takes `choose_weight`'s.
    quality : {"fast", "balanced", "best"}
        Trades time for quality.
    noise : {"gaussian", "poisson", "l1", "huber"}
        The data term. For "poisson", the data is photon counts, and `sigma` is any Gaussian noise on
        top, or 0. For the robust "l1" and "huber", `sigma` is the noise apart from the outliers.
    bounds : (float or None, float or None), optional
        The least and greatest value of x. For "poisson" the least is 0 by default.
    complex_image : bool
        Let x be complex; its two parts share the prior. Otherwise x is real, whatever A is.
    channel_axis, data_range, workers, progress
        As for `denoise`, about x.

    Returns
    -------
    ndarray
        x, in double precision if the data is, and else in single.

    Examples
    --------
    >>> A = po.Blur((32, 32), np.ones((3, 3)) / 9)
    >>> image = np.kron(np.eye(2), np.ones((16, 16)))
    >>> bool(np.abs(po.restore(A @ image, A, 0.0) - image).mean() < 0.01)
    True
    """
    options, A = Options.of(prior, quality, noise, bounds), Linear(operator)
    factor = checked_weight(weight)
    y = finite(data, "data", allow_complex=True)
    dims = _image_shape(A, y, shape)
    if complex_image and (bounds is not None or noise == "poisson"):
        raise ValueError('A complex image can have neither bounds nor noise="poisson".')
    if noise == "poisson" and y.dtype.kind == "c":
        raise ValueError('noise="poisson" needs photon counts, but the data is complex.')
    levels = np.ravel(noise_map(sigma, y.shape))
    like = np.zeros(dims, np.complex128 if complex_image else np.float64)
    channels_last(like.real, channel_axis, "The image")
    dtype, y = result_dtype(y), y.astype(np.result_type(y, np.float64)).ravel()
    with threads.using(workers, progress):
        A.check_adjoint(like.ravel())
        flat_response, gain = A.forward(np.ones(like.size)), operator_gain(A, like)
        start = smooth_solution(A, y, True, gain, like, channel_axis)
        parts = [
            channels_last(part, channel_axis)
            for part in (start.real, start.imag)[: 1 + complex_image]
        ]
        scale = Scale.of(np.concatenate(parts, axis=-1), typical(levels) / gain, data_range)
        single = np.complex64 if complex_image or np.iscomplexobj(y + flat_response) else np.float32
        unit_data = ((y - scale.centre * flat_response) / scale.span).astype(single)
        unit_start = scale.to_unit(parts[0])
        if complex_image:
            unit_start = unit_start + 1j * (parts[1] / scale.span).astype(np.float32)
        problem = Problem(
            unit_data, operator, levels / scale.span, unit_start, scale, channel_axis, channel_axis
        )
        if is_sought(factor):
            choice = least_risk(inverse_risk(problem, options))
            if factor is CURVE:
                return choice  # type: ignore[return-value]
            factor = choice.weight
        unit = caller_axes(reconstruct(problem, options, factor), channel_axis)
    image = unit * np.float64(scale.span) + scale.centre
    return (
        image.astype(np.result_type(dtype, np.complex64))
        if complex_image
        else image.clip(*options.limits).astype(dtype)
    )


def _image_shape(A: Linear, y: Array, shape: Shape | None) -> tuple[int, ...]:
    if A.is_identity:
        raise TypeError("operator is None; to remove noise alone, use denoise.")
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
    if shape is None and len(own) < 2:
        raise ValueError(
            f"The operator does not tell the image's shape; pass shape, with {columns} pixels."
        )
    dims = own if shape is None else per_axis(shape, "shape")
    if math.prod(dims) != columns or (1 < len(own) == len(dims) and own != dims):
        raise ValueError(f"shape is {dims}, but the operator acts on {own or columns} pixels.")
    return dims
