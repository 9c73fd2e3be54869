"""Choosing a prior's weight without the truth: estimates of the error, and the search over them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.optimize

from patchops._runtime import threads
from patchops._runtime.checks import Array, scalar

Weight: TypeAlias = float | Literal["auto"]
# Maps a weight to an estimate of the error that it leaves, up to a constant.
Risk: TypeAlias = Callable[[float], float]

# Users often draw their noise from small seeds, and a probe must be independent of it.
PROBE_SEED = 19810601
# The probe's size over the noise's. A small step would miss the jumps of thresholds.
_STEP = 0.25
# The search starts on whole decades, within the first reach; it goes on to the second if it must.
_FIRST_REACH, _LAST_REACH, _HALVINGS = 2, 14, 3


class Chosen(Exception):
    """Ends a call whose weight is `ONLY_CHOOSE`, with its `WeightChoice`."""


ONLY_CHOOSE: Any = object()


@dataclass(frozen=True)
class WeightChoice:
    """The weight of least estimated error, and the curve on which it was found.

    Attributes
    ----------
    weight : float
        The best weight.
    weights : ndarray, shape (n,)
        Every weight that was tried, in rising order.
    risks : ndarray, shape (n,)
        The estimate at each, as a mean square over the square of the image's range. For denoising
        it is of the error itself; under an operator only its differences mean something.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(np.arange(32), 1.0, (32, 32))
    >>> choice = po.choose_weight(po.denoise, noisy, 1.0, prior=po.TransformPrior((4, 4)))
    >>> bool(choice.weight == choice.weights[choice.risks.argmin()])
    True
    """

    weight: float
    weights: Array
    risks: Array


def checked_weight(weight: Any) -> Any:
    """Return a positive float, "auto" or `ONLY_CHOOSE`."""
    if isinstance(weight, str) and weight != "auto":
        raise ValueError(f'weight must be a number above zero, or "auto"; not {weight!r}.')
    return weight if is_sought(weight) else scalar(weight, "weight")


def is_sought(weight: Any) -> bool:
    """Tell whether the weight is yet to be found."""
    return weight is ONLY_CHOOSE or isinstance(weight, str)


def settled(weight: Any, risk: Callable[[], Risk], is_smooth: bool = False) -> float:
    """Return the weight that is given, or else the one of least risk."""
    if not is_sought(weight):
        return weight
    choice = least_risk(risk(), is_smooth and weight is not ONLY_CHOOSE)
    if weight is ONLY_CHOOSE:
        raise Chosen(choice)
    return choice.weight


def least_risk(risk: Risk, is_smooth: bool = False) -> WeightChoice:
    """Search whole decades until the least risk lies between larger ones, then halve the step.

    A curve that `is_smooth` starts from fewer decades, and Brent's method ends it.
    """
    tried: dict[float, float] = {}

    def best_of(exponents: list[float]) -> float:
        for exponent in threads.tracked([e for e in exponents if e not in tried], "weights"):
            tried[exponent] = risk(10.0**exponent)
        return min(tried, key=lambda e: (tried[e], abs(e)))

    reach = 1 if is_smooth else _FIRST_REACH
    best = best_of([float(e) for e in range(-reach, reach + 1)])
    while further := [e for e in _open_ends(tried, best) if abs(e) <= _LAST_REACH]:
        best = best_of(further)
    if max(tried.values()) == min(tried.values()):
        warnings.warn("No weight changes the result, so it is left at 1.", stacklevel=2)
    for halving in () if is_smooth else range(1, _HALVINGS + 1):
        best = best_of([best - 0.5**halving, best + 0.5**halving])
    if is_smooth:
        scipy.optimize.minimize_scalar(
            lambda e: (best_of([float(e)]), tried[e])[1],
            bounds=(best - 1, best + 1),
            options={"xatol": 0.1},
        )
        best = best_of([])
    exponents = sorted(tried)
    return WeightChoice(
        10.0**best, 10.0 ** np.array(exponents), np.array([tried[e] for e in exponents])
    )


def _open_ends(tried: dict[float, float], best: float) -> list[float]:
    """Return the next decade past each end of the curve that may still hide the minimum.

    Far too small or too large a weight leaves a plateau, whose slope is mere noise. So an end is
    open if it is the best point, or about as low; and both are while the curve is level.
    """
    low, high = min(tried), max(tried)
    spread, least = max(tried.values()) - tried[best], tried[best]
    if spread <= 0.02 * abs(least):
        return [low - 1, high + 1]
    ends = (low, -1), (high, 1)
    nearly = [(end, step) for end, step in ends if tried[end] - least <= 1e-3 * spread]
    # On a plateau that is lowest, two level decades are enough.
    return [
        end + step
        for end, step in nearly
        if abs(tried[end] - tried[end - 2 * step]) > 1e-3 * spread
    ]


def stein_risk(
    predict: Callable[[Array, float], Array],
    data: Array,
    probe: Array,
    metric: Callable[[Array], Array] = lambda values: values,
) -> Risk:
    """Return Monte-Carlo SURE (Ramani, Blu and Unser, 2008) of ``predict(data, weight)``.

    `probe` is a draw of the noise, and B the `metric`. With the residual r, the error
    ``eᵀ B e`` has the mean of ``rᵀ B r + 2 probeᵀ B J probe - probeᵀ B probe``, where the Jacobian
    J is taken by a finite difference.
    """
    weighted = metric(probe)

    def risk(weight: float) -> float:
        predicted = predict(data, weight)
        response = (predict(data + _STEP * probe, weight) - predicted) / _STEP
        residual = predicted - data
        total = _product(residual, metric(residual)) + _product(weighted, 2 * response - probe)
        return total / data.size if math.isfinite(total) else math.inf

    return risk


def _product(a: Array, b: Array) -> float:
    return float(np.sum((a.conj() * b).real, dtype=np.float64))
