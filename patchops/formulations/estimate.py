"""What every formulation returns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from patchops._runtime.checks import Array
from patchops.solvers import History, Result, Status, copied, plain


@dataclass(frozen=True)
class Estimate:
    """The result of a formulation. As the `x0` of another call, it goes on from its multipliers.

    Attributes
    ----------
    image : ndarray or tensor
        The estimate x̂. It is a tensor if the data is, or if sigma or the weight wants a gradient.
    status : Status
        Why the solver stopped; ``status.advice`` says what to try next.
    history : History
        Objective, residuals, penalty, duality gap and time at each iteration.
    weight : float
        The prior's weight, as it was given or as "auto" chose it.
    gap : float or None
        For a convex criterion with a value: the duality gap, as a share of the objective.
    method : str
        The solver, and the x-step that it took.

    Examples
    --------
    >>> result = po.analysis_map(np.arange(5), 1.0, po.TransformPrior(2), po.PatchExtraction(5, 2))
    >>> result.method, result.gap < 1e-4, result.patches.shape
    ('ADMM, DiagonalStep', True, (4, 2))
    """

    image: Array
    status: Status
    history: History
    _patches: Callable[[], Array] = field(repr=False)
    weight: float = 1.0
    gap: float | None = None
    method: str = ""
    _multipliers: list[Array] = field(default_factory=list, repr=False)

    @classmethod
    def _of(cls, result: Result, image: Array, patches: Callable[[], Array], weight: float) -> Self:
        found = result.gap, result.method, result.multipliers
        return cls(image, result.status, result.history, patches, plain(weight), *found)

    @functools.cached_property
    def patches(self) -> Array:
        """P x̂ for analysis, and ẑ for synthesis; of shape (n_patches, patch_size) for patches."""
        return self._patches()

    def __reduce__(self) -> Any:  # A caller's P need not pickle.
        whole = replace(self, _patches=functools.partial(copied, self.patches))
        return type(self), tuple(vars(whole).values())


def resumed(earlier: Any, x: Array | None, weight: float) -> Any:
    """Return a solver's start: x, with the multipliers of `earlier` if that is an `Estimate`."""
    if not isinstance(earlier, Estimate) or not earlier.history or x is None:
        return x
    multipliers = list(earlier._multipliers)
    if multipliers and not earlier.method.startswith(
        "ProximalMultipliers"
    ):  # The prior's subgradient.
        multipliers[0] = plain(weight) / earlier.weight * multipliers[0]
    return Result(x, earlier.status, earlier.history, multipliers=multipliers)
