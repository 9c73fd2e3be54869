"""Training the judge of noise models: denoise each draw with every rival, and learn the losses."""

import functools
from typing import NamedTuple

import numpy as np

import patchops as po
from patchops._runtime import storage, threads
from patchops._runtime.quiet import ignoring
from patchops.noise.blocks import Blocks
from patchops.noise.estimator import KIND_LAWS, estimate
from patchops.noise.judge import CHOICES, Judge, rivals
from patchops.training._torch import torch
from patchops.training.draws import Draws
from patchops.training.loop import Budget, Learner, muon_and_adam, train
from patchops.training.scenes import Scenes
from patchops.training.simulator.trials import draw_trial, loss_db

_CHUNK, _NETWORKS, _WIDTH, _BATCH, _EPOCHS = 500, 5, 128, 256, 30
_JITTER, _WORST = 0.15, 20


class Lessons(NamedTuple):
    """For each draw: the judge's input, the choices allowed, each one's loss in dB, and a weight."""

    features: np.ndarray
    allowed: np.ndarray
    losses: np.ndarray
    weights: np.ndarray

    def regrets(self):
        best = np.where(self.allowed, self.losses, np.inf).min(1, keepdims=True)
        return (self.losses - best).clip(0, _WORST)


def lesson(scenes, seed):
    """Return one draw's `Lessons`, or None if it is blank."""
    draw = Draws(seed)
    blurred = draw.one_in(10)
    r, family, layers = draw_trial(scenes, draw, blurred)
    kinds = [k for k, laws in KIND_LAWS.items() if r.law in laws] if r.white else ["correlated"]
    kind = draw.pick(kinds) if r.noise.any() and draw.one_in(6) else None
    if (blocks := Blocks.of(r.noisy)) is None:
        return None
    reading = estimate(po.NoiseEstimator.natural(), blocks, kind, blurred)
    if (case := rivals(r.noisy, reading, kind, blurred)) is None:
        return None
    models, features, allowed = case

    def loss(model, counts):
        # Most rivals of a clean picture are too faint to change it, which saves their time.
        if not counts or np.sqrt(model.variance(r.noisy).mean()) < 5e-4 * np.ptp(r.noisy):
            return loss_db(r.noisy, r)
        with ignoring():
            return loss_db(po.denoise(r.noisy, model, quality="fast", channel_axis=-1), r)

    losses = np.array(list(map(loss, models, allowed)), np.float32)
    return Lessons(features, allowed, losses, weight(family, layers))


def weight(family, layers):
    """Patterns are drawn far more often than users bring them, and cameras less often."""
    return 0.5 if layers else 2.0 if family == "camera" else 1.0


def train_judge(run):
    """Nearly all the time goes into the lessons, which a resumed run keeps."""
    scenes = Scenes(run.images("RGB"), np.random.default_rng(run.seed))
    count = run.steps or max(round(600 * run.minutes), _CHUNK)

    def chunk(first):
        seeds = [[run.seed, index] for index in range(first, min(first + _CHUNK, count))]
        return list(threads.ordered_map(functools.partial(lesson, scenes), seeds, "denoising"))

    found = [
        each
        for first in range(0, count, _CHUNK)
        for each in run.kept(f"noise-judge-{first}", functools.partial(chunk, first))
        if each
    ]
    judge = fitted(Lessons(*map(np.stack, zip(*found, strict=True))), run.seed)
    storage.write(run.out / "noise-judge.npz", "NoiseJudge", judge.weights)


def fitted(lessons, seed):
    """Return the judge that these lessons teach."""
    centre, spread = lessons.features.mean(0), lessons.features.std(0) + 0.1
    even = lessons._replace(features=(lessons.features - centre) / spread)
    budget = Budget(1, 1 + _EPOCHS * len(lessons.features) // _BATCH)

    def network(seed):
        learner = _JudgeLearner(even, seed)
        train(learner, budget, seed, run="")  # It keeps no checkpoint.
        weights = {name: weight.numpy(force=True) for name, weight in learner.weights.items()}
        matrix, bias = weights["first"][:-1] / spread[:, None], weights["first"][-1]
        return weights | {"first": np.vstack([matrix, bias - centre @ matrix])}

    networks = [network(_NETWORKS * seed + k) for k in range(_NETWORKS)]
    return Judge({name: np.float16([each[name] for each in networks]) for name in networks[0]})


class _JudgeLearner(Learner):
    label = "loss {:.3f}"

    def __init__(self, lessons, seed):
        rng, inputs = np.random.default_rng(seed), lessons.features.shape[1]
        sizes = {"first": (inputs, _WIDTH), "second": (_WIDTH,) * 2, "last": (_WIDTH, len(CHOICES))}
        self.weights = {
            name: torch.tensor(rng.standard_normal((n + 1, m), np.float32) / (2 * n**0.5))
            for name, (n, m) in sizes.items()
        }
        for weight in self.weights.values():
            weight.requires_grad_()
        parts = lessons.features, lessons.allowed * lessons.weights[:, None], lessons.regrets()
        self._lessons = [torch.tensor(part, dtype=torch.float32) for part in parts]

    def optimisers(self):
        first, second, last = self.weights.values()
        return muon_and_adam([first, second], 0.01, [{"params": [last], "lr": 0.002}])

    def losses(self, step, spent, seed):
        draw = Draws(seed)
        picks = draw.rng.integers(len(self._lessons[0]), size=_BATCH)
        features, *truth = (part[picks] for part in self._lessons)
        jitter = torch.from_numpy(_JITTER * draw.white(tuple(features.shape)))
        return [functools.partial(self._loss, features + jitter, *truth)]

    def score(self):
        return float(self._loss(*self._lessons))

    def _loss(self, features, weights, regrets):
        """Poisson's deviance is least at the mean regret, and is keenest where that is small."""
        logs = Judge(self.weights).log_regrets(features)
        return (weights * (logs.clip(None, 6).exp() - (regrets + 0.02) * logs)).mean()
