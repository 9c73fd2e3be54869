import re
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import patchops as po
from patchops.cli import main
from patchops.cli.denoise import METHODS
from tests.helpers import add_noise, camera, gain


def test_denoise_estimates_the_noise(run, noisy):
    assert "estimated" in run("denoise", "in.png", "out.png").output
    assert gain(camera(96), noisy, np.asarray(Image.open("out.png"))) > 3


def test_outputs_are_protected(run, noisy):
    assert run("denoise", "in.png", "out.png", "--sigma", 0).exit_code == 0
    assert "--force" in run("denoise", "in.png", "out.png").output
    assert run("denoise", "in.png", "out.png", "--force", "--sigma", 0).exit_code == 0
    refused = run("denoise", "in.png", "in.png", "--force")
    assert refused.exit_code == 1
    assert "is an input" in refused.output


def test_train(run, noisy):
    assert run("train", ".", "prior.npz", "--components", 3, "--patch-size", 4).exit_code == 0
    assert po.GaussianMixturePrior.load("prior.npz").means.shape == (3, 16)


def test_demo(run):
    before, after = map(float, re.findall(r"([\d.]+) dB", run("demo", "--quality", "fast").output))
    assert after > before + 8
    assert Image.open("patchops-demo.png").width == 1024


@pytest.mark.parametrize("method", METHODS)
def test_every_named_method_is_reached(run, noisy, method):
    assert run("denoise", "in.png", "out.png", "--sigma", 15, "--method", method).exit_code == 0
    expected = getattr(po, METHODS[method])(noisy, 15).round().clip(0, 255)
    np.testing.assert_array_equal(Image.open("out.png"), expected)


@pytest.mark.parametrize(
    ("arguments", "call"),
    [
        (
            ["deblur", "--kernel", "k.csv", "--sigma", 9],
            lambda y: po.deblur(y, [[1, 2, 0.5]], 9, quality="fast"),
        ),
        (["inpaint", "--mask", "mask.png"], lambda y: po.inpaint(y, np.eye(96), quality="fast")),
        (["upscale", "--sigma", 9], lambda y: po.upscale(y, 2, 9, quality="fast")),
    ],
)
def test_inverse_commands(run, noisy, tmp_path, arguments, call):
    (tmp_path / "k.csv").write_text("1;2;0,5")
    Image.fromarray(255 * np.eye(96, dtype=np.uint8)).save("mask.png")
    assert run(*arguments, "in.png", "out.png", "--quality", "fast").exit_code == 0
    np.testing.assert_array_equal(Image.open("out.png"), call(noisy).round().clip(0, 255))


def test_a_channel_axis_must_exist(run):
    Image.new("RGB", (9, 9)).save("a.png")
    assert "is no axis" in run("denoise", "a.png", "b.png", "--channel-axis", 5).stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")
def test_force_keeps_a_private_file_private(run, noisy, tmp_path):
    (tmp_path / "out.png").touch(0o600)
    assert run("denoise", "in.png", "out.png", "--sigma", 0, "--force").exit_code == 0
    assert (tmp_path / "out.png").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("kind", ["DictionaryPrior", "ExemplarPrior", "GaussianMixturePrior"])
def test_prior_takes_every_saved_kind_without_a_method(kind, tmp_path):
    path = Path(__file__).parents[2] / "saved_priors" / f"{kind}-1.npz"
    np.save(tmp_path / "in.npy", noisy := add_noise(camera(20), 10))
    words = ["denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--sigma", 10, "--prior", path]
    assert CliRunner().invoke(main, [*map(str, words), "--weight", "2"]).exit_code == 0
    expected = po.denoise(noisy, 10, prior=getattr(po, kind).load(path), weight=2)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=1e-3)
