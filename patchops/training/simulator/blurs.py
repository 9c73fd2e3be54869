"""Trials of blind deblurring: photographs, drawings and patterns, sharp or under a random kernel."""

import functools

import numpy as np
import scipy.ndimage
import scipy.signal

from patchops._runtime.checks import Array
from patchops.training.draws import Draws
from patchops.training.patterns import LAYERS, composed
from patchops.training.problems import random_kernel
from patchops.training.scenes import Scenes
from patchops.training.shapes import filaments

_MARGIN, _REACH, _GAMMA = 12, 6, 2.2


def draw_blur(scenes: Scenes, draw: Draws) -> tuple[Array, Array, float, str]:
    """Return a grey scene from 0 to 1, its image, the deviation of the noise in that, and its kind."""
    shape = (draw.pick([64, 96, 96, 128, 128, 160, 192, 256]) + 2 * _MARGIN,) * 2
    photograph = functools.partial(scenes.draw, shape, 1, draw, True, sharp=True)
    kind = draw.pick(
        ["pattern"] * 4 + ["photograph"] * 4 + ["drawing", "lines"] + ["mosaic", "night"]
    )
    if kind == "pattern":
        layers = [draw.pick([*LAYERS, "photograph"]) for _ in range(draw.pick([1, 1, 2]))]
        scene = composed(shape, 1, draw, layers, photograph)[..., 0]
    elif kind == "mosaic":  # Flat cells with hard edges, as in a chart or a code.
        rows, columns = (np.arange(n) // draw.log(3, 20) for n in shape)
        levels = draw.rng.random(shape) ** draw.log(0.5, 2)
        scene = (levels.round() if draw.one_in(4) else levels)[
            np.ix_(np.int_(rows), np.int_(columns))
        ]
    elif kind == "night":  # Linear light, with lamps that will saturate.
        lamps = scipy.ndimage.maximum_filter(draw.rng.random(shape) < draw.log(5e-5, 1e-3), 2)
        scene = photograph()[..., 0] ** _GAMMA + draw.log(3, 50) * lamps
    elif kind == "lines":
        ink = filaments(shape, draw)
        scene = np.abs(draw.pick([0, 1]) - (draw.pick([1, 4]) * ink / ink.max()).clip(0, 1))
    else:  # Undoing a scene's own softness would count as harm.
        scene = scenes.draw(shape, 1, draw, kind == "photograph", sharp=True)[..., 0]
    image, inner = scene, (slice(_MARGIN, -_MARGIN),) * 2
    if not draw.one_in(2 if kind == "pattern" else 4):
        kernel = random_kernel(
            draw.pick(["shake", "shake", "disc", "line", "Gaussian"]), 2, 1, draw
        )
        image = scipy.signal.fftconvolve(scene, kernel / kernel.sum(), "same")
    if kind == "night":
        scene, image = (light.clip(0, 1) ** (1 / _GAMMA) for light in (scene, image))
    sigma = draw.log(0.002, 0.025)
    return scene[inner], image[inner] + sigma * draw.white(image[inner].shape), sigma, kind


def aligned_loss_db(image: Array, scene: Array) -> float:
    """Return 10 log₁₀ of the mean squared error at the best shift, which no blind method can know.

    An error too small to see, one level of an 8-bit file, is added.
    """
    inner = (slice(_REACH, -_REACH),) * 2
    errors = scipy.signal.correlate(image**2, np.ones_like(scene[inner]), "valid")
    errors -= 2 * scipy.signal.correlate(image, scene[inner], "valid")
    whole = np.subtract(np.unravel_index(errors.argmin(), errors.shape), _REACH)
    spectrum, least = (
        np.fft.rfft2(np.pad(image, [(0, n) for n in image.shape], "symmetric")),
        np.inf,
    )
    sides = [2 * n for n in image.shape]
    for shift in whole + (np.array(list(np.ndindex(3, 3))) - 1) / 3:
        waves = scipy.ndimage.fourier_shift(spectrum, -shift, sides[1])
        moved = np.fft.irfft2(waves, sides)[*map(slice, image.shape)]
        least = min(least, float(np.mean((moved - scene)[inner] ** 2)))
    return float(10 * np.log10(least + 255**-2))
