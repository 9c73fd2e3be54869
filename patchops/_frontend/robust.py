"""Denoising under a likelihood with outliers, which are found by EM and then left out.

An inlier lies between its neighbours' quartiles, but for a Student error as wide as the texture there.
How common outliers are, and which values they take, is learned from the image.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._frontend.around_holes import restored_around_holes
from patchops._frontend.denoising import Denoising
from patchops._frontend.holes import nearest_known
from patchops._frontend.outliers import neighbours
from patchops._frontend.task import Piece, Task
from patchops._runtime.checks import Array
from patchops.formulations.weight import Risk

_ROUNDS, _BINS, _WINDOW = 6, 16, 5
_FREEDOM = 4
_STUDENT_PEAK = 3 / 8  # The density at 0 for that many degrees of freedom.


class RobustDenoising(Task):
    """`task`, with the outliers replaced by what their neighbours predict."""

    def __init__(self, task: Denoising) -> None:
        self._task: Task = task
        self.halo, self.shape = task.halo, task.shape

    def for_kind(self, kind: Any) -> Task:
        """Return the task that estimates this kind of noise."""
        other = copy.copy(self)
        other._task = self._task.for_kind(kind)
        return other

    def estimate(self, pixels: Array) -> Any:
        """Return the noise of the inliers."""
        return self._task.estimate(without_outliers(pixels)[1])

    def measure(self, pixels: Array, noise: Any, data_range: float | None) -> Any:
        """Return the scale of the inliers."""
        return self._task.measure(without_outliers(pixels)[1], noise, data_range)

    def check_stated(self, pixels: Array, noise: Any) -> None:
        """Compare a stated noise with that of the inliers."""
        self._task.check_stated(without_outliers(pixels)[1], noise)

    def risk(self, piece: Piece) -> Risk:
        """Return the risk on the inliers."""
        return self._task.risk(replace(piece, pixels=without_outliers(piece.pixels)[1]))

    def restore(self, piece: Piece, weight: float) -> Array:
        """Denoise around the outliers."""
        outliers, pixels = without_outliers(piece.pixels)
        if not outliers.any():
            return self._task.restore(piece, weight)
        return restored_around_holes(
            self._task, replace(piece, pixels=pixels, missing=outliers), weight
        )


def without_outliers(pixels: Array) -> tuple[Array, Array]:
    """Return which values are likely outliers, and the image with their neighbours' median there."""
    values, space = pixels.astype(np.result_type(pixels, np.float32)), range(pixels.ndim - 1)
    known = ~np.isnan(values)
    y = values if known.all() else nearest_known(np.nan_to_num(values), ~known)
    around = np.sort(np.stack(list(neighbours(y)), -1))
    half, quarter = around.shape[-1] // 2, around.shape[-1] // 4
    median, low, high = (
        around[..., half - 1 : half + 1].mean(-1),
        around[..., quarter],
        around[..., -1 - quarter],
    )
    spread, errors = high - low, np.abs(y - y.clip(low, high))
    unit = float(np.ptp(median) or np.ptp(y) or 1) / _BINS
    bins, widths = _histogram_bins(y, median, unit)
    chances = (errors > spread + 2 * unit).astype(np.float32)
    for _ in range(_ROUNDS):
        inliers = 1 - chances + 1e-3
        # Each value is left out of its own scale, or a doubtful outlier would excuse itself.
        sums = (
            scipy.ndimage.uniform_filter(a, _WINDOW, axes=space) - a / _WINDOW ** len(space)
            for a in (inliers * errors, inliers)
        )
        scale = 2 * np.divide(*sums).clip(0) + spread / 8 + unit / _BINS
        tail = (1 + (errors / scale).clip(0, 1e6) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        usual = tail / (spread + scale / _STUDENT_PEAK)
        wild = (np.bincount(bins.ravel(), chances.ravel(), len(widths)) / y.size / widths)[bins]
        chances = (wild / (wild + usual + 1e-300)).astype(np.float32)
    outliers = known & (chances > 0.5)
    return outliers, np.where(outliers, median, values)


def _histogram_bins(y: Array, median: Array, unit: float) -> tuple[Array, Array]:
    """Return each value's bin, and their widths. Salt and pepper get narrow ones at the very ends."""
    low, high, tip = float(y.min()), float(y.max()), unit / _BINS
    inner = np.linspace(float(median.min()), float(median.max()), _BINS + 1).clip(
        low + tip, high - tip
    )
    edges = np.unique([low, low + tip, *inner, high - tip, high + tip / 2])
    return np.searchsorted(edges[1:-1], y, "right"), np.diff(edges).clip(tip)
