"""Random amplitude spectra, at the frequencies of a real FFT."""

import numpy as np

from patchops._runtime.checks import Array
from patchops.training.draws import Draws, Grid


def any_spectrum(shape: Grid, draw: Draws) -> Array:
    """Return one kind or a product of two, perhaps over a second source or a white floor."""
    kinds = [smoothed, smoothed, smoothed, smeared, smeared, band_limited, power_law, band_pass]
    power = _unit(draw.pick(kinds)(shape, draw))
    if draw.one_in(6):
        power = _unit(np.sqrt(power) * draw.pick(kinds)(shape, draw))
    if draw.one_in(6):
        power = power + draw.log(0.1, 1) * _unit(draw.pick(kinds)(shape, draw))
    return np.sqrt(power + draw.one_in(4) * draw.log(0.01, 3))


def smoothed(shape: Grid, draw: Draws) -> Array:
    """Return that of a Gaussian blur, round or not."""
    return np.exp(-2 * (np.pi * draw.log(0.35, 2.2) * _radius(shape, draw)) ** 2)


def smeared(shape: Grid, draw: Draws) -> Array:
    """Return that of a slow detector: a box, a Gaussian or a decay along one direction."""
    along, length = draw.turned_frequencies(shape)[0], draw.log(1.5, 10)
    decay = 1 / np.hypot(1, length * np.sin(np.pi * along))
    box = np.sinc(round(length) * along) / np.sinc(along.clip(-0.5, 0.5))
    return draw.pick([np.abs(box), np.exp(-2 * (length * along) ** 2), decay])


def band_limited(shape: Grid, draw: Draws) -> Array:
    """Return that of zero-filled k-space: a box or a ball, perhaps apodised."""
    limit, radius = draw.uniform(0.15, 0.48), _radius(shape, draw)
    if not draw.one_in(3):
        lines = draw.turned_frequencies(shape)[: draw.pick([1, 2, 2, 3])]
        radius = np.max(np.broadcast_arrays(*map(np.abs, lines)), axis=0)
    return _window(radius / limit, draw)


def power_law(shape: Grid, draw: Draws) -> Array:
    """Return a rise toward high frequencies, or a mild one toward low. A steep one is what texture has."""
    return np.hypot(_radius(shape, draw), draw.log(0.01, 0.1)) ** draw.uniform(-0.3, 1)


def band_pass(shape: Grid, draw: Draws) -> Array:
    """Return a ring, or the two peaks of an interference."""
    first, *others = draw.turned_frequencies(shape)
    centre, width = draw.uniform(0.1, 0.5), draw.log(0.015, 0.12)
    ring, peak = (_radius(shape, draw) - centre) ** 2, (np.abs(first) - centre) ** 2
    return np.exp(-draw.pick([ring, peak + sum(line**2 for line in others)]) / (2 * width**2))


def back_projected(shape: Grid, draw: Draws) -> Array:
    """Return a power in proportion to the frequency in one plane, perhaps with a missing wedge."""
    first, second = [*draw.turned_frequencies(shape), np.zeros(1)][:2]
    radius, angle = np.hypot(first, second), np.arctan2(np.abs(first), np.abs(second))
    limit = draw.pick([1, 0.5, 0.5, draw.uniform(0.25, 0.5)])
    amplitude = np.sqrt(radius) * _window(radius / limit, draw)
    amplitude *= np.sinc(radius) ** draw.pick([0, 0, 2])  # The projector's interpolation.
    if draw.one_in(4 if len(shape) == 2 else 2):
        amplitude *= np.where(angle < draw.uniform(0.8, 1.3), 1, draw.log(0.02, 0.3))
    elif draw.one_in(3):  # Rays through more tissue are noisier.
        amplitude *= np.exp(draw.uniform(0, 0.8) * np.cos(2 * angle))
    return amplitude


def striped(shape: Grid, draw: Draws) -> Array:
    """Return a white floor under long streaks along one axis or two."""
    lines, power = draw.frequencies(shape), np.ones(1)
    for axis in draw.rng.permutation(len(shape))[: draw.pick([1, 1, 2])]:
        streaks = np.exp(-((lines[axis] * draw.log(30, 1000)) ** 2))
        power = power + draw.log(0.1, 5) * streaks / streaks.mean()
    return np.sqrt(power)


def _radius(shape: Grid, draw: Draws) -> Array:
    lines = draw.turned_frequencies(shape)
    stretches = [draw.log(0.3, 1.3) for _ in lines] if draw.one_in(3) else [1] * len(lines)
    if len(shape) == 3 and draw.one_in(3):  # Slices that were recorded apart.
        stretches[0] = 0
    return np.sqrt(sum((s * line) ** 2 for s, line in zip(stretches, lines, strict=True)))


def _window(radius: Array, draw: Draws) -> Array:
    depth = draw.pick([0, 0, draw.uniform(0.1, 0.5), 0.46])
    return (radius < 1) * (1 - depth + depth * np.cos(np.pi * radius))


def _unit(amplitude: Array) -> Array:
    return amplitude**2 / (np.mean(amplitude**2) + 1e-30)
