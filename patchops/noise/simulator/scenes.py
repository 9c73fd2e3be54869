"""What the instruments look at: photographs, and drawn signals, images and volumes."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from PIL import Image

from patchops._runtime.checks import Array
from patchops.learning.crops import LUMA, turned
from patchops.learning.scenes import drawn_scenes, drawn_signals
from patchops.noise.simulator.draws import Draws, Grid


class Scenes:
    """Draws float32 scenes between 0 and 1, with channels last. `photographs` are RGB, in that range."""

    def __init__(self, photographs: Sequence[Array], rng: np.random.Generator) -> None:
        if any(image.shape[2:] != (3,) or min(image.shape[:2]) < 16 for image in photographs):
            raise ValueError(
                "The simulator needs grey or RGB photographs, of 16 pixels a side or more."
            )
        self._drawings = [_as_pictures(image) for image in drawn_scenes(48, rng)]
        # Texture is what an estimator mistakes for noise, so it must meet much of it.
        detail = np.array([np.abs(np.diff(image, axis=0)).mean() for image in photographs]) + 1e-9
        swatches = sorted(map(_swatch, photographs), key=lambda pair: -pair[0])
        swatches = swatches[: 1 + len(swatches) // 3]
        self._photographs = [_as_pictures(x) for x in (*photographs, *(x for _, x in swatches))]
        chances = np.sqrt(detail) / np.sqrt(detail).sum()
        self._chances = np.append(4 * chances, np.full(len(swatches), 1 / len(swatches))) / 5

    def draw(self, shape: Grid, channels: int, draw: Draws, photograph: bool) -> Array:
        """Return a view of a photograph, or any kind of drawn scene."""
        if photograph and len(shape) == 2 and channels == 4:  # A raw file's four Bayer planes.
            view = self._photograph((2 * shape[0], 2 * shape[1]), draw)
            scene = np.stack([view[i::2, j::2, i + j] for i, j in np.ndindex(2, 2)], -1)
        elif photograph:
            scene = self._photograph(shape, draw)
            if draw.one_in(5):  # Sharpening makes fine texture as white as noise.
                scene = (scene + draw.log(0.5, 3) * (scene - blurred(scene, 0.7))).clip(0, 1)
            if draw.one_in(4):  # Fur, sand and foliage, over most of the view.
                grit, cover = texture(shape, draw), field(shape, max(shape) / 5, draw)
                grit = (
                    (grit - grit.mean())
                    / (grit.std() + 1e-9)
                    * (cover + draw.uniform(0.5, 3)).clip(0, 1)
                )
                scene = (scene * np.exp(draw.log(0.04, 0.3) * grit.clip(-4, 4))[..., None]).clip(
                    0, 1
                )
        elif len(shape) == 1 and draw.one_in(3 / 2):
            scene = np.resize(drawn_signals(1, draw.rng)[0], (*shape, 1))
        elif len(shape) == 2 and draw.one_in(3):
            scene = _view(draw.pick(self._drawings), shape, draw.log(1, 2), draw)
        else:
            kind = draw.pick([cells, cells, stars, phantom, phantom, texture, patchwork])
            layers = [kind(shape, draw) for _ in range(draw.pick([1, min(channels, 3)]))]
            scene = np.stack(layers, -1)
        scene = _with_channels(scene, channels, draw)
        if draw.one_in(4):
            scene = blurred(scene, draw.log(0.4, 2))
        low, high = float(scene.min()), float(scene.max())
        if not 0 <= low <= high <= 1 or draw.one_in(2):
            scene = (scene - low) / (high - low or 1)
        return np.ascontiguousarray(scene, np.float32)

    def _photograph(self, shape: Grid, draw: Draws) -> Array:
        """Return a view, enlarged as often as not: a sensor's own pixels see far less detail."""
        picture = self._photographs[draw.rng.choice(len(self._chances), p=self._chances)]
        zoom = draw.pick([1, draw.log(0.25, 1), draw.log(1, 2), draw.log(1, 5)])
        if len(shape) == 1:
            rows = _view(picture, (-(-shape[0] // 256), 256), zoom, draw)
            rows[1::2] = rows[1::2, ::-1]
            return rows.reshape(-1, 3)[: shape[0]]
        if len(shape) == 2:
            return _view(picture, shape, zoom, draw)
        depth, height, width = shape
        view = _view(picture, (height + 2 * depth, width + 2 * depth), zoom, draw)
        corners = np.outer(np.arange(depth), draw.rng.uniform(0, 2, 2)).astype(int)
        return np.stack([view[i : i + height, j : j + width] for i, j in corners])


def blurred(image: Array, width: float) -> Array:
    """Smooth each channel with a Gaussian."""
    return scipy.ndimage.gaussian_filter(image, width, truncate=3, axes=range(image.ndim - 1))


def field(shape: Grid, width: float, draw: Draws) -> Array:
    """Return a smooth Gaussian field of deviation 1."""
    squares = sum(line**2 for line in draw.frequencies(shape))
    return draw.coloured(np.exp(-2 * (np.pi * width) ** 2 * squares), shape)


def _swatch(photograph: Array) -> tuple[float, Array]:
    """Return the detail of the square whose plainest part has most, and that square mirrored all over."""
    side = min(*photograph.shape[:2], 160)
    detail = np.abs(scipy.ndimage.laplace(photograph @ LUMA))
    least = scipy.ndimage.minimum_filter(
        scipy.ndimage.uniform_filter(detail, 24), side, mode="constant"
    )
    top, left = (max(i - side // 2, 0) for i in np.unravel_index(least.argmax(), least.shape))
    square = photograph[top : top + side, left : left + side]
    return float(least.max()), np.pad(square, ((0, 3 * side), (0, 3 * side), (0, 0)), "symmetric")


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


def _ellipsoids(shape: Grid, radii: Array, draw: Draws) -> Array:
    scene = np.zeros(shape, np.float32)
    for radius in radii:
        lines = [(np.arange(n) - draw.uniform(0, n)) / radius * draw.log(0.7, 1.4) for n in shape]
        near = [np.flatnonzero(np.abs(line) < 1) for line in lines]
        inside = sum(np.ix_(*(line[at] ** 2 for line, at in zip(lines, near, strict=True)))) < 1
        scene[np.ix_(*near)] = np.where(inside, draw.uniform(0.3, 1), scene[np.ix_(*near)])
    return scene


def _with_channels(scene: Array, channels: int, draw: Draws) -> Array:
    have = scene.shape[-1]
    if have == 3 and channels == 1:
        return scene @ LUMA[:, None]
    if have == channels and not draw.one_in(8):
        return scene
    mixing = draw.rng.random((have, channels)) ** 3
    return scene @ (mixing / mixing.sum(0) * draw.rng.uniform(0.4, 1, channels))


def _as_pictures(image: Array) -> list[Image.Image]:
    return [Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(image, -1, 0)]


def _view(planes: list[Image.Image], shape: Grid, zoom: float, draw: Draws) -> Array:
    side = max(shape)
    room = np.array(planes[0].size)
    seen = min(round(side / zoom), room.min())
    left, top = draw.rng.integers(0, room - seen + 1).tolist()
    # Without a filter before its pixels, a sensor aliases fine texture into something like noise.
    method = (
        Image.Resampling.NEAREST if seen > side and draw.one_in(4) else Image.Resampling.LANCZOS
    )
    box = (left, top, left + seen, top + seen)
    view = np.stack([np.asarray(plane.resize((side, side), method, box)) for plane in planes], -1)
    return turned(view, draw.rng)[: shape[0], : shape[1]].clip(0, 1)
