"""Functions, whole-image proxes and denoisers get the image, pilot and axes that they are owed."""

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops._frontend import tiles
from tests.helpers import normal

IMAGE = normal(80, 80)


def test_an_overridden_prox_of_a_denoiser_is_the_one_that_runs():
    class Halving(po.PriorDenoiser):
        def prox(self, x, tau, *, channel_axis=None):
            return x / 2

    prior = Halving(po.TransformPrior((4, 4)))
    assert_allclose(po.denoise(IMAGE, 1, prior=prior), IMAGE / 2, atol=1e-5)


def test_a_function_gets_the_latest_pilot():
    stages = [lambda y, sigma: y + 1, lambda y, sigma: y + 2, lambda y, sigma, pilot: pilot]
    assert_allclose(po.denoise(IMAGE, 1, prior=po.Chain(stages)), IMAGE + 2, atol=1e-5)


def test_a_chain_with_a_whole_image_prox_is_never_tiled(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_PIXELS", 1000)
    chain = po.Chain([lambda y, sigma: y, pyproximal.EuclideanBall(0, 1)])
    assert_allclose(po.denoise(IMAGE, 1, prior=chain), IMAGE / np.linalg.norm(IMAGE), atol=1e-5)


@pytest.mark.parametrize(("axis", "in_slice"), [(0, 0), (1, 0), (2, 1), (3, 2), (-1, 2), (-3, 0)])
def test_a_slice_keeps_its_channels_where_the_caller_has_them(axis, in_slice):
    seen = set()

    def function(image, sigma, channel_axis):
        seen.add((channel_axis % 3, image.shape[channel_axis]))
        return image

    volume = np.moveaxis(normal(5, 6, 7, 2), -1, axis)
    po.denoise(volume, 1, prior=function, channel_axis=axis, slicewise=True)
    assert seen == {(in_slice, 2)}
