"""The shipped cascades: the shape of each, and what it learns from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import patchops as po
from benchmarks.protocol import table
from patchops.cascade import weights
from patchops.training import examples
from patchops.training._torch import torch
from patchops.training.cascade import CascadeLearner
from patchops.training.fitting import GOING_ON
from patchops.training.loop import as_device, fingerprint, train
from recipe.packing import save_packed
from recipe.resizing import resized
from recipe.samples import Samples

# What successive batches hold. All but the first are also options of `PatchCascade.natural`.
_WHITE = ("white",)
_AND_ITERATES = "white", "iterates"
_ALL = "white", "spectrum", "white", "iterates", "white", "spectrum", "white", "iterates", "white"
_CLOSING = "white", "spectrum", "white", "large", "white"
_WIDE = 128, 3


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
    "grey-large": Cascade(
        "large", (4, 2, *[1] * 8), 256, 128, _WHITE, 0.1, (2, 3, 5, 6, 8, 9), _WIDE
    ),
    "colour-large": Cascade(
        "colour large", (4, 2, *[1] * 7), 256, 128, _WHITE, 0.1, (2, 4, 5, 7, 8), _WIDE
    ),
    "grey-closing": Cascade("closing", (1, 1, 1), 128, 64, _CLOSING, 0.15, (2,)),
    "colour-closing": Cascade("colour closing", (1, 1), 160, 80, _CLOSING, 0.15, (1,)),
    "volume": Cascade("volume", (1, 2, 1, 1, 1, 1), 128, 64, _AND_ITERATES, 0.6, (2, 4)),
    "volume-closing": Cascade("volume closing", (1, 1), 96, 48, _WHITE, 0.5),
    "video": Cascade("video", (1, 2, 1, 1, 1, 1), 128, 64, _WHITE, 0, (2, 4, 5)),
    "signal": Cascade("signal", (1, 2, 1, 1, 1, 1), 64, 32, _WHITE, 0.8, levels=(0.005, 0.4)),
}


def train_cascade(name, run):
    model, device = CASCADES[name], as_device(run.device)
    options = dict.fromkeys(model.options.split(), True)
    shipped, rng = po.PatchCascade.natural(**options), np.random.default_rng(run.seed)
    design = replace(shipped._design, scales=model.scales)
    rounds = _first_rounds(model, design, None if run.fresh else shipped, rng)
    taught, held = (Samples(name, model, design, run, device, tuning) for tuning in (False, True))
    uses = sorted(set(model.uses), key=model.uses.index)
    held_out = [
        held.source(use).draw(held.count, examples.generator_from(rng, device)) for use in uses
    ]
    sources = {use: taught.source(use) for use in uses}
    on_cpu = device.type == "cpu"
    torch.set_float32_matmul_precision("highest" if on_cpu else "high")
    learner = CascadeLearner(
        design,
        rounds,
        [sources[use] for use in model.uses],
        held_out,
        1.0 if run.fresh else GOING_ON,
        parts=1,
        pixels=3 * 2**15 if on_cpu else 3 * 2**18,
        compiled=run.steps is None and run.minutes >= (20 if on_cpu else 1),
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
        rows.append((use, gain(result, batch), gain(rival, batch._replace(variant=False))))
    table(f"{name}: gain on the tuning images, dB", ["noise", "trained", "shipped"], rows)


def _first_rounds(model, design, start, rng):
    if start is None:
        rounds = [
            weights.new_round(design, k, model.atoms, model.units, rng)
            for k in range(len(model.scales))
        ]
    else:
        old = start._rounds if "spectrum" in model.uses else start._white
        rounds = resized(start._design, old, model.scales, model.atoms, model.units, rng)
    always = "U" * ("spectrum" in model.uses) + "e" * bool({"iterates", "large"} & {*model.uses})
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
