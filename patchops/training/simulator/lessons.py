"""Training examples for the estimator: the features of simulated planes, and the truth about each."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.noise.blocks import Blocks, gathered
from patchops.noise.estimator import (
    KIND_LAWS,
    NoiseEstimator,
    block_deviations,
    level_function,
    read,
)
from patchops.noise.features import (
    CHANNEL,
    FIRST_SOURCE,
    GREY,
    N_KNOTS,
    Features,
    features,
    frequencies,
)
from patchops.noise.network import HINTS, LAWS
from patchops.operators.spectrum import measured_power
from patchops.training.draws import Draws, Grid
from patchops.training.scenes import Scenes
from patchops.training.simulator.instruments import pick_family, record
from patchops.training.simulator.steps import Recording
from patchops.training.simulator.trials import of_pattern
from patchops.training.simulator.truth import level_table, simplest_law

# Noise below this share of the range cannot be seen; nor can it below this share of the scene's power.
_INVISIBLE, _HIDDEN = 0.003, 0.05
# A variance that passes a plane's reference by more than this is an artefact of the simulation.
_GREATEST = 1e8


class Lesson(NamedTuple):
    """One plane: four inputs of the network, and then the truth, with variances over the reference.

    An error in a variance counts only beside its floor. `psd` has a mean of 1.
    """

    rows: Array
    log_power: Array
    t: Array
    summary: Array
    levels: Array
    level_floor: Array
    psd: Array
    psd_floor: Array
    invisible: Array
    law: Array
    flags: Array


def draw_lessons(
    scenes: Scenes, estimator: NoiseEstimator, draw: Draws, without: Collection[str] = ()
) -> tuple[Grid, list[Lesson]]:
    """Simulate one recording; return the shape of its blocks, and some of its planes."""
    shape, channels = _geometry(draw)
    name, blurred = pick_family(shape, channels, draw, without), draw.one_in(8)
    named = draw.one_in(8)
    name = "faint" if name == "clean" and (blurred or named) else name
    if draw.one_in(4) and not without:
        r = of_pattern(name, scenes, shape, channels, draw, blurred).recording
        named = named and bool(r.noise.any())
    else:
        r = record(name, scenes, shape, channels, draw, blurred)
    if (
        channels > 1 and r.law != "rician" and draw.one_in(10)
    ):  # Channels need not share their units.
        gains = np.exp(draw.rng.uniform(-4, 0, channels), dtype=np.float32)
        scaled = {name: gains * getattr(r, name) for name in ("clean", "noisy", "noise")}
        r = replace(r, **scaled) if np.isinf(r.clip).all() else r
    data = r.noisy
    if draw.one_in(30):
        data = np.where(draw.rng.random((*shape, 1)) < draw.log(1e-3, 0.1), np.nan, data)
    blocks = Blocks.of(data, round(draw.log(120, 500) / (1 + (len(shape) == 3))))
    if blocks is None:
        return (), []
    tables = [level_table(r, c) for c in range(channels)]
    laws = [simplest_law(r, table) for table in tables]
    kinds = [kind for kind, allowed in KIND_LAWS.items() if r.law in allowed]
    kinds = [k for k in kinds if r.white or k not in ("white", "poisson")] + ["correlated"] * (
        not r.white
    )
    hints = np.isin(HINTS, [draw.pick(kinds) if named else "", "blurred" * blurred])
    planes = features(blocks, GREY if channels == 1 else CHANNEL)
    lessons = []
    for c in draw.rng.permutation(np.flatnonzero(blocks.varies))[: 1 + (channels > 1 and r.white)]:
        span = float(np.ptp(blocks.means[c]))
        plane, even = planes[c], r.valid[..., c] * r.noise[..., c]
        even = even / np.sqrt(tables[c](r.clean[..., c]) + tables[c].variances.max() / 1000 + 1e-30)
        levels = np.append(
            tables[c](plane.knots), np.exp(np.log(tables[c](blocks.means[c]) + 1e-30).mean())
        )
        ends = [
            end in r.clip and pile > 1e-3
            for end, pile in zip(
                (blocks.low[c], blocks.high[c]), blocks.piles[c].mean(0), strict=True
            )
        ]
        truth = levels, None if r.white else even, LAWS.index(laws[c]), [r.white, *ends]
        lessons.append(_lesson(blocks, plane, hints, r.clean[..., c], span, *truth))
    if channels > 1 and (not r.white or draw.one_in(3)):
        lessons += _of_sources(r, blocks, planes, hints, estimator, draw)
    return blocks.shape, lessons


def _of_sources(
    r: Recording,
    blocks: Blocks,
    planes: list[Features],
    hints: Array,
    estimator: NoiseEstimator,
    draw: Draws,
) -> list[Lesson]:
    """The sources come from the estimator's own reading of the channels, as they do in use."""
    model = level_function(blocks, planes, read(estimator, blocks, planes, hints), None)
    deviations = block_deviations(model, blocks, planes)
    sources, axes = blocks.sources(deviations)
    found, lessons = features(sources, FIRST_SOURCE), []
    scales = np.sqrt(model.variance(r.clean)).clip(deviations.min(1), deviations.max(1))
    noise = (r.valid * r.noise / scales) @ axes / np.sqrt(r.valid.mean() + 1e-9)
    scene = r.clean / np.median(deviations, axis=1) @ axes
    for c in 0, draw.rng.integers(1, len(found)):
        truth = np.full(N_KNOTS + 1, np.mean(noise[..., c] ** 2)), noise[..., c], -1, [-1] * 3
        span = float(np.ptp(sources.means))
        lessons.append(_lesson(sources, found[c], hints, scene[..., c], span, *truth))
    return lessons


def _lesson(
    blocks: Blocks,
    plane: Features,
    hints: Array,
    scene: Array,
    span: float,
    levels: Array,
    noise: Array | None,
    law: int,
    flags: list,
) -> Lesson:
    grid, levels = frequencies(blocks.shape), (levels / plane.reference).clip(0, _GREATEST)
    psd = np.ones(len(grid.shares))
    if noise is not None and noise.any():
        psd[grid.cells.ravel()] = measured_power(
            noise[..., None].astype(np.float32), blocks.extent
        ).ravel()
    clean = gathered(scene[..., None], blocks.starts[::3], blocks.extent)[0]
    parts = ((clean - clean.mean(1, keepdims=True)).astype(np.float32) @ grid.basis) ** 2
    power = (parts[:, : len(psd)] + parts[:, len(psd) :]) @ grid.smoothers[0].T / plane.reference
    hidden = _HIDDEN * np.quantile(power, 0.25, axis=0)
    invisible = _INVISIBLE**2 * max(span**2 / plane.reference, 16)
    floor = (
        np.minimum(invisible, levels / 200)
        if levels.max() > 1e-12
        else np.full_like(levels, invisible)
    )
    truth = levels, floor + 1e-7, psd / (psd @ grid.shares), hidden, invisible, law, flags
    inputs = plane.rows, plane.log_power, plane.t, np.append(plane.summary, hints)
    return Lesson(
        *(a.astype(np.float16) for a in inputs), *(np.array(a, np.float32) for a in truth)
    )


def _geometry(draw: Draws) -> tuple[Grid, int]:
    ndim = draw.pick([1, 3, 3] + [2] * 11)
    if ndim == 1:
        return (round(draw.log(100, 20_000)),), draw.pick([1] * 5 + [2, 3])
    if ndim == 3:
        sides = [draw.pick([4, 6, 12, 16, 24, 32, 40]), *draw.rng.choice([24, 32, 48, 64], 2)]
        return tuple(map(int, sides)), draw.pick([1] * 8 + [2, 3])
    side = draw.pick(
        [draw.pick([16, 24, 32]), 48, 64, 96, 96, 128, 128, 128, 160, 160, 192, 192, 256, 320]
    )
    return (side, side), draw.pick([1] * 8 + [3] * 7 + [2, 4])
