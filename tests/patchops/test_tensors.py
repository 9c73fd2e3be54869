"""Every operator, prior, solver and call on tensors: NumPy's values, and finite differences' gradients."""

import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose

import patchops as po
from patchops.operators import base
from patchops.solvers import tensors
from tests.helpers import add_noise, astronaut, camera, normal, random_mixture

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("error:Converting a tensor with requires_grad")

X = camera(16) / 255
Y, KERNEL = add_noise(X, 0.05), np.array([[1, 2, 0], [2, 8, 2], [1, 3, 1]]) / 20
P = po.PatchExtraction(X.shape, 4, stride=2)
G = po.GroupExtraction(Y, 3, group_size=12, search_radius=5, stride=3)
SAMPLED = (normal(16, 16) > -0.3) | np.eye(16, dtype=bool)
COVARIANCE = 0.02 * 0.8 ** np.abs(np.arange(16) - np.arange(16)[:, None])
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
]


def check(function, *arguments, device="cpu", rel=1e-3, atol=1e-7, step=1e-6):
    """Compare with the call in NumPy, and each argument's gradient with a central difference."""
    given = [torch.tensor(np.asarray(a), device=device, requires_grad=True) for a in arguments]
    result = function(*given)
    assert result.device.type == device
    assert_allclose(result.numpy(force=True), function(*arguments), atol=atol)
    probe = torch.tensor(normal(*result.shape, seed=5), device=device)

    def loss(values):
        return ((values.real + values.imag if values.is_complex() else values) * probe).sum()

    for k, gradient in enumerate(torch.autograd.grad(loss(result), given)):
        move = normal(*np.shape(arguments[k]), seed=6) * np.abs(arguments[k])
        move = (move + move.T) / 2 if arguments[k] is COVARIANCE else move
        ends = [[a.detach() for a in given] for _ in range(2)]
        for end, sign in zip(ends, (1, -1), strict=True):
            end[k] = (end[k] + sign * step * torch.tensor(move, device=device)).requires_grad_()
        expected = (loss(function(*ends[0])) - loss(function(*ends[1]))).item() / (2 * step)
        parts = gradient.numpy(force=True) * move
        assert parts.sum() == pytest.approx(expected, rel=rel, abs=rel * np.linalg.norm(parts)), k
        assert parts.any()


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


OPERATORS = {
    "P": P,
    "P, mirrored colour": po.PatchExtraction((5, 6, 3), 3, boundary="reflect", channel_axis=-1),
    "Q": po.PatchSynthesis(P),
    "weighted Q": po.PatchSynthesis(P, weights=1 + np.eye(4)),
    "groups": G,
    "a product": P @ po.Blur(X.shape, KERNEL),
    "blur": po.Blur(X.shape, KERNEL),
    "decimation": po.Blur((3, 9, 8), KERNEL, boundary="reflect", factor=2, channel_axis=0),
    "valid blur": po.Blur(X.shape, KERNEL, boundary="valid"),
    "MRI": po.FourierSampling(SAMPLED, centred=True),
    "CT": po.ParallelBeam((2, 7, 9), 5, n_bins=8),
    "filter": po.SmoothingFilter(Y, po.NLMKernel(patch_size=3, h_range=0.2, h_space=2.0)),
}


@each(OPERATORS)
@pytest.mark.parametrize("device", [*DEVICES, "as on a GPU"])
def test_an_operator_takes_a_batch_and_can_be_differentiated_twice(case, device, monkeypatch):
    if device == "as on a GPU":
        device = monkeypatch.setattr(base, "is_local", lambda x: False) or "cpu"
    for A in case, case.H:
        x = normal(2, 3, *A.dims)
        found = A @ torch.tensor(x, device=device)
        assert_allclose(found.cpu(), [[A @ one for one in row] for row in x], atol=1e-10)
        assert (A @ torch.tensor(x, device=device).float()).real.dtype == torch.float32
        given = torch.tensor(x[0], device=device, requires_grad=True)
        for test in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
            assert test(lambda v, A=A: (A @ v.sin()) ** 2, given, fast_mode=True, nondet_tol=1e-9)
    with pytest.raises(ValueError, match="takes shape"):
        case @ torch.ones(1)


@each(OPERATORS)
def test_an_operator_never_reads_a_tensor_on_the_host(case):
    x = torch.empty(2, *case.dims, device="meta", requires_grad=True)
    result = case.H @ (case @ x)
    assert torch.autograd.grad(result.real.sum(), x)[0].device.type == "meta"


def test_a_learned_operator_follows_its_optimiser():
    kernel, gains = (torch.tensor(a, requires_grad=True) for a in (KERNEL, 1.0 * SAMPLED))
    blur, scanner = po.Blur(X.shape, kernel), po.FourierSampling(gains)
    before = [A @ X for A in (blur, scanner)], blur.solve_shifted(X.ravel(), 0.1)
    with torch.no_grad():
        kernel *= 2
        gains *= 2
    for A, expected in zip((blur, scanner), before[0], strict=True):
        assert_allclose(A @ X, 2 * expected)
        assert_allclose((A @ torch.tensor(X)).detach(), 2 * expected, atol=1e-12)
        gram = (A.H @ (A @ X)).real + 0.1 * X
        assert_allclose(A.solve_shifted(gram.ravel(), 0.1), X.ravel())
    check(lambda k, x: po.Blur(X.shape, k, boundary="reflect").H @ x, KERNEL, X)


def ridge(filters, synthesis=False):
    prior = po.RidgePrior.natural(0.05, synthesis=synthesis)
    prior.filters = filters
    return prior


def experts(scale):
    def cost(z):
        return (
            (1 + (float(scale) * z if not torch.is_tensor(scale) else scale * z).diff() ** 2)
            .sqrt()
            .sum(1)
        )

    prior = po.TorchPrior(cost, (4, 4))
    prior.convex = True
    return prior


MIXTURE = random_mixture((4, 4), remove_mean=True)
RIDGES = [po.RidgePrior.natural(0.05, synthesis=kind).filters for kind in (False, True)]
EVERY = po.PatchExtraction(X.shape, 7, stride=3)
# A function of the prior's parameter, that parameter, and the patches.
PRIORS = {
    "Gaussian": (lambda C: po.GaussianPrior((4, 4), C, remove_mean=True), COVARIANCE, P),
    "its mean": (lambda m: po.GaussianPrior((4, 4), COVARIANCE, mean=m), normal(16), P),
    **{
        f"mixture, {kind}": (
            lambda m, kind=kind: po.GaussianMixturePrior(
                (4, 4),
                MIXTURE.weights,
                m,
                MIXTURE.covariances / 400,
                remove_mean=True,
                estimate=kind,
            ),
            MIXTURE.means / 20,
            P,
        )
        for kind in ("map", "mmse")
    },
    "shortlist": (
        lambda w: (
            w * po.GaussianMixturePrior.natural().with_options(shortlist=True, estimate="mmse")
        ),
        1.5,
        po.PatchExtraction(X.shape, 8, stride=4),
    ),
    **{
        f"transform, {r}": (lambda w, r=r: po.TransformPrior((4, 4), w, exponent=r), 8.0, P)
        for r in (0.5, 1, 1.5, 2)
    },
    "analysis": (lambda B: po.AnalysisPrior((4, 4), B, 5.0), np.diff(np.eye(16), axis=0), P),
    "ridge": (ridge, RIDGES[0], EVERY),
    "ridge for synthesis": (lambda W: ridge(W, True), RIDGES[1], EVERY),
    "a sum": (
        lambda w: po.TransformPrior((4, 4), w) + po.GaussianPrior((4, 4), COVARIANCE),
        8.0,
        P,
    ),
    "PyProximal's": (lambda w: w * po.PerPatch(pyproximal.Euclidean(20.0), (4, 4)), 1.5, P),
    "Wiener groups": (lambda x: po.CollaborativePrior(G, pilot=x), X, G),
    "combinations": (lambda x: po.LinearCombinationPrior(G, pilot=x), X, G),
    "local Gaussian": (lambda x: po.LocalGaussianPrior(G, pilot=x), X, G),
    "with no pilot": (lambda w: w * po.LocalGaussianPrior(G), 0.5, G),
    "low rank": (lambda w: w * po.WeightedNuclearNormPrior(G), 0.3, G),
}


@each(PRIORS)
@pytest.mark.parametrize("device", DEVICES)
def test_a_prior_has_numpys_prox_and_the_right_gradients(case, device):
    make, parameter, patches = case

    def average(y, tau, parameter):
        return po.PatchAverage(make(parameter), patches, weighted=True, taper=1.0).prox(y, tau)

    def prox(y, tau, parameter):
        return make(parameter).prox(patches @ y, tau)

    function = average if make(parameter).takes_tensors else prox
    check(function, Y, 0.05**2, parameter, device=device, atol=1e-6, step=1e-5, rel=5e-3)


@each({name: PRIORS[name] for name in ("Gaussian", "mixture, map", "transform, 1.5", "ridge")})
def test_a_priors_value_and_gradient(case):
    make, parameter, patches = case
    check(lambda y, p: make(p).cost_patches(patches @ y), Y, parameter)
    check(lambda y, p: make(p).grad(patches @ y), Y, parameter)


@each(
    {
        name: PRIORS[name]
        for name in ("Gaussian", "transform, 1", "ridge for synthesis", "combinations")
    }
)
def test_a_prox_never_reads_a_tensor_on_the_host(case):
    make, parameter, patches = case
    x = torch.empty(X.shape, device="meta")
    assert make(parameter).prox(patches @ x, 0.01).device.type == "meta"


def sparse(weight):
    return po.TransformPrior(
        (4, 4),
        weight * (1 + np.arange(16.0)) / 8
        if not torch.is_tensor(weight)
        else weight * torch.arange(1.0, 17).to(weight) / 8,
    )


TIGHT = {"tol": 1e-8, "max_iter": 20_000}
SMALL, FEW = Y[:6, :8], po.PatchExtraction((6, 8), 4, stride=2)
RISING = list(np.geomspace(100, 3000, 5))
SOLVES = {
    "ADMM": (po.analysis_map, sparse, po.ADMM(**TIGHT)),
    "ADMM on a smooth prior": (po.analysis_map, experts, po.ADMM(tol=1e-8)),
    "primal-dual": (po.analysis_map, sparse, po.PrimalDual(**TIGHT)),
    "HQS at one penalty": (po.analysis_map, sparse, po.HQS(rho=300.0, growth=1, **TIGHT)),
    "gradients": (po.analysis_map, experts, po.AcceleratedGradient(**TIGHT)),
    "ADMM, unrolled": (po.analysis_map, sparse, po.ADMM(rho=RISING)),
    "HQS, unrolled": (po.analysis_map, experts, po.HQS(rho=RISING)),
    "synthesis by multipliers": (po.synthesis_map, sparse, po.ProximalMultipliers(**TIGHT)),
    "synthesis by FISTA": (po.synthesis_map, sparse, po.AcceleratedGradient(**TIGHT)),
    "synthesis, unrolled": (po.synthesis_map, sparse, po.ADMM(rho=RISING)),
}


@each(SOLVES)
@pytest.mark.parametrize("blurred", [False, True])
def test_a_solve_has_a_gradient_in_everything(case, blurred):
    formulation, make, solver = case

    def solved(y, sigma, weight, parameter, kernel=None):
        A = None if kernel is None else po.Blur(y.shape, kernel)
        x0 = None if kernel is None else y
        return formulation(y, sigma, make(parameter), FEW, A, weight, solver, x0=x0).image

    check(solved, SMALL, 0.05, 0.3, 8.0, *[KERNEL] * blurred, step=1e-4, rel=0.02, atol=1e-4)


@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
def test_the_default_schedule_follows_the_data_and_sigma(formulation):
    def solved(y, sigma, weight):
        return formulation(y, sigma, po.TransformPrior((4, 4), weight, exponent=0.9), FEW).image

    check(solved, SMALL, 0.05, 2.0, atol=1e-6)


@pytest.mark.parametrize("formulation", [po.analysis_map, po.synthesis_map])
def test_a_default_solve_has_nearly_the_gradient_of_a_tight_one(formulation):
    def gradients(solver):
        y, weight = (torch.tensor(a, requires_grad=True) for a in (Y, 8.0))
        image = formulation(y, 0.05, sparse(weight), P, weight=0.3, solver=solver).image
        return torch.autograd.grad((image - torch.tensor(X)).square().sum(), [y, weight])

    for found, expected in zip(gradients(None), gradients(po.ADMM(gap=1e-9)), strict=True):
        assert (found - expected).norm() < 0.1 * expected.norm()


def test_total_variation_under_a_mask_and_a_constraint():
    D, solver = pylops.Gradient(SMALL.shape, kind="forward"), po.ADMM(**TIGHT)

    def solved(y, sigma, weight):
        terms, A = [po.Term(pyproximal.Box(0.15, 0.6))], pylops.Diagonal(0.1 + SAMPLED[:6, :8])
        return po.analysis_map(y, sigma, pyproximal.L21(2), D, A, weight, solver, terms=terms).image

    check(solved, SMALL, 0.05 + 0.01 * np.eye(6, 8), 2.0, step=1e-4, rel=0.02, atol=1e-5)


def test_a_complex_image_and_a_learned_mask():
    def solved(y, gains):
        A = po.FourierSampling(gains)
        prior, solver = po.GaussianPrior((4, 4), COVARIANCE), po.ADMM(**TIGHT)
        return po.analysis_map(A @ y, 0.05, prior, P, A, solver=solver, complex_image=True).image

    check(solved, Y, 1.0 * SAMPLED, step=1e-4, atol=1e-6)


@pytest.mark.parametrize("as_pair", [False, True])
def test_a_users_operator_gets_its_gradient(as_pair):
    def solved(y, M):
        A = (lambda x: M @ x, lambda r: M.T @ r) if as_pair else M
        terms = [po.Term(pyproximal.L1(0.1))]
        return po.ADMM(**TIGHT).solve(po.LeastSquares(y, A), terms).x

    check(solved, normal(9), normal(9, 6, seed=1), step=1e-5)


def test_a_schedule_can_be_learned():
    def solved(rho):
        return po.analysis_map(
            Y if isinstance(rho, np.ndarray) else torch.tensor(Y),
            0.05,
            sparse(8.0),
            P,
            solver=po.ADMM(rho=rho),
        ).image

    check(solved, np.array(RISING))


def test_weighted_least_squares():
    def solved(y, w):
        return po.weighted_least_squares(
            [po.LeastSquares(y, weight=w), po.LeastSquares(np.ones(5), np.tri(5))]
        )

    check(solved, normal(5), 1 + normal(5) ** 2, step=1e-4)


def test_a_converged_solve_stores_no_step():
    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            y = torch.tensor(Y, requires_grad=True)
            steps = len(po.analysis_map(y, 0.05, sparse(8.0), P, solver=po.ADMM(tol=tol)).history)
        return steps, sum(sizes)

    (few, small), (many, large) = saved(1e-2), saved(1e-6)
    assert many > 3 * few
    assert small == large


COLOUR = add_noise(astronaut(20) / 255, 0.05)
DENOISED = {
    "fast": (add_noise(camera(24) / 255, 0.05), {"quality": "fast"}),
    "balanced": (add_noise(camera(24) / 255, 0.05), {}),
    "colour": (COLOUR, {"quality": "fast", "channel_axis": -1}),
    "two channels": (COLOUR.T[:2], {"quality": "fast", "channel_axis": 0}),
    "a signal": (Y.ravel(), {"quality": "fast"}),
    "a colour volume": (np.stack([COLOUR] * 3), {"quality": "fast", "channel_axis": -1}),
    "slices": (COLOUR.T, {"quality": "fast", "slicewise": True}),
    "a patch prior": (COLOUR, {"prior": po.TransformPrior((4, 4), 20.0), "channel_axis": -1}),
    "a function": (Y, {"prior": lambda x, sigma: x / (1 + sigma)}),
}


@each(DENOISED)
@pytest.mark.parametrize("device", DEVICES)
def test_denoise(case, device):
    image, options = case

    def denoised(y, sigma, weight):
        return po.denoise(y, sigma, weight=weight, data_range=1, **options)

    check(denoised, image, 0.05, 1.2, device=device, atol=2e-4, step=1e-7, rel=5e-3)


def test_the_cascade_never_reads_a_tensor_on_the_host():
    x = torch.empty(40, 40, 1, device="meta")
    assert po.PatchCascade.natural().denoise(x, 0.1, po.DenoiserContext()).device.type == "meta"


def test_epll():
    check(lambda y, sigma: po.epll(y, sigma, data_range=1), Y, 0.05, atol=1e-4, step=1e-8, rel=5e-3)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("device", DEVICES)
def test_restore(boundary, device):
    blurred = add_noise(po.Blur((24, 24), KERNEL, boundary=boundary) @ camera(24) / 255, 0.02)

    def restored(y, sigma, weight, kernel):
        A = po.Blur(y.shape, kernel, boundary=boundary)
        return po.restore(y, A, sigma, weight=weight, data_range=1, quality="fast")

    check(restored, blurred, 0.02, 1.2, KERNEL, device=device, atol=2e-4, step=1e-3, rel=0.05)


def test_plug_and_play_at_its_fixed_point_trains_a_module():
    layer = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="circular", bias=False).double()

    def solved(y, taps):
        del layer.weight
        layer.weight = torch.as_tensor(taps)[None, None]
        prior = po.TorchDenoiser(lambda x: layer(x.double()))
        return po.plug_and_play(
            y, 0.05, prior, solver=po.ADMM(rho=400.0, balance=False, tol=1e-9), data_range=1
        ).image

    check(solved, Y, KERNEL, atol=1e-5, step=1e-4, rel=0.02)


REFUSED = {
    "stopped at a residual": lambda y: (
        po.analysis_map(y, 0.05, sparse(8.0), P, solver=po.ADMM(max_iter=3)).image
    ),
    "one number each": lambda y: po.denoise(y, quality="fast"),
    "Gaussian noise": lambda y: po.restore(
        y, OPERATORS["blur"], 0.05, noise="huber", quality="fast"
    ),
    "only under a linear": lambda y: po.analysis_map(y, 0.05, sparse(8.0), P, noise="huber").image,
    "takes no tensors": lambda y: po.denoise(y, 0.05, prior=po.ExemplarPrior.fit([X], 4)),
    "cannot follow": lambda y: po.denoise(y, 0.05, prior=lambda x, sigma: x.detach().numpy() / 2),
    "runs in NumPy": lambda y: (
        po.ADMM(rho=[1.0])
        .solve(
            po.LeastSquares(y, pylops.VStack([po.Blur(X.shape, y[:3, :3])])),
            [po.Term(pyproximal.L1())],
        )
        .x
    ),
}


@pytest.mark.parametrize("why", REFUSED)
def test_a_gradient_that_cannot_be_given_raises(why):
    result = REFUSED[why](torch.tensor(Y, requires_grad=True))
    with pytest.raises(NotImplementedError, match=why):
        result.sum().backward()


def test_a_call_that_returns_numpy_refuses_to_lose_a_gradient():
    y = torch.tensor(Y, requires_grad=True)
    with pytest.raises(TypeError, match="detach it first"):
        po.nlm(y, 0.05)
    assert_allclose(po.nlm(y.detach(), 0.05), po.nlm(Y, 0.05))


def test_a_weight_is_found_and_a_solve_goes_on():
    prior, y = experts(8.0), torch.tensor(Y, requires_grad=True)
    found = po.analysis_map(y, 0.05, prior, P, weight="auto")
    assert found.weight == pytest.approx(
        po.analysis_map(Y, 0.05, prior, P, weight="auto").weight, rel=0.4
    )
    again = po.analysis_map(y, 0.05, prior, P, weight=found.weight, x0=found)
    assert len(again.history) < 4
    assert torch.autograd.grad(again.patches.sum(), y)[0].abs().sum() > 0


def test_low_precision_and_integers_become_single():
    for dtype in torch.uint8, torch.bfloat16:
        y = torch.tensor(255 * X).to(dtype)
        assert po.denoise(y, 10, prior=sparse(0.1)).dtype == (P @ y).dtype == torch.float32
        assert tensors.is_tensor(po.analysis_map(y, 10, sparse(0.1), P).image)
