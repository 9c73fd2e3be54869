"""Scenes composed at random from layers. They are as fine and as even as noise, but are picture."""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.training.draws import Draws, Grid
from patchops.training.shapes import blurred, field


def _levels(shape: Grid, draw: Draws) -> Array:
    count = draw.pick([2, 2, 2, 3, 4, 8])
    return np.floor(count * draw.rng.random(shape) ** draw.pick([1, draw.log(0.3, 3)]))


def _places(shape: Grid, draw: Draws) -> Array:
    """Return the pixels' coordinates; perhaps turned, enlarged and warped."""
    places = np.indices(shape, np.float32)
    if draw.one_in(2):
        turn = np.linalg.qr(draw.white((len(shape),) * 2))[0]
        places = np.tensordot(turn / draw.log(1, 2), places, 1)
    if draw.one_in(3):
        width = draw.log(8, 40)
        places += np.stack([field(shape, width, draw) for _ in shape]) * width * draw.log(0.02, 0.4)
    return places


def _repeated(motif: Array, shape: Grid, module: float, draw: Draws) -> Array:
    places, order = _places(shape, draw) / module, draw.pick([0, 0, 1])
    return scipy.ndimage.map_coordinates(motif, places + 1e-3, order=order, mode="grid-wrap")


def tiling(shape: Grid, draw: Draws) -> Array:
    """Return one small motif, over and over."""
    period = (round(draw.log(1.6, 20)),) * len(shape)
    motif = draw.pick([_levels(period, draw), draw.rng.random(period)])
    return _repeated(motif, shape, draw.pick([1, 1, 2, draw.log(1, 4)]), draw)


def waves(shape: Grid, draw: Draws) -> Array:
    """Return a sum or a product of a few waves."""
    places, parts = _places(shape, draw), []
    for _ in range(draw.pick([1, 1, 2, 2, 3, 6])):
        heading = draw.white((len(shape),))
        phase = np.tensordot(heading / np.linalg.norm(heading), places, 1) * draw.log(0.2, 3)
        parts.append(np.sin(phase + draw.uniform(0, 2 * math.pi)) * draw.log(0.4, 1))
    return draw.pick([np.sum, np.sum, np.prod])(parts, 0)


def modules(shape: Grid, draw: Draws) -> Array:
    """Return cells that each take one of a few levels."""
    module = draw.pick([1, 2, 3, 4, draw.log(1.5, 8)])
    return _repeated(_levels(shape, draw), shape, module, draw)


def ridges(shape: Grid, draw: Draws) -> Array:
    """Return a field of one scale, cut at a threshold."""
    width = draw.log(0.5, 4)
    relief = field(shape, width, draw)
    if draw.one_in(2):
        relief = scipy.ndimage.laplace(relief)
    return np.tanh((relief / (relief.std() + 1e-9) - draw.uniform(-1, 1)) * draw.log(2, 200))


def points(shape: Grid, draw: Draws) -> Array:
    """Return point sources, sparse or crowded, under a small blur."""
    lit = draw.rng.random(shape) < draw.log(2e-3, 0.3)
    sources = lit * draw.rng.uniform(draw.uniform(0, 1), 1, shape)
    return scipy.ndimage.gaussian_filter(sources, draw.log(0.5, 2))


LAYERS = {layer.__name__: layer for layer in (tiling, waves, modules, ridges, points)}


def composed(
    shape: Grid, channels: int, draw: Draws, layers: list[str], photograph: Callable[[], Array]
) -> Array:
    """Combine layers of these names, or "photograph". The scene has channels last, from 0 to 1."""

    def layer(name: str) -> Array:
        if name not in LAYERS:
            return _stretched(photograph())
        count = draw.pick([1, 1, channels])
        return np.stack([_stretched(LAYERS[name](shape, draw)) for _ in range(count)], -1)

    scene, *others = map(layer, layers)
    for other in others:
        share, where = draw.log(0.15, 1), field(shape, max(shape) / 6, draw)[..., None] > 0
        product, total = scene * (1 - share + share * other), scene + share * other
        scene = draw.pick([product, product, total, scene > other, np.where(where, scene, other)])
    scene = scene.astype(np.float32)
    if draw.one_in(3):
        scene = blurred(scene, draw.log(0.35, 1.2))
    ends = draw.rng.uniform(0, draw.pick([0, 0.45]), (2, channels))
    return (ends[0] + (1 - ends.sum(0)) * _stretched(scene)).astype(np.float32)


def _stretched(layer: Array) -> Array:
    return (layer - layer.min()) / (np.ptp(layer) or 1)
