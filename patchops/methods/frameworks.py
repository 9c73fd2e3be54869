"""`denoise`, in the forms that deepinv's and SigPy's solvers take."""

import functools
import math
from typing import Any

import numpy as np

from patchops._runtime.checks import Array, RestorationWarning, Shape, number, per_axis
from patchops._runtime.quiet import ignoring
from patchops.methods.denoising.denoise import denoise
from patchops.solvers import as_array


def for_deepinv(**options: Any) -> Any:
    """Return `denoise` as a ``deepinv.models.Denoiser``, for its PnP, RED and DPIR.

    It takes tensors of shape (batch, channels, ...) with one sigma, or one for each image. It keeps
    their device, and passes gradients.

    Parameters
    ----------
    **options
        Those of `denoise`, such as `prior`. By default `quality` is "fast" and `data_range` is 1.

    Examples
    --------
    >>> prior = deepinv.optim.PnP(po.for_deepinv())  # doctest: +SKIP
    """
    from patchops.methods._deepinv import Denoiser

    settings = {"data_range": 1, "channel_axis": 0} | options
    return Denoiser(functools.partial(_iterate, options=settings), options.get("prior"))


def for_sigpy(shape: Shape, sigma: float, **options: Any) -> Any:
    """Return `denoise` as a ``sigpy.prox.Prox``, to pass as ``proxg``. The image may be complex.

    Parameters
    ----------
    shape : tuple of int
        The image's.
    sigma : float
        The level at a step size of 1; at α it is ``sigma · √α``. For ``½ |A x - y|²`` with an A of
        norm 1, start at two or three times the noise's deviation.
    **options
        Those of `denoise`, such as `prior`. By default `quality` is "fast".

    Examples
    --------
    >>> app = sigpy.app.LinearLeastSquares(A, y, proxg=po.for_sigpy(A.ishape, 0.03))  # doctest: +SKIP
    """
    import sigpy

    level = number(sigma, "sigma")

    class Prox(sigpy.prox.Prox):
        def _prox(self, alpha: Any, input: Any) -> Array:
            image = as_array(input, "The image")
            result = _iterate(image, level * math.sqrt(np.mean(alpha)), options)
            return result.astype(image.dtype, copy=False)

    return Prox(list(per_axis(shape, "shape")))


def _iterate(image: Array, sigma: float, options: dict[str, Any]) -> Array:
    options = {"quality": "fast", **options}
    # A solver's level is no claim about the noise in its iterate.
    with ignoring(RestorationWarning):
        return denoise(image, sigma, **options)
