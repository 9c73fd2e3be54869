"""A blend of several estimates whose weights minimise Stein's unbiased risk estimate, place by place."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.methods import tuned


def least_risk_blend(
    estimates: Callable[[Array], list[Array]], noisy: Array, probe: Array
) -> Array:
    """Return ``Σ w_i f_i(y)`` for a series with channels last, with w ≥ 0 and ``Σ w = 1``.

    Up to a constant the risk is wᵀ R w, where ``R_ij = (y - f_i)(y - f_j) + d_i + d_j``. Here d is σ²
    times the divergence, which the response to `probe`, a draw of the noise, shows (Ramani, Blu and
    Unser, 2008).
    """
    found, step = estimates(noisy), tuned.SERIES_PROBE_STEP
    moved = estimates(noisy + step * probe)
    d = [
        _local_mean(probe * (after - before)) / step
        for before, after in zip(found, moved, strict=True)
    ]
    residuals, count = [noisy - each for each in found], len(found)
    risks = np.empty((*d[0].shape, count, count))
    for i, j in zip(*np.triu_indices(count), strict=True):
        risks[..., i, j] = risks[..., j, i] = _local_mean(residuals[i] * residuals[j]) + d[i] + d[j]
    variance = float(np.mean(probe**2))
    ridge = tuned.SERIES_RIDGE * variance * np.eye(count)
    weights = _on_simplex(risks + ridge)
    blend = np.zeros_like(noisy)
    for k, each in enumerate(found):
        blend += _enlarged(weights[..., k].astype(noisy.dtype), noisy.shape[:-1])[..., None] * each
    return blend


def _on_simplex(matrices: Array) -> Array:
    """Minimise each wᵀ R w, by exact steps that trade weight between two entries."""
    count = matrices.shape[-1]
    w = np.full(matrices.shape[:-1], 1 / count)
    for i, j in 6 * list(zip(*np.triu_indices(count, 1), strict=True)):
        line = matrices[..., i, :] - matrices[..., j, :]
        step = -np.sum(line * w, -1) / (line[..., i] - line[..., j])
        step = step.clip(-w[..., i], w[..., j])
        w[..., i] += step
        w[..., j] -= step
    return w


def _local_mean(values: Array) -> Array:
    """Return means over channels and cells, smoothed over their neighbours."""
    values = values.mean(-1)
    for axis in range(1, values.ndim):
        starts = np.arange(0, values.shape[axis], tuned.SERIES_CELL)
        values = np.add.reduceat(values, starts, axis) / tuned.SERIES_CELL
    return scipy.ndimage.gaussian_filter(values.astype(float), tuned.SERIES_WINDOW)


def _enlarged(cells: Array, shape: tuple[int, ...]) -> Array:
    for axis in range(1, cells.ndim):
        cells = cells.take(np.arange(shape[axis]) // tuned.SERIES_CELL, axis)
        cells = scipy.ndimage.uniform_filter1d(cells, tuned.SERIES_CELL - 1, axis)
    return cells
