"""What one cascade learns from: fresh crops, and recordings that are made beforehand."""

import functools
import math
from dataclasses import replace

import numpy as np

import patchops as po
from patchops.denoisers.cascade import pilots_of
from patchops.training import examples, motion
from patchops.training.crops import Crops
from patchops.training.draws import Draws
from patchops.training.recordings import Recording
from patchops.training.scenes import drawn_scenes
from patchops.training.simulator.pairs import simulated_pairs
from recipe.iterates import iterates

# On a GPU, crops can be large enough that their borders hardly count.
_GPU_SIDES = {1: 2048, 2: 96, 3: 24}
# One task of a worker: so many scenes, or so many pairs from that many photographs.
_SCENES, _PAIRS = 12, 100


class Samples:
    """The sources of one cascade's crops, from the training images or from the tuning ones."""

    def __init__(self, name, model, design, run, device, tuning):
        self._model, self._run, self._device, self._tuning = model, run, device, tuning
        self._design = design
        if tuning and design.scales[1] > 1:  # A shipped rival may have a scale that this lacks.
            self._design = replace(design, scales=(*design.scales, 4))
        self._name = f"{name}-{'tuning' if tuning else 'training'}"
        self._rng, self._ndim = np.random.default_rng([run.seed, tuning]), len(design.extent)
        self._side = (examples.CROP_SIDES if device.type == "cpu" else _GPU_SIDES)[self._ndim]
        self._recorded = {use for use in model.uses if use != "white" or design.n_pilots}
        self._crops = functools.cache(self._new_crops)
        self.images = run.images("L" if design.channels == 1 else "RGB", tuning)
        self.count = run.scaled(400, 1, 256)

    def source(self, use):
        if use not in self._recorded:
            return self._crops(self._side)
        limits = (math.inf, self.count) if self._tuning else (1 / len(self._recorded), 30_000)
        recordings = self._run.sampled(
            f"{self._name}-{use}", functools.partial(self._task, use), *limits
        )
        return examples.source_of(
            recordings,
            self._design,
            self._rng,
            self._device,
            self._side,
            variant=use in ("iterates", "large"),
            remixed=use == "spectrum" and not (self._tuning or self._design.n_pilots),
        )

    def _task(self, use):
        """Return a function that makes some recordings, in any process."""
        rng, design, most = self._rng, self._design, self._run.steps or math.inf
        generator, seed = examples.generator_from(rng, self._device), int(rng.integers(2**63))
        if use == "iterates":
            scenes = self._crops(self._side).clean(min(_SCENES, most), generator)
            return functools.partial(iterates, scenes.numpy(force=True), seed)
        if use == "spectrum":
            views = [
                self._photographs[i] for i in rng.permutation(len(self._photographs))[:_SCENES]
            ]
            make = functools.partial(_pairs, views, min(_PAIRS, most), design.channels, seed)
        else:
            crops = self._crops(examples.PILOT_SIDES[self._ndim])
            batch = crops.draw(min(_SCENES, most), generator)
            make = functools.partial(list, examples.as_recordings(batch))
        quality = "best" if use == "large" else "balanced"
        return functools.partial(_piloted, make, quality) if design.n_pilots else make

    @functools.cached_property
    def _photographs(self):
        return self._run.images("RGB", self._tuning)

    @functools.cached_property
    def _scenes(self):
        """The images as data of the model's axes, and drawn scenes."""
        model, images, rng = self._model, self.images, self._rng
        many = math.ceil((self.count if self._tuning else self._run.scaled(80, 100, 12_000)) / 10)
        if "video" in model.options:
            images = motion.moving_clips(images, many, rng)
        elif "volume" in model.options:
            images = motion.swept(
                [images[i] for i in rng.permutation(len(images))], many // 3 + 1, rng
            )
        elif "signal" in model.options:
            images = [image[::16].reshape(-1, 1) for image in images]
        count = max(many, 10) * bool(model.drawn)
        return images, drawn_scenes(count, self._ndim, self._design.channels, Draws(rng))

    def _new_crops(self, side):
        images, scenes = self._scenes
        sides = tuple(min(side, n) for n in images[0].shape[:-1])
        options = {"augment": True, "scenes": scenes, "drawn": self._model.drawn}
        return Crops(images, sides, 1.0, self._model.levels, self._rng, self._device, **options)


def _pairs(photographs, count, channels, seed):
    pairs = simulated_pairs(photographs, count, channels, po.NoiseEstimator.natural(), seed)
    return list(map(Recording.of, *pairs))


def _piloted(make, quality):
    stages = po.default_chain(quality).stages[:2]
    return examples.with_pilots(make(), functools.partial(pilots_of, stages))
