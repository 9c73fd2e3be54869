"""Options and metadata reach the result."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import patchops as po
from tests.helpers import add_noise, camera

PRIOR = Path(__file__).parents[2] / "saved_priors" / "GaussianMixturePrior-1.npz"


@pytest.mark.parametrize(
    ("words", "method", "argument"),
    [
        (["deblur", "--kernel", "gaussian:1"], po.deblur, "gaussian:1"),
        (["inpaint", "--mask", "mask.npy"], po.inpaint, np.eye(16)),
        (["upscale", "--factor", 3], po.upscale, 3),
    ],
    ids=["deblur", "inpaint", "upscale"],
)
def test_inverse_commands_pass_on_sigma_prior_and_weight(run, words, method, argument):
    np.save("in.npy", noisy := add_noise(camera(16), 10))
    np.save("mask.npy", np.eye(16))
    options = ["--sigma", 10, "--prior", PRIOR, "--weight", 2, "--quality", "fast"]
    assert run(*words, "in.npy", "out.npy", *options).exit_code == 0
    prior = po.GaussianMixturePrior.load(PRIOR)
    expected = method(noisy, argument, 10, prior=prior, weight=2, quality="fast")
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-3)


@pytest.mark.parametrize(("orientation", "dpi"), [(3, (100, 300)), (6, (300, 100))])
def test_the_resolution_turns_with_the_picture(copy, orientation, dpi):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.new("L", (9, 12)).save("in.png", exif=exif, dpi=(100, 300))
    with Image.open(copy("in.png", "out.png")) as result:
        assert result.info["dpi"] == pytest.approx(dpi, abs=0.1)
