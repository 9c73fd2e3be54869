import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops._frontend import tiles
from tests.helpers import add_noise, camera, gain, plain_mixture, rmse

NATURAL = po.GaussianMixturePrior.natural(data_range=255)


def plain_epll(y, sigma, betas, per_pixel):
    x = y
    for beta in betas:
        windows = np.lib.stride_tricks.sliding_window_view(x, (8, 8))
        densities, estimates = plain_mixture(NATURAL, windows.reshape(-1, 64), sigma**2 / beta)
        best = estimates[densities.argmax(0), np.arange(densities.shape[1])].reshape(windows.shape)
        total, count = np.zeros_like(y), np.zeros_like(y)
        for i, j in np.ndindex(windows.shape[:2]):
            total[i : i + 8, j : j + 8] += best[i, j]
            count[i : i + 8, j : j + 8] += 1
        share = beta / (count if per_pixel else 64)
        x = (y + share * total) / (1 + share * count)
    return x


def test_the_textbook_form_matches_a_plain_twin():
    noisy = add_noise(camera(20), 25)
    expected = plain_epll(noisy, 25, (1, 4, 8, 16, 32), per_pixel=True)
    assert_allclose(po.epll(noisy, 25, textbook=True, data_range=255), expected, atol=0.02)


def test_analysis_map_with_hqs_matches_a_plain_twin():
    noisy, betas = add_noise(camera(20), 25), np.array([1, 4, 8])
    P, solver = po.PatchExtraction(noisy.shape, 8), po.HQS(rho=betas / (64 * 25**2))
    result = po.analysis_map(noisy, 25, NATURAL, P, weight=1 / 64, solver=solver)
    assert_allclose(result.image, plain_epll(noisy, 25, betas, per_pixel=False))
    assert_allclose(result.patches, P @ result.image)


def test_the_tuned_form_is_as_good_as_the_textbook():
    clean = camera(96)
    noisy = add_noise(clean, 25)
    assert gain(clean, po.epll(noisy, 25, textbook=True), po.epll(noisy, 25)) > -0.05


def test_tiles_leave_no_trace(monkeypatch):
    noisy = add_noise(camera(70), 25)
    whole = po.epll(noisy, 25, textbook=True, betas=[1, 4])
    monkeypatch.setattr(tiles, "TILE_PIXELS", 1000)
    assert_allclose(po.epll(noisy, 25, textbook=True, betas=[1, 4]), whole, atol=1e-3)


def test_a_signal_needs_its_own_prior():
    clean = 100 * np.sin(np.arange(3000) / 9)
    noisy = add_noise(clean, 20)
    with pytest.raises(ValueError, match="fit one"):
        po.epll(noisy, 20)
    prior = po.GaussianMixturePrior.fit([clean], 16, n_components=2)
    assert rmse(po.epll(noisy, 20, prior=prior), clean) < 8
