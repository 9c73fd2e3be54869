"""The one generator of scenes: views of photographs, and drawn signals, images and volumes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
from PIL import Image

from patchops._runtime.checks import Array
from patchops.operators.channels import LUMA
from patchops.training import drawings
from patchops.training.draws import Draws, Grid
from patchops.training.shapes import (
    blurred,
    cells,
    field,
    filaments,
    patchwork,
    phantom,
    solids,
    stars,
    texture,
    tissue,
)

_SHAPES = {1: (8192,), 2: (drawings.SIDE,) * 2, 3: (48,) * 3}
# The brightest emitter or fibre stands this many ranges above the rest of its scene.
_BRIGHTEST = 12


def drawn_scenes(count: int, ndim: int, channels: int, draw: Draws) -> list[Array]:
    """Return float32 scenes that photographs lack, with channels last. Most lie between 0 and 1."""
    shape = _SHAPES[ndim]

    def of(kind: Callable[[Grid, Draws], Array]) -> Callable[[np.random.Generator], Array]:
        return lambda _: kind(shape, draw)[..., None]

    def specimen(_: np.random.Generator) -> Array:
        """Emitters, fibres and cells, each in its own stain."""
        kinds = [draw.pick([stars, filaments, filaments, cells]) for _ in range(draw.pick([1, 3]))]
        layers = np.stack([kind(shape, draw) for kind in kinds], -1)
        layers *= draw.rng.uniform(0.1, 1, len(kinds)) / (layers.max(tuple(range(ndim))) + 1e-9)
        scene = layers @ draw.rng.random((len(kinds), 3)) ** 3
        # A denoiser takes its range from the bulk of an image, which peaks may leave far behind.
        return scene / (scene.max() + 1e-9) * draw.pick([1, draw.log(1, _BRIGHTEST)])

    leaves, weaves = drawings.leaves, drawings.weaves
    kinds: Any = [
        [drawings.signal],
        [
            leaves,
            specimen,
            weaves,
            drawings.text,
            leaves,
            specimen,
            weaves,
            leaves,
            of(phantom),
            specimen,
        ],
        [of(solids), of(solids), of(tissue), specimen, of(solids), specimen, of(phantom)],
    ][ndim - 1]
    scenes = (kinds[index % len(kinds)](draw.rng) for index in range(count))
    return [_with_channels(scene, channels, draw).astype(np.float32) for scene in scenes]


class Scenes:
    """Draws float32 scenes between 0 and 1, with channels last. `photographs` are RGB, in that range."""

    def __init__(self, photographs: Sequence[Array], rng: np.random.Generator) -> None:
        if any(image.shape[2:] != (3,) or min(image.shape[:2]) < 16 for image in photographs):
            raise ValueError(
                "The simulator needs grey or RGB photographs, of 16 pixels a side or more."
            )
        self._drawings = [_as_pictures(image) for image in drawn_scenes(48, 2, 3, Draws(rng))]
        # Texture is what an estimator mistakes for noise, so it must meet much of it.
        detail = np.array([np.abs(np.diff(x, axis=0)).mean() for x in photographs], float) + 1e-9
        swatches = sorted(map(_swatch, photographs), key=lambda pair: -pair[0])
        swatches = swatches[: 1 + len(swatches) // 3]
        self._photographs = [_as_pictures(x) for x in (*photographs, *(x for _, x in swatches))]
        chances = np.sqrt(detail) / np.sqrt(detail).sum()
        self._chances = np.append(4 * chances, np.full(len(swatches), 1 / len(swatches))) / 5

    def draw(
        self, shape: Grid, channels: int, draw: Draws, photograph: bool, sharp: bool = False
    ) -> Array:
        """Return a view of a photograph, or any kind of drawn scene. Unless `sharp`, it may be softened."""
        if photograph and len(shape) == 2 and channels == 4:  # A raw file's four Bayer planes.
            view = self._photograph((2 * shape[0], 2 * shape[1]), draw)
            scene = np.stack([view[i::2, j::2, i + j] for i, j in np.ndindex(2, 2)], -1)
        elif photograph:
            scene = self._photograph(shape, draw, sharp)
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
            scene = np.resize(drawings.signal(draw.rng), (*shape, 1))
        elif len(shape) == 2 and draw.one_in(3):
            scene = _view(draw.pick(self._drawings), shape, draw.log(1, 2), draw)
        else:
            kind = draw.pick([cells, cells, stars, phantom, phantom, texture, patchwork])
            layers = [kind(shape, draw) for _ in range(draw.pick([1, min(channels, 3)]))]
            scene = np.stack(layers, -1)
        scene = _with_channels(scene, channels, draw)
        if draw.one_in(4) and not sharp:
            scene = blurred(scene, draw.log(0.4, 2))
        low, high = float(scene.min()), float(scene.max())
        if not 0 <= low <= high <= 1 or draw.one_in(2):
            scene = (scene - low) / (high - low or 1)
        return np.ascontiguousarray(scene, np.float32)

    def _photograph(self, shape: Grid, draw: Draws, sharp: bool = False) -> Array:
        """Return a view, enlarged as often as not: a sensor's own pixels see far less detail."""
        picture = self._photographs[draw.rng.choice(len(self._chances), p=self._chances)]
        zoom = draw.pick([1, draw.log(0.25, 1), draw.log(1, 2), draw.log(1, 5)])
        zoom = zoom**-0.5 if sharp and zoom > 1 else zoom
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
    return _turned(view, draw.rng)[: shape[0], : shape[1]].clip(0, 1)


def _turned(crop: Array, rng: np.random.Generator) -> Array:
    """Return a crop with channels last, flipped and transposed at random."""
    crop = np.flip(crop, tuple(np.flatnonzero(rng.random(crop.ndim - 1) < 0.5)))
    if crop.ndim == 4 and len(set(crop.shape[:-1])) == 1:
        return crop.transpose(*rng.permutation(3), 3)
    square = crop.ndim > 2 and crop.shape[-2] == crop.shape[-3]
    return crop.swapaxes(-2, -3) if square and rng.random() < 0.5 else crop


def shrunk(image: Array, scale: float) -> Array:
    """Return an image with channels last at a smaller size, without aliasing."""
    width = 0.3 * math.sqrt(scale**-2 - 1)
    smooth = scipy.ndimage.gaussian_filter(image, width, axes=range(image.ndim - 1))
    planes = [scipy.ndimage.zoom(p, scale, mode="mirror") for p in np.moveaxis(smooth, -1, 0)]
    return np.stack(planes, axis=-1)
