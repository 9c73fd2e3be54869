"""What a release promises: that its saved files load. No file in ``saved_priors`` may ever be replaced."""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import patchops as po

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", po.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>>" in inspect.getdoc(getattr(po, name))


@pytest.mark.parametrize(
    ("kind", "version"),
    [(name, 1) for name in po.__all__ if hasattr(getattr(po, name), "load")]
    + [("PatchCascade", 2), ("PatchCascade", 3)],
)
def test_a_saved_model_loads_and_acts_as_it_did(kind, version):
    prior = getattr(po, kind).load(HERE / "saved_priors" / f"{kind}-{version}.npz")
    results = json.loads((HERE / "saved_priors" / "proxes.json").read_text())
    expected, tolerance = results[kind if version == 1 else f"{kind}-{version}"], 1e-6
    if kind == "NoiseEstimator":  # It works in single precision.
        noisy = np.sin(np.arange(48 * 48.0) ** 2).reshape(48, 48) + np.arange(48) / 8
        with warnings.catch_warnings(action="ignore"):
            model = po.estimate_noise(noisy, kind="correlated", estimator=prior)
        result, tolerance = [*model.sigma(3), *model.psd[1, :3]], 1e-3
    elif version == 2:
        context = po.DenoiserContext(spectrum=po.NoiseSpectrum([[[2.0], [1], [0], [1]]]))
        result = prior.denoise(np.array([[10.0, 60], [20, 200]])[..., None], 17, context).ravel()
    elif kind == "PatchCascade":  # It takes a whole image.
        result = prior.prox(np.array([[10.0, 60], [20, 200]]), 300).ravel()
    elif kind == "RidgePrior":  # Its prox is a descent, which may improve.
        result = prior.grad(np.array([10.0, 60, 20, 200, 190, 30, 12, 14, 18]))
    else:
        result = prior.prox(np.array([10.0, 60, 20, 200]), 300)
    np.testing.assert_allclose(result, expected, rtol=tolerance)
