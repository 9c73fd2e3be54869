"""Inverse problems with any linear operator."""

import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike

from patchops._frame.scale import result_dtype
from patchops._runtime import threads
from patchops._runtime.checks import (
    Array,
    Shape,
    caller_axes,
    channels_last,
    finite,
    numeric,
    per_axis,
)
from patchops.formulations.data_terms import NoiseKind
from patchops.formulations.weight import CURVE, Weight, checked_weight, is_sought, least_risk
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.posing import posed, with_found_level
from patchops.methods.inverse.risk import inverse_risk
from patchops.methods.inverse.solution import checked_solution
from patchops.methods.tuned import Quality
from patchops.noise.model import NoiseModel
from solvers.linear import Linear


def restore(
    data: ArrayLike,
    operator: Any,
    sigma: ArrayLike | NoiseModel | None,
    *,
    shape: Shape | None = None,
    prior: Any = None,
    weight: Weight = 1.0,
    quality: Quality = "balanced",
    noise: NoiseKind = "gaussian",
    noise_scale: float = 1.0,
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
        The measurements, real or complex, read in C order. NaN and masked ones are left out.
    operator : matrix or linear operator
        A: dense, sparse, PyLops or SciPy, with its adjoint. One that only nearly matches, as a CT
        package's does, runs with a warning.
    sigma : float, array_like, NoiseModel or None
        The noise's standard deviation in the data's units: one number, or one a measurement. For
        complex data, that of each of its two parts. Or a model of the noise in the data. None finds
        the level of white noise from the fit, which takes a few quick solves.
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
    noise_scale : float
        A factor on the level that is found.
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
    if isinstance(sigma, str):
        raise TypeError("restore finds only the level of white noise; pass None, or a NoiseModel.")
    options, A = Options.of(prior, quality, noise, bounds, sigma, noise_scale), Linear(operator)
    factor, (y, known) = checked_weight(weight), _known_data(data)
    dims = _image_shape(A, y, shape)
    if complex_image and (bounds is not None or noise == "poisson"):
        raise ValueError('A complex image can have neither bounds nor noise="poisson".')
    if noise == "poisson" and y.dtype.kind == "c":
        raise ValueError('noise="poisson" needs photon counts, but the data is complex.')
    like = np.zeros(dims, np.complex128 if complex_image else np.float64)
    channels_last(like.real, channel_axis, "The image")
    with threads.using(workers, progress):
        problem = posed(y, known, A, sigma, like, options, channel_axis, data_range)
        if sigma is None and noise != "poisson":
            problem = with_found_level(problem, options)
        if is_sought(factor):
            choice = least_risk(inverse_risk(problem, options))
            if factor is CURVE:
                return choice  # type: ignore[return-value]
            factor = choice.weight
        image = checked_solution(problem, options, factor, "the operator")
    dtype = np.result_type(result_dtype(y), np.complex64 if complex_image else np.float32)
    return caller_axes(image, channel_axis).astype(dtype)


def _known_data(data: ArrayLike) -> tuple[Array, Any]:
    """Return the measurements with zeros for the missing ones, and which are known."""
    y = numeric(np.ma.getdata(data), "data", allow_complex=True)
    missing = np.ma.getmaskarray(data) | np.isnan(y)
    if missing.all():
        raise ValueError("data holds only NaN or masked values.")
    y = finite(np.where(missing, y.dtype.type(0), y), "data", allow_complex=True)
    return y, ~missing if missing.any() else True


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
