"""The one way from a problem in the caller's units to one in unit scale, with a start and its noise."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from patchops._frontend.holes import nearest_known
from patchops._frontend.outliers import without_outliers
from patchops._runtime.checks import Array, caller_axes, method_axes, number
from patchops.formulations.arguments import checked_start
from patchops.formulations.initialisation import initialised
from patchops.formulations.problem import Problem
from patchops.formulations.sampling_grid import sampling_grid
from patchops.formulations.scale import Scale
from patchops.methods import tuned
from patchops.methods.inverse.highlights import with_highlights
from patchops.methods.inverse.options import Options
from patchops.methods.inverse.residuals import with_found_noise
from patchops.noise.estimation import noise_model
from patchops.noise.model import NoiseModel


def prepared(
    problem: Problem,
    options: Options,
    scale: Scale | None = None,
    data_range: float | None = None,
    x0: Any = None,
    blind: bool = False,
) -> Problem:
    """Return the problem in unit scale, which is measured unless it is given. `blind` finds the noise.

    Data that is itself an image gives the noise, the scale and the start. Other data gives them
    through a smooth fit.
    """
    problem = problem.with_gain() if problem.is_linear else problem
    if (grid := sampling_grid(problem)) is None:
        return _from_fit(problem, options, scale, data_range, x0, blind)
    data, response = problem.likelihood, grid.response
    pixels = method_axes(data.values, data.axis)
    missing = data.missing
    blurs = problem.gain < (1 - 1e-3) * abs(response)
    if blind:
        blurred = blurs and max(map(abs, grid.steps)) == 1
        data = replace(
            data, noise=estimated_noise(np.where(missing, np.nan, pixels), options, blurred)
        )
    if scale is None:
        pixels, noise = nearest_known(pixels, missing), data.noise
        noise = method_axes(noise, data.axis) if isinstance(noise, np.ndarray) else noise
        stated = None if data_range is None else abs(response) * number(data_range, "data_range")
        scale = measured_scale(pixels, noise, options, stated).over(response)
    if options.robust:  # A convex penalty only weakens an outlier, so plain ones are left out.
        wild = without_outliers(np.where(missing, np.nan, pixels))[0]
        data = replace(data, known=data.known & ~caller_axes(wild, data.axis))
    limits = options.limits_for(data.noise, pixels, response)
    unit = replace(problem, likelihood=data, limits=limits).normalised(scale, response)
    unit = initialised(unit, grid)
    if blurs and not options.robust:  # Else a peak that the fit misses is an outlier.
        unit = with_highlights(unit, grid)
    if x0 is not None:
        unit = replace(unit, start=scale.to_unit(checked_start(x0, problem), math.inf))
    return unit


def _from_fit(
    problem: Problem,
    options: Options,
    scale: Scale | None,
    data_range: float | None,
    x0: Any,
    blind: bool,
) -> Problem:
    if blind and options.kind:
        raise TypeError(
            "This data is no image, so only the level of white noise can be found in it; pass None "
            "as sigma, or a NoiseModel."
        )
    # A linear problem's scale is that of its data, whatever start the caller gives.
    problem = initialised(problem, None, None if problem.is_linear else x0)
    problem = problem if problem.is_linear else problem.with_gain()
    data, start = problem.likelihood, problem.start
    if scale is None:
        parts = np.concatenate([start.real, start.imag], -1) if np.iscomplexobj(start) else start
        scale = Scale.of(parts, problem.level, data_range)
        if data.axis is not None and np.isrealobj(start) and options.scales_channels:
            variances = method_axes(
                np.broadcast_to(data.mean_variance, data.values.shape), data.axis
            )
            levels = np.sqrt(variances.mean(tuple(range(variances.ndim - 1)))) / problem.gain
            scale = scale.by_channel(start, levels)
    limits = options.limits
    if problem.is_linear and np.isrealobj(start) and np.isrealobj(data.values):
        limits = options.limits_for(data.noise, method_axes(data.values, data.axis), None)
    start = start if x0 is None else checked_start(x0, problem)
    unit = replace(problem, start=start, limits=limits).normalised(scale)
    return with_found_noise(unit, options) if blind else unit


def estimated_noise(pixels: Array, options: Options, blurred: bool) -> NoiseModel:
    """Return the model of an image with channels last, which is NaN where it is missing."""
    pixels = without_outliers(pixels)[1] if options.robust else pixels
    model = noise_model(pixels, options.kind, blurred).scaled(options.noise_scale)
    logging.getLogger("patchops").info("estimated %s", model)
    return model


def measured_scale(pixels: Array, noise: Any, options: Options, data_range: float | None) -> Scale:
    """Return the scale of a noisy image with channels last."""
    scale = Scale.of(pixels, noise, data_range)
    model = NoiseModel(gain=1) if options.noise == "poisson" else noise
    if (
        isinstance(model, NoiseModel)
        and model.sigma(scale.centre).min() > tuned.INVERSE_LOW_SNR * scale.span
    ):
        # At a photon or two a pixel, the range of the data is that of its noise.
        width, space = 2 if pixels.ndim > 2 else 8, range(pixels.ndim - 1)
        pixels = scipy.ndimage.gaussian_filter(pixels.astype(float), width, axes=space)
        scale = Scale.of(pixels, noise := model.scaled(1 / 4), data_range)
    return scale.by_channel(pixels, noise) if options.scales_channels else scale
