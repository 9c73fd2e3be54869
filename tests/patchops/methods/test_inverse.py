import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.ndimage
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from skimage.restoration import inpaint_biharmonic

import patchops as po
from patchops.formulations.likelihood import Likelihood
from patchops.formulations.x_steps import DualStep, ReweightedStep
from tests.helpers import add_noise, astronaut, camera, dense, gain, normal, rmse

X = camera(48)
KERNEL = np.tril(np.ones((4, 5))) / 10
A = po.Blur(X.shape, KERNEL)
Y = add_noise(A @ X, 2)
MISSING = normal(48, 48) > 0


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "unknown"])
def test_deblur_with_an_even_asymmetric_kernel(boundary):
    if boundary == "unknown":
        clean, blurred = (
            x[8:56, 8:56] for x in (camera(), scipy.ndimage.convolve(camera(), KERNEL))
        )
    else:
        clean, blurred = (
            X,
            scipy.ndimage.convolve(X, KERNEL, mode=boundary.replace("periodic", "wrap")),
        )
    blurred = add_noise(blurred, 2)
    restored = po.deblur(blurred, 7 * KERNEL, 2, boundary=boundary)
    edge = np.pad(np.zeros((42, 42), bool), 3, constant_values=True)
    assert gain(clean, blurred, restored) > 5
    assert gain(clean[edge], blurred[edge], restored[edge]) > 3


@pytest.mark.parametrize(
    "form",
    [
        dense,
        lambda A: scipy.sparse.csr_array(dense(A).round(9)),
        scipy.sparse.linalg.aslinearoperator,
    ],
)
def test_every_kind_of_operator_gives_the_same_image(form):
    B = po.Blur((20, 20), KERNEL)
    y = add_noise(B @ X[:20, :20], 2)
    assert (
        rmse(
            po.restore(y, form(B), 2, shape=(20, 20), quality="fast"),
            po.restore(y, B, 2, quality="fast"),
        )
        < 0.7
    )


def test_few_quiet_measurements_need_no_fast_steps():
    scanner = po.ParallelBeam(X.shape, 10)
    plain = scanner.matvec, scanner.rmatvec
    ours, users = (
        rmse(po.restore(scanner @ X, B, 0.5, shape=X.shape, quality="fast"), X)
        for B in (scanner, plain)
    )
    assert users < 1.03 * ours


@pytest.mark.parametrize("factor", [1e3, 1e-6])
def test_scaling_the_operator_changes_nothing(factor):
    scaled = po.restore(factor * Y, po.Blur(X.shape, factor * KERNEL), 2 * factor)
    assert rmse(scaled, po.restore(Y, A, 2)) < 0.3


def test_pylops_traps():
    picks = np.flatnonzero(~MISSING)
    assert (
        rmse(po.restore(X.ravel()[picks], pylops.Restriction(X.size, picks), 0, shape=X.shape), X)
        < 8
    )
    noisy = add_noise(X, 20)
    kept = noisy.copy()
    assert gain(X, noisy, po.restore(noisy, pylops.Identity(X.shape), 20)) > 5
    assert_array_equal(noisy, kept)
    zero_edge = pylops.signalprocessing.Convolve2D(X.shape, KERNEL, offset=(2, 2))
    assert rmse(po.restore(add_noise(zero_edge @ X, 2), zero_edge, 2), X) < 7


def test_complex_measurements_of_real_and_of_complex_images():
    frequency = np.abs(np.fft.fftfreq(48))
    F = po.FourierSampling((frequency[:, None] + frequency < 0.15) | (normal(48, 48) > 0.5))
    real = po.restore(F @ X, F, 1)
    assert real.dtype == np.float64
    assert gain(X, (F.H @ (F @ X)).real, real) > 5
    image = X * np.exp(1j * np.linspace(0, 2, 48))
    assert gain(image, F.H @ (F @ image), po.restore(F @ image, F, 1, complex_image=True)) > 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: po.GaussianMixturePrior.natural(),
        lambda: po.TransformPrior((6, 6), 4, exponent=0),
        lambda: po.WeightedNuclearNormPrior(po.GroupExtraction(Y, 5, stride=4), 3),
        lambda: po.ImageDenoiserPrior(po.nlm, X.shape),
        lambda: pyproximal.TV(X.shape, 0.1),
    ],
)
def test_any_prior(make):
    assert gain(X, Y, po.restore(Y, A, 2, prior=make(), quality="fast")) > 5


def test_photon_counts():
    counts = np.random.default_rng(0).poisson(A @ X / 10)
    restored = po.restore(counts, A, 0, noise="poisson")
    assert restored.min() >= 0
    assert gain(X / 10, counts, restored) > 6
    assert restored.mean() == pytest.approx(X.mean() / 10, rel=0.02)
    assert gain(X / 10, counts, po.deblur(counts, KERNEL, noise="poisson", boundary="periodic")) > 6


@pytest.mark.parametrize("noise", ["l1", "huber"])
def test_outliers(noise):
    spoiled = np.where(normal(48, 48, seed=1) > 1.3, 255, Y)
    assert rmse(po.deblur(spoiled, KERNEL, 2, noise=noise, boundary="periodic"), X) < 9
    assert rmse(po.restore(spoiled, A, 2, noise=noise), X) < 9


@pytest.mark.parametrize("noise", ["poisson", "huber"])
def test_reweighting_minimises_the_true_data_term(noise):
    matrix, target, x = np.abs(normal(9, 4)), np.full(4, 3.0), cp.Variable(4)
    y = np.random.default_rng(0).poisson(matrix @ np.arange(1.0, 5)).astype(float)
    if noise == "poisson":
        cost = cp.sum(matrix @ x) - y @ cp.log(matrix @ x)
    else:
        cost = cp.sum(cp.huber(matrix @ x - y, 1.345)) / 2
    weights = Likelihood(y, float(noise == "huber"), kind=noise, axis=None)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(x - target) / 2)).solve(cp.CLARABEL)
    system = po.NormalEquations(po.LeastSquares(y, matrix), [po.Term(pyproximal.L1())], 1.0, target)
    assert_allclose(
        ReweightedStep(po.ConjugateGradientStep(), weights, 100)(system, target), x.value, atol=1e-3
    )


def test_a_noise_map_is_used_and_bounds_hold():
    levels = np.where(MISSING, 40.0, 1.0)
    y = A @ X + levels * normal(48, 48, seed=1)
    flat, mapped = (
        po.deblur(y, KERNEL, s, boundary="periodic", bounds=(10, 200)) for s in (28, levels)
    )
    assert gain(X.clip(10, 200), flat, mapped) > 4
    assert 10 <= mapped.min() < mapped.max() <= 200


def test_inpaint_keeps_the_known_pixels_and_ignores_the_holes():
    mask = MISSING.copy()
    mask[:5, :5] = True
    result = po.inpaint(np.where(mask, np.nan, X), mask)
    assert_array_equal(result[~mask], X[~mask])
    assert gain(X, inpaint_biharmonic(X, mask), result) > 0.5
    for same in mask.astype(int), 255 * mask.astype(np.uint8):
        assert_array_equal(po.inpaint(X, same), result)


def test_demosaicking():
    clean = astronaut(48)
    mask = np.tile([[0, 1], [1, 2]], (24, 24))[..., None] != np.arange(3)
    apart = np.stack([inpaint_biharmonic(clean[..., c], mask[..., c].copy()) for c in range(3)], -1)
    assert gain(clean, apart, po.inpaint(clean * ~mask, mask, channel_axis=-1)) > 2


@pytest.mark.parametrize("factor", [2, 3])
def test_upscale_beats_bicubic(factor):
    clean = camera(66)[:, :54].astype(np.float32)
    small = Image.fromarray(clean).resize((54 // factor, 66 // factor), Image.BICUBIC)
    assert (
        gain(
            clean,
            np.asarray(small.resize((54, 66), Image.BICUBIC)),
            po.upscale(np.asarray(small), factor),
        )
        > 0.3
    )


@pytest.mark.parametrize("factor", [2, 3, 4])
@pytest.mark.parametrize("kernel", [None, "gaussian:1.2", "box"])
def test_upscale_shifts_nothing(factor, kernel):
    ramp = np.arange(11.0) + 2 * np.arange(9)[:, None]
    kernel = np.ones((factor, factor)) if kernel == "box" else kernel
    rows, columns = (np.indices((9 * factor, 11 * factor)) + 0.5) / factor - 0.5
    error = po.upscale(ramp, factor, 0, kernel=kernel, quality="fast") - (columns + 2 * rows)
    assert abs(error.mean()) < 0.03


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: po.restore(Y[1:], A, 1), "2304 measurements"),
        (lambda: po.restore(Y, A, 1, shape=(5, 5)), "shape is"),
        (lambda: po.restore(np.ones(4), np.eye(4), 1), "pass shape"),
        (
            lambda: po.restore(
                Y, pylops.FunctionOperator(A.matvec, A.matvec, X.size), 1, shape=X.shape
            ),
            "adjoint is wrong",
        ),
        (lambda: po.restore(Y, 0 * A, 1), "operator is zero"),
        (lambda: po.restore(Y, A, 1, bounds=(2, 1)), "bounds"),
        (lambda: po.deblur(Y, [[0, 0]]), "all zeros"),
        (lambda: po.deblur(Y, "swirl:2"), "no file"),
        (lambda: po.deblur(Y, KERNEL, np.ones(3)), "one a channel"),
        (lambda: po.inpaint(Y, np.ones(Y.shape)), "nothing known"),
        (lambda: po.inpaint(Y, MISSING[1:]), "mask has shape"),
        (lambda: po.deblur(Y - 300, KERNEL, noise="poisson"), "counts of zero or more"),
        (
            lambda: po.inpaint(np.stack([Y, Y]), np.stack([MISSING, 1 + X]), slicewise=True),
            "one of the slices",
        ),
        (lambda: po.epll(Y, 1, stride=50), "skip pixels"),
        (lambda: po.bm3d(Y, 1, stride=50), "skip pixels"),
        (lambda: po.upscale(Y, 1.5), "whole number"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        call()


def test_a_lone_bright_star_keeps_its_flux():
    sky = np.full((48, 48), 100.0)
    sky[24, 24] += 20000
    y = add_noise(scipy.ndimage.gaussian_filter(sky, 0.7), 2)
    for result in po.deblur(y, "gaussian:0.7", 2), po.inpaint(y, 0 * y, 2), po.upscale(y, 2, 2):
        assert result.mean() == pytest.approx(sky.mean(), abs=0.5)
        assert result.max() > 0.5 * y.max()


def test_a_vertical_kernel_with_a_channel_axis_stays_vertical():
    kernel = np.ones((5, 1, 1)) / 5
    blurred = scipy.ndimage.convolve(astronaut(32), kernel)
    assert (
        gain(astronaut(32), blurred, po.deblur(blurred, kernel, 1, channel_axis=-1, quality="fast"))
        > 3
    )


def test_masked_arrays_and_array_bounds():
    result = po.inpaint(
        np.ma.array(X, mask=MISSING), 0 * X, bounds=np.array([0, 255]), quality="fast"
    )
    assert_array_equal(result, po.inpaint(X, MISSING, bounds=(0, 255), quality="fast"))


@pytest.mark.parametrize("factor", [1, 2, 3])
@pytest.mark.parametrize("shape", [(17, 15, 2), (40, 1)])
def test_the_step_for_a_valid_blur_matches_a_dense_solve(shape, factor):
    kernel = KERNEL if len(shape) == 3 else KERNEL[-1]
    blur = po.Blur(shape, kernel, boundary="valid", factor=factor, channel_axis=-1)
    f, v = po.LeastSquares(normal(blur.shape[0]), blur, weight=50.0), normal(blur.shape[1], seed=1)
    system, matrix = po.NormalEquations(f, [po.Term(pyproximal.L1())], 2.0, v), dense(blur)
    expected = np.linalg.solve(50 * matrix.T @ matrix + 2 * np.eye(v.size), system.rhs)
    data = Likelihood(f.data.reshape(blur.dimsd), 50**-0.5)
    assert_allclose(DualStep(data, 10, 1.0)(system, v), expected, atol=2e-3)


def test_noiseless_motion_blur_with_an_unknown_boundary():
    kernel = np.eye(9) / 9
    blurred = scipy.ndimage.convolve(camera(80), kernel)[4:-4, 4:-4]
    assert gain(camera(80)[4:-4, 4:-4], blurred, po.deblur(blurred, kernel, 0, quality="fast")) > 12
