"""Simulated instruments, and scenes for them to record.

An instrument takes a clean grey scene from 0 to 1, a blur kernel or None, and a generator. It returns
the sharp truth in its own units, the data, the true `NoiseModel`, and the channel axis. Where the truth
is NaN, nothing was recorded, and nothing is to be scored.
"""

import functools
import io

import numpy as np
import scipy.fft
import scipy.ndimage
from PIL import Image

import patchops as po
from patchops.noise.model import FREQUENCIES
from patchops.operators.channels import to_planes

PADDING = -2000.0


def blurred(x, kernel):
    if kernel is None:
        return x
    kernel = np.reshape(kernel, np.shape(kernel) + (1,) * (x.ndim - 2))
    return scipy.ndimage.convolve(x, kernel, mode="reflect")


def measured(noise):
    """Return the model of a sample of even noise, from its variance and radial spectrum."""
    planes = to_planes(np.atleast_3d(noise))
    powers = scipy.fft.dctn(planes, axes=(1, 2), norm="ortho") ** 2
    radii = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in noise.shape[:2])))
    bands = np.abs(radii[..., None] - FREQUENCIES).argmin(-1)
    levels = np.stack([powers[:, bands == b].mean(1) for b in range(len(FREQUENCIES))], 1)
    return po.NoiseModel(offset=powers.mean(), spectrum=np.sqrt(levels / powers.mean() + 1e-6))


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def camera(scene, kernel, rng):
    """Colour, with noise that demosaicing has smoothed, and more so in colour; stored as a JPEG."""
    truth = 30 + 195 * scene[..., None] ** np.array([0.8, 1.0, 1.3])

    def record(x):
        luminance = scipy.ndimage.gaussian_filter(rng.standard_normal(x.shape[:2]), 0.6)[..., None]
        colour = scipy.ndimage.gaussian_filter(rng.standard_normal(x.shape), (1.5, 1.5, 0))
        return jpeg(x + 6 * luminance / luminance.std() + 4 * colour / colour.std(), 95)

    model = measured(record(np.full((256, 256, 3), 128.0)) - 128.0)
    return truth, record(blurred(truth, kernel)), model, -1


def compressed(scene, kernel, rng):
    """White noise, stored as a JPEG of quality 75."""
    truth = 20 + 215 * scene

    def record(x):
        return jpeg(x + 6 * rng.standard_normal(x.shape), 75)

    model = measured(record(np.full((256, 256), 128.0)) - 128.0)
    return truth, record(blurred(truth, kernel)), model, None


def resampled(scene, kernel, rng):
    """White noise, shifted by half a pixel with linear interpolation, as registration does."""

    def shifted(x):
        return scipy.ndimage.shift(x, 0.5, order=1, mode="nearest")

    data = shifted(blurred(scene, kernel) + 0.05 * rng.standard_normal(scene.shape))
    return shifted(scene), data, measured(shifted(0.05 * rng.standard_normal((256, 256)))), None


def photons(peak, scene, kernel, rng):
    """Counts, of `peak` at white, over a background of 1% of that."""
    truth = peak * (scene + 0.01)
    return truth, rng.poisson(blurred(truth, kernel).clip(0)), po.NoiseModel(gain=1), None


def scmos(scene, kernel, rng):
    """Up to 200 photons at 2 units each, an offset of 100, read noise of 3, and 0.1% hot pixels."""
    light = 200 * scene + 2
    data = 100 + 2 * rng.poisson(blurred(light, kernel)) + 3 * rng.standard_normal(scene.shape)
    data[rng.random(scene.shape) < 0.001] = 4095
    model = po.NoiseModel(gain=2, offset=9 - 200)
    return 100 + 2 * light, data.round().astype(np.uint16), model, None


def saturated(scene, kernel, rng):
    """Eight bits, of which the brightest tenth of the scene overflows. The truth is clipped too."""
    light = 20 + 235 * scene / max(np.quantile(scene, 0.9), 0.5 * scene.max())
    data = (blurred(light, kernel) + 5 * rng.standard_normal(scene.shape)).round().clip(0, 255)
    model = po.NoiseModel(offset=25, clip=(0, 255))
    return light.clip(0, 255), data.astype(np.uint8), model, None


def speckle(scene, kernel, rng, looks=4):
    """Radar intensity."""
    truth = scene + 0.05
    data = blurred(truth, kernel) * rng.gamma(looks, 1 / looks, scene.shape)
    return truth, data, po.NoiseModel(curvature=1 / looks), None


def rician(scene, kernel, rng):
    """Magnitude MRI."""
    truth, (real, imaginary) = 1000 * scene, 60 * rng.standard_normal((2, *scene.shape))
    data = np.hypot(blurred(truth, kernel) + real, imaginary)
    return truth, data, po.NoiseModel(offset=60**2, rician=True), None


def padded_ct(scene, kernel, rng):
    """Hounsfield units with smooth noise, and a constant `PADDING` outside the field of view."""
    truth = 400 * scene - 100

    def noise(shape):
        return 30 * scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 0.7)

    outside = np.hypot(*np.ix_(*(np.linspace(-1, 1, n) for n in scene.shape))) > 1
    data = np.where(outside, PADDING, blurred(truth, kernel) + noise(scene.shape))
    return np.where(outside, np.nan, truth), data, measured(noise((256, 256))), None


def bands(scene, kernel, rng, count=200):
    """Five materials with smooth spectra, mixed by the scene, and a noise level for each band."""
    spectra = scipy.ndimage.gaussian_filter1d(rng.standard_normal((5, count)), count / 25)
    spectra = 0.5 + 0.4 * spectra / np.abs(spectra).max()
    shares = np.exp(-(((scene[..., None] - np.linspace(0, 1, 5)) / 0.2) ** 2))
    truth = (0.3 + 0.7 * scene[..., None]) * (shares / shares.sum(-1, keepdims=True) @ spectra)
    levels = rng.uniform(0.01, 0.05, count)
    data = blurred(truth, kernel) + levels * rng.standard_normal(truth.shape)
    return truth, data, po.NoiseModel(offset=levels**2), -1


INSTRUMENTS = {
    "camera": camera,
    "JPEG": compressed,
    "resampled": resampled,
    **{f"{peak:g} photons": functools.partial(photons, peak) for peak in (0.3, 1, 30, 1000)},
    "sCMOS": scmos,
    "saturated": saturated,
    "speckle": speckle,
    "Rician": rician,
    "padded CT": padded_ct,
    "200 bands": bands,
}


def cells(side, seed=0):
    """Return soft discs on a black field, as sparse fluorescence is."""
    rng, places, field = np.random.default_rng(seed), np.indices((side, side)), 0.0
    for _ in range(side**2 // 1100):
        distances = np.hypot(*(places - rng.uniform(8, side - 8, (2, 1, 1))))
        field = np.maximum(field, rng.uniform(0.4, 1) * (distances < rng.uniform(4, 9)))
    return scipy.ndimage.gaussian_filter(field, 1)


def scenes(run):
    """Return grey scenes from 0 to 1, by name; only the two smallest in a quick run."""
    photographs = run.tuning_images()
    found = {"cells, 96²": cells(96), "building, 96²": photographs[0][80:176, 80:176]}
    if not run.quick:
        found |= {"portrait, 160²": photographs[5][48:208, 48:208], "city, 256²": photographs[7]}
    return found
