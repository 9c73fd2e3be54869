"""The base class of priors on groups of similar patches."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, floating
from patchops.operators.groups import GroupExtraction
from patchops.priors.base import PatchPrior


class GroupPrior(PatchPrior):
    """A patch prior that sees each row of a `GroupExtraction` as a stack of patches.

    A subclass needs only `prox_groups`. As with any patch prior, it gets chunks, from threads.

    Parameters
    ----------
    G : GroupExtraction
        The groups.
    pilot : array_like, optional
        An earlier estimate of the image. If it is given, `prox_groups` gets the same groups of it
        as a third argument, and the prior belongs to this G alone.

    Examples
    --------
    >>> class TowardMean(po.GroupPrior):
    ...     def prox_groups(self, groups, tau):
    ...         return (groups + tau * groups.mean(axis=1, keepdims=True)) / (1 + tau)
    >>> signal = np.array([0.0, 4.0])
    >>> G = po.GroupExtraction(signal, 1, group_size=2)
    >>> po.average_patches(signal, 1.0, TowardMean(G), G)
    array([1., 3.])
    """

    _chunk_values = 1 << 18

    def __init__(self, G: GroupExtraction, *, pilot: ArrayLike | None = None) -> None:
        if not isinstance(G, GroupExtraction):
            raise TypeError(f"G must be a GroupExtraction, not {type(G).__name__}.")
        super().__init__(G.patch_shape)
        self._groups, self._pilot = G, None
        if pilot is not None:
            if np.shape(pilot) != G.dims:
                raise ValueError(
                    f"pilot must have the image's shape {G.dims}, not {np.shape(pilot)}."
                )
            self._n_rows = G.n_patches
            self._pilot = G._layout.pad(floating(finite(pilot, "pilot")))

    def prox_groups(self, groups: Array, tau: float, *pilots: Any) -> Array:
        """Return the prox of each group, of shape (m, group_size, values in a patch)."""
        raise NotImplementedError(f"{type(self).__name__} must define prox_groups(groups, tau).")

    def cost_groups(self, groups: Array, *pilots: Any) -> Array:
        """Return φ for each group, shape (m,). Optional."""
        raise NotImplementedError(f"{type(self).__name__} has no value: it defines no cost_groups.")

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Apply `prox_groups` to flat groups. With a pilot, it needs all the rows of G x, in order."""
        return self._prox_rows(self._rows(patches), tau, slice(None))

    def cost_patches(self, patches: Array) -> Array:
        """Apply `cost_groups` to flat groups."""
        return self._cost_rows(self._rows(patches), slice(None))

    def _prox_rows(self, patches: Array, tau: float, rows: slice) -> Array:
        groups, *pilots = self._stacks(patches, rows)
        return np.reshape(self.prox_groups(groups, tau, *pilots), (len(patches), -1))

    def _cost_rows(self, patches: Array, rows: slice) -> Array:
        return self.cost_groups(*self._stacks(patches, rows))

    def _stacks(self, patches: Array, rows: slice) -> list[Array]:
        """Return these rows as groups, followed by the pilot's if there is one."""
        if patches.dtype.kind == "c":
            raise TypeError(
                "A group prior models real patches; treat real and imaginary parts apart."
            )
        stacks = [patches]
        if self._pilot is not None:
            stacks.append(
                self._groups._layout.gather(self._pilot, rows).astype(patches.dtype, copy=False)
            )
        return [stack.reshape(len(patches), self.patch_shape[0], -1) for stack in stacks]


class RatedGroupPrior(GroupPrior):
    """A group prior whose filter also tells how little noise each estimate keeps."""

    _variances: Array | None = None

    def _in_uneven_noise(self, variances: Array) -> Self:
        """Multiply each group's τ by the mean of a smooth map at its patches' centres."""
        layout = self._groups._layout
        centre = np.ravel_multi_index(tuple(n // 2 for n in layout.patch_shape), layout.shape)
        self._variances = variances.ravel()[centre:]
        return self

    def _filter(self, groups: Array, tau: Any, pilots: Array | None = None) -> tuple[Array, Array]:
        """Return the estimates, and a weight for each group or for each patch."""
        raise NotImplementedError

    def prox_groups(self, groups: Array, tau: float, *pilots: Any) -> Array:
        """Return the estimate of each group, given white noise of variance `tau`."""
        return self._filter(groups, tau, *pilots)[0]

    def _rated_prox(self, patches: Array, tau: float, rows: slice) -> tuple[Array, Array]:
        groups, *pilots = self._stacks(patches, rows)
        if self._variances is not None:
            tau = tau * self._variances.take(self._groups._layout.starts[rows]).mean(1)
        return self._filter(groups, tau, *pilots)
