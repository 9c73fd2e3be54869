"""Priors made from priors: multiples, sums, and a change of units. Each keeps its parts' hooks.

`PatchPrior`'s own operators return these, so they are mixins, which `base` completes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from patchops._runtime.checks import Array, floating, scalar
from patchops.operators.extraction import PatchExtraction
from patchops.priors import calling
from patchops.priors.calling import Rows
from patchops.solvers import cast, copied, declares, detached, eps_of, is_tensor, namespace, plain

if TYPE_CHECKING:
    from patchops.priors.base import PatchPrior
else:
    PatchPrior = object

# A sum of convex priors is solved to this many rounds at most; any other has no limit to reach.
_CONVEX_ROUNDS, _OTHER_ROUNDS, _UNKNOWN_ROUNDS = 1000, 3, 50
# Past these, float32 would lose the digits of a prior's own units, or the range of their squares.
_MOST_OFFSET, _MOST_SCALE = 300.0, 1e9


class _Composite(PatchPrior):
    """A prior whose declarations and hooks follow from those of its `parts`."""

    def __init__(self, *parts: PatchPrior) -> None:
        super().__init__(parts[0].patch_shape)
        self.parts, self.uneven_noise = parts, True
        self.exact_prox = all(part.exact_prox for part in parts)
        self.separable = all(part.separable for part in parts)
        self.hasgrad = all(part.hasgrad for part in parts)
        self.smooth, self.quadratic, self.takes_complex, self.takes_tensors = (
            all(declares(part, name) for part in parts)
            for name in ("smooth", "quadratic", "takes_complex", "takes_tensors")
        )
        self.summed = self.hasgrad and any(part.summed for part in parts)
        convex = {part.convex for part in parts}
        self.convex = False if False in convex else None if None in convex else True
        self.channels = max(part.channels for part in parts)
        self.chunk_values = parts[0].chunk_values
        self.image_shape = next((p.image_shape for p in parts if p.image_shape), None)
        self.n_rows = self._row_count()

    def _row_count(self) -> int | None:
        return next((part.n_rows for part in self.parts if calling.differs_by_row(part)), None)

    def _with_each(self, change: Callable[[PatchPrior], PatchPrior]) -> Self:
        other = copy.copy(self)
        other.parts = tuple(map(change, self.parts))
        other.n_rows = other._row_count()
        return other

    def for_rows(self, rows: Rows) -> Self:
        return self._with_each(lambda part: part.for_rows(rows))

    @property
    def takes_spectrum(self) -> bool:
        return all(part.takes_spectrum for part in self.parts)

    def for_covariance(self, covariance: Array) -> Self:
        return self._with_each(lambda part: part.for_covariance(covariance))

    def approximation(self) -> Self:
        return self._with_each(calling.approximation)

    def in_units(self, centre: float, span: float) -> PatchPrior:
        return self._with_each(lambda part: part.in_units(centre, span))

    def place_patches(self, image: Array) -> PatchExtraction | None:
        placements = (part.place_patches(image) for part in self.parts)
        return next((P for P in placements if P is not None), None)


class Multiple(_Composite):
    """``factor · φ``."""

    def __init__(self, prior: PatchPrior, factor: float) -> None:
        super().__init__(prior)
        self._factor = scalar(factor, "A prior's factor")
        self.takes_tensors = self.takes_tensors or is_tensor(self._factor)

    def _times(self, value: Any, like: Any = None) -> Any:
        return value * (self._factor if is_tensor(like) else plain(self._factor))

    def prox_patches(self, patches: Array, tau: Any) -> Array:
        """Return the prox of φ at ``factor · tau``."""
        return calling.estimates(self.parts[0], floating(patches), self._times(tau, patches))

    def rated_prox(self, patches: Array, tau: Any) -> tuple[Array, Array]:
        """Return that prox, with φ's weights."""
        return calling.rated_estimates(self.parts[0], patches, self._times(tau, patches))

    def prepare_prox(self, tau: float, dtype: np.dtype) -> None:
        """Prepare φ."""
        self.parts[0].prepare_prox(self._times(tau), dtype)

    def cost_patches(self, patches: Array) -> Array:
        """Return ``factor · φ``."""
        return self._times(self.parts[0].cost_patches(patches), patches)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``factor · ∇φ``."""
        return self._times(calling.gradients(self.parts[0], patches), patches)

    def grad(self, x: Array) -> Array:
        """Return the multiple of φ's `grad`."""
        return self._times(self.parts[0].grad(x), x)

    def __call__(self, x: Array) -> float:
        """Return the value on stacked patches."""
        return self._times(self.parts[0](x), x)


class Sum(_Composite):
    """``φ + ψ``, whose prox is Dykstra's alternation of theirs (Bauschke and Combettes, 2008)."""

    def __init__(self, first: PatchPrior, second: Any) -> None:
        shapes = [[n for n in part.patch_shape if n > 1] for part in (first, second)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"Priors on patches of shapes {first.patch_shape} and {second.patch_shape} have "
                "no sum on one patch; pass the second as terms=[Term(prior, P)] to analysis_map."
            )
        super().__init__(first, second)
        self.exact_prox = self.exact_prox and self.convex is not False

    def prox_patches(self, patches: Array, tau: Any) -> Array:
        """Alternate until the two proxes of a row agree."""
        v = floating(patches)
        out, active, second_pull, xp = 0 * v, np.arange(len(v)), 0 * v, namespace(v)
        enough = eps_of(v) ** 0.7 * xp.max(abs(v), axis=1)
        rounds = {True: _CONVEX_ROUNDS, False: _OTHER_ROUNDS, None: _UNKNOWN_ROUNDS}[self.convex]
        for _ in range(rounds):
            first, second = (part.for_rows(active) for part in self.parts)
            step = tau[active] if np.ndim(tau) else tau
            y = calling.estimates(first, v[active] - second_pull, step)
            out[active] = x = calling.estimates(second, y + second_pull, step)
            going = detached(xp.max(abs(y - x), axis=1) > enough[active])
            going |= going.any() and not self.separable
            active, second_pull = active[going], (second_pull + y - x)[going]
            if not active.size:
                break
        return out

    def cost_patches(self, patches: Array) -> Array:
        """Return ``φ + ψ``."""
        return self.parts[0].cost_patches(patches) + self.parts[1].cost_patches(patches)

    def grad_patches(self, patches: Array) -> Array:
        """Return ``∇φ + ∇ψ``."""
        first, second = (calling.gradients(part, patches) for part in self.parts)
        return first + second


class ByParts(_Composite):
    """``φ(Re z) + φ(Im z)``."""

    def prox_patches(self, patches: Array, tau: Any) -> Array:
        real, imaginary = (calling.estimates(self.parts[0], part, tau) for part in _parts(patches))
        return real + 1j * imaginary

    def cost_patches(self, patches: Array) -> Array:
        real, imaginary = map(self.parts[0].cost_patches, _parts(patches))
        return real + imaginary

    def grad_patches(self, patches: Array) -> Array:
        real, imaginary = (calling.gradients(self.parts[0], part) for part in _parts(patches))
        return real + 1j * imaginary


def _parts(patches: Array) -> list[Array]:
    return [copied(patches.real), copied(patches.imag)]


class Rescaled(_Composite):
    """``φ(offset + scale · z)``."""

    def __init__(self, prior: PatchPrior, offset: float, scale: float) -> None:
        super().__init__(prior)
        self._offset, self._scale = offset, scale

    def _outward(self, values: Array) -> Array:
        own = self._scale * (
            values if is_tensor(values) else np.asarray(values, self._precision(values.dtype))
        )
        own += self._offset
        return own

    def _inward(self, own: Array, like: Array) -> Array:
        return cast((own - self._offset) / self._scale, like)

    def _precision(self, dtype: np.dtype) -> np.dtype:
        return safe_precision(dtype, self._offset, self._scale)

    def prox_patches(self, patches: Array, tau: Any) -> Array:
        own = calling.estimates(self.parts[0], self._outward(patches), self._variance(tau))
        return self._inward(own, patches)

    def rated_prox(self, patches: Array, tau: Any) -> tuple[Array, Array]:
        own, weights = calling.rated_estimates(
            self.parts[0], self._outward(patches), self._variance(tau)
        )
        return self._inward(own, patches), weights

    def _variance(self, tau: Any) -> Any:
        return self._scale**2 * (tau.astype(np.float64) if isinstance(tau, np.ndarray) else tau)

    def prepare_prox(self, tau: float, dtype: np.dtype) -> None:
        self.parts[0].prepare_prox(self._variance(tau), self._precision(dtype))

    def cost_patches(self, patches: Array) -> Array:
        return self.parts[0].cost_patches(self._outward(patches))

    def grad_patches(self, patches: Array) -> Array:
        return self._scale * calling.gradients(self.parts[0], self._outward(patches))

    def place_patches(self, image: Array) -> PatchExtraction | None:
        if calling.is_default(self.parts[0], "place_patches"):
            return None
        return self.parts[0].place_patches(self._outward(image))


def safe_precision(dtype: np.dtype, offset: float, scale: float) -> np.dtype:
    """Return `dtype`, or float64 if that is needed to hold ``offset + scale · unit values``."""
    tame = abs(offset) <= _MOST_OFFSET * scale and 1 / _MOST_SCALE < scale < _MOST_SCALE
    return dtype if tame else np.result_type(dtype, np.float64)
