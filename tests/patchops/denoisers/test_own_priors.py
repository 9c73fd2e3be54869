"""A caller's prior gets, through every front door, what the shipped ones get."""

import functools
import tracemalloc

import dask.array as da
import numpy as np
import pyproximal
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from benchmarks.forwarding import Forwarded
from patchops._frontend import tiles
from tests.helpers import add_noise, astronaut, camera, gain, normal, rmse, text

X = camera(24)
KERNEL = np.ones((3, 3)) / 9
A = po.Blur(X.shape, KERNEL, boundary="reflect")
NOISY, BLURRED, HOLES = add_noise(X, 10), add_noise(A @ X, 2), normal(24, 24, seed=1) > 0.3
G = po.GroupExtraction(NOISY, 4, group_size=8, search_radius=4, stride=3)
DIFFERENCES = np.diff(np.eye(4), axis=0)

SHIPPED = {
    "mixture": lambda: po.GaussianMixturePrior.fit([X], 4, n_components=3, n_patches=500),
    "gaussian": lambda: po.GaussianPrior((3, 3), 400 * np.eye(9), remove_mean=True),
    "transform": lambda: po.TransformPrior((4, 4), 0.05),
    "analysis": lambda: po.AnalysisPrior((2, 2), DIFFERENCES, 0.02, max_iter=5),
    "dictionary": lambda: po.DictionaryPrior.fit([X], 3, n_atoms=10, n_patches=200, iterations=1),
    "exemplar": lambda: po.ExemplarPrior.fit([X], 3, n_exemplars=20),
    "per patch": lambda: po.PerPatch(pyproximal.Box(20, 200), (2, 2)),
    "smooth": lambda: po.SmoothPrior(lambda z: 1e-5 * (z**2).sum(1), lambda z: 2e-5 * z, (2, 2)),
    "function": lambda: po.PatchDenoiserPrior(
        lambda z, s: (z + z.mean(1)[:, None]) / 2, (2, 2), separable=True
    ),
    "pog": lambda: po.PoGPrior(NOISY, 10, n_clusters=4),
    "local gaussian": lambda: po.LocalGaussianPrior(G),
    "combination": lambda: po.LinearCombinationPrior(G, pilot=X),
    "collaborative": lambda: po.CollaborativePrior(G, pilot=X),
    "low rank": lambda: po.WeightedNuclearNormPrior(G),
}
DOORS = {
    "denoise": functools.partial(po.denoise, NOISY, 10),
    "epll": functools.partial(po.epll, NOISY, 10, stride=2),
    "deblur": functools.partial(po.deblur, BLURRED, KERNEL, 2, quality="fast"),
    "inpaint": functools.partial(po.inpaint, X, HOLES, quality="fast"),
    "upscale": functools.partial(po.upscale, A.dot(X)[::2, ::2], 2, 1, quality="fast"),
    "restore": functools.partial(po.restore, BLURRED, A, 2, quality="fast"),
}
every_door = pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)


@pytest.mark.parametrize("name", SHIPPED)
def test_forwarding_the_public_methods_gives_the_same_image(name):
    prior = SHIPPED[name]()
    for door in DOORS.values():
        assert_array_equal(door(prior=Forwarded(prior)), door(prior=prior))


# Without noise, halving the weight moves a fill by a twentieth of a grey level, which shows nothing.
IN_NOISE = DOORS | {"inpaint": functools.partial(po.inpaint, NOISY, HOLES, 10, quality="fast")}


@pytest.mark.parametrize("door", IN_NOISE.values(), ids=IN_NOISE)
@pytest.mark.parametrize("method", ["prox", "prox_patches"])
def test_an_overridden_prox_of_a_mixture_is_the_one_that_runs(door, method):
    def halved(self, x, tau):
        return getattr(po.GaussianMixturePrior, method)(self, x, tau / 2)

    stock = SHIPPED["mixture"]()
    parts = stock.patch_shape, stock.weights, stock.means, stock.covariances
    options = {"remove_mean": True, "data_range": stock.data_range}
    mine = door(prior=type("Mine", (po.GaussianMixturePrior,), {method: halved})(*parts, **options))
    assert rmse(mine, door(prior=0.5 * stock)) < 0.25 * rmse(mine, door(prior=stock))


@every_door
@pytest.mark.parametrize("pilot", [None, X])
def test_an_overridden_group_prox_is_the_one_that_runs(door, pilot):
    class Flat(po.LocalGaussianPrior):
        def prox_groups(self, groups, tau, *pilots):
            return np.full_like(groups, 100)

    class Plain(po.PatchPrior):
        def prox_patches(self, patches, tau):
            return np.full_like(patches, 100)

    inner = np.s_[6:-6, 6:-6]
    assert rmse(door(prior=Flat(G, pilot=pilot))[inner], door(prior=Plain((4, 4)))[inner]) < 1


@every_door
def test_a_multiple_is_a_weight(door):
    expected = door(prior=po.TransformPrior((4, 4), 0.08))
    for prior in 0.08 * po.TransformPrior((4, 4)), np.float32(2) * (po.TransformPrior((4, 4)) / 25):
        assert_allclose(door(prior=prior), expected, atol=0.01)
    if door.func is not po.epll:
        assert_allclose(door(prior=po.TransformPrior((4, 4)), weight=0.08), expected, atol=0.01)


def test_each_part_of_a_sum_keeps_its_units():
    def result(scale):
        prior = po.GaussianMixturePrior.natural() + po.TransformPrior((8, 8), 0.01 / scale)
        return po.denoise(scale * NOISY, scale * 10, prior=prior) / scale

    assert gain(X, NOISY, result(1)) > 3
    assert rmse(result(1), result(1 / 255)) < 0.1


def smoothed(image, sigma):
    return scipy.ndimage.gaussian_filter(image, min(sigma / 20, 1), axes=(0, 1))


def test_a_function_gets_the_callers_units_and_axes():
    noisy = 1000 + add_noise(np.moveaxis(astronaut(20), -1, 0), 10)
    seen = []

    def function(image, sigma, channel_axis):
        seen.append((image, sigma, channel_axis))
        return image / 2

    assert_allclose(
        po.denoise(noisy, 10, prior=function, weight=4, channel_axis=0), noisy / 2, 1e-6
    )
    [(image, sigma, axis)] = seen
    assert_allclose(image, noisy, 1e-6)
    assert (sigma, axis) == (pytest.approx(20), 0)


@pytest.mark.parametrize(
    "prior",
    [
        pyproximal.TV(X.shape, 0.04),
        0.04 * pyproximal.TV(X.shape),
        pyproximal.TV((26, 26), 0.04),  # The unknown's shape, with its margin.
        po.ImageDenoiserPrior(po.nlm, X.shape),
        po.PatchAverage(po.TransformPrior((4, 4), 0.03), po.PatchExtraction(X.shape, 4)),
        po.LinearCombinationPrior(G, pilot=X),
        po.nlm,
    ],
)
def test_deblur_takes_a_prior_that_was_built_for_the_image(prior):
    # A prior that is told the true boundary needs no margin.
    plain = pyproximal.TV(X.shape, 0.04) if getattr(prior, "dims", None) == (26, 26) else prior
    assert gain(X, DOORS["restore"](prior=plain), DOORS["deblur"](prior=prior)) > -2


@pytest.mark.parametrize("prior", [po.TransformPrior((6, 6), 4, exponent=0), smoothed])
def test_a_prior_gets_noise_models_tiles_and_dask(prior, monkeypatch):
    clean = camera(200) + 20
    counts = 4 * np.random.default_rng(0).poisson(clean / 4)
    restore = functools.partial(po.denoise, sigma=po.NoiseModel(gain=4), prior=prior)
    whole = restore(counts)
    assert gain(clean, counts, whole) > 4
    assert abs(gain(clean, whole, restore(da.from_array(counts, 100)).compute())) < 0.05
    monkeypatch.setattr(tiles, "TILE_PIXELS", 10_000)
    assert abs(gain(clean, whole, restore(counts))) < 0.05


def test_a_prior_for_one_shape_is_never_cut(monkeypatch):
    noisy = add_noise(camera(200), 10)
    prior = po.ImageDenoiserPrior(smoothed, noisy.shape)
    monkeypatch.setattr(tiles, "TILE_PIXELS", 1000)
    for image in noisy, da.from_array(noisy, 100):
        assert_allclose(po.denoise(image, 10, prior=prior), smoothed(noisy, 10), atol=1e-3)


def test_any_grey_prior_gets_colour_decorrelation_and_volumes():
    prior = po.TransformPrior((6, 6), 4, exponent=0)
    clean = astronaut(48)
    noisy = add_noise(clean, 25)
    apart = np.stack([po.denoise(noisy[..., c], 25, prior=prior) for c in range(3)], -1)
    assert gain(clean, apart, po.denoise(noisy, 25, prior=prior, channel_axis=-1)) > 1
    volume = 100 * np.tanh(40 * scipy.ndimage.gaussian_filter(normal(20, 20, 20), 3))
    noisy = add_noise(volume, 25)
    slices = po.denoise(noisy, 25, prior=prior, slicewise=True)
    assert gain(volume, slices, po.denoise(noisy, 25, prior=prior)) > 1


def test_a_prior_on_levels_meets_each_channel_as_it_is():
    noisy, box = add_noise(astronaut(16), 25), po.PerPatch(pyproximal.Box(50, 200), (2, 2))
    assert_allclose(
        po.denoise(noisy, 25, prior=box, channel_axis=-1), noisy.clip(50, 200), atol=1e-3
    )


def test_a_patch_may_span_the_channels_in_the_callers_place():
    noisy = add_noise(astronaut(16), 25)
    last = po.denoise(noisy, 25, prior=po.TransformPrior((4, 4, 3), 0.05), channel_axis=-1)
    first = np.moveaxis(noisy, -1, 0)
    for shape in (3, 4, 4), (4, 4, 3):
        result = po.denoise(first, 25, prior=po.TransformPrior(shape, 0.05), channel_axis=0)
        assert_allclose(np.moveaxis(result, 0, -1), last, atol=1e-2)


def test_a_fitted_prior_is_scaled_to_the_sharp_range():
    prior = po.GaussianMixturePrior.fit([text(192, seed=1)], 6, n_components=12, n_patches=20_000)
    clean = text(64)
    blurred = add_noise(scipy.ndimage.gaussian_filter(clean, 1.3), 2)
    told, found = (
        po.deblur(blurred, "gaussian:1.3", 2, prior=prior, data_range=span) for span in (255, None)
    )
    assert gain(clean, told, found) > -0.3


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (po.LocalGaussianPrior, "pass an instance"),
        ("dct", "must be a patch prior"),
        (lambda image: image, "must be a patch prior"),
        (po.TransformPrior((4, 4)).precomposition(2.0, 0.0), "hides the prior"),
        (po.TransformPrior((2, 2, 2, 2)), "does not suit"),
        (pyproximal.TV((5, 5)), "built for shape"),
        (po.LocalGaussianPrior(po.GroupExtraction(X[:9], 3), pilot=X[:9]), "belongs to an image"),
        (lambda image, sigma: image[1:], "keep the shape"),
        (lambda image, sigma: image * np.nan, "NaN"),
        (po.GroupRounds([po.Round(po.LocalGaussianPrior, 4)]), "needs a pilot"),
    ],
)
def test_what_cannot_be_understood_is_refused(prior, message):
    for door in "denoise", "deblur":
        with pytest.raises((TypeError, ValueError), match=message):
            DOORS[door](prior=prior)


def test_a_plain_term_streams():
    image = normal(256, 256)
    terms = [po.Term(po.TransformPrior((8, 8)), po.PatchExtraction(image.shape, 8))]
    solve = functools.partial(po.HQS(rho=[1.0]).solve, po.LeastSquares(image), terms)
    solve()
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * terms[0].operator.shape[0] * 8


def test_synthesis_denoise_runs_an_overridden_prox():
    class Idle(po.GaussianMixturePrior):
        def prox_patches(self, patches, tau):
            return patches

    idle = Idle((4, 4), [1], np.zeros((1, 16)), [np.eye(16)], remove_mean=True)
    assert_allclose(po.synthesis_denoise(NOISY, 10, prior=idle), NOISY, atol=0.01)
    assert idle.remove_mean


class Capped(po.TransformPrior):
    def prox_patches(self, patches, tau):
        return patches

    def prox(self, x, tau):
        return super().prox(x, tau).clip(None, 30)


def test_a_prox_that_wraps_its_own_prox_patches_runs():
    assert po.denoise(NOISY, 10, prior=Capped((4, 4))).max() == pytest.approx(30, abs=1e-3)


def test_a_term_gives_an_overridden_prox_the_whole_stack():
    P, sizes = po.PatchExtraction((128, 128), 4), []

    class Whole(po.PatchPrior):
        def prox(self, x, tau):
            sizes.append(x.size)
            return x

    po.HQS(rho=[1.0]).solve(po.LeastSquares(np.ones(P.dims)), [po.Term(Whole((4, 4)), P)])
    assert sizes == [P.shape[0]]


def test_a_users_attributes_may_bear_the_names_of_hooks():
    prior = po.TransformPrior((4, 4), 0.05)
    expected = DOORS["denoise"](prior=prior)
    prior.approximation, prior.channels = "fast", 64
    assert_array_equal(DOORS["denoise"](prior=prior), expected)


def test_a_denoiser_may_override_prox_or_work_in_place():
    class Seven(po.Denoiser):
        def prox(self, x, tau):
            return 0 * x + 7

    class InPlace(po.Denoiser):
        def denoise(self, image, sigma, context):
            return np.multiply(image, 0, out=image)

    assert_allclose(po.denoise(astronaut(8), 10, prior=2 * Seven(), channel_axis=-1), 7, atol=1e-3)
    assert_allclose(Seven().for_shape((3, 3)).prox(np.ones(9), 1), 7)
    assert DOORS["denoise"](prior=InPlace()).std() < 1e-3


def test_a_function_gets_sigma_by_name_if_it_has_the_name():
    def lifted(image, strength=0, *, sigma):
        return image + strength + sigma

    assert_allclose(DOORS["denoise"](prior=lifted), NOISY + 10, atol=1e-3)


def test_rounding_at_a_high_level_does_not_stop_colours_from_being_rotated():
    noisy, denoiser = (
        add_noise(astronaut(32), 20),
        po.PriorDenoiser(po.TransformPrior((4, 4), 0.05)),
    )
    low, high = (denoiser.prox(noisy + level, 400, channel_axis=-1) - level for level in (0, 3e5))
    assert rmse(low, high) < 0.2
