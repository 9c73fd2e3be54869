"""Holes that are wider than any patch."""

import numpy as np
import pytest
import skimage.data

import patchops as po
from patchops.methods.inverse.large_holes import wide_holes
from tests.helpers import add_noise, normal, rmse, text


def pattern(*shape):
    phases = np.tensordot([0.43, 0.29, 0.6][: len(shape)], np.indices(shape), 1)
    return 0.5 + 0.4 * np.sin(phases)


def block(shape, start, side):
    mask = np.zeros(shape, bool)
    mask[(slice(start, start + side),) * len(shape)] = True
    return mask


@pytest.mark.parametrize(
    ("shape", "start", "side"), [((140, 140), 50, 40), ((100, 100), 0, 30), ((44, 44, 44), 14, 14)]
)
def test_a_periodic_texture_is_continued(shape, start, side):
    x, mask = pattern(*shape), block(shape, start, side)
    filled = po.inpaint(np.where(mask, np.nan, x), mask, quality="fast")
    assert rmse(filled[mask], x[mask]) < 0.04
    assert np.array_equal(filled[~mask], x[~mask])


def test_colour_in_any_units_and_for_any_workers():
    x = np.stack([pattern(90, 90), 1 - pattern(90, 90), pattern(90, 90).T]) * 4000 - 1000
    mask = block((90, 90), 30, 24) | block((90, 90), 66, 16)
    one, two = (po.inpaint(x * ~mask, mask, channel_axis=0, workers=n) for n in (1, 2))
    assert rmse(one[:, mask], x[:, mask]) < 200
    assert np.array_equal(one, two)


def test_a_mortar_line_is_not_cut_unless_the_prior_is_asked_for():
    x, mask = skimage.data.brick()[:160, :160] / 255, block((160, 160), 60, 24)
    copied, smooth = (
        po.inpaint(x * ~mask, mask, large_holes=way, quality="fast") for way in ("auto", "prior")
    )
    assert rmse(copied[mask], x[mask]) < 0.85 * rmse(smooth[mask], x[mask])


def test_the_fill_of_a_random_texture_is_as_rough_as_the_truth():
    x, mask = skimage.data.gravel()[:160, :160] / 255, block((160, 160), 60, 32)
    energies = [np.sum(np.diff(i, append=0)[mask] ** 2) for i in (po.inpaint(x * ~mask, mask), x)]
    assert energies[0] == pytest.approx(energies[1], rel=0.3)


def test_scattered_pixels_and_text_are_left_to_the_prior():
    for mask in normal(256, 256) < 0.85, normal(256, 256) < 1.7, text(128) < 250:
        assert not wide_holes(mask).any()


def test_noise_scattered_pixels_and_a_wide_hole_together():
    x, wide = pattern(100, 100), block((100, 100), 35, 24)
    mask = wide | (normal(100, 100, seed=1) > 0.5)
    assert rmse(po.inpaint(add_noise(x, 0.05) * ~mask, mask, 0.05)[wide], x[wide]) < 0.06


def test_a_hole_with_no_patch_outside_it_goes_to_the_prior():
    mask = block((24, 24), 2, 20)
    np.testing.assert_allclose(po.inpaint(3.0 * ~mask, mask), 3, atol=1e-3)


def test_a_signal_takes_patches_when_asked():
    x, mask = pattern(300), block((300,), 100, 30)
    assert rmse(po.inpaint(x * ~mask, mask, large_holes="patches"), x) < 0.02
    assert np.array_equal(po.inpaint(np.ma.array(x), np.ma.nomask), x)


@pytest.mark.parametrize(("side", "radius", "ndim"), [(96, 12, 2), (200, 45, 2), (44, 9, 3)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_void_on_a_summit_or_in_a_basin_keeps_the_curvature(side, radius, ndim, sign):
    squares = np.sum((np.indices((side,) * ndim) - side // 2) ** 2, 0)
    ground, void = sign * 800 * np.exp(-squares / (7 * radius**2)), squares < radius**2
    filled = po.inpaint(np.where(void, np.nan, ground), None, quality="fast")
    share = 0.15 if ndim == 2 else 0.45  # In a small volume, copies keep about half of the say.
    assert rmse(filled[void], ground[void]) < share * np.ptp(ground[void])
