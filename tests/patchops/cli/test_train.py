"""Fitting a prior from the command, and using it there."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

import patchops as po
from tests.helpers import astronaut, camera, normal

GREY, RGB = camera(16).astype(np.uint8), astronaut(16).astype(np.uint8)
SMALL = ["--components", 2, "--patch-size", 3, "--epochs", 1, "--no-augment"]


@pytest.fixture
def sources(run):
    np.save("rgb.npy", RGB)
    np.save("nan.npy", GREY * np.nan)
    Image.fromarray(GREY).save("grey.png")
    zarr.create_array("grey.zarr", data=GREY)
    for axes in "TYX", "ZYX":
        tifffile.imwrite(f"{axes}.tif", np.stack([GREY] * 5), imagej=True, metadata={"axes": axes})
    with tifffile.TiffWriter("series.tif") as file:
        file.write(GREY)
        file.write(RGB)


@pytest.mark.parametrize(
    ("words", "count", "shape"),
    [
        ("rgb.npy --channel-axis -1 --colour", 1, (3, 3, 3)),
        ("rgb.npy --channel-axis -1", 1, (3, 3)),
        ("TYX.tif", 5, (3, 3)),
        ("ZYX.tif", 1, (3, 3, 3)),
        ("ZYX.tif --slicewise", 5, (3, 3)),
        ("series.tif", 2, (3, 3)),
        ("grey.zarr", 1, (3, 3)),
    ],
)
def test_train_follows_axes_and_series(run, sources, words, count, shape):
    assert f"to {count} images" in run("train", *words.split(), "p.npz", *SMALL).output
    assert po.GaussianMixturePrior.load("p.npz").patch_shape == shape


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rgb.npy --colour", "pass --channel-axis -1"),
        ("grey.png nan.npy", "nan.npy holds 256 NaN"),
        ("grey.png ZYX.tif", "ZYX.tif holds 3-D data, but grey.png"),
        ("grey.png --colour --sigma 5", "grey.png is grey"),
        ("grey.png --max-pixels 255", "raise --max-pixels"),
    ],
)
def test_train_names_the_file_and_the_remedy(run, sources, words, message):
    assert message in run("train", *words.split(), "p.npz", *SMALL).stderr


def test_a_forgotten_output_does_not_replace_the_last_image(run, sources):
    before = Path("grey.png").read_bytes()
    assert run("train", "TYX.tif", "grey.png", "--force", *SMALL).exit_code == 2
    assert Path("grey.png").read_bytes() == before


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("denoise --method epll", lambda p: po.epll(GREY, 9, prior=p)),
        ("deblur --kernel disc:1", lambda p: po.deblur(GREY, "disc:1", 9, prior=p)),
        ("inpaint --mask mask.npy", lambda p: po.inpaint(GREY, np.eye(16), 9, prior=p)),
        ("upscale", lambda p: po.upscale(GREY, 2, 9, prior=p)),
    ],
)
def test_a_trained_prior_is_used_and_protected(run, sources, words, call):
    np.save("mask.npy", np.eye(16))
    run("train", "grey.png", "p.npz", *SMALL)
    command = [*words.split(), "--prior", "p.npz", "--sigma", 9, "grey.png"]
    assert run(*command, "out.png").exit_code == 0
    expected = call(po.GaussianMixturePrior.load("p.npz"))
    assert_array_equal(Image.open("out.png"), expected.round().clip(0, 255))
    assert "is an input" in run(*command, "p.npz", "--force").stderr


def test_a_prior_is_never_ignored(run, sources):
    words = "denoise", "grey.png", "a.png", "--prior", "rgb.npy", "--method", "nlm"
    assert "drop --method" in run(*words).stderr
    assert "no prior" in run("upscale", "grey.png", "a.png", "--prior", "rgb.npy").stderr


def test_a_prior_may_have_any_name(run, sources):
    for _ in "12":
        assert run("train", "grey.png", "prior.npy", "--force", *SMALL).exit_code == 0
    assert len(po.GaussianMixturePrior.load("prior.npy").weights) > 0


@pytest.mark.parametrize("kind", ["grey", "16 bits", "to grey", "copies", "colour"])
def test_sigma_is_in_the_files_units(run, kind):
    dtype, unit = (np.uint16, 257) if kind == "16 bits" else (np.uint8, 1)
    noise = 10 * normal(96, 96, 3 if kind in ("to grey", "colour") else 1)
    signal = 128 + 10 * normal(96, 96, 1, seed=1)
    pixels = (unit * (signal + noise)).round().astype(dtype)
    grey = kind in ("grey", "16 bits")
    Image.fromarray(pixels[..., 0] if grey else pixels * np.ones(3, dtype)).save("in.png")
    words = ["--sigma", 10 * unit, *SMALL, "--components", 1, *["--colour"] * (kind == "colour")]
    assert run("train", "in.png", "p.npz", *words).exit_code == 0
    variance = np.diag(po.GaussianMixturePrior.load("p.npz").covariances[0]).mean()
    assert variance == pytest.approx(8 / 9 * (10 / 255) ** 2, rel=0.1)


@pytest.mark.parametrize(("model", "kind"), [("cascade", "PatchCascade"), ("ridge", "RidgePrior")])
def test_a_trained_model_goes_on_and_serves_as_a_prior(run, model, kind):
    np.save("image.npy", image := np.random.default_rng(0).random((40, 40)))
    words = "train", "image.npy", "--model", model, "--steps", "2"
    assert "held-out gain" in run(*words, "new.npz", "--patch-size", "3", "--width", "8").output
    assert run(*words, "more.npz", "--start", "new.npz", "--sigma", "0.1").exit_code == 0
    assert (
        run("denoise", "image.npy", "out.npy", "--sigma", "0.1", "--prior", "more.npz").exit_code
        == 0
    )
    expected = po.denoise(image, 0.1, prior=getattr(po, kind).load("more.npz"))
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-6)
    assert "needs --model mixture" in run(*words, "no.npz", "--epochs", "2").stderr


def test_a_cascade_learns_from_simulated_instruments(run):
    Image.fromarray(astronaut(64).astype(np.uint8)).save("photo.png")
    run("train", "photo.png", "p.npz", "--model", "cascade", "--instruments", 3, "--steps", 1)
    model = po.PatchCascade.load("p.npz")
    assert model.takes_spectrum
    assert model.channels == 1


def test_the_noise_estimator_is_trained(run):
    pytest.importorskip("torch", reason="training needs the extra of that name")
    Image.fromarray(astronaut(64).astype(np.uint8)).save("photo.png")
    run("train", "photo.png", "p.npz", "--model", "noise", "--steps", 2, "--without", "stripes")
    model = po.estimate_noise(normal(64, 64), estimator=po.NoiseEstimator.load("p.npz"))
    assert model.sigma(0) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--model noise --sigma 3", "makes its own noise"),
        ("--model noise --width 3", "needs --model cascade or ridge"),
        ("--model cascade --without stripes", "needs --instruments"),
        ("--model cascade --instruments 2 --without stripe", "'stripes'"),
    ],
)
def test_options_that_the_simulator_cannot_take(run, sources, words, message):
    assert message in run("train", "grey.png", "p.npz", *words.split()).stderr


@pytest.mark.parametrize("kind", ["--volumes", "--clips"])
def test_a_cascade_learns_from_stacks_that_are_made_of_images(run, kind):
    np.save("a.npy", camera(64))
    words = "train", "a.npy", "v.npz", "--model", "cascade", kind, 1, "--steps", 1
    assert "drop --sigma" in run(*words, "--sigma", 5).stderr
    run(*words, "--rounds", 1, "--width", 8)
    assert po.PatchCascade.load("v.npz").patch_shape == (4, 4, 4)
