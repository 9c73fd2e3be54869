"""The iterates of plug-and-play ADMM on random problems, as training samples.

An iterate's error is not white: it is ringing, streaks, aliasing and what is left of a hole. The
problems are solved by the shipped model, so each run learns to mend what the last one meets.
"""

import warnings

import numpy as np

import patchops as po
from patchops._runtime import threads
from patchops.methods.denoising.default import Trained
from patchops.training.draws import Draws
from patchops.training.problems import random_problem
from patchops.training.recordings import Recording

# A long run must not crowd out the short ones.
_KEPT_OF_A_RUN = 4


class _Recorder(po.Denoiser):
    """Keeps each iterate beside the truth, both over the level at which it is denoised."""

    def __init__(self, truth):
        super().__init__()
        self._denoiser, self._truth, self.seen = (
            po.SelfEnsemble(Trained(iterates=True), 1),
            truth,
            [],
        )

    def denoise(self, image, sigma, context):
        centre, span = context.units
        pair = (self._truth - centre) / span, image
        self.seen.append(Recording([(x / sigma).astype(np.float32) for x in pair], sigma))
        return self._denoiser.denoise(image, sigma, context)


def iterates(scenes, seed):
    """Return some iterates of a problem about each of a stack of scenes."""

    def solved(index):
        draw = Draws([seed, index])
        x, y, A, noise = random_problem(scenes[index] - scenes[index].mean() + 0.5, draw)
        recorder = _Recorder(x)
        # A crop's own range is narrower than its image's.
        span = np.clip(np.ptp(x) ** draw.rng.random(), 0.2, 1)
        quality = "balanced" if draw.one_in(4) else "fast"
        po.restore(
            y,
            A,
            noise,
            prior=recorder,
            quality=quality,
            data_range=span,
            shape=x.shape,
            channel_axis=-1,
        )
        return [recorder.seen[i] for i in draw.rng.permutation(len(recorder.seen))[:_KEPT_OF_A_RUN]]

    with warnings.catch_warnings(action="ignore"):
        return [
            r for found in threads.ordered_map(solved, range(len(scenes)), "solving") for r in found
        ]
