"""The trained estimator: what it commutes with, what it finds, and how it is trained and saved."""

import dataclasses
import io

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import patchops as po
from patchops.noise.blocks import Blocks
from patchops.noise.estimator import read
from patchops.noise.features import GREY, features, frequencies
from patchops.noise.laws import fit_law
from patchops.noise.network import HINTS, forward
from patchops.noise.terms import spectrum_of
from tests.helpers import astronaut, camera, gain, normal, rmse

pytestmark = pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")

RNG = np.random.default_rng
OBLIQUE = np.array([[1.0, 0.5, 0], [0, 1, 0.5], [0, 0, 1]])


def coloured(shape, kernel, seed=0):
    taps = kernel.reshape(kernel.shape + (1,) * (len(shape) - kernel.ndim))
    return scipy.ndimage.convolve(
        normal(*shape, seed=seed), taps / np.linalg.norm(taps), mode="wrap"
    )


def blobs(*shape):
    return 100 + 80 * np.tanh(40 * scipy.ndimage.gaussian_filter(normal(*shape, seed=7), 4))


def covariance(model, shape, intensity, extent):
    """Return the covariance of a patch's noise, in an image of this shape with channels last."""
    spectrum = spectrum_of(model, shape) or po.NoiseSpectrum(
        np.ones((1,) * len(extent) + shape[-1:])
    )
    deviations = np.broadcast_to(model.sigma(intensity), shape[-1])
    return spectrum.mixed(np.diag(deviations)).patch_covariance(extent)


IMAGES = {
    "signal": blobs(1501)[:, None] + 9 * coloured((1501, 1), np.ones(3)),
    "grey": camera(101)[:, :90, None] + 12 * coloured((101, 90, 1), OBLIQUE),
    "colour": astronaut(75)[:66] + 12 * coloured((66, 75, 3), OBLIQUE),
    "counts": RNG(0).poisson(camera(83)[:70, :, None] / 20).astype(float),
    "volume": blobs(13, 30, 41)[..., None] + 20 * coloured((13, 30, 41, 1), OBLIQUE),
}


@pytest.mark.parametrize("name", IMAGES)
@settings(max_examples=6)
@given(st.sampled_from([1e-6, 1, 65535]), st.floats(-1e4, 1e4), st.randoms())
def test_it_commutes_with_scale_offset_flips_and_permutations(name, scale, offset, random):
    image = IMAGES[name]
    ndim, extent = image.ndim - 1, (2,) * (image.ndim - 1)
    flip, order = (
        [a for a in range(ndim) if random.random() < 0.5],
        random.sample(range(ndim), ndim),
    )
    moved = scale * (np.flip(image, flip).transpose(*order, ndim) + offset)
    first, second = (po.estimate_noise(x, channel_axis=-1) for x in (image, moved))
    entries = np.arange(2**ndim * image.shape[-1]).reshape(*extent, -1)
    rows = np.flip(entries, flip).transpose(*order, ndim).ravel()
    expected = covariance(first, image.shape, image.mean(), extent)[np.ix_(rows, rows)]
    found = covariance(second, moved.shape, moved.mean(), extent) / scale**2
    assert_allclose(found, expected, atol=2e-3 * expected.max())
    assert second.uncertainty == pytest.approx(first.uncertainty, rel=0.01)


@pytest.mark.parametrize(
    ("clean", "kernel"),
    [
        (100 + 80 * np.sin(np.linspace(0, 9, 6000) ** 2), np.ones(3)),
        (camera(192), OBLIQUE),
        (camera(192), np.ones((1, 4))),
        (blobs(24, 40, 40), np.ones((2, 1, 1))),
    ],
)
def test_it_finds_a_spectrum_with_no_symmetry(clean, kernel):
    noise, extent = 15 * coloured(clean.shape, kernel), (2,) * clean.ndim
    patches = np.lib.stride_tricks.sliding_window_view(noise, extent).reshape(-1, 2**clean.ndim)
    found = covariance(po.estimate_noise(clean + noise), (*clean.shape, 1), 100, extent)
    assert_allclose(found, np.cov(patches.T), atol=0.2 * 15**2)


def test_it_finds_the_covariance_between_channels():
    mixing = 10 * np.array([[1, 0.8, 0], [1, 0, 0.3], [1, -0.8, 0]])
    noisy = astronaut(192) + normal(192, 192, 3) @ mixing.T
    found = covariance(po.estimate_noise(noisy, channel_axis=-1), noisy.shape, 128, (1, 1))
    assert_allclose(found, mixing @ mixing.T, atol=25)


def test_a_tomogram_with_a_missing_wedge():
    shape = (24, 48, 48)
    across, _, along = np.ix_(*map(scipy.fft.fftfreq, shape))
    amplitude = np.hypot(across, along) ** 0.5 * (np.abs(across) < 2 * np.abs(along))
    noise = scipy.fft.ifftn(scipy.fft.fftn(normal(*shape)) * amplitude).real
    clean = blobs(*shape)
    noisy = clean + 120 * noise / noise.std()
    rival = scipy.ndimage.gaussian_filter(noisy, 1.2)
    assert gain(clean, rival, po.denoise(noisy, quality="fast")) > 1


def test_a_thin_rician_volume_in_any_order():
    clean = (blobs(48, 48, 12) > 100) * blobs(12, 48, 48).T
    noisy = np.hypot(clean + 15 * normal(*clean.shape), 15 * normal(*clean.shape, seed=1))
    for volume in noisy, noisy.T:
        model = po.estimate_noise(volume)
        assert model.rician
        assert_allclose(model.sigma(0), 15, rtol=0.05)


@pytest.mark.parametrize("looks", [2, 30])
def test_fireflies_are_kept_and_harm_no_other_pixel(looks):
    clean = (camera(128) / 255) ** 2 + 0.02
    plain, hit = clean * RNG(0).gamma(looks, 1 / looks, clean.shape), normal(128, 128) > 2.9
    noisy = np.where(hit, 30, plain)
    result, without = (po.denoise(y, quality="fast") for y in (noisy, plain))
    assert_allclose(result[hit], 30)
    assert gain(clean[~hit], without[~hit], result[~hit]) > -0.5


def test_a_coarse_jpeg_is_improved():
    clean, file = astronaut(128), io.BytesIO()
    Image.fromarray(clean.astype(np.uint8)).save(file, "JPEG", quality=12)
    blocky = np.asarray(Image.open(file))
    assert gain(clean, blocky, po.denoise(blocky, channel_axis=-1, quality="fast")) > 0.3


def test_a_named_kind_finds_noise_that_would_pass_for_grain():
    smooth = scipy.ndimage.gaussian_filter(camera(128), 1)
    assert_allclose(
        po.estimate_noise(smooth + normal(128, 128), kind="white").sigma(0), 1, rtol=0.15
    )


def test_an_estimate_s_radial_spectrum_can_still_be_read_and_replaced():
    model = po.estimate_noise(IMAGES["grey"], channel_axis=-1)
    assert model.spectrum.shape == (1, 6)
    assert model.spectrum[0, 0] > 1 > model.spectrum[0, 4]
    assert po.NoiseModel(**dataclasses.asdict(model.scaled(2))).psd.shape == (16, 16)
    for spectrum in None, np.ones((1, 6)):
        assert dataclasses.replace(model, spectrum=spectrum).psd is None
    stack = np.stack([IMAGES["grey"][:32, :32, 0]] * 2)
    assert po.denoise(stack, model, quality="fast").std() < stack.std()
    with pytest.raises(ValueError, match="one of them"):
        po.NoiseModel(spectrum=model.spectrum, psd=model.psd)


@pytest.mark.parametrize(
    ("law", "terms"),
    [
        ("line", (0, 2, 5)),
        ("counts", (0, 2, -20)),
        ("speckle", (0.1, -1, 2.5)),
        ("curved", (-0.01, 3, 9)),
    ],
)
def test_a_law_is_fitted_past_a_wild_knot(law, terms):
    x = np.geomspace(20, 200, 8)
    variances = np.polyval(terms, x) * np.where(np.arange(8) == 3, 5, 1)
    model = fit_law(law, x, variances, np.full(8, 0.05), 10.0)
    assert_allclose(model.sigma(x)[:, 0] ** 2, np.polyval(terms, x), rtol=0.03)


def test_the_periodograms_are_those_of_a_tapered_fft():
    noise = normal(40, 40, 1)
    blocks = Blocks.of(noise)
    (plane,) = features(blocks, GREY)
    taper = np.outer(*[np.sin(np.pi * (np.arange(16) + 0.5) / 16)] * 2)
    block = noise[:16, :16, 0] - np.average(noise[:16, :16, 0], weights=taper)
    expected = np.abs(np.fft.fft2(block * taper)) ** 2 / np.sum(taper**2)
    found = plane.reference * np.exp(plane.log_power[0])[frequencies((16, 16)).cells]
    assert_allclose(found.ravel()[1:], expected.ravel()[1:], rtol=1e-3, atol=1e-5)


def test_a_saved_estimator_is_the_same_one(tmp_path):
    po.NoiseEstimator.natural().save(tmp_path / "own.npz")
    own, noisy = po.NoiseEstimator.load(tmp_path / "own.npz"), IMAGES["counts"][..., 0]
    assert_array_equal(po.estimate_noise(noisy, estimator=own).gain, po.estimate_noise(noisy).gain)
    np.savez(tmp_path / "cut.npz", **dict(np.load(tmp_path / "own.npz")) | {"row": np.ones((2, 2))})
    with pytest.raises(ValueError, match="damaged"):
        po.NoiseEstimator.load(tmp_path / "cut.npz")
    with pytest.raises(TypeError, match="NoiseEstimator"):
        po.estimate_noise(noisy, estimator="own.npz")


def test_numpy_reads_what_pytorch_trained():
    torch = pytest.importorskip("torch", reason="training needs the extra of that name")
    estimator, blocks = po.NoiseEstimator.natural(), Blocks.of(IMAGES["grey"])
    (plane,) = features(blocks, GREY)
    expected = read(estimator, blocks, [plane], np.zeros(len(HINTS)))
    # A batch in training is padded, and that must not count.
    padded = [np.concatenate([a, a[:5] + 1]) for a in plane[:3]]
    inputs = [*padded, np.pad(plane.summary, (0, len(HINTS)))]
    present = torch.where(torch.arange(len(padded[0])) < len(plane.t), 0.0, -np.inf)[None]
    weights = {name: torch.from_numpy(a) for name, a in estimator._weights.items()}
    found = forward(
        weights, frequencies((16, 16)), [torch.from_numpy(a)[None] for a in inputs], present, torch
    )
    for ours, theirs in zip(expected, found, strict=True):
        assert_allclose(ours, theirs.numpy(), atol=2e-3)


def test_training_lowers_the_loss_and_resumes(tmp_path):
    from patchops.training.estimator import train_estimator
    from patchops.training.loop import Budget

    photographs, budget = [astronaut(200) / 255], Budget(1, 40, tmp_path / "run")
    trained, scores = train_estimator(photographs, None, budget, 0)
    assert scores[-1][1] < 0.95 * scores[0][1]
    resumed, again = train_estimator(photographs, None, budget, 0)
    assert again == scores
    assert np.float32(1e-30) * np.float32(1e-10) > 0  # The processor's settings are as they were.
    assert rmse(resumed._weights["row"], trained._weights["row"]) == 0


@pytest.mark.parametrize("others", ["copies", "blank"])
def test_one_noisy_channel_in_a_colour_image(others):
    clean, noisy = camera(128), camera(128) + 15 * normal(128, 128)
    stack = np.stack([noisy, *[noisy if others == "copies" else 0 * noisy] * 2], -1)
    together = po.denoise(stack, channel_axis=-1, quality="fast")
    assert gain(clean, po.denoise(noisy, quality="fast"), together[..., 0]) > -2
    assert rmse(together[..., 1], together[..., 0] * (others == "copies")) < 0.5


@pytest.mark.parametrize("kind", ["poisson", "speckle"])
def test_a_tiny_image_gets_a_named_law_through_its_one_level(kind):
    y = 50 + 5 * normal(4, 5)
    found, white = (po.estimate_noise(y, kind=name) for name in (kind, "white"))
    assert not np.any(found.offset)
    assert_allclose(found.sigma(y.mean()), white.sigma(y.mean()), rtol=1e-4)
