"""The search behind ``weight="auto"``, with its curve."""

import functools
from collections.abc import Callable
from typing import Any

from patchops.formulations.analysis import analysis_map
from patchops.formulations.synthesis import synthesis_map
from patchops.formulations.weight import ONLY_CHOOSE, Chosen, WeightChoice
from patchops.methods.denoising.denoise import denoise
from patchops.methods.inverse.deblur import deblur, upscale
from patchops.methods.inverse.inpaint import inpaint
from patchops.methods.inverse.plug_and_play import plug_and_play
from patchops.methods.inverse.restore import restore

_METHODS = denoise, deblur, inpaint, upscale, restore, analysis_map, synthesis_map, plug_and_play


def choose_weight(method: Callable[..., Any], *args: Any, **options: Any) -> WeightChoice:
    """Find the prior's weight for one call, from its noisy data alone.

    For denoising, the risk is Monte-Carlo SURE: ``|f(y) - y|² + 2σ² div f - n σ²``. Under an operator
    that measures the whole image in noise, it is the same estimate of the error in ``A x``, weighted
    by ``(A Aᴴ + λ)⁻¹`` so that detail counts as it does in x. Otherwise a tenth of the measurements is
    held out, and the risk is the error in predicting them. Inpainting in noise adds the two.

    A large image is searched on four windows, unless the operator or the prior is for its whole
    shape. The search runs the method on them 10 to 30 times.

    Parameters
    ----------
    method : callable
        `denoise`, `deblur`, `inpaint`, `upscale`, `restore`, or one of the three formulations.
    *args, **options
        The arguments of that call, without `weight`.

    Returns
    -------
    WeightChoice

    Examples
    --------
    >>> clean = np.kron(np.eye(2), np.ones((16, 16)))
    >>> noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    >>> prior = po.TransformPrior((4, 4), exponent=0)
    >>> bool(2 < po.choose_weight(po.denoise, noisy, 0.1, prior=prior).weight < 20)
    True
    """
    named = method.func if isinstance(method, functools.partial) else method
    if not any(named is door for door in _METHODS):
        raise TypeError(
            f"method must be one of {', '.join(m.__name__ for m in _METHODS)}; not {method!r}."
        )
    if "weight" in options:
        raise TypeError("choose_weight finds the weight; leave weight out.")
    try:
        method(*args, weight=ONLY_CHOOSE, **options)
    except Chosen as chosen:
        return chosen.args[0]
    raise AssertionError("Every method settles its weight.")
