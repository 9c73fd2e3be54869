"""Trials of a blind call: half are the simulator's own scenes, and half composed patterns."""

import functools
from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.training.draws import Draws, Grid
from patchops.training.patterns import LAYERS, composed
from patchops.training.scenes import Scenes
from patchops.training.simulator.instruments import pick_family, record, recorded
from patchops.training.simulator.steps import Recording

# An error below this share of the range is not seen: about one level of an 8-bit file.
_UNSEEN = 0.004


class Trial(NamedTuple):
    """A recording, its family of instruments, and its pattern's layers, if it has any."""

    recording: Recording
    family: str
    layers: list[str]


def draw_trial(scenes: Scenes, draw: Draws, blurred: bool = False) -> Trial:
    """Draw a scene and record it. A `blurred` one always has some noise."""
    shape, channels = _geometry(draw)
    family = pick_family(shape, channels, draw)
    if draw.one_in(2):
        return of_pattern(family, scenes, shape, channels, draw, blurred)
    if len(shape) == 2 and draw.one_in(4):  # Real cameras are the commonest source of all.
        family = "camera"
    family = "faint" if family == "clean" and blurred else family
    return Trial(record(family, scenes, shape, channels, draw, blurred), family, [])


def of_pattern(
    family: str, scenes: Scenes, shape: Grid, channels: int, draw: Draws, blurred: bool
) -> Trial:
    """Compose a pattern. It is mostly recorded with little or plain noise, and else by `family`."""
    layers = [draw.pick([*LAYERS, "photograph"]) for _ in range(draw.pick([1, 2]))]
    family = draw.pick(["clean"] * 2 + ["faint", "white", "white", "photons", "photons", family])
    family = "faint" if family == "clean" and blurred else family
    planes = 3 if family == "camera" else channels
    photograph = functools.partial(scenes.draw, shape, planes, draw, True)
    scene = composed(shape, planes, draw, layers, photograph)
    return Trial(recorded(family, scene, channels, draw, blurred), family, layers)


def loss_db(image: Array, r: Recording) -> float:
    """Return 10 log₁₀ of the mean squared error, to which an error too small to see is added."""
    low, high = np.quantile(r.clean, [0.005, 0.995])
    unseen = (_UNSEEN * (high - low or np.ptp(r.clean) or 1)) ** 2
    return float(10 * np.log10(np.mean((image - r.clean) ** 2, dtype=float) + unseen))


def _geometry(draw: Draws) -> tuple[Grid, int]:
    ndim = draw.pick([1, 3] + [2] * 12)
    if ndim == 1:
        return (round(draw.log(200, 10_000)),), draw.pick([1] * 8 + [2, 3])
    if ndim == 3:
        return (draw.pick([4, 8, 16, 24]), *[draw.pick([24, 32])] * 2), 1
    side = draw.pick([draw.pick([16, 24, 32]), 48, 64, 64, 96, 96, 96, 96, 128, 128, 192])
    return (side, side), draw.pick([1, 1, 3 if side < 192 else 1])
