"""PyTorch, deepinv and SigPy, against the real packages. `.ci/frameworks` installs them."""

import pickle
import subprocess
import sys

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose

import patchops as po
from tests.helpers import add_noise, astronaut, camera, framework, gain, normal, rmse

X = camera(32) / 255
BOX = np.ones((3, 3)) / 9


@pytest.fixture
def torch():
    return framework("torch")


@pytest.fixture
def deepinv():
    return framework("deepinv")


@pytest.fixture
def sigpy():
    return framework("sigpy")


def test_no_framework_is_imported_unasked():
    # PyLops imports PyTorch by itself if it finds it, so only our own imports are watched.
    code = """
import builtins
plain = builtins.__import__
def watched(name, scope=None, *rest, **options):
    ours = (scope or {}).get("__name__", "").startswith(("patchops", "solvers"))
    assert not (ours and name.startswith(("torch", "deepinv", "sigpy"))), name
    return plain(name, scope, *rest, **options)
builtins.__import__ = watched
import numpy as np, patchops as po
[getattr(po, name) for name in po.__all__]
po.restore(np.eye(9).tolist(), (lambda x: x, lambda y: y), 0.1, prior=lambda x, s: x)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_torch_cost_has_the_prox_of_its_closed_form(torch):
    B, patches = normal(6, 4), normal(20, 4, seed=1)
    layer = torch.nn.Linear(4, 6, bias=False)
    layer.weight.data = torch.tensor(B).float()
    prior = po.TorchPrior(lambda z: layer(z).square().sum(1, keepdim=True) / 2, 4)
    expected = np.linalg.solve(np.eye(4) + 0.3 * B.T @ B, patches.T).T
    with torch.no_grad():
        assert_allclose(prior.prox(patches, 0.3), expected, atol=1e-4)
        assert_allclose(prior.grad(patches), patches @ B.T @ B, atol=1e-4)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda z: z.square().sum(), r"sum along dim=1"),
        (lambda z: z.detach().square().sum(1), "Autograd cannot follow"),
        (lambda z: (0 * z).norm(dim=1).log(), "returns NaN"),
    ],
)
def test_a_faulty_torch_cost_is_named(torch, cost, message):
    with pytest.raises(ValueError, match=message):
        po.denoise(X, 0.1, prior=po.TorchPrior(cost, (2, 2)))


def test_a_module_is_a_denoiser_of_tensors_from_0_to_1(torch):
    seen = []

    class Mean(torch.nn.Module):
        def forward(self, x, sigma):
            seen.append((x.shape, x.dtype, round(float(x.min() + x.max()), 1), sigma))
            return x.mean((2, 3), keepdim=True).expand_as(x)

    image = np.broadcast_to(np.linspace(0, 200, 30)[:, None], (20, 30, 3))
    result = po.denoise(image, 20, prior=Mean(), channel_axis=-1, data_range=200)
    assert seen == [((1, 3, 20, 30), torch.float32, 1.0, 0.1)]
    assert_allclose(result, 100, atol=1e-3)
    blind = torch.nn.AvgPool2d(3, 1, 1, count_include_pad=False)
    y = add_noise(X, 0.2)
    assert gain(X, y, po.denoise(y, 0.2, prior=blind)) > 4


def test_a_module_keeps_its_batch_statistics_and_its_mode(torch):
    module = torch.nn.Sequential(torch.nn.BatchNorm2d(1), torch.nn.Dropout().eval())
    po.denoise(X, 0.1, prior=module)
    assert (module[0].running_mean.item(), module[0].training, module[1].training) == (
        0,
        True,
        False,
    )


@pytest.mark.parametrize("wrapped", ["compile", "DataParallel"])
def test_a_wrapped_blind_module_is_not_told_sigma(torch, wrapped):
    blind = torch.nn.AvgPool2d(3, 1, 1)
    module = getattr(torch.nn, wrapped, lambda m: torch.compile(m, backend="eager"))(blind)
    assert_allclose(po.denoise(X, 0.1, prior=module), po.denoise(X, 0.1, prior=blind))


def test_a_physics_and_our_denoiser_pass_gradients(torch, deepinv):
    kernel = torch.tensor(BOX).float()[None, None].requires_grad_()
    physics = deepinv.physics.Blur(kernel, padding="circular")
    y = physics.A(torch.tensor(X).float()[None, None]).detach()
    own = po.Blur(X.shape, kernel[0, 0])
    ours, theirs = (
        torch.autograd.grad(po.restore(y[0, 0], A, 0.01, quality="fast").square().sum(), kernel)[0]
        for A in (own, physics)
    )
    assert (ours - theirs).norm() < 0.05 * ours.norm()
    denoiser = pickle.loads(pickle.dumps(po.for_deepinv()))
    [gradient] = torch.autograd.grad(denoiser(y.requires_grad_(), 0.1).sum(), y)
    assert gradient.mean() == pytest.approx(1, abs=0.01)
    with pytest.raises(TypeError, match="gamma"):
        po.denoise(X, 0.1, prior=deepinv.optim.Tikhonov())


@pytest.mark.parametrize("as_tensor", [False, True])
def test_a_physics_restores_as_our_own_operator_does(torch, deepinv, as_tensor):
    physics = deepinv.physics.Blur(torch.tensor(BOX).float()[None, None], padding="circular")
    A = po.Blur(X.shape, BOX, boundary="periodic")
    y = add_noise(A @ X, 0.01)
    data = torch.tensor(y).float()[None, None] if as_tensor else y
    result = po.restore(data, physics, 0.01, quality="fast")
    assert result.shape == X.shape
    assert rmse(np.asarray(result), X) < 1.02 * rmse(po.restore(y, A, 0.01, quality="fast"), X)
    prior, P = po.GaussianPrior((2, 2), np.eye(4)), po.PatchExtraction(X.shape, 2)
    ours, theirs = (
        po.analysis_map(d, 0.1, prior, P, B).image for d, B in ((y, A), (data, physics))
    )
    assert_allclose(theirs, ours, atol=1e-3)


def test_colour_physics_and_flat_measurements(torch, deepinv):
    torch.manual_seed(0)
    x = torch.tensor(astronaut(32) / 255).float().permute(2, 0, 1)[None]
    physics = deepinv.physics.Inpainting(x.shape[1:], mask=0.5)
    result = po.restore(physics.A(x), physics, 0.0, channel_axis=0, quality="fast")
    assert rmse(result.numpy(), x[0].numpy()) < 0.04
    sensing = deepinv.physics.CompressedSensing(512, (1, 32, 32))
    y = sensing.A(torch.tensor(X).float()[None, None])
    assert rmse(po.restore(y, sensing, 0.001, quality="fast").numpy(), X) < 0.04
    with pytest.raises(ValueError, match="batch of 2"):
        po.restore(physics.A(x).repeat(2, 1, 1, 1), physics, 0.01, channel_axis=0)
    with pytest.raises(TypeError, match="no linear physics"):
        po.restore(x, deepinv.physics.Haze(), 0.01)


def test_deepinv_gets_denoise_for_each_image_of_a_batch(torch, deepinv):
    batch = np.stack([add_noise(X, 0.05), add_noise(X, 0.2)]).astype(np.float32)[:, None]
    result = deepinv.optim.PnP(po.for_deepinv()).prox(
        torch.tensor(batch), torch.tensor([0.05, 0.2])
    )
    for y, sigma, found in zip(batch[:, 0], (0.05, 0.2), result[:, 0], strict=True):
        assert_allclose(found, po.denoise(y, sigma, quality="fast", data_range=1), atol=1e-5)


def test_a_linop_is_an_operator_everywhere(sigpy):
    sampled = np.random.default_rng(0).random(X.shape) < 0.5
    sampled[0, 0] = True
    L = sigpy.linop.Multiply(X.shape, 1.0 * sampled) * sigpy.linop.FFT(X.shape, center=False)
    A = po.FourierSampling(sampled)
    theirs, ours = (po.restore(y, B, 0.01, quality="fast") for y, B in ((L(X), L), (A @ X, A)))
    assert rmse(theirs, X) < 1.05 * rmse(ours, X)
    W = sigpy.linop.Circshift(X.shape, [1], axes=[0])
    shrunk = po.ADMM(tol=1e-8).solve(po.LeastSquares(X), [po.Term(pyproximal.L1(0.2), W)]).x
    assert_allclose(shrunk, (X.ravel() - 0.2).clip(0), atol=1e-6)


def test_sigpy_gets_denoise_as_a_prox(sigpy):
    y = add_noise(X, 0.1) + 1j * add_noise(X.T, 0.1, seed=1)
    assert_allclose(po.for_sigpy(X.shape, 0.2)(0.25, y), po.denoise(y, 0.1, quality="fast"))


def test_a_module_with_a_prox_runs_by_its_prox(torch):
    class Halving(torch.nn.Module):
        def prox(self, v, tau):
            return v / 2

    assert_allclose(po.denoise(X, 0.1, prior=Halving()), X / 2, atol=1e-6)
