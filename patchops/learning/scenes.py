"""Scenes that photographs lack, drawn for training: flat shapes, text, soft blobs and weaves."""

import string

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

from patchops._runtime.checks import Array

_SIDE = 192


def drawn_scenes(count: int, rng: np.random.Generator) -> list[Array]:
    """Return float32 RGB scenes between about 0 and 1."""
    kinds = (_leaves, _blobs, _weaves, _text, _leaves, _blobs, _weaves, _leaves)
    return [kinds[i % len(kinds)](rng).astype(np.float32) for i in range(count)]


def drawn_signals(count: int, rng: np.random.Generator) -> list[Array]:
    """Return float32 signals with one channel: sums of steps, ramps, peaks, drifts and tones."""
    length, signals = 8192, []
    for _ in range(count):
        events = (rng.random(length) < 1 / rng.uniform(8, 120)) * rng.standard_normal(length)
        pieces = np.cumsum(events != 0)
        steps = rng.random(length)[pieces]
        corners = np.flatnonzero(events)
        ramps = np.interp(np.arange(length), corners, steps[corners])
        peaks = scipy.ndimage.gaussian_filter1d(np.abs(events), rng.uniform(0.7, 8))
        drift = scipy.ndimage.gaussian_filter1d(
            rng.standard_normal((2, length)), rng.uniform(3, 40)
        )
        drift /= drift.std()
        tone = np.sin(np.cumsum(1 + 0.05 * drift[1]) * 2 * np.pi / 10 ** rng.uniform(0.6, 2.2))
        parts = np.stack([steps, ramps, peaks / peaks.max(), 0.2 * drift[0], 0.3 * tone])
        shares = rng.random(5) * (rng.random(5) < 0.15)
        shares[rng.choice(5, p=[0.4, 0.15, 0.15, 0.1, 0.2])] = 1
        signals.append((shares @ parts).astype(np.float32)[:, None])
    return signals


def _colours(count: int, rng: np.random.Generator) -> Array:
    contrast, saturation = rng.choice([0.15, 0.5, 1, 1]), rng.uniform(0, 0.5)
    tints = saturation * rng.uniform(-0.5, 0.5, (count, 3))
    return (0.5 + contrast * (rng.uniform(-0.5, 0.5, (count, 1)) + tints)).clip(0, 1)


def _labels(count: int, side: int, rng: np.random.Generator) -> Array:
    """Return which of `count` overlapping ellipses, polygons and lines is on top at each pixel."""
    canvas = Image.new("L", (side, side))
    pen = ImageDraw.Draw(canvas)
    radii = np.sort(side * 0.012 * 30 ** rng.random(count))[::-1]
    for label, radius in enumerate(radii, 1):
        corners = rng.choice([2, 3, 4, 40, 40])
        turns = np.exp(2j * np.pi * (np.arange(corners) + 0.5) / corners)
        outline = turns.real + 1j * rng.uniform(0.3, 1) * turns.imag
        tilt = np.exp(2j * np.pi * rng.random() * (rng.random() < 0.8))
        points = radius * tilt * (4j if corners == 2 else 1) * outline
        points += side * complex(*rng.random(2))
        pairs = list(zip(points.real, points.imag, strict=True))
        if corners == 2:
            pen.line(pairs, label, int(rng.integers(1, 2 + side // 80)))
        else:
            pen.polygon(pairs, label)
    return np.asarray(canvas)


def _leaves(rng: np.random.Generator) -> Array:
    count, fine = int(rng.integers(15, 160)), int(rng.choice([1, 3, 3, 3]))
    scene = _colours(count + 1, rng)[_labels(count, fine * _SIDE, rng)]
    scene = scene.reshape(_SIDE, fine, _SIDE, fine, 3).mean((1, 3))
    scene += rng.choice([0, 0, 1]) * _smooth_field(20, rng)[..., None] * 0.08
    return scipy.ndimage.gaussian_filter(scene, rng.choice([0, 0, 0.6, 1.2]), axes=(0, 1))


def _smooth_field(width: float, rng: np.random.Generator) -> Array:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((_SIDE, _SIDE)), width)
    return (field - field.mean()) / field.std()


def _blobs(rng: np.random.Generator) -> Array:
    """Spots, filaments and cells on a dark field, each stained in its own colour."""
    spots = (rng.random((_SIDE, _SIDE)) < 10 ** rng.uniform(-3.3, -2)) * rng.exponential(
        size=(_SIDE, _SIDE)
    )
    threads = np.exp(-((_smooth_field(rng.uniform(4, 12), rng) / 0.1) ** 2))
    threads *= _smooth_field(10, rng).clip(0)
    cells = np.tanh(rng.uniform(1, 8) * (_smooth_field(rng.uniform(3, 10), rng) - 0.7)) + 1
    cells *= 1 + rng.uniform(0, 0.2) * _smooth_field(1.5, rng)
    layers = np.stack([spots, threads, cells], -1)
    layers = scipy.ndimage.gaussian_filter(layers, rng.uniform(0.6, 2), axes=(0, 1))
    layers *= rng.random(3) / (layers.max((0, 1)) + 1e-9)
    return layers @ (rng.permutation(np.eye(3)) + rng.uniform(0, 0.5, (3, 3)) * rng.random())


def _weaves(rng: np.random.Generator) -> Array:
    """Regions of bent stripes and checks."""
    labels, (down, right) = _labels(12, _SIDE, rng), np.indices((_SIDE, _SIDE))
    scene, bend = _colours(13, rng)[labels], _smooth_field(25, rng)
    for label in np.repeat(np.arange(13), rng.integers(0, 3, 13)):
        here, wave = labels == label, np.exp(2j * np.pi * rng.random()) / rng.uniform(2.3, 12)
        phase = wave.real * down[here] + wave.imag * right[here] + rng.uniform(0, 2) * bend[here]
        stripes = np.tanh(rng.uniform(0.5, 1.5) * np.sin(2 * np.pi * phase))
        scene[here] += rng.uniform(0.03, 0.3) * stripes[:, None] * rng.uniform(0.7, 1, 3)
    return scene


def _text(rng: np.random.Generator) -> Array:
    page, size = Image.new("L", (2 * _SIDE, 2 * _SIDE)), int(rng.integers(10, 36))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    letters = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 16 * " ")
    for top in range(0, page.height, round(1.3 * size)):
        pen.text((0, top), "".join(rng.choice(letters, 2 * page.width // size)), 255, font)
    page = page.rotate(rng.choice([0, rng.uniform(-45, 45)]), Image.Resampling.BICUBIC)
    if size > 20:
        page = page.resize((round(1.2 * _SIDE),) * 2, Image.Resampling.LANCZOS)
    margin = (page.width - _SIDE) // 2
    ink = np.asarray(page)[margin : margin + _SIDE, margin : margin + _SIDE, None] / 255
    paper, colour = rng.uniform(0.8, 1, 3), rng.uniform(0, 0.3, 3)
    return paper + ink * (colour - paper)
