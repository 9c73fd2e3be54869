import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import patchops as po
from patchops.formulations.weight import least_risk, stein_risk
from tests.helpers import add_noise, camera, gain, normal, rmse

X = camera(64)
KERNEL = np.ones((4, 4)) / 16
A = po.Blur(X.shape, KERNEL)
PRIOR = po.TransformPrior((4, 4), 0.02)
CALLS = {
    "denoise": (po.denoise, add_noise(X, 20), 20),
    "restore": (po.restore, add_noise(A @ X, 3), A, 3),
    "inpaint": (po.inpaint, add_noise(X, 10), normal(64, 64, seed=1) > 0, 10),
}


@pytest.mark.parametrize(("name", "error"), [("denoise", 100), ("restore", 0.01), ("inpaint", 100)])
def test_the_weight_that_is_found_is_near_the_best(name, error):
    method, *data = CALLS[name]
    options = {"quality": "fast"}
    best = min(rmse(method(*data, prior=w * PRIOR, **options), X) for w in 2.0 ** np.arange(-3, 4))
    found = method(*data, prior=error * PRIOR, weight="auto", **options)
    assert 20 * np.log10(rmse(found, X) / best) < 0.3


@pytest.mark.parametrize("noise", [20, po.NoiseModel(gain=3.0, offset=9.0)])
def test_the_curve_for_denoising_is_the_error(noise):
    levels = 20 if noise == 20 else noise.sigma(camera(128))[..., 0]
    noisy = add_noise(camera(128), levels)
    options = {"prior": PRIOR, "data_range": 255}
    choice = po.choose_weight(po.denoise, noisy, noise, **options)
    assert_array_equal(choice.weights, np.sort(choice.weights))
    result = po.denoise(noisy, noise, weight=choice.weight, **options)
    assert choice.risks.min() == pytest.approx((rmse(result, camera(128)) / 255) ** 2, rel=0.15)
    assert_array_equal(result, po.denoise(noisy, noise, weight="auto", **options))


def test_large_and_lazy_images_are_searched_on_windows():
    sizes = []

    def prior(image, sigma):
        sizes.append(image.size)
        return po.PriorDenoiser(PRIOR, stride=2).prox(image, sigma**2)

    clean = camera(300)
    noisy = add_noise(clean, 20)
    weight = po.choose_weight(po.denoise, noisy, 20, prior=prior).weight
    assert max(sizes) == 128**2
    assert gain(clean, noisy, po.denoise(noisy, 20, prior=prior, weight=weight)) > 5.5
    assert po.choose_weight(po.denoise, da.from_array(noisy, 150), 20, prior=prior).weight == weight


def test_steins_risk_of_a_linear_estimate_has_its_closed_form():
    clean, probe = 2 * normal(200_000), normal(200_000, seed=1)
    risk = stein_risk(lambda y, w: y / (1 + w), clean + normal(200_000, seed=2), probe)
    assert risk(1.0) == pytest.approx(4 / 4 + 1 / 4, rel=0.03)


@pytest.mark.parametrize("best", [1e-7, 0.03, 1, 4e5])
def test_the_search_crosses_plateaus(best):
    def risk(weight):  # The error of shrinking, which is level far to either side.
        share = weight / best / (1 + weight / best)
        return share**2 + (1 - share) ** 2

    assert least_risk(risk).weight == pytest.approx(best, rel=0.16)


def test_wrong_requests_are_named():
    for weight in 0, -1, "best", [1, 2]:
        with pytest.raises(ValueError, match="weight must"):
            po.denoise(X, 1, weight=weight)
    with pytest.raises(TypeError, match="method must be"):
        po.choose_weight(po.nlm, X, 1)
    with pytest.warns(UserWarning, match="No weight changes"):
        assert po.choose_weight(po.denoise, X, 1, prior=lambda image, sigma: image).weight == 1
