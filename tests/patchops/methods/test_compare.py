"""`compare` against scores worked out by hand."""

import json

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import patchops as po
from tests.helpers import astronaut, camera, normal

IMAGES, APART = [camera(24) / 255, camera(32).T / 255], [astronaut(24)[..., 1] / 255]
DCT = {"DCT": po.TransformPrior((4, 4), 10.0)}


def test_records_hold_scikit_images_scores_of_the_seeded_noise():
    result = po.compare(IMAGES, None, [0.05, 0.1], {"nothing": lambda y, A, sigma: y}, seed=3)
    assert [(r["sigma"], r["image"]) for r in result] == [(0.05, 0), (0.05, 1), (0.1, 0), (0.1, 1)]
    noisy = (IMAGES[1] + 0.1 * normal(32, 32, seed=4)).clip(0, 1)
    assert result[3]["psnr"] == pytest.approx(peak_signal_noise_ratio(IMAGES[1], noisy))
    assert result[3]["ssim"] == pytest.approx(structural_similarity(IMAGES[1], noisy, data_range=1))
    assert len(json.loads(json.dumps(result))) == 4


def test_the_weight_comes_from_the_tuning_images_alone():
    def gain_by(y, operator, sigma, weight):
        return y * weight / (5 if y.shape == (20, 20) else 0.1)

    [record] = po.compare(IMAGES[:1], None, 0, {"gain": gain_by}, tuning=[APART[0][:20, :20]])
    assert record["weight"] == pytest.approx(5, rel=0.1)


def test_a_method_that_fails_has_its_row_and_the_rest_finish():
    methods = {"broken": lambda y, A, sigma: 1 / 0, "NaN": lambda y, A, s: y * np.nan, "b": "nlm"}
    result = po.compare(IMAGES, None, 0.1, methods)
    broken, invalid, sound = result.summary()
    assert "NaN" in invalid["error"]
    assert np.isnan(broken["psnr"])
    assert sound["psnr"] > 24
    assert "ZeroDivisionError" in str(result).splitlines()[2]


def test_the_grid_under_an_operator_is_the_formulations_themselves(tmp_path):
    def blur(shape):
        return po.Blur(shape, np.ones((3, 3)) / 9, boundary="periodic")

    solvers = {"ADMM": po.ADMM(rho=100.0, max_iter=8), "HQS": po.HQS(rho=100.0, max_iter=8)}
    result = po.compare(IMAGES[:1], blur, 0.02, ["restore"], priors=DCT, solvers=solvers)
    assert [r["error"] for r in result] == [None] * 5
    P, A = po.PatchExtraction((24, 24), 4, boundary="reflect"), blur((24, 24))
    y = A @ IMAGES[0] + 0.02 * normal(24, 24)
    own = po.synthesis_map(y, 0.02, DCT["DCT"], P, A, 24**2 / P.shape[0], solvers["HQS"])
    assert result[4]["method"] == "DCT, synthesis, HQS"
    assert result[4]["objective"] == pytest.approx(own.history.objective[-1])
    assert (result[4]["steps"], result[4]["status"]) == (8, "max_iter")

    figure = result.plot(tmp_path / "a.png")
    assert [len(axes.lines) for axes in figure.axes] == [4, 5]
    assert Image.open(tmp_path / "a.png").width > 500


def test_a_grey_prior_meets_colour_images():
    options = {"priors": DCT, "formulations": ["average"], "channel_axis": -1}
    [record] = po.compare([astronaut(16) / 255], None, 0.1, **options)
    assert record["psnr"] > 24


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (IMAGES, {}, "Pass methods or priors"),
        (IMAGES[0], {"priors": DCT}, "list of images"),
        (IMAGES, {"priors": DCT, "tuning": IMAGES[:1]}, "both scored and tuned"),
        (IMAGES, {"methods": ["BM4D"]}, "named method"),
    ],
)
def test_misuse_is_named(images, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        po.compare(images, None, 0.1, **options)


def test_a_methods_name_is_drawn_as_text(tmp_path):
    names = ["_plain", "$a^$"]
    comparison = po.compare([np.eye(16)], None, 0.1, dict.fromkeys(names, lambda y, A, sigma: y))
    legend = comparison.plot(tmp_path / "figure.png").axes[1].get_legend()
    assert sorted(text.get_text() for text in legend.get_texts()) == sorted(names)
