import warnings

import dask.array
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import skimage.data
from numpy.testing import assert_allclose
from PIL import Image

import patchops as po
from patchops.methods import tuned
from patchops.methods.blind import alternation
from patchops.methods.blind.evidence import Evidence
from patchops.methods.blind.regions import Regions
from patchops.operators.blur_kernels import named_kernel
from tests.helpers import add_noise, astronaut, camera, gain, normal

HOOK = np.zeros((7, 7))
HOOK[1, 1:6] = HOOK[1:6, 5] = 1 / 9
TILES = np.kron(np.random.default_rng(0).random((7, 7)), np.ones((9, 9)))


def blurred(image, kernel, sigma):
    kernel = kernel if image.ndim == 2 else kernel[..., None]
    return add_noise(scipy.ndimage.convolve(image, kernel), sigma)


def likeness(found, true):
    """The greatest correlation over shifts, which blur cannot show."""
    found, true = (scipy.ndimage.gaussian_filter(np.pad(k, 2), 0.6) for k in (found, true))
    return scipy.signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def test_a_shake_is_found_the_right_way_round():
    kernel = po.estimate_kernel(blurred(camera(128), HOOK, 2), support=13)
    assert likeness(kernel, HOOK) > 0.93 > likeness(kernel, np.flip(HOOK))
    assert kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1)
    assert len(kernel) % 2 == 1


@pytest.mark.parametrize("name", ["disc:3", "gaussian:1.8", "motion:9,30"])
def test_a_named_blur_is_found_and_undone(name):
    sharp, kernel = camera(128), named_kernel(name, 2)
    image = blurred(sharp, kernel, 1.5)
    found = po.estimate_kernel(image, support=15)
    assert likeness(found, kernel) > 0.95
    assert gain(sharp, image, po.deblur(image, found, quality="fast")) > 2


def test_deblur_with_no_kernel_is_deblur_with_the_found_one():
    image = blurred(camera(96), HOOK, 2)
    found = po.deblur(image, po.estimate_kernel(image), kernel_error=0.004, quality="fast")
    assert_allclose(po.deblur(image, None, quality="fast"), found)


def test_units_channels_holes_and_laziness_do_not_matter():
    image = blurred(TILES, HOOK, 0.005)
    colour = 1000 + 500 * np.stack([image] * 3)
    colour[:, 20:24, 30:34] = np.nan
    for given, axis in (image, None), (colour, 0), (dask.array.asarray(image), None):
        assert likeness(po.estimate_kernel(given, support=11, channel_axis=axis), HOOK) > 0.9


def test_saturated_lamps_under_a_tone_curve_do_not_ring():
    """Undoing the blur in these values would lose 7 dB, and 2 dB even with the true kernel."""
    scene = (camera(128) / 255) ** 2.2
    scene[30:32, 40:42] = scene[90:92, 100:102] = 30
    image = add_noise(255 * scipy.ndimage.convolve(scene, HOOK) ** (1 / 2.2), 1.5).clip(0, 255)
    result = po.deblur(image.round().astype("u1"), None, quality="fast")
    assert gain(255 * scene.clip(0, 1) ** (1 / 2.2), image, result) > -0.5


def test_a_colour_jpeg_shows_its_kernel(tmp_path):
    image = blurred(astronaut(128), HOOK, 2).clip(0, 255).round().astype("u1")
    Image.fromarray(image).save(tmp_path / "a.jpg", quality=85)
    kernel = po.estimate_kernel(Image.open(tmp_path / "a.jpg"), support=13, channel_axis=-1)
    assert likeness(kernel, HOOK) > 0.85


def test_a_sharp_image_has_no_blur():
    assert po.estimate_kernel(add_noise(camera(128), 1), support=13).tolist() == [[1.0]]


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((64, 64)),
        normal(64, 64),
        scipy.ndimage.gaussian_filter(normal(96, 96), 3),
        add_noise(np.tile(np.arange(96) // 12 % 2, (96, 1)), 0.02),
    ],
)
def test_too_few_edges_get_no_deblurring(image):
    assert po.estimate_kernel(image).tolist() == [[1.0]]


def test_a_frame_that_is_half_sharp_is_not_deblurred():
    sharp = skimage.data.camera()[60:260, 130:330].astype(float)
    image = np.where(
        np.arange(200) < 100, add_noise(sharp, 1), blurred(sharp, named_kernel("disc:4", 2), 1)
    )
    assert po.estimate_kernel(image, support=11).tolist() == [[1.0]]


def test_own_priors_on_the_image_and_on_the_kernel_are_used():
    image, calls = blurred(TILES, HOOK, 0.005), []

    def only_a_row(kernel, sigma):
        calls.append(sigma)
        return kernel * (np.arange(len(kernel)) == len(kernel) // 2)[:, None]

    prior = po.TransformPrior((2, 2), exponent=0)
    own = po.estimate_kernel(image, support=9, prior=prior)
    assert likeness(own, HOOK) > 0.9
    assert not np.array_equal(own, po.estimate_kernel(image, support=9))
    row = po.estimate_kernel(
        blurred(TILES, np.ones((1, 5)) / 5, 0.005), support=7, kernel_prior=only_a_row
    )
    assert calls
    assert row[len(row) // 2].sum() > 0.6


def test_the_kernel_step_is_non_negative_least_squares(monkeypatch):
    monkeypatch.setattr(alternation, "_KERNEL_STEPS", 300)
    data = np.pad(normal(12, 12), 6)[..., None].astype("f4")
    level = alternation._Level(data, np.ones(data.shape, bool), 3, alternation.FewEdges())
    edges = np.zeros((2, *level._data.shape), "f4")
    edges[:, 6:18, 6:18, 0] = alternation._gradients(level._data)[:, 7:19, 6:18, 0] + normal(
        2, 12, 12
    )
    shifts = [np.roll(edges, (i, j), (1, 2)).ravel() for i in (-1, 0, 1) for j in (-1, 0, 1)]
    ridge = np.sqrt(tuned.BLIND_RIDGE * np.sum(edges**2)) * np.eye(9)
    target = np.append(alternation._gradients(level._data), np.zeros(9))
    expected = scipy.optimize.nnls(np.vstack([np.transpose(shifts), ridge]), target)[0]
    assert_allclose(
        level.kernel_step(edges, np.ones((3, 3)) / 9, 0, None).ravel(), expected, atol=1e-4
    )


def test_the_evidence_is_best_at_the_true_radius_of_a_gaussian_field():
    lines = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)).clip(0.01)
    field = np.fft.ifft2(np.fft.fft2(normal(256, 256, seed=1)) / lines**1.2).real
    image = blurred(field, named_kernel("disc:4", 2), 0.1)[..., None]
    evidence = Evidence(image, np.ones(image.shape, bool), 0.1 * normal(256, 256, 1, seed=2), 96)
    costs = [evidence.cost(named_kernel(f"disc:{radius}", 2)) for radius in (1, 3.8, 4, 4.2, 8)]
    assert np.argmin(costs) == 2


def test_a_large_image_is_read_only_in_part():
    regions = Regions.spread_over(np.broadcast_to(np.float32(1), (40_000, 30_000, 1)), None, 256)
    assert regions.pixels.shape == (25, 256, 256, 1)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (normal(100), {}, "only in a 2-D image"),
        (normal(40, 40, 40), {}, "only in a 2-D image"),
        (normal(20, 64), {}, "32 pixels a side"),
        (normal(64, 64), {"support": 40}, "half the image"),
        (normal(64, 64), {"prior": lambda x, sigma: x}, "PatchPrior"),
        (np.full((64, 64), np.inf), {}, "infinite"),
        (np.full((64, 64), np.nan), {}, "nothing known"),
        (normal(64, 64), {"sigma": -1}, "sigma"),
        (normal(64, 64), {"sigma": po.NoiseModel(offset=[1, 2])}, "number of channels"),
    ],
)
def test_bad_input_is_refused(image, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        po.estimate_kernel(image, **options)


def test_allowing_for_the_kernels_error_holds_ringing_down():
    sharp = camera(64)
    image = blurred(sharp, named_kernel("disc:2.6", 2), 0.3)
    plain = po.deblur(image, "disc:3.3", 0.3, quality="fast")
    allowed = po.deblur(image, "disc:3.3", 0.3, kernel_error=0.02, quality="fast")
    assert gain(sharp, plain, allowed) > 1


@pytest.mark.parametrize("kernel", [None, np.eye(7)])
def test_a_letterbox_stays_and_does_no_harm(kernel):
    sharp = camera(96)
    image = blurred(sharp, np.eye(7) / 7, 1)
    image[:, :20] = 0
    result = po.deblur(image, kernel, quality="fast")
    assert not result[:, :20].any()
    shifted = [np.roll(result, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    assert max(gain(*(a[8:-8, 24:-8] for a in (sharp, image, x))) for x in shifted) > 3


def test_slices_share_the_kernel_of_the_middle_one():
    stack = np.stack([blurred(TILES, named_kernel("disc:2", 2), 0.005)] * 2)
    assert gain(TILES, stack, po.deblur(stack, None, slicewise=True, quality="fast")) > 3


def test_long_straight_edges_are_no_blur():
    with warnings.catch_warnings(action="ignore"):
        assert po.estimate_kernel(add_noise(skimage.data.brick()[:160, :160], 1)).size == 1


def test_a_striped_patch_is_no_blur():
    rows, columns = np.indices((128, 128))
    cloth = 128 + 50 * np.sin(1.3 * columns + 0.4 * rows + 0.004 * rows**2)
    image = np.where(np.hypot(rows - 70, columns - 50) < 45, cloth, camera(128))
    assert po.estimate_kernel(add_noise(image, 1), support=13).size == 1
