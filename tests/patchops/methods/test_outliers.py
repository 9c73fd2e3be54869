"""Outliers go or stay as the caller asks, and highlights harm nothing far from them."""

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops._frontend import front_end
from tests.helpers import add_noise, astronaut, camera, gain, normal, rmse, text

pytestmark = pytest.mark.filterwarnings("ignore::patchops.RestorationWarning")

FAST = {"quality": "fast"}
SCENES = {
    "signal": 120 + 80 * np.sin(np.linspace(0, 8, 2000) ** 2)[:, None],
    "grey": camera(80)[..., None],
    "colour": astronaut(56),
    "volume": 120
    + 80 * np.tanh(30 * scipy.ndimage.gaussian_filter(normal(20, 20, 20, 1), 3, axes=(0, 1, 2))),
}


def spoilt(noisy, kind):
    draw = np.random.default_rng(1).random(noisy.shape)
    if kind == "zingers":
        return np.where(draw < 0.005, noisy + 2e5 * (draw + 1e-3), noisy)
    return np.select([draw < 0.02, draw > 0.98], [0, 255], noisy)


@pytest.mark.parametrize("sigma", [8, None])
@pytest.mark.parametrize("kind", ["zingers", "salt and pepper"])
@pytest.mark.parametrize("name", SCENES)
def test_removal_comes_near_the_result_without_outliers(name, kind, sigma):
    clean, options = SCENES[name], {"channel_axis": -1, **FAST}
    noisy = add_noise(clean, 8)
    robust = po.denoise(spoilt(noisy, kind), sigma, outliers="remove", **options)
    assert gain(clean, po.denoise(noisy, 8, **options), robust) > -2


def test_removal_costs_little_where_there_is_nothing_to_remove():
    noisy = add_noise(camera(80), 15)
    results = (po.denoise(noisy, 15, outliers=choice, **FAST) for choice in ("keep", "remove"))
    assert gain(camera(80), *results) > -0.3


def test_removal_keeps_holes_and_works_on_dask():
    noisy = spoilt(add_noise(camera(48), 8), "zingers")
    noisy[5:9, 7:20] = np.nan
    result = po.denoise(noisy, 8, outliers="remove", **FAST)
    assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.nanmax(result) < 300
    assert_allclose(
        po.denoise(da.from_array(noisy), 8, outliers="remove", **FAST), result, atol=1e-3
    )


@pytest.mark.parametrize("term", ["huber", "l1"])
def test_a_robust_data_term_removes_zingers_with_no_operator(term):
    clean = camera(80)
    noisy = spoilt(add_noise(clean, 5), "zingers")
    result = po.inpaint(noisy, 0 * clean, 5, noise=term, **FAST)
    assert gain(clean, scipy.ndimage.median_filter(noisy, 3), result) > 1


def test_deblur_keeps_hot_pixels_on_request_and_nothing_else_changes():
    y = add_noise(scipy.ndimage.gaussian_filter(camera(48), 1.5), 2)
    y[20, 20] = 5000
    removed, kept = (
        po.deblur(y, "gaussian:1.5", 2, outliers=c, **FAST) for c in ("remove", "keep")
    )
    assert removed.max() < 300
    assert_array_equal(kept, np.where(y == 5000, y, removed))


@pytest.mark.parametrize("method", [po.denoise, lambda y, **choice: po.deblur(y, [[1]], **choice)])
def test_an_unknown_choice_is_refused(method):
    with pytest.raises(ValueError, match="outliers must be one of"):
        method(camera(16), outliers=True)


def test_a_highlight_does_not_change_the_far_side():
    def deblurred(height):
        x = text(80)
        x[6, 6] += height
        return po.deblur(
            add_noise(scipy.ndimage.gaussian_filter(x, 1.2), 1), "gaussian:1.2", 1, **FAST
        )

    far = (slice(36, None),) * 2
    errors = [rmse(deblurred(height)[far], text(80)[far]) for height in (0, 1e3, 3e3, 1e4)]
    assert max(errors) < 1.06 * errors[0]


@pytest.mark.parametrize("shape", [(1,), (3,), (1, 1), (1, 40), (2, 2), (2, 5, 6)])
def test_removal_suits_any_shape_and_leaves_a_constant(shape):
    assert_array_equal(po.denoise(np.full(shape, 7), outliers="remove", **FAST), 7)
    assert np.abs(po.denoise(normal(*shape), 1.0, outliers="remove", **FAST)).max() < 3


@pytest.mark.parametrize("noise", ["l1", "huber"])
def test_a_robust_likelihood_leaves_no_salt_or_pepper(noise):
    x, draw = camera(64), normal(64, 64, seed=4)
    y = np.select([draw < -1.9, draw > 1.9], [0, 255], add_noise(x, 5))
    ours = po.inpaint(y, None, 5, noise=noise, **FAST)
    assert rmse(ours, x) < 0.7 * rmse(scipy.ndimage.median_filter(y, 3), x)


def test_outliers_are_sought_once_a_call(monkeypatch):
    calls, find = [], front_end.without_outliers
    monkeypatch.setattr(front_end, "without_outliers", lambda y: calls.append(1) or find(y))
    po.denoise(np.where(np.eye(32), 900, add_noise(camera(32), 5)), outliers="remove", **FAST)
    assert len(calls) == 1


def test_a_lamp_does_not_flood_the_holes_around_it():
    x = camera(48) / 255
    x[24, 24], mask = 200, np.random.default_rng(0).random(x.shape) < 0.5
    mask[24, 24] = False
    filled = po.inpaint(x, mask, quality="fast")
    assert np.count_nonzero(filled > 2) <= 5


def test_a_lamp_on_a_photograph_gets_no_black_ring():
    x = 0.3 + camera(96) / 400
    x[24, 24] = 200
    y = add_noise(scipy.ndimage.gaussian_filter(x, 1.5), 0.01)
    assert po.deblur(y, "gaussian:1.5", 0.01, quality="fast")[18:31, 18:31].min() > 0.2
