"""Drawn grey scenes of any number of axes: specimens, skies, bodies, solids and textures."""

import math

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.training.draws import Draws, Grid


def blurred(image: Array, width: float) -> Array:
    """Smooth each channel with a Gaussian."""
    return scipy.ndimage.gaussian_filter(image, width, truncate=3, axes=range(image.ndim - 1))


def field(shape: Grid, width: float, draw: Draws) -> Array:
    """Return a smooth Gaussian field of deviation 1."""
    squares = sum(line**2 for line in draw.frequencies(shape))
    return draw.coloured(np.exp(-2 * (np.pi * width) ** 2 * squares), shape)


def cells(shape: Grid, draw: Draws) -> Array:
    """Return round cells or winding sheets on a dark field, perhaps with a grain inside."""
    size = draw.log(2, 12)
    if draw.one_in(2):
        count = 1 + int(math.prod(shape) / (2 * size) ** len(shape) * draw.log(0.03, 0.5))
        scene = _ellipsoids(shape, size * draw.rng.uniform(0.6, 1.4, min(count, 60)), draw)
    else:
        relief = field(shape, size, draw) - draw.uniform(0, 1.5)
        sheets = np.exp(-((relief * size / draw.log(0.7, 2)) ** 2))
        scene = draw.pick([sheets, (1 + np.tanh(draw.log(1, 8) * relief)) / 2])
    grain = np.exp(draw.pick([0, 1]) * draw.log(0.05, 0.5) * field(shape, draw.log(1, 4), draw))
    return blurred((scene * grain)[..., None], draw.log(0.6, 2))[..., 0]


def stars(shape: Grid, draw: Draws) -> Array:
    """Return points of very unlike brightness, over a faint nebula."""
    lit = draw.rng.random(shape) < draw.log(3e-4, 2e-2)
    points = lit * draw.rng.random(shape).clip(1e-2) ** -draw.uniform(0.5, 1.2)
    sky = blurred(points[..., None], draw.log(0.7, 2.5))[..., 0]
    return sky + draw.log(1e-3, 0.1) * sky.max() * np.exp(field(shape, draw.log(5, 30), draw) / 2)


def phantom(shape: Grid, draw: Draws) -> Array:
    """Return a body on an empty background, with organs and a texture inside."""
    places = np.ix_(*(np.linspace(-1, 1, n) * draw.log(0.7, 1.4) for n in shape))
    body = sum(line**2 for line in places[draw.pick([0, len(shape) // 3]) :]) < 1
    organs = _ellipsoids(shape, max(shape) * draw.rng.uniform(0.02, 0.25, 10), draw)
    tissue = draw.pick([0, 1, 1]) * draw.log(0.02, 0.2) * field(shape, draw.log(1, 6), draw)
    return body * (draw.uniform(0.2, 1) + draw.uniform(-0.2, 1) * organs + tissue).clip(0)


def texture(shape: Grid, draw: Draws) -> Array:
    """Return grit, ridges or veins all over, whose contrast drifts from place to place."""
    size = draw.log(0.3, 3)
    relief = sum(field(shape, size * 2**k, draw) * draw.log(0.6, 1.6) ** k for k in range(3))
    relief /= np.std(relief) + 1e-9
    if draw.one_in(3):  # Grains that are lit from one side.
        relief = relief - draw.uniform(0.5, 1) * np.roll(relief, 1, draw.pick(range(len(shape))))
        relief /= np.std(relief) + 1e-9
    shaped = draw.pick(
        [relief, np.abs(relief), np.tanh(2 * relief), np.exp(relief / 2), relief.clip(0)]
    )
    return shaped * np.exp(draw.uniform(0.1, 0.6) * field(shape, draw.log(5, 20), draw))


def patchwork(shape: Grid, draw: Draws) -> Array:
    """Return flat tiles, a ramp, or nothing at all."""
    sides = [round(n / draw.log(1, 8)) + 1 for n in shape]
    which = np.ix_(*(np.arange(n) // side for n, side in zip(shape, sides, strict=True)))
    tiles = draw.rng.random((9,) * len(shape))[which] ** draw.log(1, 3)
    ramp = sum(np.ix_(*(np.linspace(0, draw.uniform(0, 1), n) for n in shape)))
    return draw.pick([tiles, tiles, tiles + ramp, ramp, np.full(shape, 0.5)])


def filaments(shape: Grid, draw: Draws) -> Array:
    """Return thin, curving fibres of unlike brightness on a dark field."""
    scene, length, ndim = np.zeros(shape, np.float32), 4 * max(shape), len(shape)
    for _ in range(round(draw.log(3, 40))):
        heading = draw.white((ndim,)) + draw.log(0.01, 0.15) * draw.white((length, ndim)).cumsum(0)
        path = np.cumsum(heading / np.linalg.norm(heading, axis=1, keepdims=True), 0) / 3
        path = (path + draw.rng.uniform(0, shape))[: round(length * draw.uniform(0.2, 1))]
        # Jitter spreads each point over its nearest pixels, so that the fibre has no steps.
        points = np.repeat(path, 16, 0) + draw.rng.random((16 * len(path), ndim))
        np.add.at(scene, tuple((points.astype(int) % shape).T), draw.log(0.2, 1))
    return scipy.ndimage.gaussian_filter(scene, draw.log(0.5, 1.8), mode="wrap")


def solids(shape: Grid, draw: Draws) -> Array:
    """Return ellipsoids, boxes, cylinders and plates, each of one value, the small ones on top."""
    rng, ndim = draw.rng, len(shape)
    places = np.indices(shape, np.float32).reshape(ndim, -1)
    scene, sharpness = np.full(math.prod(shape), rng.random() / 2), draw.pick([1, 2, 1000, 1000])
    for radius in np.sort(2 * (max(shape) / 4) ** rng.random(rng.integers(6, 60)))[::-1]:
        turn = np.eye(ndim) if draw.one_in(3) else np.linalg.qr(draw.white((ndim, ndim)))[0]
        axes = (turn * 2 ** (draw.white((ndim, 1)) * rng.random())).astype(np.float32)
        offsets = np.abs(axes @ places - (axes @ rng.uniform(0, shape))[:, None])
        rounded = min(draw.pick([1, 2, 3, 3]), ndim)
        reach = np.vstack([np.linalg.norm(offsets[:rounded], axis=0), offsets[rounded:]]).max(0)
        scene += (rng.random() - scene) * (0.5 + sharpness * (radius - reach)).clip(0, 1)
    return scene.reshape(shape)


def tissue(shape: Grid, draw: Draws) -> Array:
    """Return winding regions with soft borders, and perhaps a texture inside."""
    relief = field(shape, draw.uniform(2, 8), draw) + field(shape, 2, draw) * draw.uniform(0, 0.25)
    steps = [np.tanh(draw.log(2, 64) * (relief - draw.uniform(-1, 1))) for _ in range(3)]
    inside = draw.pick([0, 1]) * draw.uniform(0, 1) * field(shape, draw.uniform(0.5, 3), draw)
    return (0.5 + np.tensordot(draw.rng.uniform(-1, 1, 3), steps, 1) / 4) * (1 + inside / 6)


def _ellipsoids(shape: Grid, radii: Array, draw: Draws) -> Array:
    scene = np.zeros(shape, np.float32)
    for radius in radii:
        lines = [(np.arange(n) - draw.uniform(0, n)) / radius * draw.log(0.7, 1.4) for n in shape]
        near = [np.flatnonzero(np.abs(line) < 1) for line in lines]
        inside = sum(np.ix_(*(line[at] ** 2 for line, at in zip(lines, near, strict=True)))) < 1
        scene[np.ix_(*near)] = np.where(inside, draw.uniform(0.3, 1), scene[np.ix_(*near)])
    return scene
