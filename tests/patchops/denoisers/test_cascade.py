from types import SimpleNamespace

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import add_noise, astronaut, camera, gain, normal

NATURAL = po.PatchCascade.natural()
NOISY = add_noise(camera(48), 20)
WAVES = 100 * np.sign(np.sin(np.add.outer(np.arange(96), np.arange(96)) * 1.9))
TINY = {"rounds": 1, "width": 32, "patch_shape": 4}


def plain_round(x, y, step, sigma):
    """A round whose grid starts at the corner of the mirrored margin, one patch at a time."""
    padded, residual, index = (
        np.pad(a, (4, 3), "symmetric") for a in (x, y - x, np.arange(x.size).reshape(x.shape))
    )
    total, count = np.zeros(x.size), np.zeros(x.size)
    for i in [*range(0, x.shape[0] - 1, 4), x.shape[0] - 1]:
        for j in [*range(0, x.shape[1] - 1, 4), x.shape[1] - 1]:
            own, rest, pixels = (a[i : i + 8, j : j + 8].ravel() for a in (padded, residual, index))
            c = np.append(own - own.mean(), rest)[: len(step.W)] / sigma @ step.W
            s = ((3 - 4 * (1 + c**2) ** -0.25) @ step.A + step.a).clip(0) @ step.B + step.b
            np.add.at(total, pixels, (0.5 + 0.5 * s / np.hypot(1, s)) * c.clip(-6, 6) @ step.D)
            np.add.at(count, pixels, 1)
    return x + sigma * (total / count).reshape(x.shape)


def test_a_round_matches_a_plain_twin():
    model = po.PatchCascade.fit([camera()], rounds=1, width=24, steps=5)
    assert_allclose(
        model.prox(NOISY, 400),
        plain_round(NOISY, NOISY, SimpleNamespace(**model._rounds[0]), 20),
        atol=1e-3,
    )


@given(st.sampled_from([-3, -1, 1e-6, 65535]), st.floats(-1e4, 1e4), st.booleans())
def test_it_follows_scaling_offset_and_sign(scale, offset, colour):
    noisy, axis = (add_noise(astronaut(20), 20), -1) if colour else (NOISY[:19, :21], None)
    model = po.PatchCascade.natural(colour=colour)
    moved = model.prox(scale * (noisy + offset), 400 * scale**2, channel_axis=axis)
    assert_allclose(moved / scale - offset, model.prox(noisy, 400, channel_axis=axis), atol=1e-6)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("channels", [1, 3])
def test_nothing_is_invented(quality, channels):
    def denoise(image):
        return po.denoise(image, 1.0, quality=quality, channel_axis=-1)

    half = np.where(np.arange(96) < 24, normal(96, 96, channels).T, 0).T + 7
    assert_allclose(denoise(half)[80:], 7, atol=2e-3)
    noise = normal(96, 96, channels, seed=1)
    result = denoise(noise)
    assert result.std() < 0.08
    assert np.abs(np.diff(result, axis=0)).max() < 0.25
    assert abs(result.mean() - noise.mean()) < (0.003 if quality == "fast" else 0.01)


def test_a_huge_pixel_leaves_no_ring():
    sky = normal(48, 48)
    sky[24, 24] = 1e5
    assert np.abs(np.delete(NATURAL.prox(sky, 1.0), 24 * 48 + 24)).max() < 4


def test_other_channel_counts_and_volumes_use_what_they_share():
    clean = np.stack([camera(48) * share for share in (1, 0.8, 0.6, 0.9, 0.5)], -1)
    noisy = add_noise(clean, 25)
    apart = np.stack([NATURAL.prox(noisy[..., c], 625) for c in range(5)], -1)
    assert gain(clean, apart, NATURAL.prox(noisy, 625, channel_axis=-1)) > 2.5
    assert gain(clean, apart, NATURAL.prox(noisy, 625)) > 1.5


def test_training_on_ones_own_images_beats_the_shipped_model():
    model = po.PatchCascade.fit([WAVES], steps=35)
    noisy = add_noise(WAVES, 40)
    assert gain(WAVES, NATURAL.prox(noisy, 1600), model.prox(noisy, 1600)) > 1
    assert model.scores[-1][1] > model.scores[0][1]


def test_noisy_images_alone_teach_a_new_model():
    model = po.PatchCascade.fit([add_noise(WAVES, 30)], sigma=30, steps=150, **TINY)
    noisy = add_noise(WAVES, 30, seed=1)
    true = gain(WAVES, noisy, model.prox(noisy, 900))
    assert true > 2
    assert model.scores[-1][1] == pytest.approx(true, abs=1.5)


@pytest.mark.parametrize("shape", [(3000,), (20, 20, 20)])
def test_signals_and_volumes_train(shape):
    clean = 100 * np.tanh(30 * scipy.ndimage.gaussian_filter(normal(*shape), 3))
    model, noisy = po.PatchCascade.fit([clean], rounds=1, width=48, steps=80), add_noise(clean, 30)
    assert len(model.patch_shape) == len(shape)
    assert gain(clean, noisy, po.denoise(noisy, 30, prior=model)) > 1.5


def test_closing_rounds_learn_to_mend_their_pilot():
    dim = po.Chain(
        [lambda image, sigma: 0.7 * scipy.ndimage.gaussian_filter(image, 1, axes=(0, 1))]
    )
    closing = po.PatchCascade.fit([camera(128)], after=dim, steps=90, **TINY)
    assert closing.scores[-1][1] > closing.scores[0][1] + 0.5
    with pytest.raises(ValueError, match="closing rounds"):
        closing.prox(NOISY, 1)


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([np.ones((9, 9))], {}, "16 pixels"),
        (WAVES, {}, "list of images"),
        ([WAVES], {"start": NATURAL, "width": 8}, "leave out"),
        ([np.ones((20, 20, 20))], {"start": NATURAL}, "start=None"),
        ([WAVES], {"sigma": 1, "drawn": 0.5}, "drawn=0"),
        ([WAVES], {"minutes": 0}, "minutes"),
        ([WAVES], {"levels": (0.3, 0.1)}, "levels"),
    ],
)
def test_what_cannot_be_trained_is_refused(images, options, message):
    with pytest.raises(ValueError, match=message):
        po.PatchCascade.fit(images, steps=1, **options)


def test_the_model_of_iterates_deblurs_better_than_that_of_white_noise():
    clean, line = camera(96), np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    A = po.Blur(clean.shape, np.outer(line, line) / line.sum() ** 2)
    y = add_noise(A @ clean, 2)
    white, trained = (
        po.restore(y, A, 2, prior=po.SelfEnsemble(cascade, 1), quality="fast")
        for cascade in (NATURAL, po.PatchCascade.natural(iterates=True))
    )
    assert gain(clean, white, trained) > 0.2
    assert_allclose(po.restore(y, A, 2, quality="fast"), trained, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        "iterates closing",
        "large volume",
        "large colour iterates",
        "large colour spectrum",
        "video spectrum",
    ],
)
def test_a_model_that_is_not_shipped_is_refused(options):
    with pytest.raises(ValueError, match="no other option"):
        po.PatchCascade.natural(**dict.fromkeys(options.split(), True))


def test_the_pilot_of_best_in_colour_beats_the_small_one_over_the_same_flips():
    clean = astronaut(128)
    small = po.SelfEnsemble(po.default_chain("fast").stages[0], 4)
    results = (
        po.denoise(add_noise(clean, 50), 50, prior=pilot, channel_axis=-1)
        for pilot in (small, po.default_chain("best").stages[0])
    )
    assert gain(clean, *results) > 0.01


def test_the_colour_model_of_iterates_deblurs_better_than_that_of_white_noise():
    clean, line = astronaut(64), np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    A = po.Blur(clean.shape, np.outer(line, line) / line.sum() ** 2, channel_axis=-1)
    y, options = add_noise(A @ clean, 2), {"quality": "fast", "channel_axis": -1}
    white = po.restore(y, A, 2, prior=po.SelfEnsemble(po.default_chain("fast"), 1), **options)
    assert gain(clean, white, po.restore(y, A, 2, **options)) > 0.2
