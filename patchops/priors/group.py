"""The base class of priors on groups of similar patches."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, finite, floating
from patchops.operators.groups import GroupExtraction
from patchops.priors import calling
from patchops.priors.base import PatchPrior
from patchops.priors.calling import Rows
from patchops.solvers import cast, detached, is_complex, is_tracked, placed


class GroupPrior(PatchPrior):
    """A patch prior that sees each row of a `GroupExtraction` as a stack of patches.

    A subclass needs only `prox_groups`. As with any patch prior, it gets chunks, from threads.
    Without a pilot, `denoise` and the inverse problems repeat G's search on each image they meet.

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

    chunk_values = 1 << 18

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
            self.n_rows, self.image_shape, self._starts = G.n_patches, G.dims, G._layout.starts
            finite(detached(pilot), "pilot")
            self._pilot = G._layout.pad(floating(pilot if is_tracked(pilot) else detached(pilot)))

    def prox_groups(self, groups: Array, tau: float, *pilots: Any) -> Array:
        """Return the prox of each group, of shape (m, group_size, values in a patch)."""
        raise NotImplementedError(f"{type(self).__name__} must define prox_groups(groups, tau).")

    def cost_groups(self, groups: Array, *pilots: Any) -> Array:
        """Return φ for each group, shape (m,). Optional."""
        raise NotImplementedError(f"{type(self).__name__} has no value: it defines no cost_groups.")

    def rated_groups(self, groups: Array, tau: float, *pilots: Any) -> tuple[Array, Array]:
        """Return the prox, and a weight for each group or each of its patches: see `rated_prox`."""
        return self.prox_groups(groups, tau, *pilots), np.ones(len(groups), np.float32)

    def prox_patches(self, patches: Array, tau: float) -> Array:
        """Apply `prox_groups` to flat groups. With a pilot, it needs all its rows, in order."""
        groups, *pilots = self._stacks(patches)
        return self._flat(self.prox_groups(groups, tau, *pilots), groups)

    def cost_patches(self, patches: Array) -> Array:
        """Apply `cost_groups` to flat groups."""
        return self.cost_groups(*self._stacks(patches))

    def rated_prox(self, patches: Array, tau: float) -> tuple[Array, Array]:
        """Apply `rated_groups` to flat groups."""
        groups, *pilots = self._stacks(patches)
        estimates, weights = self.rated_groups(groups, tau, *pilots)
        inherited = type(self).rated_groups is not GroupPrior.rated_groups
        if inherited and not calling.is_current(self, "rated_groups", "prox_groups"):
            estimates = self.prox_groups(groups, tau, *pilots)
        return self._flat(estimates, groups), weights

    def for_rows(self, rows: Rows) -> Self:
        """Return the prior of these groups, with their part of the pilot."""
        if self._pilot is None:
            return self
        part = copy.copy(self)
        part._starts = self._starts[rows]
        part.n_rows = len(part._starts)
        return part

    def place_patches(self, image: Array) -> GroupExtraction:
        """Return G if there is a pilot, and else the same search on `image`."""
        return self._groups.rematched(image) if self._pilot is None else self._groups

    def _flat(self, estimates: Array, groups: Array) -> Array:
        if np.ndim(estimates) == 3:  # Swapped axes would survive a reshape.
            calling.checked(self, estimates, groups, "prox_groups")
        return placed(estimates, groups).reshape(len(groups), -1)

    def _stacks(self, patches: Array) -> list[Array]:
        """Return these rows as groups, followed by the pilot's if there is one."""
        stacks = [rows := self._rows(patches)]
        if is_complex(rows):
            raise TypeError(
                "A group prior models real patches; treat real and imaginary parts apart."
            )
        if self._pilot is not None:
            pilots = self._groups._layout.gather_at(self._pilot, self._starts)
            stacks.append(cast(pilots, rows))
        return [stack.reshape(len(rows), self.patch_shape[0], -1) for stack in stacks]


class RatedGroupPrior(GroupPrior):
    """A group prior whose filter gives the estimates and their weights in one pass."""

    convex = False
    uneven_noise = True

    def _filter(self, groups: Array, tau: Any, pilots: Array | None = None) -> tuple[Array, Array]:
        """Filter at a `tau` of shape (m, 1, 1), or at one for all."""
        raise NotImplementedError

    def prox_groups(self, groups: Array, tau: float, *pilots: Any) -> Array:
        """Return the estimate of each group, given white noise of variance `tau`."""
        return self._filter(groups, _by_group(tau, groups), *pilots)[0]

    def rated_groups(self, groups: Array, tau: float, *pilots: Any) -> tuple[Array, Array]:
        """Return the estimates, each weighted by the inverse of the noise that it keeps."""
        return self._filter(groups, _by_group(tau, groups), *pilots)


def _by_group(tau: Any, groups: Array) -> Any:
    return cast(tau, groups)[:, None, None] if np.ndim(tau) else tau
