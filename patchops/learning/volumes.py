"""Volumes for training: drawn solids and soft tissue, and photographs that drift and warp with depth."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array

_SIDE = 48


def drawn_volumes(count: int, rng: np.random.Generator) -> list[Array]:
    """Return float32 volumes between about 0 and 1, with one channel."""
    kinds = (_solids, _solids, _tissue, _solids, _specimen)
    return [kinds[i % len(kinds)](rng).astype(np.float32)[..., None] for i in range(count)]


def swept(photographs: Sequence[Array], count: int, rng: np.random.Generator) -> list[Array]:
    """Return stacks whose slices show a photograph, with channels last, as it moves and deforms."""
    return [_sweep(photographs[i % len(photographs)], rng) for i in range(count)]


def _sweep(photograph: Array, rng: np.random.Generator) -> Array:
    depth, down, right = np.indices((_SIDE // 2, 2 * _SIDE, 2 * _SIDE), np.float32)
    speed, zoom = 2 ** rng.uniform(-3, 1), 2 ** rng.uniform(-1, 1)
    coarse = rng.standard_normal((2, 3, 4, 4)) * speed * rng.uniform(0, 4)
    places = [
        line * zoom
        + rng.uniform(0, max(side - 2 * _SIDE * zoom, 0))
        + speed * rng.standard_normal() * depth
        + scipy.ndimage.zoom(bend, np.divide(depth.shape, bend.shape), order=2, mode="nearest")
        for line, side, bend in zip((down, right), photograph.shape, coarse, strict=False)
    ]
    planes = np.moveaxis(photograph, -1, 0)
    return np.stack([scipy.ndimage.map_coordinates(p, places, mode="mirror") for p in planes], -1)


def _field(width: float, rng: np.random.Generator) -> Array:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((_SIDE,) * 3), width, mode="wrap")
    return (field - field.mean()) / field.std()


def _solids(rng: np.random.Generator) -> Array:
    """Ellipsoids, boxes, cylinders and plates, each of one value, the small ones on top."""
    places = np.indices((_SIDE,) * 3, np.float32).reshape(3, -1)
    scene, sharpness = np.full(_SIDE**3, rng.random() / 2), rng.choice([1, 2, 1000, 1000])
    for radius in np.sort(2 * 12 ** rng.random(rng.integers(6, 60)))[::-1]:
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0] if rng.random() < 2 / 3 else np.eye(3)
        axes = turn * 2 ** (rng.standard_normal((3, 1)) * rng.random())
        offsets = np.abs(axes.astype(np.float32) @ places - (axes @ rng.uniform(0, _SIDE, (3, 1))))
        rounded = rng.choice([1, 2, 3, 3])
        reach = np.vstack([np.linalg.norm(offsets[:rounded], axis=0), offsets[rounded:]]).max(0)
        scene += (rng.random() - scene) * (0.5 + sharpness * (radius - reach)).clip(0, 1)
    return scene.reshape((_SIDE,) * 3)


def _tissue(rng: np.random.Generator) -> Array:
    """Winding regions with soft borders, and perhaps a texture inside."""
    relief = _field(rng.uniform(2, 8), rng) + _field(2, rng) * rng.random() / 4
    steps = [np.tanh(2 ** rng.uniform(1, 6) * (relief - rng.uniform(-1, 1))) for _ in range(3)]
    scene = 0.5 + np.tensordot(rng.uniform(-1, 1, 3), steps, 1) / 4
    return scene * (1 + rng.integers(2) * rng.random() * _field(rng.uniform(0.5, 3), rng) / 6)


def _specimen(rng: np.random.Generator) -> Array:
    """Spots, filaments and membranes on a dark field, seen through optics that blur most in depth."""
    first, second = (_field(rng.uniform(3, 8), rng) for _ in range(2))
    spots = rng.exponential(size=first.shape) * (
        rng.random(first.shape) < 10 ** rng.uniform(-4, -2)
    )
    layers = spots, np.exp(-40 * (first**2 + second**2)), np.exp(-40 * (first - 1) ** 2)
    widths = rng.uniform(0.5, 2) * np.array([rng.uniform(1, 2), 1, 1])
    seen = [scipy.ndimage.gaussian_filter(layer, widths) for layer in layers]
    return np.sum([rng.random() ** 2 * layer / (layer.max() + 1e-9) for layer in seen], 0)
