"""The shipped cascades: the shape of each, and what it learns from."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import patchops as po
from benchmarks.protocol import table
from patchops.cascade import weights
from patchops.denoisers.cascade import pilots_of
from patchops.training import examples, motion
from patchops.training._torch import torch
from patchops.training.cascade import CascadeLearner
from patchops.training.crops import Crops
from patchops.training.draws import Draws
from patchops.training.fitting import GOING_ON
from patchops.training.loop import as_device, fingerprint, train
from patchops.training.recordings import Recording
from patchops.training.scenes import drawn_scenes
from patchops.training.simulator.pairs import simulated_pairs
from recipe import iterates
from recipe.packing import save_packed
from recipe.resizing import resized

# The noise of successive batches. The last two are also options of `PatchCascade.natural`.
_WHITE = ("white",)
_AND_COLOURED = "white", "white", "spectrum"
_AND_ITERATES = "white", "white", "iterates"
_ALL = "white", "spectrum", "white", "iterates", "white", "white", "spectrum", "white"


class Cascade(NamedTuple):
    """`options` are those of `PatchCascade.natural` for the model that it starts from, and must beat."""

    options: str
    scales: tuple[int, ...]
    atoms: int
    units: int
    uses: tuple[str, ...]
    drawn: float = 0.08
    contexts: tuple[int, ...] = ()  # The rounds that have one.
    context: tuple[int, int] = (64, 2)  # Its width, and its blocks.
    levels: tuple[float, float] = (2 / 255, 100 / 255)


CASCADES = {
    "grey": Cascade("", (4, 2, 1, 1, 1, 1), 128, 64, _ALL, contexts=(2, 3, 5)),
    "colour": Cascade("colour", (4, 2, 1, 1, 1), 192, 96, _ALL, contexts=(2, 4)),
    "colour-large": Cascade(
        "colour large",
        (1, 2, 1, 1, 2, 1, 1, 1),
        192,
        96,
        _WHITE,
        contexts=(1, 3, 6, 7),
        context=(128, 2),
    ),
    "grey-closing": Cascade("closing", (1, 1, 1), 128, 64, _AND_COLOURED, 0.15),
    "colour-closing": Cascade("colour closing", (1, 1), 160, 80, _AND_COLOURED, 0.15),
    "grey-closing-large": Cascade(
        "closing large", (1, 1, 1, 2, 1, 1, 1, 1), 160, 96, _WHITE, 0.15, (2, 5, 6, 7), (128, 2)
    ),
    "volume": Cascade("volume", (1, 2, 1, 1, 1, 1), 128, 64, _AND_ITERATES, 0.6),
    "volume-closing": Cascade("volume closing", (1, 1), 96, 48, _WHITE, 0.5),
    "video": Cascade("video", (1, 2, 1, 1, 1, 1), 128, 64, _WHITE, 0),
    "signal": Cascade("signal", (1, 2, 1, 1, 1, 1), 64, 32, _WHITE, 0.8, levels=(0.005, 0.4)),
}


def train_cascade(name, run):
    model, device = CASCADES[name], as_device(run.device)
    options = dict.fromkeys(model.options.split(), True)
    shipped, rng = po.PatchCascade.natural(**options), np.random.default_rng(run.seed)
    design = replace(shipped._design, scales=model.scales)
    rounds = _first_rounds(model, design, None if run.fresh else shipped, rng)
    taught, held = (_Samples(name, design, run, device, tuning) for tuning in (False, True))
    uses = sorted(set(model.uses), key=model.uses.index)
    held_out = [
        held.source(use).draw(held.count, examples.generator_from(rng, device)) for use in uses
    ]
    sources = {use: taught.source(use) for use in uses}
    on_cpu = device.type == "cpu"
    learner = CascadeLearner(
        design,
        rounds,
        [sources[use] for use in model.uses],
        held_out,
        1.0 if run.fresh else GOING_ON,
        parts=1,
        pixels=3 * 2**15 if on_cpu else 2**20,
        compiled=run.steps is None and run.minutes >= (20 if on_cpu else 3),
    )
    arrays = [*taught.images, *weights.named(rounds).values()]
    scores = train(learner, run.budget(name), run.seed, fingerprint(arrays, model, run.seed))
    result = po.PatchCascade(_design=design, _rounds=learner.rounds())
    result.scores = scores
    save_packed(result, run.out / f"cascade-{name}.npz")

    @torch.no_grad()
    def gain(cascade, batch):
        return CascadeLearner(cascade._design, cascade._rounds, [], [batch], 0).score()

    rows = []
    for use, batch in zip(uses, held_out, strict=True):
        rival = shipped if use == "white" else po.PatchCascade.natural(**options, **{use: True})
        rows.append((use, gain(result, batch), gain(rival, batch._replace(iterates=False))))
    table(f"{name}: gain on the tuning images, dB", ["noise", "trained", "shipped"], rows)


def _first_rounds(model, design, start, rng):
    if start is None:
        rounds = [
            weights.new_round(design, k, model.atoms, model.units, rng)
            for k in range(len(model.scales))
        ]
    else:
        rounds = resized(start._design, start._rounds, model.scales, model.atoms, model.units, rng)
    always = "U" * ("spectrum" in model.uses) + "e" * ("iterates" in model.uses)
    return [
        weights.extended(
            design,
            k,
            each,
            always + "M" * (k > 0) + "F" * (k in model.contexts),
            rng,
            *model.context,
        )
        for k, each in enumerate(rounds)
    ]


class _Samples:
    """The sources of one cascade's crops, from the training images or from the tuning ones."""

    def __init__(self, name, design, run, device, tuning):
        self._model, self._run, self._device, self._tuning = CASCADES[name], run, device, tuning
        self._design = design
        if tuning and design.scales[1] > 1:  # A shipped rival may have a scale that this lacks.
            self._design = replace(design, scales=(*design.scales, 4))
        self._name = f"{name}-{'tuning' if tuning else 'training'}"
        self._seed = 2 * run.seed + tuning
        self._rng, self._ndim = np.random.default_rng(self._seed), len(design.extent)
        self.images = run.images("L" if design.channels == 1 else "RGB", tuning)
        self.count = run.scaled(400, 1, 256)
        self._count = self.count if tuning else run.scaled(80, 100, 12_000)

    def source(self, use):
        if use == "white" and not self._design.n_pilots:
            return self._crops(examples.CROP_SIDES[self._ndim])
        recordings = self._run.kept(f"{self._name}-{use}", functools.partial(self._recordings, use))
        return examples.source_of(
            recordings, self._design, self._rng, self._device, iterates=use == "iterates"
        )

    def _recordings(self, use):
        generator, count = examples.generator_from(self._rng, self._device), self._count
        if use == "iterates":
            scenes = self._crops(iterates.SIDES[self._ndim]).clean(
                count if self._tuning else count // 3 + 1, generator
            )
            return iterates.iterates(scenes.numpy(force=True), self._seed)
        if use == "spectrum":
            photographs, channels = self._run.images("RGB", self._tuning), self._design.channels
            pairs = simulated_pairs(
                photographs, count, channels, po.NoiseEstimator.natural(), self._seed
            )
            found = list(map(Recording.of, *pairs))
        else:
            found = examples.as_recordings(
                self._crops(examples.PILOT_SIDES[self._ndim]).draw(count // 2 + 1, generator)
            )
        if not self._design.n_pilots:
            return found
        chain = po.default_chain("best" if "large" in self._model.options else "balanced")
        return examples.with_pilots(found, functools.partial(pilots_of, chain.stages[:2]))

    @functools.cached_property
    def _scenes(self):
        """The images as data of the model's axes, and drawn scenes."""
        model, images, many = self._model, self.images, math.ceil(self._count / 10)
        if "video" in model.options:
            images = motion.moving_clips(images, 3 * many, self._rng)
        elif "volume" in model.options:
            images = motion.swept(
                [images[i] for i in self._rng.permutation(len(images))], many, self._rng
            )
        elif "signal" in model.options:
            images = [image[::16].reshape(-1, 1) for image in images]
        count = max(many, 10) * bool(model.drawn)
        return images, drawn_scenes(count, self._ndim, self._design.channels, Draws(self._rng))

    def _crops(self, side):
        images, scenes = self._scenes
        sides = tuple(min(side, n) for n in images[0].shape[:-1])
        options = {"augment": True, "scenes": scenes, "drawn": self._model.drawn}
        return Crops(images, sides, 1.0, self._model.levels, self._rng, self._device, **options)
