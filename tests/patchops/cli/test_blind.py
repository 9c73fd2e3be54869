from pathlib import Path

import numpy as np
import scipy.ndimage
import tifffile
from PIL import Image

from tests.helpers import add_noise, camera, gain


def test_a_found_kernel_is_saved_shown_and_read_back(run):
    sharp = camera(96)
    image = add_noise(scipy.ndimage.gaussian_filter(sharp, 1.8), 1.5).astype("f4")
    tifffile.imwrite("a.tif", image)
    words = "--support", 13, "--save-kernel", "--compare", "--quality", "fast"
    assert "estimated the kernel" in run("deblur", "a.tif", "b.tif", *words).stdout
    assert gain(sharp, image, tifffile.imread("b.tif")) > 2
    assert Image.open("b.tif.compare.png").width == 4 * 3 * 96
    words = "--kernel", "b.tif.kernel.txt", "--kernel-error", 0.004, "--quality", "fast"
    assert run("deblur", "a.tif", "c.tif", *words).exit_code == 0
    np.testing.assert_allclose(tifffile.imread("c.tif"), tifffile.imread("b.tif"), atol=0.01)


def test_a_volume_needs_its_kernel_and_a_stated_one_is_not_sought(run):
    np.save("a.npy", np.zeros((40, 40, 40)))
    assert "State the kernel" in run("deblur", "a.npy", "b.npy").stderr
    assert run("deblur", "a.npy", "b.npy", "--kernel", "disc:2", "--save-kernel").exit_code == 2
    assert not Path("b.npy").exists()
