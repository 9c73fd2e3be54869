import numpy as np
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops.denoisers.whitening import _halved
from patchops.operators import pyramid
from tests.helpers import normal


def wave(n, cycles):
    return np.cos(2 * np.pi * cycles * (np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("n", [40, 41])
def test_halving_keeps_slow_waves_and_drops_fast_ones(n):
    image = (3 + np.outer(np.ones(n), wave(60, 4) + wave(60, 28)))[..., None]
    expected = 3 + np.outer(np.ones(-(-n // 2)), wave(30, 4))
    assert_allclose(pyramid.halve(image)[..., 0], expected, atol=0.06)


def test_merging_takes_each_frequency_from_its_own_scale():
    merged = pyramid.merge((wave(60, 2) + wave(60, 24))[:, None], 5 * wave(30, 2)[:, None])
    assert_allclose(merged[:, 0], 5 * wave(60, 2) + wave(60, 24), atol=0.15)


@pytest.mark.parametrize("shape", [(40_000, 1), (200, 200, 1), (4, 100, 100, 1)])
def test_the_halved_spectrum_predicts_the_halved_noise(shape):
    predicted = _halved(po.NoiseSpectrum(np.ones((1,) * len(shape)))).variances[0] ** 0.5
    assert pyramid.halve(normal(*shape)).std() == pytest.approx(predicted, rel=0.03)


def test_halving_is_local():
    edge = np.zeros((64, 64, 1))
    edge[:, :16] = 1
    assert not pyramid.halve(edge)[:, 11:].any()
