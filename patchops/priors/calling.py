"""How the library calls any prior on one chunk of patches.

A hook may repeat what the prox does, as `rated_prox` must. If a subclass overrides the prox and
inherits such a hook, the hook is out of date, so the nearest definition decides which one runs.
"""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.solvers import (
    cast,
    detached,
    followed,
    is_tensor,
    placed,
    prox_of,
    size_of,
    without_gradient,
)

if TYPE_CHECKING:
    from patchops.priors.base import PatchPrior

Rows: TypeAlias = slice | Array

# For a prior that takes one tau, rows whose variances are within this ratio share one.
_LEVEL_RATIO = 1.15
_BASE_MODULE = "patchops.priors.base"


def depth(instance: object, name: str) -> float:
    """Return how far up its classes an object gets `name`: -1 from itself, infinity from none."""
    if name in vars(instance):
        return -1
    for level, cls in enumerate(type(instance).__mro__):
        if name in cls.__dict__:
            return level
    return math.inf


def is_current(instance: object, hook: str, *methods: str) -> bool:
    """Tell whether none of `methods` was overridden after `hook` was written."""
    return all(depth(instance, hook) <= depth(instance, method) for method in methods)


def is_default(prior: "PatchPrior", name: str) -> bool:
    """Tell whether a prior leaves this method as `PatchPrior` has it."""
    level = depth(prior, name)
    return level >= 0 and type(prior).__mro__[int(level)].__module__ == _BASE_MODULE


def differs_by_row(prior: "PatchPrior") -> bool:
    """Tell whether a prior is about a known number of particular rows."""
    return prior.n_rows is not None and not is_default(prior, "for_rows")


def approximation(prior: "PatchPrior") -> "PatchPrior":
    """Return a prior's approximation, unless its author uses that name for an option."""
    return prior.approximation() if callable(prior.approximation) else prior


def may_be_chunked(prior: "PatchPrior") -> bool:
    """Tell whether a solver may cut up the stack: an overridden `prox` may count on all of it."""
    knows_of_chunks = is_current(prior, "for_rows", "prox") or is_current(
        prior, "rated_prox", "prox"
    )
    return is_default(prior, "prox") or knows_of_chunks


def chunks(prior: "PatchPrior", n_rows: int) -> list[slice]:
    """Return the slices of rows in which a prior likes its patches."""
    if not prior.separable:
        return [slice(0, n_rows)]
    return threads.chunks(n_rows, prior.patch_size, prior.chunk_values)


def estimates(prior: "PatchPrior", patches: Array, tau: Any) -> Array:
    """Return the prox of a chunk, at one variance or at one a row."""
    if is_tensor(patches) and not prior.takes_tensors and not np.ndim(tau):
        return prox_of(prior, patches, tau)
    if np.ndim(tau) and not _takes_uneven_noise(prior):
        return _level_by_level(prior, patches, tau, rated=False)[0]
    if is_default(prior, "prox"):
        return checked(prior, prior.prox_patches(patches, tau), patches)
    flat = prior.prox(patches.ravel(), tau)
    fits = size_of(flat) == size_of(patches)
    return checked(prior, flat.reshape(patches.shape) if fits else flat, patches)


def rated_estimates(prior: "PatchPrior", patches: Array, tau: Any) -> tuple[Array, Array]:
    """Return the prox of a chunk, and the weights of its estimates."""
    if is_default(prior, "rated_prox"):
        return estimates(prior, patches, tau), np.ones(len(patches), np.float32)
    if np.ndim(tau) and not _takes_uneven_noise(prior):
        return _level_by_level(prior, patches, tau, rated=True)
    result, weights = prior.rated_prox(patches, tau)
    if not is_current(prior, "rated_prox", "prox", "prox_patches"):
        result = estimates(prior, patches, tau)
    weights = placed(weights, patches)
    if weights.shape not in ((len(patches),), (len(patches), prior.patch_shape[0])) or not (
        weights.min() >= 0 and weights.max() < math.inf
    ):
        raise ValueError(
            f"{type(prior).__name__}.rated_prox must return the estimates and {len(patches)} "
            f"finite, positive weights; its weights have shape {weights.shape}."
        )
    return checked(prior, result, patches), weights


def gradients(prior: "PatchPrior", patches: Array) -> Array:
    """Return the gradient of each row's cost."""
    if is_default(prior, "grad") and (prior.takes_tensors or not is_tensor(patches)):
        return checked(prior, prior.grad_patches(patches), patches, "grad_patches")
    return checked(prior, prior.grad(patches.ravel()).reshape(patches.shape), patches, "grad")


def checked(
    prior: "PatchPrior", result: Array, patches: Array, method: str = "prox_patches"
) -> Array:
    """Return a method's result in the patches' type, if it has their shape."""
    if np.shape(result) != patches.shape:
        raise ValueError(
            f"{type(prior).__name__}.{method} returned shape {tuple(np.shape(result))} for patches "
            f"of shape {patches.shape}; it must keep the shape."
        )
    if is_tensor(patches):
        return followed(result, patches, f"{type(prior).__name__}.{method}")
    return np.asarray(detached(result)).astype(patches.dtype, copy=False, casting="same_kind")


def _takes_uneven_noise(prior: "PatchPrior") -> bool:
    proxes = ("prox", "prox_patches", "prox_groups")
    return prior.uneven_noise and is_current(prior, "uneven_noise", *proxes)


def _level_by_level(
    prior: "PatchPrior", patches: Array, taus: Array, rated: bool
) -> tuple[Array, Array]:
    if is_tensor(patches):
        why = f"{type(prior).__name__} takes one variance for all its rows"
        out, weights = _level_by_level(prior, detached(patches), detached(taus), rated)
        return without_gradient(cast(out, patches), [patches, taus], why), weights
    levels = np.log(taus) / math.log(_LEVEL_RATIO)
    levels = np.rint(levels if prior.separable else np.full_like(levels, levels.mean()))
    out, weights = np.empty_like(patches), np.ones(len(patches), np.float32)
    for index, level in enumerate(np.unique(levels)):
        rows = np.flatnonzero(levels == level)
        arguments = prior.for_rows(rows), patches[rows], _LEVEL_RATIO ** float(level)
        if rated:
            out[rows], found = rated_estimates(*arguments)
            if index == 0:
                weights = np.empty((len(patches), *found.shape[1:]), np.float32)
            weights[rows] = found
        else:
            out[rows] = estimates(*arguments)
    return out, weights
