"""Checkpoints, budgets, devices, and the samples that the loop is given."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.cascade.design import Design
from patchops.priors.ridge import _penalty
from patchops.training import loop, ridge
from patchops.training._torch import torch
from patchops.training.cascade import CascadeLearner
from patchops.training.crops import Crops
from patchops.training.muon import Muon
from patchops.training.recordings import Recording, Recordings
from tests.helpers import add_noise, astronaut, camera, normal, random_rounds

TINY = {"rounds": 2, "width": 16, "patch_shape": 4}
IMAGE, CPU = camera(48), torch.device("cpu")


def test_an_interrupted_run_resumes_to_the_same_model_on_any_threads(tmp_path, monkeypatch):
    def fit(**options):
        return po.PatchCascade.fit([IMAGE], steps=8, augment=True, **TINY, **options)

    whole, save = fit(workers=2), loop._save

    def save_then_stop(*arguments):
        save(*arguments)
        if arguments[-1][0] == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "_CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(loop, "_save", save_then_stop)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "run")
    fit(checkpoint=tmp_path / "run", workers=1).save(tmp_path / "model.npz")
    resumed, noisy = po.PatchCascade.load(tmp_path / "model.npz"), add_noise(IMAGE, 20)
    assert_array_equal(resumed.prox(noisy, 400), whole.prox(noisy, 400))
    assert resumed.scores == whole.scores
    with pytest.raises(ValueError, match="no checkpoint"):
        fit(checkpoint=tmp_path / "model.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"images": [IMAGE.T]},
        {"sigma": 3},
        {"levels": (0.1, 0.2)},
        {"augment": True},
        {"seed": 1},
        {"width": 12},
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.parametrize(
    ("kind", "shape"), [(po.PatchCascade, TINY), (po.RidgePrior, {"patch_shape": 3, "width": 8})]
)
def test_a_checkpoint_goes_on_only_with_its_own_data_and_options(tmp_path, kind, shape, change):
    options = {"images": [IMAGE], "checkpoint": tmp_path / "run"} | shape
    first = kind.fit(steps=1, **options)
    with pytest.raises(ValueError, match="other images or other options"):
        kind.fit(steps=2, **options | change)
    assert kind.fit(steps=2, **options).scores[:2] == first.scores


def test_a_budget_in_minutes_ends_the_run(monkeypatch):
    clock = iter(range(0, 10**6, 6))
    monkeypatch.setattr(loop, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    assert po.PatchCascade.fit([IMAGE], minutes=0.5, **TINY).scores[-1][0] == 5


def test_a_device_that_is_not_there_is_named():
    with pytest.raises(ValueError, match="cannot use the device 'cuda:99'"):
        po.PatchCascade.fit([IMAGE], steps=1, device="cuda:99")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_trains():
    scores = po.PatchCascade.fit([IMAGE], steps=40, augment=True, device="cuda", **TINY).scores
    assert scores[-1][1] > scores[0][1] + 0.5


def test_a_step_reads_nothing_on_the_host(monkeypatch):
    # The device "meta" holds no values, so a step that read one, or mixed devices, would raise.
    meta, rng, design = torch.device("meta"), np.random.default_rng(0), Design((4, 4), 3, (2, 1))
    monkeypatch.setattr(torch, "Generator", lambda device, make=torch.Generator: make())
    image, spectrum = astronaut(32), po.NoiseSpectrum(rng.random((4, 4, 3)))
    pairs = [Recording.of(image, image + normal(*image.shape), spectrum)]
    sources = [
        Crops([image], (16, 16), 255, (0.1, 0.2), rng, meta, augment=True),
        Recordings(pairs, design, (16, 16), rng, meta, variant=True, remixed=True),
    ]
    held_out = [sources[0].draw(1, torch.Generator(meta))]
    learner = CascadeLearner(
        design, random_rounds(design, letters="Ue"), sources, held_out, 1, pixels=512
    )
    loop._update(learner, learner.optimisers()[:1], learner.losses(1, 0.5, 0))
    assert {weight.grad.device for weight in learner.weights.values()} == {meta}


def test_stacked_muon_takes_the_steps_of_pytorchs():
    starts = [normal(*shape, seed=k) for k, shape in enumerate([(8, 20), (30, 8), (8, 20)])]
    ours, theirs = ([torch.tensor(x, dtype=torch.float32) for x in starts] for _ in range(2))
    optimisers = Muon(ours, 0.1), torch.optim.Muon(theirs, 0.1, weight_decay=0.01, ns_steps=4)
    for step in range(5):
        for k, (a, b) in enumerate(zip(ours, theirs, strict=True)):
            a.grad = b.grad = torch.tensor(normal(*a.shape, seed=9 * step + k), dtype=a.dtype)
        for optimiser in optimisers:
            optimiser.step()
    for a, b, start in zip(ours, theirs, starts, strict=True):
        assert np.linalg.norm(a - b) < 0.04 * np.linalg.norm(b.numpy() - start)


def test_remixed_crops_keep_their_noise_and_get_other_targets():
    design, noise = Design((4, 4), 1, (1,)), normal(16, 16, 1).astype("f4")
    pairs = [
        Recording([x / level, x / level + noise], level)
        for x, level in [(0 * noise + 6, 2), (0 * noise + 12, 3)]
    ]
    source = Recordings(
        pairs, design, (16, 16), np.random.default_rng(0), CPU, augment=False, remixed=True
    )
    batch = source.draw(40, torch.Generator())
    assert_allclose(batch.inputs[0] - batch.target, np.stack([noise] * 40), atol=1e-5)
    found = zip(
        batch.levels.tolist(),
        (batch.target[:, 0, 0, 0] * batch.levels).round().tolist(),
        strict=True,
    )
    assert set(found) == {(2, 6), (2, 12), (3, 6), (3, 12)}


def test_a_turned_crop_comes_with_the_covariance_of_its_own_noise():
    rng, design = np.random.default_rng(0), Design((3, 3), 2, (1,))
    white = rng.standard_normal((200, 200, 2))
    noise = (white + np.roll(white, (1, 2), (0, 1)) + np.roll(white, 1, 0) / 2) @ [[1, 0], [1, 2]]
    pair = Recording.of(0 * noise, noise, po.NoiseSpectrum.of(noise))
    batch = Recordings([pair], design, (160, 160), rng, CPU).draw(24, torch.Generator())
    P = po.PatchExtraction((160, 160, 2), (3, 3), channel_axis=-1)
    for crop, told in zip(batch.inputs[0].numpy(), batch.noises[1].covariance.numpy(), strict=True):
        assert_allclose(np.cov((P @ crop).reshape(P.n_patches, -1).T), told, atol=0.08)
    assert len(np.unique(batch.noises[1].covariance.numpy().round(3), axis=0)) == 4


def test_crops_are_windows_of_the_images_in_noise_of_deviation_1():
    images = [np.arange(600.0).reshape(20, 30, 1), np.arange(900.0).reshape(45, 20, 1)]
    crops = Crops(images, (8, 8), 1.0, (0.5, 2), np.random.default_rng(0), CPU)
    batch = crops.draw(200, torch.Generator())
    clean = batch.target[..., 0].numpy() * batch.levels.numpy()[:, None, None]
    assert_allclose(np.diff(clean, axis=2), 1, atol=1e-3)
    assert set(np.diff(clean, axis=1).round().ravel()) == {20, 30}
    assert (batch.inputs[0] - batch.target).std() == pytest.approx(1, abs=0.03)
    assert 0.5 <= batch.levels.min() < batch.levels.max() <= 2


def test_without_pytorch_training_names_its_extra():
    code = """if True:
        import sys, numpy as np, patchops as po
        po.PatchCascade.natural().prox(np.eye(16), 0.1)
        sys.modules["torch"] = None
        po.PatchCascade.fit([np.eye(32)])"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert said.endswith('pip install ".[training]"\n')


@pytest.mark.parametrize("synthesis", [False, True])
def test_a_ridge_learners_gradient_is_that_of_its_converged_solve(synthesis, monkeypatch):
    monkeypatch.setattr(ridge, "_SOLVER", replace(ridge._SOLVER, tol=1e-8, max_iter=3000))
    monkeypatch.setattr(ridge, "_SHARPNESS", 1e6)  # The norm's gradient is then exact.
    kind = ridge.SynthesisLearner if synthesis else ridge.AnalysisLearner
    free = kind.initial(3) if synthesis else kind.initial(3, 8, np.random.default_rng(0))
    learner, y = kind(None, None, free, _penalty), camera(10) / 30 + normal(10, 10)

    def loss():
        return (
            learner.denoise(torch.tensor(y)[None, ..., None]).ravel()
            * torch.tensor(normal(100, seed=1))
        ).sum()

    for weight in learner.weights.values():
        [gradient] = torch.autograd.grad(loss(), weight)
        step, ends = 1e-5 * gradient / gradient.norm(), []
        for move in 1, -2, 1:
            weight.detach().add_(move * step)
            ends.append(loss().item())
        assert (ends[0] - ends[1]) / 2e-5 == pytest.approx(gradient.norm().item(), rel=0.02)
