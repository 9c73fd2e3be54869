"""What all three formulations share: units, complex parts, callbacks, restarts and operators."""

import pickle

import numpy as np
import pyproximal
import pytest
import scipy.fft
import skimage.data
import skimage.transform
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import add_noise, camera, dense, gain, normal, rmse

X = camera(32)
Y, P, L1 = (
    add_noise(X, 20),
    po.PatchExtraction(X.shape, 4, stride=2),
    po.TransformPrior((4, 4), 0.01),
)
BLUR = po.Blur(X.shape, np.ones((3, 3)) / 9, boundary="reflect")
both = pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map])


@pytest.mark.parametrize("solve", [po.analysis_map, po.synthesis_map, po.average_patches])
def test_a_mixture_follows_the_units_of_the_data(solve):
    prior, patches = po.GaussianMixturePrior.natural(), po.PatchExtraction(X.shape, 8, stride=4)
    own, wide, tiny = (
        solve(k * Y, k * 20, prior, patches, weight=0.5) for k in (1 / 255, 256, 2**-30)
    )
    own, wide, tiny = (getattr(result, "image", result) for result in (own, wide, tiny))
    assert_allclose(wide / 256, tiny * 2**30, rtol=1e-5)
    assert abs(gain(X, 255 * own, wide / 256)) < 1  # This crop spans less than black to white.


@both
def test_a_complex_image_is_its_two_parts(solve):
    prior, other = po.GaussianPrior((4, 4), 900 * np.eye(16), mean=np.arange(16)), Y.T
    whole = solve(Y + 1j * other, 20, prior, P, complex_image=True)
    real, imaginary = (solve(part, 20, prior, P) for part in (Y, other))
    assert rmse(whole.image, real.image + 1j * imaginary.image) < 0.5
    parts = real.history.objective[-1] + imaginary.history.objective[-1]
    assert whole.history.objective[-1] == pytest.approx(parts, rel=3e-4)


@pytest.mark.parametrize(
    "solve",
    [
        lambda watch: po.analysis_map(Y, 20, L1, P, BLUR, solver=po.ADMM(callback=watch)),
        lambda watch: po.synthesis_map(Y, 20, L1, P, solver=po.ProximalMultipliers(callback=watch)),
        lambda watch: po.plug_and_play(Y, 20, None, BLUR, solver=po.ADMM(callback=watch)),
    ],
)
def test_a_callback_sees_the_image_and_the_result_pickles(solve):
    seen = []
    result = solve(seen.append)
    assert len(seen) == len(result.history)
    assert_allclose(seen[-1].image, result.image, atol=1e-3)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.status, copy.method, copy.gap) == (result.status, result.method, result.gap)
    assert_allclose(copy.patches, result.patches)


@both
def test_an_estimate_goes_on_from_its_multipliers(solve):
    first = solve(Y, 20, L1, P, weight=4)
    assert len(solve(Y, 20, L1, P, weight=4, x0=first).history) < len(first.history) / 2


def test_synthesis_takes_a_weighted_q():
    Q, prior = (
        po.PatchSynthesis(P, weights=1 + np.eye(4)),
        po.GaussianPrior((4, 4), 1e4 * np.eye(16)),
    )
    cogram = 1e4 * Q.cogram_diagonal().reshape(X.shape)
    assert rmse(po.synthesis_map(Y, 20, prior, Q).image, Y * cogram / (cogram + 400)) < 0.3


def test_plug_and_play_with_a_prox_minimises_its_criterion_under_a_constraint():
    prior, terms = pyproximal.L2(sigma=1e-4), [po.Term(pyproximal.Box(40, 150))]
    solver = po.ADMM(rho=1e-3, tol=1e-5)
    exact = po.analysis_map(Y, 20, prior, None, BLUR, solver=solver, terms=terms).image
    assert rmse(po.plug_and_play(Y, 20, prior, BLUR, solver=solver, terms=terms).image, exact) < 0.2


def test_plug_and_play_goes_on_from_an_estimate():
    def steps(count, x0=None):
        solver = po.ADMM(rho=[1e-3] * count)
        return po.plug_and_play(Y, 20, pyproximal.L1(0.02), solver=solver, x0=x0)

    assert rmse(steps(2, steps(2)).image, steps(4).image) < 0.01


def test_restore_gains_as_the_noise_falls():
    x = skimage.transform.resize(
        skimage.data.shepp_logan_phantom(), (64, 64), order=0, anti_aliasing=False
    )
    A = po.ParallelBeam(x.shape, 20)
    loud, faint = (po.restore(add_noise(A @ x, s), A, s) for s in (0.1, 0.01))
    assert gain(x, loud, faint) > 6


def test_centred_k_space():
    mask, x = normal(5, 6) > 0, normal(5, 6, seed=1)
    A = po.FourierSampling(mask, centred=True)
    spectrum = scipy.fft.fftshift(scipy.fft.fftn(scipy.fft.ifftshift(x), norm="ortho"))
    assert_allclose(A @ x, spectrum[mask])
    assert_allclose(dense(A, adjoint=True), dense(A).conj().T, atol=1e-12)
    gram = (dense(A).conj().T @ dense(A)).real + np.eye(30)
    assert_allclose(gram @ A.solve_shifted(x.ravel(), 1.0), x.ravel())


@both
def test_an_adjoint_that_is_off_by_a_constant_is_rescaled(solve):
    pair, prior = (
        (lambda x: BLUR @ x, lambda r: 7 * (BLUR.H @ r)),
        po.TransformPrior((4, 4), np.full(16, 0.01)),
    )
    found, expected = (solve(Y, 20, prior, P, A).history.objective[-1] for A in (pair, BLUR))
    assert found == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("forward", [lambda x: BLUR @ x + 3, lambda x: np.abs(BLUR @ x)])
def test_a_forward_function_that_is_not_linear_is_called_that(forward):
    with pytest.raises(ValueError, match="not linear"):
        po.restore(Y, (forward, lambda r: BLUR.H @ r), 20, shape=X.shape)


@pytest.mark.parametrize("total", [-0.3, 0.0, 1e-3])
def test_a_kernel_whose_sum_is_no_gain_is_used_as_it_is(total):
    x, kernel = normal(48, 48) * (normal(48, 48, seed=1) > 2), np.array([[-1, 2 + total, -1.0]])
    y = add_noise(po.Blur(x.shape, kernel, boundary="reflect") @ x, 0.01)
    assert rmse(po.deblur(y, kernel, 0.01, boundary="reflect"), x) < 0.4 * x.std()
