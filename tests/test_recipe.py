"""The recipe of the shipped models runs, on two small photographs."""

import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from PIL import Image

import patchops as po
from patchops.cascade.design import Design
from patchops.noise import judge
from recipe.__main__ import MODELS, main
from recipe.cascades import CASCADES
from recipe.judge import Lessons, fitted
from recipe.packing import save_packed
from recipe.resizing import resized
from tests.helpers import add_noise, astronaut, camera, normal, random_rounds


@pytest.mark.parametrize("name", ["grey", "grey-closing", "signal", "noise-judge", "calibration"])
def test_a_model_is_trained_and_compared(name, tmp_path):
    (tmp_path / "photos").mkdir()
    for file, image in {"a.png": astronaut(176), "otters.png": astronaut(176)[::-1]}.items():
        Image.fromarray(image.astype("u1")).save(tmp_path / "photos" / file)
    words = [name, "--data", tmp_path, "--out", tmp_path / "out", "--steps", 4, "--workers", 1]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    if name in CASCADES:
        assert "| white |" in result.stdout
        model = po.PatchCascade.load(tmp_path / "out" / f"cascade-{name}.npz")
        assert (model._design.scales, model.scores[-1][0]) == (CASCADES[name].scales, 4)
    elif name == "noise-judge":
        shapes = [
            {key: array.shape for key, array in each.weights.items()}
            for each in (judge.Judge.load(tmp_path / "out" / f"{name}.npz"), judge.shipped())
        ]
        assert shapes[0] == shapes[1]
    else:
        assert 80 < float(result.stdout.splitlines()[-1].split("|")[1]) < 97


def test_the_judge_learns_which_choice_loses_least():
    features = normal(2000, 4).astype("f4")
    best = np.where(features[:, 0] > 0, 3, 5)
    losses = 5.0 * (np.arange(6) != best[:, None])
    taught = fitted(Lessons(features, losses, np.ones((2000, 6))), 0)
    assert np.mean(taught.choose(features, True) == best) > 0.97


def test_the_recipe_covers_every_shipped_file():
    files = (po.__path__[0] / Path("priors/models")).glob("*.npz")
    # A general cascade serves for each of its uses, once it has learned them.
    general = "^cascade-(.*?)(-spectrum|-iterates|(?<=closing)-large)?$"
    assert {re.sub(general, r"\1", file.stem) for file in files} - {"synthesis"} <= MODELS.keys()


def test_a_grown_cascade_starts_as_the_small_one():
    small, y = Design((4, 4), 1, (1, 2, 1)), 3 * normal(24, 24)
    rounds = [
        {n: a for n, a in each.items() if n[0] not in "FKGgHJ"} for each in random_rounds(small)
    ]
    large = Design((4, 4), 1, (1, 2, 1, 2, 1))
    grown = resized(small, rounds, large.scales, 24, 16, np.random.default_rng(0))
    results = [
        po.PatchCascade(_design=d, _rounds=r).prox(y, 1)
        for d, r in [(small, rounds), (large, grown)]
    ]
    assert_allclose(*results, atol=1e-4)


def test_packing_keeps_the_result_and_the_atoms_zero_means(tmp_path):
    exact = po.PatchCascade.fit(list(camera(128)), start=None, rounds=3, width=64, steps=5)
    exact.save(tmp_path / "a.npz")
    save_packed(exact, tmp_path / "b.npz")
    packed, y = po.PatchCascade.load(tmp_path / "b.npz"), add_noise(camera(64).ravel(), 20)
    assert (tmp_path / "b.npz").stat().st_size < 0.6 * (tmp_path / "a.npz").stat().st_size
    assert_allclose(packed.prox(y, 400), exact.prox(y, 400), atol=0.2)
    assert not any(weights["D"].sum(1).any() for weights in packed._rounds)
