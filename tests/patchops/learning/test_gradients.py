"""The hand-written backward passes, against finite differences in double precision."""

import numpy as np
import pytest

import patchops as po
from patchops.learning import ridge
from patchops.learning.cascade import Design, through_rounds
from patchops.learning.cascade_learner import CascadeLearner, initial_steps, silent_carries
from patchops.learning.conditioning import Conditioning
from patchops.learning.crops import Batch
from patchops.learning.gated_step import GatedStep
from patchops.operators.spectrum import NoiseSpectrum
from patchops.priors.gated import GatedPrior
from tests.helpers import camera, normal


def assert_is_slope(loss, array, gradient, direction, step=1e-6, rel=1e-4):
    values = []
    for sign in 1, -1:
        array += sign * step * direction
        values.append(loss())
        array -= sign * step * direction
    expected = (values[0] - values[1]) / (2 * step)
    assert abs(expected) > 1e-6
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=rel)


@pytest.mark.parametrize(
    ("design", "shape"),
    [
        (Design((4, 4), 1, (1, 2, 1)), (2, 10, 12, 1)),
        (Design((4, 3), 3, (1, 1), n_pilots=2), (1, 7, 9, 3)),
        (Design((2, 2, 2), 2, (1, 2)), (1, 4, 6, 4, 2)),
        (Design((8,), 1, (1, 1)), (2, 21, 1)),
    ],
)
def test_a_cascades_gradient(design, shape):
    steps = [
        GatedStep(*(a + 0.1 * normal(*a.shape, seed=k) for a in step)).constrained(design.channels)
        for k, step in enumerate(initial_steps(design, 10, np.random.default_rng(0)))
    ]
    inputs = [3 * normal(*shape, seed=seed) for seed in range(1 + design.n_pilots)]
    upstream = normal(*shape, seed=9)
    carries = [0.3 * normal(*M.shape, seed=7) for M in silent_carries(design, steps)]
    gradients, in_carries = through_rounds(design, steps, inputs, carries)[1](upstream)

    def loss():
        return np.vdot(through_rounds(design, steps, inputs, carries)[0], upstream)

    for step, gradient in zip([*steps, carries], [*gradients, in_carries], strict=True):
        for array, slope in zip(step, gradient, strict=True):
            assert_is_slope(loss, array, slope, normal(*array.shape, seed=5))


@pytest.mark.parametrize(
    "design", [Design((4, 4), 1, (1, 2, 1)), Design((3, 2), 2, (1, 1), n_pilots=2)]
)
def test_the_gradient_through_the_spectrum(design):
    shape, rng = (2, 10, 12, design.channels), np.random.default_rng(0)
    spectra = [
        NoiseSpectrum(rng.random((5, 4, shape[-1])) ** 4, normal(shape[-1], shape[-1]))
        for _ in "ab"
    ]
    steps = initial_steps(design, 10, rng)
    conditionings = [
        Conditioning(*(0.3 * normal(*a.shape) for a in Conditioning.initial(s))) for s in steps
    ]
    steps = [GatedStep(*(a + 0.1 * normal(*a.shape) for a in step)) for step in steps]
    carries = [0.3 * normal(*M.shape) for M in silent_carries(design, steps)]
    learner, upstream = (
        CascadeLearner(design, steps, conditionings, carries, None, 1),
        normal(*shape, seed=9),
    )
    inputs = [3 * normal(*shape, seed=seed) for seed in range(1 + design.n_pilots)]
    batch = Batch(inputs, inputs[0], np.zeros(2), np.ones(2), spectra)

    def loss():
        return np.vdot(learner.denoise(batch)[0], upstream)

    for name, slope in learner.denoise(batch)[1](upstream).items():
        # Along the gradient itself, which stays among the weights that keep the mean.
        assert_is_slope(loss, learner.weights[name], slope, slope / np.linalg.norm(slope))


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_patch_hears_from_the_nearest_of_the_last_round(k):
    design, shape = Design((8, 4), 1, (1, 2, 1, 1)), (2, 24, 18, 1)

    def centres(k):
        scale = design.scales[k]
        P = design.patches(k, (2, 24 // scale, 18 // scale, 1))
        return (P.positions + np.array([0, 4, 2])) * [1000, scale, scale]

    distances = np.linalg.norm(centres(k)[:, None] - centres(k - 1), axis=-1)
    heard = np.take_along_axis(distances, design.neighbours(k, shape), 1)
    np.testing.assert_array_equal(heard[:, 4], distances.min(1))
    assert heard.max() < 20


def test_a_model_runs_as_it_was_trained(monkeypatch):
    monkeypatch.setattr(GatedPrior, "chunk_values", 256)
    design, y = Design((4, 4), 1, (1, 2, 1)), 3 * normal(1, 20, 24, 1)
    steps = initial_steps(design, 10, np.random.default_rng(0))
    carries = [normal(*M.shape).astype(np.float32) for M in silent_carries(design, steps)]
    model = po.PatchCascade(_design=design, _steps=steps, _carries=carries)
    trained = through_rounds(design, steps, [y.astype(np.float32)], carries)[0]
    np.testing.assert_allclose(model.prox(y[0, ..., 0], 1.0), trained[0, ..., 0], atol=1e-4)
    assert np.abs(trained - through_rounds(design, steps, [y.astype(np.float32)])[0]).max() > 1e-2


Y, UPSTREAM = (camera(10) / 30 + normal(10, 10))[None, ..., None], normal(1, 10, 10, 1, seed=1)


def test_the_gradient_through_a_minimiser():
    W = normal(9, 6, seed=2) / 12
    shape = np.array([0.1, 4, 0.11, 0.5, 0.6])[:, None] * np.linspace(1, 1.3, 6)

    def solved():
        return ridge.through_minimiser(Y, W, shape, (150, 60, 0.72))

    for array, slope in zip((W, shape), solved()[1](UPSTREAM), strict=True):
        direction = normal(*array.shape, seed=3)
        assert_is_slope(lambda: np.vdot(solved()[0], UPSTREAM), array, slope, direction, 1e-7, 1e-3)


@pytest.mark.parametrize("synthesis", [False, True])
def test_a_ridge_learners_gradient_in_its_free_weights(synthesis, monkeypatch):
    solve = ridge.through_minimiser
    monkeypatch.setattr(ridge, "through_minimiser", lambda *args: solve(*args[:3], (500, 80, 0.8)))
    monkeypatch.setattr(ridge, "_SHARPNESS", 1e6)  # The norm's gradient is then exact.
    rng = np.random.default_rng(0)
    learner = (
        ridge.SynthesisLearner(None, 3) if synthesis else ridge.AnalysisLearner(None, 3, 8, rng)
    )
    learner.weights = {name: array.astype(float) for name, array in learner.weights.items()}
    batch = Batch([Y], Y, np.zeros(1), np.ones(1))
    for name, slope in learner.denoise(batch)[1](UPSTREAM).items():

        def loss():
            return np.vdot(learner.denoise(batch)[0], UPSTREAM)

        direction = slope / np.linalg.norm(slope)
        assert_is_slope(loss, learner.weights[name], slope, direction, 1e-5, 0.02)
