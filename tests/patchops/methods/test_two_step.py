"""`bm3d` and `nl_bayes` against plain twins: exhaustive matching, and a dense filter a group."""

import itertools

import numpy as np
import pytest
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

import patchops as po
from patchops.methods import tuned
from tests.helpers import add_noise, astronaut, camera, rmse


def plain_step(shrink, noisy, pilot, variance, side, count, radius, stride):
    """Filter each reference's group of (side, side, channels) patches, and average."""

    def patches(image):
        return np.moveaxis(sliding_window_view(image, (side, side), (0, 1)), 2, -1)

    grey = patches(noisy if pilot is None else pilot).mean(-1)
    locality = tuned.TWO_STEP_LOCALITY * variance if pilot is None else 0
    places = np.argwhere(np.ones(grey.shape[:2]))
    line = np.exp(-tuned.TWO_STEP_TAPER * np.linspace(-1, 1, side) ** 2)
    window = np.outer(line, line)[..., None]
    total, mass = np.zeros_like(noisy), np.zeros_like(noisy)
    for reference in itertools.product(*({*range(0, n, stride), n - 1} for n in grey.shape[:2])):
        near = places[np.abs(places - reference).max(1) <= radius]
        distances = ((grey[*near.T] - grey[reference]) ** 2).mean((1, 2))
        distances += locality * ((near - reference) ** 2).sum(1)
        members = near[np.argsort(distances)[:count]]
        guide = None if pilot is None else patches(pilot)[*members.T]
        estimates, weight = shrink(patches(noisy)[*members.T], guide, variance)
        for (y, x), estimate in zip(members, estimates, strict=True):
            total[y : y + side, x : x + side] += weight * window * estimate
            mass[y : y + side, x : x + side] += weight * window
    return total / mass


def haar(n):
    if n == 1:
        return np.ones((1, 1))
    return np.vstack([np.kron(haar(n // 2), [1, 1]), np.kron(np.eye(n // 2), [1, -1])]) / np.sqrt(2)


def collaborative(group, guide, variance):
    H, axes = haar(len(group)), (1, 2, 3)

    def spectrum(stack):
        return np.tensordot(H, scipy.fft.dctn(stack, axes=axes, norm="ortho"), 1)

    if guide is None:
        gains = 1.0 * (np.abs(spectrum(group)) > 2.7 * np.sqrt(variance))
    else:
        gains = 1 - variance / (spectrum(guide) ** 2 + variance)
    gains[0, 0, 0] = 1  # The mean of each channel.
    shrunk = np.tensordot(H.T, gains * spectrum(group), 1)
    return scipy.fft.idctn(shrunk, axes=axes, norm="ortho"), 1 / (gains**2).sum()


def bayes(group, guide, variance):
    rows = group.reshape(len(group), -1)
    model = rows if guide is None else guide.reshape(rows.shape)
    mean, C = model.mean(0), np.cov(model.T)
    if guide is None:
        values, vectors = np.linalg.eigh(C)
        C = vectors @ np.diag((values - variance).clip(0)) @ vectors.T
    T = np.linalg.solve(C + variance * np.eye(len(C)), C)
    return (mean + (rows - mean) @ T).reshape(group.shape), 1 / (1 + (T**2).sum())


def plain_bm3d(noisy, sigma, *, patch_size=8, search_radius=19, stride=2):
    search, second = (search_radius, stride), tuned.BM3D_SECOND_STRENGTH * sigma**2
    basic = plain_step(collaborative, noisy, None, sigma**2, patch_size, 16, *search)
    return plain_step(collaborative, noisy, basic, second, patch_size, 32, *search)


def plain_nl_bayes(noisy, sigma, *, patch_size=None, search_radius=18, stride=3):
    side = patch_size or (6 if noisy.shape[-1] == 1 else 4)  # For sigma near a tenth of the range.
    search, first = (search_radius, stride), tuned.NL_BAYES_FIRST_STRENGTH * sigma**2
    basic = plain_step(bayes, noisy, None, first, side, 90, *search)
    return plain_step(bayes, noisy, basic, sigma**2, side, 40, *search)


@pytest.mark.parametrize(("method", "twin"), [(po.bm3d, plain_bm3d), (po.nl_bayes, plain_nl_bayes)])
@pytest.mark.parametrize(
    ("clean", "options"),
    [
        (camera()[30:56, 20:53, None], {}),
        (astronaut()[20:42, 10:37], {}),
        (camera()[30:56, 20:53, None], {"patch_size": 5, "search_radius": 9, "stride": 4}),
    ],
    ids=["grey", "colour", "options"],
)
def test_a_two_step_method_matches_its_plain_twin(method, twin, clean, options):
    noisy = add_noise(clean, 25)
    result = method(noisy, 25, channel_axis=-1, data_range=255, **options)
    # In float32, a near tie may swap two matches or tip a threshold.
    assert rmse(result, twin(noisy, 25, **options)) < 0.03
