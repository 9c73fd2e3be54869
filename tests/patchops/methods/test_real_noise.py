"""Inverse problems on what instruments record: better than the input, or a warning says why not."""

import warnings

import dask.array as da
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from benchmarks.instruments import INSTRUMENTS, blurred, cells
from benchmarks.real_noise import KERNEL, cell
from patchops._frontend.outliers import too_sharp
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.x_steps import DualStep, ReweightedStep, _correlation
from patchops.noise.estimation import noise_model
from tests.helpers import add_noise, camera, dense, gain, normal, rmse

pytestmark = pytest.mark.filterwarnings("error::patchops.RestorationWarning")

X, CELLS = camera(64), cells(96)
Y = add_noise(blurred(X, KERNEL), 2)
FAST = {"quality": "fast"}


@pytest.mark.parametrize("name", [name for name in INSTRUMENTS if "bands" not in name])
def test_blind_deblurring_of_each_instrument(name):
    blind, told, rival, drift = cell(
        INSTRUMENTS[name], CELLS, KERNEL, 0, "balanced" if "0.3" in name else "fast"
    )
    assert blind > max(5, told - 1.5, rival - 0.5)
    assert "photons" not in name or abs(drift) < 2


@pytest.mark.parametrize(
    ("model", "log_likelihood"),
    [
        (po.NoiseModel(offset=1, rician=True), lambda y, m: scipy.stats.rice.logpdf(y, m)),
        (po.NoiseModel(curvature=0.25), lambda y, m: scipy.stats.gamma.logpdf(y, 4, scale=m / 4)),
        (
            po.NoiseModel(offset=1, clip=(1, 4)),
            lambda y, m: np.select(
                [y == 4, y == 1],
                [scipy.stats.norm.logsf(4, m), scipy.stats.norm.logcdf(1, m)],
                scipy.stats.norm.logpdf(y, m),
            ),
        ),
    ],
)
def test_reweighting_finds_the_likeliest_image(model, log_likelihood):
    matrix, target = np.abs(normal(9, 4)) / 3, np.full(4, 2.5)
    y = (matrix @ target + normal(9, seed=1)).clip(1, 4)
    best = scipy.optimize.minimize(
        lambda x: np.sum((x - target) ** 2) / 2 - log_likelihood(y, matrix @ x).sum(), target
    )
    system = po.NormalEquations(po.LeastSquares(y, matrix), [po.Term(pyproximal.L1())], 1.0, target)
    step = ReweightedStep(po.ConjugateGradientStep(), Likelihood(y, model, axis=None), 100)
    assert_allclose(step(system, target), best.x, atol=2e-3)


@pytest.mark.parametrize("by_fft", [True, False])
def test_the_dual_step_matches_a_dense_solve(by_fft):
    A = po.Blur((10, 9, 2), np.tril(np.ones((3, 2))) / 5, boundary="valid", channel_axis=-1)
    y, v, known = 3 + normal(*A.dimsd), 3 + normal(A.shape[1], seed=1), normal(*A.dimsd, seed=2) < 1
    model = po.NoiseModel(gain=[0.1, 0.02], spectrum=np.linspace(1.5, 0.7, 6) * np.ones((2, 1)))
    data = Likelihood(y, model, known)
    correlate, roots = _correlation(data)[0], np.sqrt(data.variance(A @ v.reshape(A.dims))).ravel()
    noise = np.stack([correlate(e.reshape(y.shape)).ravel() for e in np.eye(y.size)]) * np.outer(
        roots, roots
    )
    rows = known.ravel()
    weighted = dense(A)[rows].T @ np.linalg.inv(noise[rows][:, rows])
    expected = np.linalg.solve(
        weighted @ dense(A)[rows] + 2 * np.eye(v.size), weighted @ y[known] + 2 * v
    )
    f = po.LeastSquares(y, A if by_fft else dense(A))
    system = po.NormalEquations(f, [po.Term(pyproximal.L1())], 2.0, v)
    assert_allclose(DualStep(data, 10, 1.0)(system, v), expected, atol=0.01)


@pytest.mark.parametrize("kernel", [KERNEL, np.eye(9) / 9])
@pytest.mark.parametrize("scene", [camera(128), 4000.0 * (normal(128, 128, seed=5) > 2.7)])
def test_the_noise_behind_a_blur_is_read_whatever_the_scene(scene, kernel):
    with warnings.catch_warnings(action="ignore"):  # Dense streaks leave it unsure.
        model = noise_model(add_noise(blurred(scene, kernel), 6)[..., None], None, blurred=True)
    assert 0.6 * 36 < model.sigma(np.median(scene)) ** 2 < 2 * 36


def test_hot_pixels_are_told_from_stars():
    sky = add_noise(blurred(3000.0 * (normal(64, 64, seed=3) > 2.6), KERNEL), 1)
    hot = np.zeros(sky.shape, bool)
    hot[[0, 9, 30, 30], [0, 50, 20, 21]] = True
    assert_array_equal(too_sharp(np.where(hot, 900, sky)[..., None], KERNEL, 1.0)[..., 0], hot)


def test_a_dim_channel_does_as_well_as_alone():
    clean, levels = np.stack([20000 * CELLS, 60 * CELLS.T], -1) + 100, np.array([150.0, 8.0])
    y = add_noise(blurred(clean, KERNEL), levels)
    blurs = (
        po.Blur(y.shape, KERNEL, boundary="reflect", channel_axis=-1),
        po.Blur(CELLS.shape, KERNEL, boundary="reflect"),
    )
    for method, (on_both, on_one) in (po.deblur, (KERNEL, KERNEL)), (po.restore, blurs):
        beside = method(y, on_both, levels, channel_axis=-1, **FAST)
        alone = method(y[..., 1], on_one, 8, **FAST)
        assert gain(clean[..., 1], alone, beside[..., 1]) > -1.5


def test_stars_get_no_dark_rings():
    sky = np.zeros((64, 64))
    sky[[12, 30, 50], [40, 20, 44]] = 4e4, 900, 300
    seen = add_noise(scipy.ndimage.gaussian_filter(sky, 1.4), 1)  # The kernel is a little too wide.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = po.deblur(seen, KERNEL, **FAST)
    assert result.min() > -5
    assert result.max() > 1.5 * seen.max()


@pytest.mark.parametrize(
    "method", [po.denoise, po.nlm, lambda y, s: po.deblur(y, KERNEL, s, **FAST)]
)
@pytest.mark.parametrize("sigma", [2, None])
def test_missing_values_stay_missing_and_pull_nothing(method, sigma):
    missing = normal(64, 64, seed=2) > 2
    missing[:12, :20] = True
    marked = method(np.where(missing, np.nan, Y), sigma)
    masked = method(np.ma.array(np.where(missing, 1e9, Y), mask=missing), sigma)
    assert_array_equal(np.isnan(marked), missing)
    assert_array_equal(masked.mask, missing)
    assert_array_equal(masked[~missing], marked[~missing])
    assert rmse(marked[~missing], method(Y, sigma)[~missing]) < 1.5


def test_padding_is_kept_and_does_not_reach_the_picture():
    outside = np.hypot(*(np.indices(X.shape) - 32)) > 30
    for method in po.denoise, lambda y: po.deblur(y, KERNEL, **FAST):
        padded = method(np.where(outside, -2000, Y))
        assert_array_equal(padded, np.nan_to_num(method(np.where(outside, np.nan, Y)), nan=-2000))


def test_missing_values_in_the_other_functions():
    missing = normal(64, 64, seed=2) > 1.5
    holed, A = np.where(missing, np.nan, X), po.Blur(X.shape, KERNEL, boundary="reflect")
    assert_array_equal(po.inpaint(holed, 0 * X, **FAST), po.inpaint(X, missing, **FAST))
    assert_array_equal(np.isnan(po.upscale(holed, 2, 1, **FAST))[::2, 1::2], missing)
    assert gain(X, Y, po.restore(np.ma.array(Y, mask=missing), A, 2, **FAST)) > 2
    lazy = po.denoise(da.ma.masked_array(da.from_array(Y), missing), 2, **FAST).compute()
    assert_array_equal(lazy.mask, missing)
    assert rmse(po.inpaint(add_noise(holed, 10), missing, None, **FAST), X) < 7


@pytest.mark.parametrize("sigma", [1.0, 12.0])
@pytest.mark.parametrize("A", [po.Blur(X.shape, KERNEL), po.FourierSampling(normal(64, 64) > -0.3)])
def test_restore_finds_the_noise_from_the_fit(A, sigma):
    y = A @ X + sigma * (
        normal(*A.dimsd) + (1j * normal(*A.dimsd, seed=1) if A.dtype == complex else 0)
    )
    assert gain(X, po.restore(y, A, sigma, **FAST), po.restore(y, A, None, **FAST)) > -0.5


def test_restore_takes_a_noise_model():
    A = po.Blur(CELLS.shape, KERNEL, boundary="reflect")
    clean = 200 * CELLS + 1
    y = 3 * np.random.default_rng(0).poisson(A @ clean)
    even = po.restore(y, A, np.sqrt(3 * y.mean()), **FAST)
    assert gain(3 * clean, even, po.restore(y, A, po.NoiseModel(gain=3), **FAST)) > 0.2


SOFT = po.Blur(X.shape, [[0.2, 0.6, 0.2]])
PHASE, SAMPLING = np.exp(1j * np.linspace(0, 3, 64)), po.FourierSampling(normal(64, 64) > -0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: po.deblur(Y, KERNEL, 0.1, **FAST), "sigma"),
        (lambda: po.deblur(Y, "gaussian:4", 2, **FAST), "the kernel"),
        (lambda: po.deblur(Y, np.pad(KERNEL, 8) + 1e-3, 2, **FAST), "background"),
        (lambda: po.deblur(Y, np.pad(KERNEL, ((6, 0), (2, 2))), 2, **FAST), "off centre"),
        (lambda: po.restore(SAMPLING @ (X * PHASE), SAMPLING, 1, **FAST), "complex_image"),
        (lambda: po.deblur(add_noise(X, 12), [[0.2, 0.6, 0.2]], 0.5, **FAST), "units"),
        (lambda: po.restore(add_noise(SOFT @ X, 12), SOFT, 0.5, **FAST), "amplifies"),
        (lambda: po.denoise(Y / 255, 25, **FAST), "units"),
        (lambda: po.denoise(add_noise(X, 25), 0.1, **FAST), "units"),
    ],
)
def test_a_wrong_model_is_named(call, message):
    with pytest.warns(po.RestorationWarning) as seen:
        call()
    assert any(message in str(warning.message) for warning in seen)


@pytest.mark.parametrize(
    "kernel", [np.ones((9, 9)), "disc:4", "motion:9,30", np.ones((2, 2)), KERNEL[2:-2, 2:-2]]
)
def test_ordinary_kernels_get_no_warning(kernel):
    assert po.deblur(np.ones((24, 24)), kernel, 0.01, **FAST).shape == (24, 24)


def test_a_nearly_matched_pair_runs_with_a_warning():
    A, other = (po.Blur(X.shape, k / k.sum()) for k in (KERNEL, KERNEL**1.1))
    pair = scipy.sparse.linalg.LinearOperator(A.shape, A.matvec, other.rmatvec, dtype=float)
    y = add_noise(A @ X, 2)
    with pytest.warns(UserWarning, match="adjoint is off"):
        assert gain(X, y, po.restore(y, pair, 2, shape=X.shape, **FAST)) > 2
    doubled = scipy.sparse.linalg.LinearOperator(A.shape, A.matvec, (1.5 * A).rmatvec, dtype=float)
    assert gain(X, *(po.restore(y, B, 2, shape=X.shape, **FAST) for B in (A, doubled))) > -0.05


@pytest.mark.parametrize(
    ("A", "lead"),
    [
        (pylops.Identity(X.shape) - po.Blur(X.shape, KERNEL), 1),
        # Here the error is mostly wider than a patch: no weight of the prior gains over 0.5 dB.
        (pylops.Gradient(X.shape, kind="forward"), 0.3),
    ],
)
def test_an_operator_that_removes_the_mean_beats_least_squares(A, lead):
    y = add_noise(A @ X, 5)
    plain, ours = (
        scipy.sparse.linalg.lsqr(A, y.ravel(), iter_lim=2000)[0],
        po.restore(y, A, 5, **FAST).ravel(),
    )
    assert gain(X.ravel() - X.mean(), plain - plain.mean(), ours - ours.mean()) > lead


def test_a_signal_keeps_its_steps():
    clean = np.repeat(np.random.default_rng(4).random(12), 40)
    A = po.Blur(clean.shape, np.ones(9) / 9)
    y = add_noise(A @ clean, 0.01)
    assert gain(clean, y, po.restore(y, A, 0.01)) > 12


def test_the_estimate_can_be_named_and_scaled():
    smooth, sharp = (po.deblur(Y, KERNEL, "white", noise_scale=k, **FAST) for k in (4, 1))
    assert np.abs(np.diff(smooth)).mean() < 0.9 * np.abs(np.diff(sharp)).mean()
    with pytest.raises(ValueError, match="noise_scale"):
        po.deblur(Y, KERNEL, 2, noise_scale=2)


@pytest.mark.parametrize("width", [0, 0.7])
def test_scattered_holes_do_not_hide_the_noise(width):
    noise = scipy.ndimage.gaussian_filter(normal(96, 96), width)
    y = blurred(camera(96), KERNEL) + 5 * noise / noise.std()
    model = noise_model(np.where(normal(96, 96, seed=1) > 0.85, np.nan, y)[..., None], None, True)
    assert model.sigma(y.mean()) == pytest.approx(5, rel=0.3 if width else 0.1)
