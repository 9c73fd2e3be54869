"""Trains a cascade on the iterates of plug-and-play ADMM, over random operators.

An iterate's error is not white: it is ringing, streaks, aliasing and what is left of a hole. New problems
are solved with the weights as they are, so the cascade learns to mend what it will itself meet. It goes
on from the cascades of white noise, and writes ``cascade-grey-iterates.npz`` and its like in colour.

The problems have blur, decimation, holes, high-pass filters, CT, MRI, saturation, and counts down
to a sixth of a photon. A quarter of each batch stays white noise. Runs of over 15 minutes do no
better in grey, and about 0.02 dB better in colour.
"""

import collections
import copy
import warnings

import numpy as np
import pylops
import scipy.ndimage

import patchops as po
from benchmarks.protocol import table
from benchmarks.scanners import measure
from patchops._runtime import threads
from patchops.learning.cascade_learner import CascadeLearner
from patchops.learning.crops import Batch, Crops, turned
from patchops.learning.gated_step import GatedStep
from patchops.learning.training import Budget, train
from patchops.operators.blur_kernels import bicubic_kernel, named_kernel

SIDE, CROP, KEPT, BATCHES_A_PROBLEM, PACE = 88, 64, 6000, 5, 0.25
# The result moves only this share of the way from the first weights (Wortsman et al., 2022). That
# loses nothing on these problems, and keeps what the first model did well on others.
SHARE = 0.65
FAMILIES = ["shake"] * 5 + ["soft"] * 3 + ["shrunk", "scattered"] * 2
FAMILIES += ["holes", "high-pass"]
GREY_ONLY = ["CT", "MRI"]


def _shake(rng):
    path = np.cumsum(np.cumsum(rng.normal(0, 0.05, (80, 2)), 0) + rng.normal(0, 0.1, 2), 0)
    path -= path.mean(0)
    path *= rng.uniform(2, 11) / np.abs(path).max()
    counts = np.histogram2d(*path.T, np.arange(-12.5, 13))[0]
    return scipy.ndimage.gaussian_filter(counts, rng.uniform(0.2, 0.7))


def _soft(rng):
    names = (
        f"gaussian:{rng.uniform(0.4, 2.5)}",
        f"disc:{rng.uniform(1, 5)}",
        f"motion:{rng.uniform(3, 15)},{rng.uniform(0, 180)}",
    )
    return named_kernel(names[rng.integers(3)], 2)


def random_problem(family, x, rng, loudness=1):
    """Return the data of an image with channels last, its operator, and its noise level."""
    shape, sigma = x.shape, loudness * 10 ** rng.uniform(-2.6, -1.1)
    if family in ("shake", "soft"):
        kernel = _shake(rng) if family == "shake" else _soft(rng)
        boundary = str(rng.choice(["periodic", "reflect"]))
        A = po.Blur(shape, kernel / kernel.sum(), boundary=boundary, channel_axis=-1)
    elif family == "high-pass":
        A = pylops.Identity(shape) - po.Blur(shape, _soft(rng), channel_axis=-1)
    elif family == "shrunk":
        factor, sigma = int(rng.choice([2, 2, 3, 4])), sigma * (rng.random() < 0.5)
        soft = np.exp(-((np.arange(-6, 7) / factor / rng.uniform(0.2, 0.7)) ** 2) / 2)
        line = [bicubic_kernel(factor), np.ones(factor), soft][rng.integers(3)]
        kernel = np.outer(line, line) / line.sum() ** 2
        A = po.Blur(shape, kernel, boundary="reflect", factor=factor, channel_axis=-1)
    elif family == "CT":
        angles = np.linspace(0, rng.choice([120, 180, 180]), rng.integers(8, 40), endpoint=False)
        A, sigma = po.ParallelBeam(shape[:2], angles + rng.uniform(0, 180)), 12 * sigma
    elif family == "MRI":
        down, across = np.abs(np.meshgrid(*map(np.fft.fftfreq, shape[:2]), indexing="ij"))
        rows = rng.random() < 0.6
        radii = down if rows else np.hypot(down, across)
        luck = rng.exponential(size=(shape[0], 1) if rows else shape[:2])
        order = np.where(radii <= 0.04, 0, radii * luck)
        A = po.FourierSampling(order <= np.quantile(order, rng.uniform(0.15, 0.5)))
    else:
        width, share = (rng.uniform(1, 3), 0.6) if family == "holes" else (0, 0.1)
        relief = scipy.ndimage.gaussian_filter(rng.standard_normal(shape[:2]), width)
        known = relief <= np.quantile(relief, rng.uniform(share, 0.95))
        A = pylops.Diagonal(np.broadcast_to(1.0 * known[..., None], shape).ravel())
        sigma *= rng.random() < 0.5
    y = measure(A, x, sigma, rng)
    return y.reshape(shape if A.shape[0] == x.size else A.dimsd), A, sigma


def _as_recorded(x, family, rng):
    """Return a scene, its data, operator and noise. A blurred one may saturate, or be counted."""
    luck = rng.random() if family in ("shake", "soft") else 1
    if luck < 0.2:
        x = x - x.min()
        x /= np.quantile(x, rng.uniform(0.7, 0.95)) + x.max() / 20 + 1e-6
    y, A, sigma = random_problem(family, x, rng, 8 if rng.random() < 0.2 else 1)
    if luck < 0.2:
        return x, y.clip(None, 1), A, po.NoiseModel(offset=sigma**2, clip=(-np.inf, 1))
    if luck < 0.4:
        x, gain = x - x.min() + 0.01, 10 ** rng.uniform(-3, 0.8)
        return x, gain * rng.poisson((A @ x).clip(0) / gain), A, po.NoiseModel(gain=gain)
    return x, y, A, sigma


class _Recorder(po.Denoiser):
    """Keeps each iterate beside the truth, both over the level at which it is denoised."""

    def __init__(self, denoiser, truth):
        super().__init__()
        self._denoiser, self._truth, self.seen = denoiser, truth, []

    def denoise(self, image, sigma, context):
        centre, span = context.units
        pair = np.concatenate([image, (self._truth - centre) / span], -1) / sigma
        self.seen.append((pair.astype(np.float32), sigma))
        return self._denoiser.denoise(image, sigma, context)


class Iterates:
    """Batches of the latest iterates under `denoiser`."""

    def __init__(self, images, rng):
        self._crops = Crops(images, (SIDE, SIDE), 1.0, rng, augment=True, drawn=0.15)
        self._white = copy.copy(self._crops)
        self._white.side = CROP, CROP
        self._kept, self.denoiser = collections.deque(maxlen=KEPT), None

    def solve_one(self, rng):
        x = self._crops.draw(1, rng)[0].astype(np.float32) + 0.5
        families = FAMILIES + GREY_ONLY if x.shape[-1] == 1 else FAMILIES
        family = families[rng.integers(len(families))]
        x, y, A, sigma = _as_recorded(x, family, rng)
        recorder, grey_only = _Recorder(self.denoiser, x), family in GREY_ONLY
        with warnings.catch_warnings(action="ignore"):
            po.restore(
                y,
                A,
                sigma,
                prior=recorder,
                quality="fast" if rng.random() < 0.75 else "balanced",
                # A crop's own range is narrower than its image's.
                data_range=np.clip(np.ptp(x) ** rng.random(), 0.2, 1),
                shape=x.shape[:2] if grey_only else x.shape,
                channel_axis=None if grey_only else -1,
            )
        # A long run must not crowd out the short ones.
        self._kept += [recorder.seen[i] for i in rng.permutation(len(recorder.seen))[:8]]

    def draw(self, count, rng):
        while len(self._kept) < KEPT // 10 or rng.random() < 1 / (BATCHES_A_PROBLEM + 1):
            self.solve_one(rng)
        # White noise keeps it a denoiser, under operators that it has not met.
        white = self._white.batch(count // 4, (0.02, 0.3), rng)
        crops = list(np.concatenate([*white.inputs, white.target], -1))
        levels, count = list(white.levels), count - count // 4
        for pair, level in (self._kept[i] for i in rng.integers(len(self._kept), size=count)):
            top, left = rng.integers(SIDE - CROP + 1, size=2)
            crops.append(turned(pair[top : top + CROP, left : left + CROP], rng))
            levels.append(level)
        noisy, target = map(np.ascontiguousarray, np.split(np.stack(crops), 2, -1))
        return Batch([noisy], target, np.zeros(len(crops)), np.array(levels))


def trained(start, images, minutes, seed=0):
    """Return a copy of a cascade, trained on the iterates of problems about images with channels last."""
    rng = np.random.default_rng(seed)
    examples = Iterates(images, rng)
    learner = CascadeLearner(start._design, start._steps, [], start._carries, examples, PACE)
    model = po.PatchCascade(_design=start._design, _steps=learner.steps, _carries=learner.carries)
    examples.denoiser = po.SelfEnsemble(model, 1)
    with threads.using(1):
        model.scores = train(learner, examples.draw(96, rng), Budget(minutes, None, None), seed)
    return model


def between(start, end, share=SHARE):
    """Return the cascade whose weights lie this share of the way from `start` to `end`."""

    def mixed(first, last):
        return first + share * (last - first)

    steps = [GatedStep(*map(mixed, *pair)) for pair in zip(start._steps, end._steps, strict=True)]
    carries = list(map(mixed, start._carries, end._carries))
    return po.PatchCascade(_design=start._design, _steps=steps, _carries=carries)


def iterates(run):
    for name, mode, minutes in ("grey", "L", 15), ("colour", "RGB", 35):
        start = po.PatchCascade.natural(colour=mode == "RGB")
        images = list(map(np.atleast_3d, run.training_images(mode)))
        model = trained(start, images, 0.1 if run.quick else minutes)
        between(start, model).save(run.out / f"cascade-{name}-iterates.npz")
        table(f"The {name} cascade on iterates", ["step", "held-out gain, dB"], model.scores)
