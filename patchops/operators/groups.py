"""The operator that extracts groups of similar patches."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from patchops._runtime.checks import (
    Array,
    Seed,
    Shape,
    axis_index,
    channels_last,
    finite,
    number,
    per_axis,
    whole_number,
)
from patchops.operators.extraction import PatchExtraction
from patchops.operators.intensity import intensity_bounds
from patchops.operators.layout import PatchLayout
from patchops.operators.matching import match, most_matches
from patchops.solvers import detached


class GroupExtraction(PatchExtraction):
    """P for groups: row m holds the patches most like reference patch m, itself first.

    Matching is done once, on a guide, so the operator is linear, and PᵀP is diagonal. A group is
    one patch of shape ``(group_size, *patch_shape)``, so everything that takes a `PatchExtraction`
    takes this too.

    Parameters
    ----------
    guide : array_like
        The signal, image or volume to match on. The operator acts on arrays of its shape.
    patch_shape : int or tuple of int
        Extent of a patch along each axis but the channels'.
    group_size : int
        Patches in a group.
    search_radius : int or tuple of int
        How far a match may lie from its reference along each axis.
    stride, jitter, dtype
        Place the references, as for `PatchExtraction`.
    channel_axis : int, optional
        An axis that every patch spans whole. Matching uses the mean over it.
    locality : float
        Added to the mean squared difference, in the guide's units, for each squared pixel of distance.
    motion : array_like, shape (frames - 1, rows, columns, 2), optional
        For a guide whose first axis is time: how many pixels down and right the scene moves from each
        frame to the next, on a grid of any coarseness. The search window then follows it.

    Attributes
    ----------
    group_size : int
    patch_shape : tuple of int
        ``(group_size, *patch_shape)``, with the channel axis in its place.

    Examples
    --------
    >>> signal = np.array([0.0, 9.0, 4.0, 4.0, 1.0, 8.0])
    >>> po.GroupExtraction(signal, 2, group_size=2, stride=2) @ signal
    array([[0., 9., 1., 8.],
           [4., 4., 4., 1.],
           [1., 8., 0., 9.]])
    """

    def __init__(
        self,
        guide: ArrayLike,
        patch_shape: Shape,
        *,
        group_size: int = 16,
        search_radius: Shape = 16,
        stride: Shape = 1,
        jitter: Seed | None = None,
        channel_axis: int | None = None,
        locality: float = 0.0,
        motion: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        guide = detached(guide)  # Matches change by jumps, so their gradient is zero.
        pixels, shape = channels_last(guide, channel_axis, "guide"), np.shape(guide)
        references = PatchExtraction(
            shape, patch_shape, stride=stride, jitter=jitter, channel_axis=channel_axis
        )
        self._axes, self.group_size = references._axes, whole_number(group_size, "group_size")
        extent = tuple(references.patch_shape[axis] for axis in self._axes)
        radii = per_axis(search_radius, "search_radius", len(extent))
        if self.group_size > (most := most_matches(pixels.shape[:-1], extent, radii)):
            raise ValueError(
                f"A corner's search window holds only {most} patches, fewer than group_size="
                f"{group_size}; use a smaller group or a larger search_radius."
            )
        flow = None if motion is None else finite(motion, "motion")
        if flow is not None and (
            (flow.ndim, len(extent)) != (4, 3) or flow.shape[::3] != (len(pixels) - 1, 2)
        ):
            raise ValueError(
                f"motion must have shape (frames - 1, rows, columns, 2), for a guide of frames; not "
                f"{flow.shape}, for {shape}."
            )
        low, high = intensity_bounds(pixels)
        span = (high - low) or 1.0
        grey = (
            np.einsum("...c->...", pixels, dtype=np.result_type(pixels, np.float32))
            / pixels.shape[-1]
        )
        # Distances come from products, which need values near zero and no outliers.
        grey = ((grey - (low + high) / 2) / span).clip(-16, 16).astype(np.float32)
        slope = number(locality, "locality", allow_zero=True) / span**2
        grid = references.positions.reshape(*(references._grid[axis] for axis in self._axes), -1)
        starts = match(grey, extent, grid, radii, self.group_size, slope, flow)
        if channel_axis is not None:
            inner = math.prod(shape[axis_index(channel_axis, len(shape)) + 1 :])
            starts = (
                starts * pixels.shape[-1]
                if inner == 1
                else starts + starts // inner * inner * (pixels.shape[-1] - 1)
            )
        self._adopt(PatchLayout(shape, references.patch_shape, starts), dtype)
        self.patch_shape = (self.group_size, *references.patch_shape)
        self._search = functools.partial(
            GroupExtraction,
            patch_shape=extent,
            group_size=group_size,
            search_radius=radii,
            stride=stride,
            jitter=jitter,
            channel_axis=channel_axis,
            locality=locality,
            motion=flow,
        )

    def rematched(self, guide: ArrayLike) -> "GroupExtraction":
        """Return the groups that the same search finds on another guide, of any size."""
        if np.ndim(guide) != len(self.dims):
            raise ValueError(
                f"These groups were made for shape {self.dims}, so they cannot be matched on shape "
                f"{np.shape(guide)}; build them on the image itself, with its channel_axis."
            )
        return self._search(guide)

    @property
    def positions(self) -> Array:
        """The first pixel of each patch, shape (n_groups, group_size, n_axes)."""
        corners = np.unravel_index(self._layout.starts, self.dims)
        return np.stack([corners[axis] for axis in self._axes], axis=-1)
