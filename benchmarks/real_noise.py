"""Simulated instruments, against blind `denoise` and blind `deblur`."""

import functools
import warnings

import numpy as np
import scipy.ndimage

import patchops as po
from benchmarks.instruments import INSTRUMENTS, PADDING, blurred, scenes
from benchmarks.protocol import table

_LINE = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))
KERNEL = np.outer(_LINE, _LINE) / _LINE.sum() ** 2


def _gaussian_filters(data):
    widths = 0.4 * 1.3 ** np.arange(12)
    return (scipy.ndimage.gaussian_filter(data, width, axes=(0, 1)) for width in widths)


def _richardson_lucy(data):
    """Yield the iterates, with mirrored borders, on data that is first made positive."""
    lift = 1e-3 * np.ptp(data) - min(data.min(), 0)
    x = np.ones_like(data) * (data + lift).mean((0, 1))
    for _ in range(12 if data.shape[2:] > (3,) else 60):
        x = x * blurred((data + lift) / blurred(x, KERNEL), KERNEL)
        yield x - lift


def cell(instrument, scene, kernel, seed, quality="balanced"):
    """Return the gains in dB over the input (blind, told, the best simple rival), and the mean's error."""
    truth, data, model, axis = instrument(scene, kernel, np.random.default_rng(seed))
    scored = ~np.isnan(truth)
    if data.dtype == np.uint16:  # No filter is asked to mend a hot pixel itself.
        scored &= data < 4095

    def error(estimate):
        return np.sqrt(np.mean((np.clip(estimate, *model.clip) - truth)[scored] ** 2))

    method = po.denoise if kernel is None else functools.partial(po.deblur, kernel=kernel)
    blind, told = (method(data, sigma=s, channel_axis=axis, quality=quality) for s in (None, model))
    # The rivals get the padding replaced by its nearest data.
    nearest = scipy.ndimage.distance_transform_edt(data == PADDING, return_indices=True)[1]
    rivals = (_gaussian_filters if kernel is None else _richardson_lucy)(
        data[*nearest].astype(float)
    )
    errors = error(blind), error(told), min(map(error, rivals))
    drift = blind[scored].mean() / data[scored].mean() - 1
    return *(20 * np.log10(error(data) / e) for e in errors), 100 * drift


def instruments(run):
    def row(name, instrument, kernel):
        images = list(scenes(run).values())[: 1 if "bands" in name else None]
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            cells = [cell(instrument, x, kernel, seed) for seed, x in enumerate(images)]
        blind, told, rival, drift = np.transpose(cells)
        kept = f"{np.abs(drift).max():.1f}" if "photons" in name else ""
        return (
            name,
            blind.mean(),
            blind.min(),
            (told - blind).max(),
            (blind - rival).min(),
            kept,
            len(seen),
        )

    header = [
        "instrument",
        "mean gain",
        "least gain",
        "most lost to the true model",
        "least lead",
        "mean off, %",
        "warnings",
    ]
    for title, kernel in ("denoise", None), ("deblur", KERNEL):
        rows = (row(*item, kernel) for item in INSTRUMENTS.items())
        table(f"Blind {title} of simulated instruments, in dB", header, rows)
