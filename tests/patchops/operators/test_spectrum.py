"""What linear maps do to a spectrum, against dense covariance matrices and against samples."""

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import patchops as po
from patchops.operators.spectrum import cell_means, interpolated
from tests.helpers import normal

# Oblique, so that a flip shows.
KERNELS = np.stack([[[1.0, 0.5, 0], [0, 1, 0.7]], [[0, 0, 1.0], [-0.6, 0.3, 0]]], -1)
MIXING = np.array([[1.0, 0.5], [-0.3, 0.8]])
SPECTRUM = po.NoiseSpectrum(np.abs(np.fft.fft2(KERNELS, (64, 64), (0, 1))) ** 2, MIXING)


def dense_covariance(transform, side=8):
    """Return the covariance of ``transform(noise)``, from the noise of each single white pixel."""
    impulses = np.eye(side * side * 2).reshape(-1, side, side, 2)
    sources = [
        scipy.ndimage.convolve(impulses[..., s], KERNELS[None, ..., s], mode="wrap") for s in (0, 1)
    ]
    rows = np.stack([transform(image).ravel() for image in np.stack(sources, -1) @ MIXING.T])
    return rows.T @ rows


@pytest.mark.parametrize(
    ("found", "transform"),
    [
        (lambda s: s.patch_covariance((3, 2)), lambda n: n[:3, :2]),
        (
            lambda s: s.patch_covariance((2, 3), 2),
            lambda n: n[:4, :6].reshape(2, 2, 3, 2, 2).sum((1, 3)) / 2,
        ),
        (
            lambda s: s.turned([0], [1, 0]).patch_covariance((2, 3)),
            lambda n: n[::-1].swapaxes(0, 1)[:2, :3],
        ),
        (lambda s: s.mixed([[0.6, -2]]).patch_covariance((2, 2)), lambda n: n[:2, :2] @ [0.6, -2]),
        (lambda s: s.scaled(3).patch_covariance((1, 2)), lambda n: 3 * n[:1, :2]),
        (
            lambda s: s.sliced(1, [0.6, -0.8]).patch_covariance((3,)),
            lambda n: 0.6 * n[:3, 0] - 0.8 * n[:3, 1],
        ),
    ],
)
def test_covariances_match_dense_ones(found, transform):
    assert_allclose(found(SPECTRUM), dense_covariance(transform), atol=0.02)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 3), st.integers(0, 99))
def test_any_power_gives_a_true_covariance(rows, columns, block, seed):
    power = normal(rows, columns, 1, seed=seed) ** 8
    covariance = po.NoiseSpectrum(power).patch_covariance((4, 3), block)
    assert_allclose(covariance, covariance.T, atol=1e-9 * power.max())
    assert scipy.linalg.eigvalsh(covariance).min() > -1e-9 * power.max()


@pytest.mark.parametrize("grid", [(1, 1), (2, 5), (16, 16)])
def test_a_flat_power_is_white_on_any_grid(grid):
    white = po.NoiseSpectrum(np.ones((*grid, 2)))
    assert_allclose(white.patch_covariance((8, 8), 4), np.eye(128), atol=1e-12)


@given(st.integers(1, 40), st.integers(1, 40))
def test_another_grid_keeps_the_variance(old, new):
    power = normal(old, 1) ** 2
    assert cell_means(power, [new]).mean() == pytest.approx(power.mean())


def test_interpolation_wraps_around():
    values = normal(8, 1)
    found = interpolated(values, [np.array([0, -1 / 16, 0.5, 0.3])])
    assert_allclose(found[:, 0], np.interp([0, 7.5, 4, 2.4], range(8), values[:, 0], period=8))


def test_a_sample_is_measured():
    noise = scipy.ndimage.convolve(normal(300, 200, 1), KERNELS[..., :1]) * [1, -2]
    found = po.NoiseSpectrum.of(noise).patch_covariance((2, 2))
    patches = np.lib.stride_tricks.sliding_window_view(noise, (2, 2, 2)).reshape(-1, 8)
    assert_allclose(found, np.cov(patches.T), atol=0.35)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0],), "power must have"),
        (([[1.0], [-2.0]],), "negative"),
        (([[np.nan]],), "NaN"),
        (([[1.0]], np.eye(2)), "a column for each"),
    ],
)
def test_what_is_no_spectrum_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        po.NoiseSpectrum(*arguments)
