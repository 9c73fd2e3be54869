"""Tests that a prior's author can run on it."""

from collections.abc import Iterator

import numpy as np

from patchops._runtime.checks import Array, number
from patchops.priors.base import PatchPrior
from patchops.priors.per_patch import PerPatch
from patchops.priors.smooth import SmoothPrior

_ROWS = 12


def check_prior(prior: PatchPrior, *, scale: float = 1.0) -> None:
    """Try a prior on seeded patches, and say in plain words what is wrong with it.

    It checks the prox's shape, type and finiteness, that the input is left alone, that patches do
    not affect each other unless it says so, and, if there is a cost, that the prox minimises it.

    Parameters
    ----------
    prior : PatchPrior
        The prior to check.
    scale : float
        The size of the values that it is meant for.

    Raises
    ------
    ValueError
        Listing every fault that was found.

    Examples
    --------
    >>> po.check_prior(po.TransformPrior((4, 4)))
    >>> centred = lambda patches, sigma: patches - patches.mean(0)
    >>> po.check_prior(po.PatchDenoiserPrior(centred, 4, separable=True))
    Traceback (most recent call last):
    ValueError: PatchDenoiserPrior has 1 fault(s):
    - prox_patches couples patches: ...
    """
    if not isinstance(prior, PatchPrior) or not hasattr(prior, "patch_size"):
        raise TypeError("A prior must subclass PatchPrior, and call super().__init__(patch_shape).")
    rng = np.random.default_rng(0)
    sizes = number(scale, "scale") * np.geomspace(0.05, 3, _ROWS)[:, None]
    faults: dict[str, str] = {}
    for tau in (0.3 * scale**2, 0.01 * scale**2, 3 * scale**2):
        for dtype in (np.float64, np.float32):
            patches = (sizes * rng.standard_normal((_ROWS, prior.patch_size))).astype(dtype)
            try:
                for kind, fault in _faults(prior, patches, tau):
                    faults.setdefault(kind, fault)
            except Exception as error:
                error.add_note(
                    f"check_prior passed {patches.dtype} patches of shape {patches.shape}, one a "
                    f"row, since the prior's patch_shape is {prior.patch_shape}."
                )
                raise
    if faults:
        listing = "".join(f"\n- {fault}" for fault in faults.values())
        raise ValueError(f"{type(prior).__name__} has {len(faults)} fault(s):{listing}")


def _faults(prior: PatchPrior, patches: Array, tau: float) -> Iterator[tuple[str, str]]:
    given = patches.copy()
    result = prior.prox_patches(given, tau)
    if not np.array_equal(given, patches):
        yield (
            "mutation",
            "prox_patches changes its input. Work on a copy, and avoid -=, *= and out=.",
        )
    if not isinstance(result, np.ndarray) or result.shape != patches.shape:
        yield (
            "shape",
            f"prox_patches must return an array of shape {patches.shape}, not {np.shape(result)}.",
        )
        return
    if result.dtype != patches.dtype:
        yield (
            "dtype",
            f"prox_patches turns {patches.dtype} into {result.dtype}. Cast your constants.",
        )
    if not np.isfinite(result).all():
        yield "finite", f"prox_patches returns NaN or infinity at tau={tau:g}."
        return
    with np.errstate(all="ignore"):
        if not np.isfinite(prior.prox_patches(np.zeros_like(patches), tau)).all():
            yield (
                "zero",
                "prox_patches returns NaN or infinity for a patch of zeros. Guard any division by a norm.",
            )
    if patches.dtype != np.float64 or not prior.separable:
        return
    # Descent may carry a difference in rounding to another local minimum, so its gradient is tried.
    by_descent = isinstance(prior, SmoothPrior)
    probe = prior.grad_patches if by_descent else lambda rows: prior.prox_patches(rows, tau)
    whole, alone = probe(patches.copy()), np.vstack([probe(row[None].copy()) for row in patches])
    if not np.allclose(
        alone, whole, rtol=0, atol=1e-4 * np.abs(whole if by_descent else patches / 10).max()
    ):
        yield (
            "coupling",
            (
                "prox_patches couples patches: a row's result depends on the other rows, or on earlier "
                "calls. Take sums and norms along axis=1, and keep no state; "
                "or, if that is meant, set separable to False."
            ),
        )
    else:
        yield from _cost_faults(prior, patches, result, tau)


def _cost_faults(
    prior: PatchPrior, patches: Array, result: Array, tau: float
) -> Iterator[tuple[str, str]]:
    given = patches.copy()
    try:
        costs = prior.cost_patches(given)
    except NotImplementedError:
        return
    if not np.array_equal(given, patches):
        yield "cost mutation", "cost_patches changes its input. Work on a copy."
    if np.shape(costs) != (len(patches),):
        yield (
            "cost shape",
            f"cost_patches must return one value a patch, shape ({len(patches)},), not {np.shape(costs)}.",
        )
        return
    reached = prior.cost_patches(result.copy())
    if np.isnan(reached).any():
        if not isinstance(prior, PerPatch):  # There, NaN says that the operator has no value.
            yield "cost NaN", "cost_patches returns NaN. For a prior with no value, leave it out."
        return
    if not prior.exact_prox:
        return
    if np.isinf(reached).any():
        yield (
            "infeasible",
            (
                f"prox_patches returns a patch whose cost is infinite, at tau={tau:g}. It must "
                "project onto the set that cost_patches allows, and that must allow for rounding."
            ),
        )
        return

    def objective(z: Array) -> Array:
        return prior.cost_patches(z.copy()) + ((z - patches) ** 2).sum(1) / (2 * tau)

    rivals = [patches, *(result + share * (patches - result) for share in (-0.3, -0.02, 0.02, 0.3))]
    rivals += [prior.prox_patches(patches.copy(), factor * tau) for factor in (0.5, 0.9, 1.1, 2)]
    nudges = np.random.default_rng(0).standard_normal((20, *patches.shape))
    rivals += list(result + 0.02 * np.sqrt(tau) * nudges)
    # A rival outside the cost's domain may give NaN, which must not hide the others.
    ours, best = objective(result), np.fmin.reduce([objective(rival) for rival in rivals])
    beaten = ours > best + 1e-5 * (np.abs(best) + 1e-3)
    if beaten.any():
        row = int(np.argmax(beaten))
        yield (
            "minimum",
            (
                "prox_patches does not minimise cost_patches(z) + |z - v|² / (2 tau): at "
                f"tau={tau:g} it reaches {ours[row]:.6g} where another point reaches {best[row]:.6g}. "
                "Note that tau is a variance. If the prox is only approximate, set exact_prox = False."
            ),
        )
