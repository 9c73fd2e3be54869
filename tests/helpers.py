"""Small images, and the plain twins that more than one test file needs."""

import functools
import importlib.metadata
import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import skimage.data
from PIL import Image, ImageDraw, ImageFont

import patchops as po


def data_folder(name):
    folder = Path(os.environ.get("PATCHOPS_DATA", "no-data")) / name
    if not folder.exists():
        pytest.skip(f"set PATCHOPS_DATA to a folder that holds {name}")
    return folder


def framework(name):
    """Return an optional package, or skip."""
    if name == "deepinv":
        _make_torchvision_importable()
    return pytest.importorskip(name)


@functools.cache
def _make_torchvision_importable():
    # PyPI's torchvision is built for CUDA. Beside a CPU torch it lacks two operators that it registers
    # on import. deepinv uses neither.
    torch = pytest.importorskip("torch")
    on_cpu = torch.__version__.endswith("+cpu") and importlib.util.find_spec("torchvision")
    if on_cpu and "+" not in importlib.metadata.version("torchvision"):
        for name in "nms", "qnms":
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")


@functools.cache
def _photo(name):
    return getattr(skimage.data, name)()


def camera(size=64):
    return _photo("camera")[100 : 100 + size, 190 : 190 + size].astype(float)


def astronaut(size=64):
    return _photo("astronaut")[70 : 70 + size, 180 : 180 + size].astype(float)


def text(size=64, seed=0):
    rng, page = np.random.default_rng(seed), Image.new("L", (size, size), 255)
    for top in range(0, size, 16):
        line = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz  "), size // 4))
        ImageDraw.Draw(page).text((-3, top), line, 0, ImageFont.load_default(14))
    return np.asarray(page, float)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def add_noise(image, sigma, seed=0):
    return image + sigma * normal(*image.shape, seed=seed)


def rmse(a, b):
    return float(
        np.sqrt(np.mean(np.abs(np.subtract(a, b, dtype=np.result_type(a, b, float))) ** 2))
    )


def gain(clean, noisy, restored):
    """Return the improvement in decibels."""
    return 20 * np.log10(rmse(noisy, clean) / rmse(restored, clean))


def dense(operator, adjoint=False):
    apply = operator.rmatvec if adjoint else operator.matvec
    return np.stack([apply(column) for column in np.eye(operator.shape[not adjoint])], axis=1)


def random_mixture(patch_shape, n_components=5, seed=0, **options):
    rng = np.random.default_rng(seed)
    size = int(np.prod(patch_shape))
    roots = rng.standard_normal((n_components, size, size)) * rng.uniform(
        0.1, 1, (n_components, 1, 1)
    )
    weights, means = rng.uniform(0.5, 2, n_components), rng.standard_normal((n_components, size))
    covariances = roots @ roots.mT + 0.05 * np.eye(size)
    return po.GaussianMixturePrior(patch_shape, weights, means, covariances, **options)


def plain_mixture(prior, patches, tau):
    """Return joint log densities (k, m) and Wiener estimates (k, m, d), one component at a time."""
    basis = np.eye(prior.patch_size)
    if prior.remove_mean:
        constants = np.tile(np.eye(prior.channels), prior.patch_size // prior.channels)
        basis = np.linalg.svd(constants)[2][prior.channels :].T
    points = patches @ basis
    densities, estimates = [], []
    for weight, mean, covariance in zip(prior.weights, prior.means, prior.covariances, strict=True):
        mean, clean = mean @ basis, basis.T @ covariance @ basis
        noisy = clean + tau * np.eye(len(clean))
        densities.append(
            np.log(weight) + scipy.stats.multivariate_normal(mean, noisy).logpdf(points)
        )
        wiener = mean + (points - mean) @ np.linalg.solve(noisy, clean)
        estimates.append(patches + (wiener - points) @ basis.T)
    return np.array(densities), np.array(estimates)


def random_rounds(design, atoms=10, units=7, context=5, letters="", dtype=np.float32):
    """Return a cascade's weights, none of them zero, with a context wherever one can be."""
    from patchops.cascade import weights

    rng, rounds = np.random.default_rng(0), []
    for k in range(len(design.scales)):
        first = weights.new_round(design, k, atoms, units, rng)
        found = weights.extended(design, k, first, letters + "MF" * (k > 0), rng, context, 2)
        found = {name: a + 0.1 * rng.standard_normal(a.shape) for name, a in found.items()}
        found = weights.constrained(found, design.channels)
        rounds.append({name: a.astype(dtype) for name, a in found.items()})
    return rounds
