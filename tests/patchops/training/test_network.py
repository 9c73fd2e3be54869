"""The cascade's one definition: on NumPy and on tensors, beside its fast path, and its gradients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops._runtime.arrays import namespace
from patchops.cascade import network
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import Design, grids
from patchops.denoisers import fused
from tests.helpers import framework, normal, random_rounds

DESIGNS = pytest.mark.parametrize(
    ("design", "shape"),
    [
        (Design((4, 4), 1, (4, 2, 1, 1)), (2, 20, 28, 1)),
        (Design((4, 3), 3, (1, 1), n_pilots=2), (1, 7, 9, 3)),
        (Design((2, 2, 2), 2, (1, 2)), (1, 4, 6, 4, 2)),
        (Design((8,), 1, (1, 1)), (2, 21, 1)),
    ],
)


def through_network(design, rounds, inputs):
    x = inputs[0]
    tables = grids(design, tuple(x.shape[1:-1]), namespace(x), x.dtype, x.device)
    return network.denoise(design, rounds, inputs, tables)


def inputs_of(design, shape):
    return [3 * normal(*shape, seed=seed) for seed in range(1 + design.n_pilots)]


@DESIGNS
def test_the_fast_path_equals_the_definition(design, shape, monkeypatch):
    monkeypatch.setattr(fused._GatedPrior, "chunk_values", 256)
    rounds, inputs = random_rounds(design, dtype=float), inputs_of(design, shape)
    expected = through_network(design, rounds, inputs)
    assert_allclose(fused.denoise(design, rounds, inputs, 1.0), expected, atol=1e-9)
    for letter in "MJ":
        without = [each | {letter: 0 * each[letter]} if letter in each else each for each in rounds]
        assert np.abs(through_network(design, without, inputs) - expected).max() > 1e-3


@DESIGNS
def test_tensors_give_numpys_result_and_its_finite_differences(design, shape):
    torch = framework("torch")
    rng, inputs = np.random.default_rng(0), inputs_of(design, shape)
    spectra = [
        po.NoiseSpectrum(rng.random((4,) * len(design.extent) + shape[-1:])) for _ in inputs[0]
    ]
    covariances = np.stack([spectrum.patch_covariance(design.extent) for spectrum in spectra])

    def loss(rounds, inputs, covariances):
        noise = PatchNoise.of(covariances, design.channels)
        return (through_network(design, [adapted(w, noise) for w in rounds], inputs) ** 2).sum()

    rounds = random_rounds(design, letters="U", dtype=float)
    tensors = [{n: torch.tensor(a, requires_grad=True) for n, a in each.items()} for each in rounds]
    value = loss(tensors, list(map(torch.tensor, inputs)), torch.tensor(covariances))
    value.backward()
    assert value.item() == pytest.approx(loss(rounds, inputs, covariances), rel=1e-12)
    for name, array in rounds[1].items():
        step = 1e-7 * rng.standard_normal(array.shape)
        ends = [[rounds[0], rounds[1] | {name: array + s}, *rounds[2:]] for s in (step, -step)]
        expected = (loss(ends[0], inputs, covariances) - loss(ends[1], inputs, covariances)) / 2
        assert np.vdot(tensors[1][name].grad, step) == pytest.approx(expected, rel=1e-3), name


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_patch_reads_the_nearest_of_the_last_round(k):
    design = Design((8, 4), 1, (1, 2, 1, 1))

    def centres(k):
        return (design.patches(k, (1, 24, 18, 1)).positions[:, 1:] + [4, 2]) * design.scales[k]

    distances = np.linalg.norm(centres(k)[:, None] - centres(k - 1), axis=-1)
    nearest = grids(design, (24, 18), np, np.float32, "cpu")[k].nearest
    assert_allclose(distances[np.arange(len(nearest)), nearest], distances.min(1))


def test_a_model_with_every_part_is_saved_whole(tmp_path):
    design = Design((4, 4), 1, (2, 1))
    model = po.PatchCascade(_design=design, _rounds=random_rounds(design, letters="Ue"))
    model.save(path := tmp_path / "a.npz")
    for old, new in zip(model._rounds, po.PatchCascade.load(path)._rounds, strict=True):
        assert {n: a.tolist() for n, a in old.items()} == {n: a.tolist() for n, a in new.items()}
    with np.load(path) as file:
        arrays = dict(file)
    for name in "H1_1", "M1", "U0", "e1":
        np.savez(path, **{key: array for key, array in arrays.items() if key != name})
        with pytest.raises(ValueError, match="damaged"):
            po.PatchCascade.load(path)
