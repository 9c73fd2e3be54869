"""Clips and volumes that are made of photographs, which move and warp from frame to frame."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.training.draws import Draws
from patchops.training.scenes import drawn_scenes

# With fewer frames than a crop's side, training never takes time for an axis of space.
_SHAPE, _VIEW = (12, 80, 80), 320
_SWEPT = 24, 96, 96


def moving_clips(photographs: Sequence[Array], count: int, rng: np.random.Generator) -> list[Array]:
    """Return clips, each of views of four photographs or drawn scenes."""
    low, high = min(map(np.min, photographs)), max(map(np.max, photographs))
    scenes = drawn_scenes(len(photographs) // 5, 2, photographs[0].shape[-1], Draws(rng))
    photographs = [*photographs, *(low + (high - low) * scene.clip(0, 1) for scene in scenes)]

    def view() -> Array:
        photograph = _one_of(photographs, rng)
        top, left = (rng.integers(max(n - _VIEW, 0) + 1) for n in photograph.shape[:2])
        return photograph[top : top + _VIEW, left : left + _VIEW]

    return [moving_clip([view() for _ in range(4)], _SHAPE, rng) for _ in range(count)]


def moving_clip(
    photographs: Sequence[Array], shape: tuple[int, int, int], rng: np.random.Generator
) -> Array:
    """Return frames with channels last: objects before a ground, and perhaps a flash or a cut."""
    clip = _layer(_one_of(photographs, rng), _paths(shape, rng), rng)
    for _ in range(rng.integers(4)):
        places = _paths(shape, rng)
        middle = rng.uniform(-1, 1, (2, 1, 1, 1)) * shape[1] / 3
        radii = shape[1] * 2 ** rng.uniform(-5, -1) * rng.uniform(1 / 2, 3 / 2, (2, 1, 1, 1))
        inside = (1 - np.linalg.norm((places - middle) / radii, axis=0)) * radii.min()
        cover = (inside / rng.uniform(1, 3)).clip(0, 1)[..., None]
        clip += cover * (_layer(_one_of(photographs, rng), places, rng) - clip)
    at, event = rng.integers(1, shape[0]), rng.integers(10)
    if event == 0:
        clip[at:] = moving_clip(photographs, shape, rng)[at:]
    elif event == 1:
        clip[at] *= rng.uniform(1, 3 / 2)
    return clip.astype(np.float32)


def _one_of(photographs: Sequence[Array], rng: np.random.Generator) -> Array:
    return photographs[int(rng.integers(len(photographs)))]


def _paths(shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """Return where each pixel looks in a layer, from its middle. It shifts, turns, zooms and bends."""
    time, *places = (np.indices(shape).T - np.divide(shape, 2)).T
    speed = 2 ** rng.uniform(-4, 3)
    steps = (
        speed * (rng.normal(size=(2, 1)) + rng.random() * rng.normal(size=(2, shape[0])) / 2) / 2
    )
    shifts = np.cumsum(steps, 1)
    shifts -= shifts.mean(1, keepdims=True)
    strain = np.tensordot(rng.normal(size=(2, 2)), places, 1) * time / (3 * shape[1])
    bends = rng.normal(size=(2, 3, 4, 4)) * rng.random() * shape[0] / 6
    bends = np.array([scipy.ndimage.zoom(b, np.divide(shape, b.shape), order=2) for b in bends])
    return places + shifts[..., None, None] + min(speed, 1) * (strain + bends)


def _layer(photograph: Array, places: Array, rng: np.random.Generator) -> Array:
    zoom, middle = 2 ** rng.uniform(-1, 1), rng.uniform(1, 3, 2) / 4 * photograph.shape[:2]
    at = zoom * places + middle[:, None, None, None]
    planes = np.moveaxis(photograph, -1, 0)
    return np.stack(
        [scipy.ndimage.map_coordinates(p, at, order=2, mode="mirror") for p in planes], -1
    )


def swept(photographs: Sequence[Array], count: int, rng: np.random.Generator) -> list[Array]:
    """Return stacks whose slices show a photograph, with channels last, as it moves and deforms."""
    return [_sweep(photographs[i % len(photographs)], rng) for i in range(count)]


def _sweep(photograph: Array, rng: np.random.Generator) -> Array:
    depth, down, right = np.indices(_SWEPT, np.float32)
    speed, zoom = 2 ** rng.uniform(-3, 1), 2 ** rng.uniform(-1, 1)
    coarse = rng.standard_normal((2, 3, 4, 4)) * speed * rng.uniform(0, 4)
    places = [
        line * zoom
        + rng.uniform(0, max(side - _SWEPT[-1] * zoom, 0))
        + speed * rng.standard_normal() * depth
        + scipy.ndimage.zoom(bend, np.divide(depth.shape, bend.shape), order=2, mode="nearest")
        for line, side, bend in zip((down, right), photograph.shape, coarse, strict=False)
    ]
    planes = np.moveaxis(photograph, -1, 0)
    return np.stack([scipy.ndimage.map_coordinates(p, places, mode="mirror") for p in planes], -1)
