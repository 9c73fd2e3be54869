"""Drawn scenes of a fixed number of axes: signals; and shapes, weaves and text in RGB."""

import string

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

from patchops._runtime.checks import Array

SIDE = 192


def signal(rng: np.random.Generator, length: int = 8192) -> Array:
    """Return a sum of steps, ramps, peaks, drifts and tones, with one channel."""
    events = (rng.random(length) < 1 / rng.uniform(8, 120)) * rng.standard_normal(length)
    pieces = np.cumsum(events != 0)
    steps = rng.random(length)[pieces]
    corners = np.flatnonzero(events)
    ramps = np.interp(np.arange(length), corners, steps[corners])
    peaks = scipy.ndimage.gaussian_filter1d(np.abs(events), rng.uniform(0.7, 8))
    drift = scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, length)), rng.uniform(3, 40))
    drift /= drift.std()
    tone = np.sin(np.cumsum(1 + 0.05 * drift[1]) * 2 * np.pi / 10 ** rng.uniform(0.6, 2.2))
    parts = np.stack([steps, ramps, peaks / peaks.max(), 0.2 * drift[0], 0.3 * tone])
    shares = rng.random(5) * (rng.random(5) < 0.15)
    shares[rng.choice(5, p=[0.4, 0.15, 0.15, 0.1, 0.2])] = 1
    return (shares @ parts).astype(np.float32)[:, None]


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


def leaves(rng: np.random.Generator) -> Array:
    """Return overlapping flat shapes."""
    count, fine = int(rng.integers(15, 160)), int(rng.choice([1, 3, 3, 3]))
    scene = _colours(count + 1, rng)[_labels(count, fine * SIDE, rng)]
    scene = scene.reshape(SIDE, fine, SIDE, fine, 3).mean((1, 3))
    scene += rng.choice([0, 0, 1]) * _smooth_field(20, rng)[..., None] * 0.08
    return scipy.ndimage.gaussian_filter(scene, rng.choice([0, 0, 0.6, 1.2]), axes=(0, 1))


def _smooth_field(width: float, rng: np.random.Generator) -> Array:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), width)
    return (field - field.mean()) / field.std()


def weaves(rng: np.random.Generator) -> Array:
    """Return regions of bent stripes and checks."""
    labels, (down, right) = _labels(12, SIDE, rng), np.indices((SIDE, SIDE))
    scene, bend = _colours(13, rng)[labels], _smooth_field(25, rng)
    for label in np.repeat(np.arange(13), rng.integers(0, 3, 13)):
        here, wave = labels == label, np.exp(2j * np.pi * rng.random()) / rng.uniform(2.3, 12)
        phase = wave.real * down[here] + wave.imag * right[here] + rng.uniform(0, 2) * bend[here]
        stripes = np.tanh(rng.uniform(0.5, 1.5) * np.sin(2 * np.pi * phase))
        scene[here] += rng.uniform(0.03, 0.3) * stripes[:, None] * rng.uniform(0.7, 1, 3)
    return scene


def text(rng: np.random.Generator) -> Array:
    """Return a page of random letters."""
    page, size = Image.new("L", (2 * SIDE, 2 * SIDE)), int(rng.integers(10, 36))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    letters = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 16 * " ")
    for top in range(0, page.height, round(1.3 * size)):
        pen.text((0, top), "".join(rng.choice(letters, 2 * page.width // size)), 255, font)
    page = page.rotate(rng.choice([0, rng.uniform(-45, 45)]), Image.Resampling.BICUBIC)
    if size > 20:
        page = page.resize((round(1.2 * SIDE),) * 2, Image.Resampling.LANCZOS)
    margin = (page.width - SIDE) // 2
    ink = np.asarray(page)[margin : margin + SIDE, margin : margin + SIDE, None] / 255
    paper, colour = rng.uniform(0.8, 1, 3), rng.uniform(0, 0.3, 3)
    return paper + ink * (colour - paper)
