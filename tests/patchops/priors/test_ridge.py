import numpy as np
import pyproximal
import pytest
import scipy.ndimage
import scipy.optimize
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import add_noise, camera, dense, gain, normal, random_mixture, rmse

CLEAN = camera(32)
NOISY = add_noise(CLEAN, 25)
PRIOR = po.RidgePrior.natural(25)
P = po.PatchExtraction(CLEAN.shape, PRIOR.patch_shape, boundary="reflect")


@pytest.mark.parametrize(
    "prior",
    [
        po.RidgePrior.natural(2.0),
        po.RidgePrior.natural(2.0, synthesis=True),
        random_mixture((2, 3)),
        random_mixture((2, 3), remove_mean=True).with_options(data_range=3),
        po.GaussianPrior(3, np.diag([1.0, 2, 3]), mean=[1, 0, 2], remove_mean=True),
        po.SmoothPrior(lambda z: 50 * (z**2).sum(1), lambda z: 100 * z, (2, 2)),
        po.TransformPrior((4, 4), exponent=1.5),
        po.AnalysisPrior(3, normal(5, 3), exponent=2),
        po.PerPatch(pyproximal.L2(sigma=3.0), 3),
        2 * po.TransformPrior(4, exponent=2) + random_mixture((4,)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_grad_is_the_gradient_of_the_value(prior):
    z, direction = normal(3 * prior.patch_size), normal(3 * prior.patch_size, seed=1)
    slope = (prior(z + 1e-6 * direction) - prior(z - 1e-6 * direction)) / 2e-6
    assert prior.hasgrad
    assert prior.grad(z) @ direction == pytest.approx(slope, rel=1e-4)


def test_a_prior_with_no_gradient_does_not_pretend():
    prior = po.TransformPrior(4)
    assert not prior.hasgrad
    with pytest.warns(UserWarning, match="Moreau"):
        prior.grad(np.ones(4))
    with pytest.raises(TypeError, match="no gradient"):
        po.analysis_map(
            np.ones(8), 1, prior, po.PatchExtraction(8, 4), solver=po.AcceleratedGradient()
        )


def test_the_denoising_criterion_is_convex_up_to_the_border():
    small = po.PatchExtraction((9, 11), PRIOR.patch_shape, boundary="reflect")
    responses = dense(small).T.reshape(99, -1, small.patch_size) @ PRIOR.filters
    concave = np.einsum("imk,jmk,k->ij", responses, responses, PRIOR.potentials[3])
    assert 0.9 < np.linalg.eigvalsh(concave).max() < 1


def test_analysis_is_right_as_it_stands_and_stays_so():
    result = po.analysis_map(NOISY, 25, PRIOR, P)
    assert result.status == po.Status.CONVERGED
    assert gain(CLEAN, po.epll(NOISY, 25), result.image) > -0.7

    def criterion(x):
        value = np.sum((x - NOISY.ravel()) ** 2) / 1250 + PRIOR(P @ x)
        return value, (x - NOISY.ravel()) / 625 + P.H @ PRIOR.grad(P @ x)

    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = scipy.optimize.minimize(
        criterion, 0 * NOISY.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    assert rmse(best.x, result.image.ravel()) < 0.1
    assert result.history.objective[-1] == pytest.approx(best.fun, rel=1e-5)
    assert rmse(po.denoise(NOISY, 25, prior=PRIOR), result.image) < 0.3


def test_it_works_under_an_operator_and_a_constraint():
    A = po.Blur(CLEAN.shape, np.ones((3, 3)) / 9, boundary="reflect")
    y, box = add_noise(A @ CLEAN, 2), po.Term(pyproximal.Box(15, 255))
    result = po.analysis_map(y, 2, PRIOR.for_sigma(10), P, A, terms=[box])
    assert result.image.min() >= 15
    assert gain(CLEAN.clip(15), y, result.image) > 2
    assert gain(CLEAN, y, po.restore(y, A, 2, prior=PRIOR.for_sigma(10), quality="fast")) > 2


def test_synthesis_reaches_the_minimiser_that_training_found_through_the_dual():
    from patchops.priors.ridge import _penalty
    from patchops.training import ridge

    prior = po.RidgePrior.natural(25, synthesis=True)
    po.check_prior(prior, scale=25)
    low = scipy.ndimage.gaussian_filter(NOISY, ridge.LOW_PASS)
    primal = low + po.synthesis_map(NOISY - low, 25, prior, P).image
    free = {name: array.astype("f") for name, array in prior._free.items()}
    learner = ridge.SynthesisLearner(None, None, free, _penalty)
    dual = learner.denoise(ridge.torch.tensor(NOISY[None, ..., None] / 25).float()).numpy(
        force=True
    )
    assert rmse(primal, 25 * dual[0, ..., 0]) < 0.4
    assert gain(CLEAN, NOISY, primal) > 5


@pytest.mark.parametrize("synthesis", [False, True])
def test_training_lowers_the_held_out_error(synthesis, tmp_path):
    stripes = np.sign(np.sin(np.arange(24.0) * 0.7)) * np.ones((24, 1))
    options = {"patch_shape": 3, "synthesis": synthesis} | ({} if synthesis else {"width": 8})
    prior = po.RidgePrior.fit([stripes], steps=40, **options)
    assert prior.scores[-1][1] > prior.scores[0][1] + 0.1
    prior.save(tmp_path / "prior.npz")
    again = po.RidgePrior.fit(
        [stripes], start=po.RidgePrior.load(tmp_path / "prior.npz"), synthesis=synthesis, steps=1
    )
    assert_allclose(again.filters, prior.filters, atol=0.01)


def test_training_solves_to_the_end():
    from patchops.training import ridge

    f = po.LeastSquares(NOISY, weight=25**-2)
    trained = ridge._SOLVER.solve(f, [po.Term(PRIOR, P)]).x.reshape(NOISY.shape)
    assert rmse(trained, po.analysis_map(NOISY, 25, PRIOR, P).image) < 0.4
