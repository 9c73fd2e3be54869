"""Zarr arrays and groups, as inputs and outputs."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import patchops as po
from tests.helpers import add_noise, astronaut, camera

STACK = add_noise(np.stack([camera(16)] * 3), 9).astype(np.float32)


@pytest.mark.parametrize("version", [2, 3])
def test_force_replaces_an_array_but_never_a_group(run, noisy, version):
    group = zarr.open_group("g.zarr", mode="w", zarr_format=version)
    group.create_array("0", data=STACK)
    assert "Zarr group" in run("denoise", "in.png", "g.zarr", "--sigma", 0, "--force").stderr
    assert_array_equal(zarr.open_array("g.zarr/0"), STACK)
    zarr.create_array("a.zarr", data=STACK, zarr_format=version)
    run("denoise", "in.png", "a.zarr", "--sigma", 0, "--force")
    assert_array_equal(zarr.open_array("a.zarr"), noisy)
