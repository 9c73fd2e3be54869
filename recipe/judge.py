"""Training the judges of noise and of kernels: try every rival on each draw, and learn the losses."""

import functools
import itertools
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import patchops as po
from patchops._runtime import storage
from patchops._runtime.quiet import ignoring
from patchops.methods.blind import estimation as blind
from patchops.methods.blind.regions import Regions
from patchops.noise.blocks import Blocks
from patchops.noise.estimator import KIND_LAWS, estimate
from patchops.noise.judge import Judge, rivals
from patchops.training._torch import torch
from patchops.training.draws import Draws
from patchops.training.loop import Budget, Learner, muon_and_adam, train
from patchops.training.scenes import Scenes
from patchops.training.simulator.blurs import aligned_loss_db, draw_blur
from patchops.training.simulator.trials import draw_trial, loss_db

_TASK_SECONDS, _PHOTOGRAPHS = 40, 24
_NETWORKS, _WIDTH, _BATCH, _EPOCHS = 5, 128, 256, 30
_JITTER, _WORST = 0.15, 20


class Lessons(NamedTuple):
    """Rows of a judge's input, of the losses in dB that it predicts, and of how much each counts."""

    features: np.ndarray
    regrets: np.ndarray
    weights: np.ndarray


def noise_lesson(scenes, seed):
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

    losses = np.array(list(map(loss, models, allowed)))
    # Patterns are drawn far more often than users bring them, and cameras less often.
    weight = 0.5 if layers else 2.0 if family == "camera" else 1.0
    return Lessons(features[None], (losses - losses[allowed].min())[None], weight * allowed[None])


def kernel_lesson(scenes, seed):
    """Return each candidate's gain, harm and regret, or None if the draw is blank."""
    scene, image, sigma, kind = draw_blur(scenes, Draws(seed))
    if not (views := blind.views_of(Regions.spread_over(image[..., None], None, len(image)), None)):
        return None
    candidates, features = blind.rivals(views, blind.starts_for(None, len(image)))

    def loss(kernel):
        with ignoring():
            result = po.deblur(
                image, kernel, sigma, kernel_error=blind.error_of_found(kernel), quality="fast"
            )
        return aligned_loss_db(result, scene)

    gains = loss(np.ones((1, 1))) - np.array([loss(each.kernel) for each in candidates])
    regrets = np.column_stack([gains, -gains, gains.max() - gains])
    # Users bring photographs more often than they are drawn.
    return Lessons(features, regrets, np.full_like(regrets, 1 + (kind == "photograph")))


def train_judge(lesson, name, run):
    """Nearly all the time goes into the lessons, which a resumed run keeps."""
    photographs, rng = run.images("RGB"), np.random.default_rng(run.seed)

    def new_task():
        some = [photographs[i] for i in rng.permutation(len(photographs))[:_PHOTOGRAPHS]]
        return functools.partial(_lessons, lesson, some, run.steps or math.inf, rng.integers(2**63))

    found = replace(run, sampling=run.minutes).sampled(name, new_task, 1, math.inf)
    judge = fitted(Lessons(*map(np.concatenate, zip(*found, strict=True))), run.seed)
    storage.write(run.out / f"{name}.npz", "NoiseJudge", judge.weights)


def _lessons(lesson, photographs, most, seed):
    scenes, found = Scenes(photographs, np.random.default_rng(seed)), []
    end = time.monotonic() + _TASK_SECONDS
    for index in itertools.takewhile(
        lambda i: i < most and time.monotonic() < end, itertools.count()
    ):
        found.append(lesson(scenes, [seed, index]))
    return list(filter(None, found))


def fitted(lessons, seed):
    """Return the judge that these lessons teach."""
    centre, spread = lessons.features.mean(0), lessons.features.std(0) + 0.1
    even = lessons._replace(features=(lessons.features - centre) / spread)
    budget = Budget(
        1, 1 + _EPOCHS * len(lessons.features) // _BATCH + min(len(lessons.features), 600)
    )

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
        sizes = {
            "first": (inputs, _WIDTH),
            "second": (_WIDTH,) * 2,
            "last": (_WIDTH, lessons.regrets.shape[1]),
        }
        self.weights = {
            name: torch.tensor(rng.standard_normal((n + 1, m), np.float32) / (2 * n**0.5))
            for name, (n, m) in sizes.items()
        }
        for weight in self.weights.values():
            weight.requires_grad_()
        parts = lessons.features, lessons.weights, lessons.regrets.clip(0, _WORST)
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
