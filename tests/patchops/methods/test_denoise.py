import itertools

import numpy as np
import pytest
import skimage.data

import patchops as po
from patchops._frontend import tiles
from tests.helpers import add_noise, astronaut, camera, gain, text

QUALITIES = ("fast", "balanced", "best")


@pytest.mark.parametrize("sigma", [3, 25, 80])
def test_each_quality_beats_the_one_before_and_bm3d(sigma):
    clean = np.hstack([camera(128), text(128)[:, :64]])  # Groups gain only where patches repeat.
    noisy = add_noise(clean, sigma)
    fast, balanced, best = (
        gain(clean, noisy, po.denoise(noisy, sigma, quality=q)) for q in QUALITIES
    )
    assert fast < balanced < best + 0.03
    assert balanced > gain(clean, noisy, po.bm3d(noisy, sigma))


@pytest.mark.parametrize("method", [po.denoise, po.bm3d, po.nl_bayes])
def test_groups_exploit_repetition(method):
    clean = np.tile(skimage.data.grass()[:9, :9], (8, 8)).astype(float)
    noisy = add_noise(clean, 25)
    assert gain(clean, po.epll(noisy, 25), method(noisy, 25)) > 2


@pytest.mark.parametrize("method", [po.denoise, po.epll, po.bm3d, po.nl_bayes, po.nlm])
def test_channels_help_each_other(method):
    clean = astronaut()
    noisy = add_noise(clean, 25)
    apart = np.stack([method(noisy[..., c], 25) for c in range(3)], axis=-1)
    assert gain(clean, apart, method(noisy, 25, channel_axis=-1)) > 0.4


def test_the_error_rises_smoothly_with_the_noise():
    sigmas = np.geomspace(2, 100, 12)
    errors = [(po.denoise(add_noise(camera(), s), s) - camera()).std() for s in sigmas]
    assert all(1.1 < b / a < 1.45 for a, b in itertools.pairwise(errors))


def test_tiles_cost_nothing(monkeypatch):
    clean = camera(200)
    noisy = add_noise(clean, 25)
    whole = po.denoise(noisy, 25)
    monkeypatch.setattr(tiles, "TILE_PIXELS", 10_000)
    assert abs(gain(clean, whole, po.denoise(noisy, 25))) < 0.04
