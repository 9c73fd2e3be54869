"""Families of instruments. Each draws one of its kind, and records a scene with it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array, one_of
from patchops.operators.channels import LUMA
from patchops.training.draws import Draws, Grid
from patchops.training.scenes import Scenes, blurred, field
from patchops.training.simulator import spectra, steps
from patchops.training.simulator.steps import Recording

# Photographs that pass for clean have a grain of up to this share of their range.
_GRAIN = 0.014


def _clean(r: Recording, draw: Draws) -> Recording:
    """No noise. A faint grain, rounding and mild compression belong to the picture."""
    if r.grain and draw.one_in(2):
        shape = r.clean.shape[:-1]
        grain = draw.coloured(draw.pick([np.ones(1), spectra.smoothed(shape, draw) ** 0.1]), shape)
        r = Recording.of(r.clean + r.grain * draw.log(0.2, 1) * grain[..., None])
    if _is_picture(r) and draw.one_in(2):
        r = steps.jpeg(r, draw, 100 - draw.log(2, 35))
    return Recording.of(r.noisy if draw.one_in(4) else np.rint(255 * r.noisy.clip(0, 1)) / 255)


def _white(r: Recording, draw: Draws) -> Recording:
    unlike = draw.one_in(5) * draw.rng.uniform(-1, 1, r.clean.shape[-1])
    sigma = _level(r, draw) * np.exp(unlike)
    if draw.one_in(7):  # Any noise level function: rising, falling or humped.
        dark, middle, bright = (draw.log(0.05, 1) for _ in range(3))
        x = r.clean
        variance = dark * (1 - x) ** 2 + 4 * middle * x * (1 - x) + bright * x**2
        r = replace(steps.read_noise(r, draw, sigma * np.sqrt(variance)), law="curved")
        return _stored(r, draw)
    if r.clean.shape[-1] > 1 and draw.one_in(5):  # White in space, but mixed between the channels.
        return _stored(
            steps.coloured_noise(r, draw, sigma.mean(), lambda *_: np.ones(1), True), draw
        )
    return _stored(steps.read_noise(r, draw, sigma), draw)


def _faint(r: Recording, draw: Draws) -> Recording:
    """Noise that would pass for grain, unless the scene is blurred or the kind is named."""
    r = steps.read_noise(r, draw, draw.log(5e-4, 0.015))
    return steps.quantised(r, 255) if draw.one_in(2) else r


def _coloured(r: Recording, draw: Draws) -> Recording:
    return _stored(steps.coloured_noise(r, draw, _level(r, draw), spectra.any_spectrum), draw)


def _back_projected(r: Recording, draw: Draws) -> Recording:
    sigma = _level(r, draw) * draw.pick([1, 1, 3])
    return _stored(steps.coloured_noise(r, draw, sigma, spectra.back_projected), draw)


def _striped(r: Recording, draw: Draws) -> Recording:
    return _stored(steps.coloured_noise(r, draw, _level(r, draw), spectra.striped), draw)


def _photons(r: Recording, draw: Draws) -> Recording:
    """A microscope, a telescope or a raw sensor, down to a fraction of a photon."""
    peak, channels = draw.log(0.3, 5000), r.clean.shape[-1]
    brightness = np.exp(draw.pick([0, 0, 2, 6]) * (draw.rng.random(channels) - 1))
    brightness /= brightness.max()
    background = draw.log(0.002, 0.3) * (not draw.one_in(4))
    light = brightness * (r.clean ** draw.pick([1, 1, 2.2]) + background)
    if channels == 1 and light.ndim == 3 and draw.one_in(6):  # Under a mosaic of filters.
        filters = draw.rng.uniform(0.2, 1, (*[draw.pick([2, 2, 2, 3, 4])] * 2, 1))
        light = light * filters[np.ix_(*(np.arange(n) % len(filters) for n in light.shape[:2]))]
    peak /= np.sqrt(brightness.min())
    r = steps.photons(Recording.of(light), draw, peak)
    if draw.one_in(5):  # A photomultiplier's gain varies from photon to photon.
        excess = np.sqrt(r.noisy / peak) * draw.uniform(0.3, 1) * draw.white(light.shape)
        r = r.with_data((r.noisy + excess).clip(0), "counts")
    if draw.one_in(2):
        r = steps.read_noise(r, draw, draw.log(0.3, 5) / peak)
    if draw.one_in(5):  # A slow detector spreads each photon over its neighbours.
        blur = draw.pick([spectra.smeared, spectra.smoothed])(light.shape[:-1], draw) ** 0.3
        r = r.with_data(r.clean + _filtered(r.noise, blur), "line", False)
    if draw.one_in(4) and peak > 20:
        return _stored(steps.toned(r, draw), draw)
    if draw.one_in(4) and peak > 5:
        r = steps.clipped(r, 0 if r.law == "line" else -np.inf, draw.uniform(0.5, 1.2))
    if r.law == "line" and not draw.one_in(3):  # A converter, of so many units a photon.
        r = steps.quantised(r, peak * draw.log(0.7, 8))
    return r


def _speckle(r: Recording, draw: Draws) -> Recording:
    """Radar, in intensity or in amplitude, or a render by path tracing."""
    shape = r.clean.shape[:-1]
    light = r.clean ** draw.pick([1, 1, 2.2]) + draw.log(0.005, 0.2)
    lamps = draw.one_in(3) & (field(shape, draw.log(4, 12), draw) > 2.3)[..., None]
    light = np.where(lamps, draw.log(10, 300) * draw.pick([1, light]), light)
    blur = spectra.smoothed(shape, draw) ** 0.3 if draw.one_in(4) else None
    r = steps.speckle(Recording.of(light), draw, draw.pick([1, draw.log(1, 100)]), blur)
    if draw.one_in(2):  # A ray that meets a lamp at once brings no noise.
        r = replace(r, noisy=np.where(lamps, r.clean, r.noisy), valid=r.valid & ~lamps)
    return steps.compressed_speckle(r, np.sqrt, "speckle") if draw.one_in(3) else r


def _ultrasound(r: Recording, draw: Draws) -> Recording:
    """Speckle as wide as the beam, shown in decibels."""
    decades = draw.uniform(2, 6)
    echo = Recording.of(10 ** (decades * (r.clean - 1) * draw.uniform(0.4, 1)))
    r = steps.speckle(
        echo, draw, draw.pick([1, 1, 2, 4]), spectra.smoothed(r.clean.shape[:-1], draw)
    )
    r = steps.compressed_speckle(r, lambda power: 1 + np.log10(power + 1e-12) / decades, "even")
    return _stored(r, draw)


def _rician(r: Recording, draw: Draws) -> Recording:
    """Magnitude MRI, perhaps from zero-filled k-space."""
    blur = spectra.band_limited(r.clean.shape[:-1], draw) if draw.one_in(3) else None
    r = steps.magnitude(r, draw, draw.log(0.01, 0.25), blur)
    return steps.quantised(r, draw.log(200, 4000)) if draw.one_in(2) else r


def _camera(r: Recording, draw: Draws) -> Recording:
    """A colour camera, from its mosaic to its file."""
    gains, peak = np.array([draw.uniform(1.2, 2.4), 1, draw.uniform(1.2, 2.4)]), draw.log(40, 4000)
    light = blurred(r.clean**2.2, draw.log(0.4, 1.5))  # No lens is sharp to the pixel.
    light = light * draw.log(0.3, 1.3) + draw.log(1e-3, 0.03)
    light = (0.6 * light + 0.4 * light.mean(-1, keepdims=True)) / gains
    r = steps.photons(Recording.of(light), draw, peak)
    r = steps.demosaicked(steps.read_noise(r, draw, draw.log(0.5, 5) / peak), draw)
    r = steps.developed(r, draw, gains)
    if not draw.one_in(4):
        r = steps.retouched(r, draw)
    if not draw.one_in(3):
        r = steps.cored(r, draw)
    if draw.one_in(3):
        return steps.quantised(r.with_data(r.noisy.clip(0, 1), r.law), 255)
    return steps.jpeg(r, draw, 100 - draw.log(1, 25))


def _compressed(r: Recording, draw: Draws) -> Recording:
    """A JPEG of a clean picture, or of a noisy one."""
    if draw.one_in(2):
        return steps.jpeg(r, draw, draw.log(6, 45))
    return steps.jpeg(steps.read_noise(r, draw, draw.log(0.015, 0.12)), draw, draw.uniform(50, 97))


def _resampled(r: Recording, draw: Draws) -> Recording:
    """White or photon noise that was interpolated afterwards."""
    if draw.one_in(2):
        return steps.resampled(
            steps.photons(Recording.of(r.clean + 0.02), draw, draw.log(5, 500)), draw
        )
    return _stored(steps.resampled(steps.read_noise(r, draw, _level(r, draw)), draw), draw)


class Family(NamedTuple):
    """How to record, how often to be drawn, and how many of ten scenes are photographs."""

    record: Callable[[Recording, Draws], Recording]
    share: int
    natural: int = 5
    pictures_only: bool = False


FAMILIES = {
    "clean": Family(_clean, 24, 8),
    "white": Family(_white, 17, 7),
    "faint": Family(_faint, 0, 7),
    "coloured": Family(_coloured, 20, 7),
    "back-projected": Family(_back_projected, 6),
    "stripes": Family(_striped, 3),
    "photons": Family(_photons, 16, 5),
    "speckle": Family(_speckle, 6),
    "ultrasound": Family(_ultrasound, 3, 3),
    "Rician": Family(_rician, 8, 2),
    "camera": Family(_camera, 26, 9, pictures_only=True),
    "JPEG": Family(_compressed, 5, 8, pictures_only=True),
    "resampled": Family(_resampled, 5),
}


def pick_family(shape: Grid, channels: int, draw: Draws, without: Collection[str] = ()) -> str:
    """Return the name of a family that can record data of this shape."""
    for name in without:
        one_of(name, "A family of instruments", FAMILIES)
    picture = len(shape) == 2 and channels in (1, 3)
    names = [
        n for n, f in FAMILIES.items() if n not in without and (picture or not f.pictures_only)
    ]
    shares = np.array([FAMILIES[name].share for name in names])
    return names[draw.rng.choice(len(names), p=shares / shares.sum())]


def record(
    name: str, scenes: Scenes, shape: Grid, channels: int, draw: Draws, soft: bool = False
) -> Recording:
    """Draw a scene, perhaps blurred (`soft`), and record it with an instrument of the named family."""
    if channels == 3 and draw.one_in(25):  # A grey picture in a colour file.
        r = record(name, scenes, shape, 1, draw, soft)
        copies: dict[str, Any] = {part: np.repeat(getattr(r, part), 3, -1) for part in steps.IMAGES}
        return replace(r, white=r.white and name == "clean", **copies)
    photograph = draw.one_in(10 / FAMILIES[name].natural if len(shape) == 2 else 5)
    scene = scenes.draw(shape, 3 if name == "camera" else channels, draw, photograph)
    return recorded(name, scene, channels, draw, soft, _GRAIN * photograph)


def recorded(
    name: str, scene: Array, channels: int, draw: Draws, soft: bool, grain: float = 0.0
) -> Recording:
    """Record a scene in so many channels. That of a camera is in colour."""
    shape = scene.shape[:-1]
    if soft or draw.one_in(15):
        optics = draw.pick([spectra.smoothed, spectra.smeared])(shape, draw)
        scene = _filtered(scene, optics).clip(0, 1)
    r = FAMILIES[name].record(replace(Recording.of(scene), grain=grain), draw)
    if name == "camera" and channels == 1:
        grey = r.through(lambda image: image @ LUMA[:, None], r.law, False)
        r = steps.quantised(replace(grey, valid=r.valid.max(-1, keepdims=True)), 255)
    if draw.one_in(4 if name in ("photons", "speckle") else 30):
        r = steps.outliers(r, draw)
    if draw.one_in(30) and r.law in ("even", "curved"):
        r = steps.patched(r, draw)
    if channels > 1 and draw.one_in(40):  # A channel that was not recorded.
        kept = np.arange(channels) != draw.pick(range(channels))
        r = replace(r, **{part: getattr(r, part) * kept for part in steps.IMAGES})
    return steps.blanked(r, draw) if draw.one_in(20) else r


def _level(r: Recording, draw: Draws) -> float:
    """Return a deviation. Volumes are recorded at a lower SNR than images."""
    return draw.log(r.grain or draw.pick([0.003, 0.015]), 0.45 if r.clean.ndim == 4 else 0.25)


def _stored(r: Recording, draw: Draws) -> Recording:
    """Perhaps let the noise drift; perhaps clip to the range of a file, and round to eight bits."""
    if draw.one_in(10):
        r = steps.uneven(r, draw)
    if not draw.one_in(3):
        return r
    dark, bright = np.quantile(r.clean, [draw.uniform(0, 0.4), draw.uniform(0.4, 1)])
    low, high = draw.pick([0, 0, -1, min(dark, 0.3)]), draw.pick([1, max(bright, 0.4)])
    return steps.quantised(steps.clipped(r, low, high), 255)


def _is_picture(r: Recording) -> bool:
    return r.clean.ndim == 3 and r.clean.shape[-1] in (1, 3)


def _filtered(image: Array, amplitude: Array) -> Array:
    axes = tuple(range(image.ndim - 1))
    waves = np.fft.rfftn(image, axes=axes) * amplitude[..., None]
    return np.fft.irfftn(waves, image.shape[:-1], axes)
