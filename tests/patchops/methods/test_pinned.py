"""Each named method's PSNR on one small image, so that no change of a result goes unnoticed.

After a deliberate change, ``python -m tests.patchops.methods.test_pinned`` prints the new table.
"""

import numpy as np
import pytest
import scipy.ndimage

import patchops as po
from tests.helpers import add_noise, astronaut, camera, rmse

TOLERANCE = 0.03
PINNED = {
    "denoise fast": 29.362,
    "denoise balanced": 29.319,
    "denoise best": 29.441,
    "denoise fast colour": 30.538,
    "denoise balanced colour": 30.573,
    "denoise best colour": 30.624,
    "epll": 29.186,
    "bm3d": 28.706,
    "bm3d colour": 29.692,
    "nl_bayes": 28.631,
    "nl_bayes colour": 29.684,
    "nlm": 28.398,
    "bilateral": 27.599,
    "pog_nlm": 28.558,
    "glide": 28.605,
    "synthesis_denoise": 28.370,
    "deblur fast": 32.292,
    "deblur balanced": 32.424,
    "deblur best": 32.416,
    "deblur poisson": 27.669,
    "inpaint": 32.108,
    "upscale": 31.139,
    "restore": 30.806,
}

GREY, COLOUR = camera(64), astronaut(48)
# Lopsided, so that a flipped kernel shows.
KERNEL = np.outer([1, 4, 6, 3, 2], [2, 5, 4, 2, 1]) / 224


def denoised(method, clean=GREY, **options):
    channel_axis = -1 if clean.ndim == 3 else None
    return lambda: method(add_noise(clean, 25), 25, channel_axis=channel_axis, **options)


def blurred(image):
    return scipy.ndimage.convolve(image, KERNEL, mode="reflect")


def deblurred(**options):
    return lambda: po.deblur(add_noise(blurred(GREY), 3), KERNEL, 3, **options)


def deblurred_counts():
    counts = np.random.default_rng(0).poisson(blurred(GREY) / 4)
    return 4 * po.deblur(counts, KERNEL, noise="poisson")


def inpainted():
    missing = np.random.default_rng(0).random(GREY.shape) < 0.6
    return po.inpaint(np.where(missing, 0, GREY), missing)


def upscaled():
    return po.upscale(add_noise(GREY.reshape(32, 2, 32, 2).mean((1, 3)), 2), 2, 2)


def restored():
    A = po.Blur(GREY.shape, KERNEL, factor=2)
    return po.restore(add_noise(A @ GREY, 2), A, 2)


RUNS = {
    "denoise fast": denoised(po.denoise, quality="fast"),
    "denoise balanced": denoised(po.denoise),
    "denoise best": denoised(po.denoise, quality="best"),
    "denoise fast colour": denoised(po.denoise, COLOUR, quality="fast"),
    "denoise balanced colour": denoised(po.denoise, COLOUR),
    "denoise best colour": denoised(po.denoise, COLOUR, quality="best"),
    "epll": denoised(po.epll),
    "bm3d": denoised(po.bm3d),
    "bm3d colour": denoised(po.bm3d, COLOUR),
    "nl_bayes": denoised(po.nl_bayes),
    "nl_bayes colour": denoised(po.nl_bayes, COLOUR),
    "nlm": denoised(po.nlm),
    "bilateral": denoised(po.bilateral),
    "pog_nlm": denoised(po.pog_nlm),
    "glide": denoised(po.glide),
    "synthesis_denoise": denoised(po.synthesis_denoise),
    "deblur fast": deblurred(quality="fast"),
    "deblur balanced": deblurred(),
    "deblur best": deblurred(quality="best"),
    "deblur poisson": deblurred_counts,
    "inpaint": inpainted,
    "upscale": upscaled,
    "restore": restored,
}


def psnr(name):
    result = RUNS[name]()
    return 20 * np.log10(255 / rmse(result, COLOUR if result.ndim == 3 else GREY))


@pytest.mark.parametrize("name", RUNS)
def test_the_psnr_is_as_pinned(name):
    assert psnr(name) == pytest.approx(PINNED[name], abs=TOLERANCE)


if __name__ == "__main__":
    print("PINNED = {", *(f'    "{name}": {psnr(name):.3f},' for name in RUNS), "}", sep="\n")
