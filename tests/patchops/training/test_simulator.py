"""The simulator's recordings have the statistics that it labels them with."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

from patchops import NoiseEstimator
from patchops.noise.blocks import Blocks
from patchops.noise.terms import spectrum_of
from patchops.training.draws import Draws
from patchops.training.scenes import Scenes
from patchops.training.simulator import steps
from patchops.training.simulator.instruments import FAMILIES, pick_family, record
from patchops.training.simulator.lessons import draw_lessons
from patchops.training.simulator.truth import true_model
from tests.helpers import astronaut, normal

RAMP = steps.Recording.of(np.linspace(0.1, 1, 200)[:, None, None] * np.ones((200, 200, 1)))
AT = np.array([0.2, 0.5, 0.9])


@pytest.fixture(scope="module")
def scenes():
    return Scenes([astronaut(200) / 255], np.random.default_rng(0))


def test_every_family_records_every_shape_repeatably(scenes):
    for name, family in FAMILIES.items():
        others = [] if family.pictures_only else [((300,), 2), ((5, 20, 24), 1)]
        for seed, (shape, channels) in enumerate([((40, 56), 1), ((48, 33), 3), *others]):
            first, again = (record(name, scenes, shape, channels, Draws(seed)) for _ in range(2))
            assert first.noisy.shape == first.clean.shape == (*shape, channels)
            assert np.isfinite([first.noisy, first.clean]).all()
            assert_array_equal(first.noisy, again.noisy)
            assert first.noise.any() == (name != "clean")
            assert true_model(first).clip == first.clip


def test_a_family_can_be_left_out():
    names = {pick_family((9, 9), 1, Draws(seed), ["stripes"]) for seed in range(300)}
    assert names == set(FAMILIES) - {"stripes", "faint"}
    with pytest.raises(ValueError, match="'stripes'"):
        pick_family((9, 9), 1, Draws(0), ["stripe"])


@pytest.mark.parametrize(
    ("instrument", "variance"),
    [
        (lambda d: steps.photons(RAMP, d, 50), AT / 50),
        (lambda d: steps.read_noise(steps.photons(RAMP, d, 50), d, 0.1), AT / 50 + 0.01),
        (lambda d: steps.speckle(RAMP, d, 4), AT**2 / 4),
        (lambda d: steps.magnitude(RAMP, d, 0.3, None), 0 * AT + 0.09),
        (lambda d: steps.clipped(steps.read_noise(RAMP, d, 0.3), 0, 1), 0 * AT + 0.09),
        (lambda d: steps.outliers(steps.read_noise(RAMP, d, 0.1), d), 0 * AT + 0.01),
    ],
)
def test_the_true_model_is_the_closed_form(instrument, variance):
    assert_allclose(true_model(instrument(Draws(0))).sigma(AT)[:, 0] ** 2, variance, rtol=0.08)


def test_the_true_model_has_the_noise_s_correlation():
    noise = scipy.ndimage.uniform_filter1d(normal(200, 200, 1), 2, axis=1)
    model = true_model(RAMP.with_data(RAMP.clean + noise, "even", white=False))
    covariance = model.offset * spectrum_of(model, noise.shape).patch_covariance((2, 2))
    assert_allclose(covariance[0], [0.5, 0.25, 0, 0], atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_demosaicking_keeps_what_was_measured_and_any_flat_colour(seed):
    image = normal(16, 16, 3)
    found = steps.demosaicked(steps.Recording.of(image), Draws(seed)).clean
    assert_allclose(found[::2, ::2, 0], image[::2, ::2, 0], atol=1e-5)
    assert_allclose(found[1::2, ::2, 1], image[1::2, ::2, 1], atol=1e-5)
    flat = np.ones((16, 16, 3)) * [0.2, 0.5, 0.9]
    assert_allclose(steps.demosaicked(steps.Recording.of(flat), Draws(seed)).clean, flat, atol=1e-6)


def test_clipped_data_piles_up_exactly_at_the_stated_limits():
    cut = steps.clipped(steps.read_noise(RAMP, Draws(0), 0.3), 0.1, 0.7)
    for r in cut, steps.quantised(cut, 255):
        assert (float(r.noisy.min()), float(r.noisy.max())) == r.clip


def test_compressed_speckle_is_unbiased():
    shown = steps.compressed_speckle(steps.speckle(RAMP, Draws(0), 1), np.log, "even")
    assert_allclose(shown.clean, np.log(RAMP.clean) - np.euler_gamma, atol=0.05)


class Eventful(Draws):
    """Every rare event happens."""

    def one_in(self, count):
        return count >= 30 or super().one_in(count)


@pytest.mark.parametrize("seed", range(4))
def test_a_channel_that_was_not_recorded_is_zero(scenes, seed):
    r = record("white", scenes, (40, 40), 4, Eventful(seed))
    assert np.isfinite([r.noisy, r.clean]).all()
    assert sorted(r.noise.any((0, 1))) == [False, True, True, True]


def test_recordings_with_scattered_holes_still_give_finite_lessons(scenes, monkeypatch):
    seen, of = [], Blocks.of
    monkeypatch.setattr(Blocks, "of", lambda data, *rest: seen.append(data) or of(data, *rest))
    for seed in range(6):
        _, lessons = draw_lessons(scenes, NoiseEstimator.natural(), Eventful(seed))
        assert lessons
        assert all(np.isfinite(part).all() for lesson in lessons for part in lesson)
    assert all(0 < np.isnan(data).mean() < 0.15 for data in seen)
