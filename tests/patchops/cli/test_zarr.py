"""Zarr arrays and groups, as inputs and outputs."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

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


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        (("time", "y", "x"), "TYX"),
        (("Channels", "row", "column"), "CYX"),
        (("angle", "y", "x"), "QYX"),
        (("a", "b", None), "ZYX"),
    ],
)
def test_long_names_are_understood_and_written_back(copy, names, axes):
    zarr.create_array("a.zarr", data=STACK, dimension_names=names)
    assert zarr.open_array(copy("a.zarr", "b.zarr")).metadata.dimension_names == names
    with tifffile.TiffFile(copy("a.zarr", "b.tif")) as file:
        assert file.series[0].axes == axes


def test_channel_axis_overrules_a_name(run):
    zarr.create_array("a.zarr", data=STACK, dimension_names=["time", "y", "x"])
    run("denoise", "a.zarr", "b.tif", "--sigma", 0, "--channel-axis", 0)
    with tifffile.TiffFile("b.tif") as file:
        assert file.series[0].axes == "CYX"


@pytest.mark.parametrize("version", [2, 3])
def test_an_ome_group_names_the_axes(copy, version):
    ome = {"multiscales": [{"axes": [{"name": n} for n in "cyx"], "datasets": [{"path": "0"}]}]}
    group = zarr.open_group(
        "a.zarr", mode="w", zarr_format=version, attributes=ome if version == 2 else {"ome": ome}
    )
    group.create_array("0", data=STACK)
    assert zarr.open_array(copy("a.zarr/0", "b.zarr")).metadata.dimension_names == tuple("cyx")


@pytest.mark.parametrize("kind", [1, 2], ids=["premultiplied", "straight"])
@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_stays_alpha(run, copy, colours, kind):
    samples = np.dstack([astronaut(16)[..., :colours], camera(16)]).astype(np.uint8)
    photometric = "rgb" if colours == 3 else "minisblack"
    tifffile.imwrite("a.tif", samples, photometric=photometric, extrasamples=[kind])
    assert_array_equal(zarr.open_array(copy("a.tif", "b.zarr")), samples)
    with tifffile.TiffFile(copy(copy("b.zarr", "c.zarr"), "d.tif")) as file:
        assert file.pages[0].extrasamples == (kind,)
        assert_array_equal(file.asarray(), samples)


def test_a_groups_array_is_named_after_it_in_a_folder(run):
    for name in "ab":
        zarr.open_group(f"{name}.zarr", mode="w").create_array("0", data=STACK)
    assert run("denoise", "a.zarr/0", "b.zarr/0", "out/", "--sigma", 0).exit_code == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a-0.zarr", "b-0.zarr"]


@pytest.mark.parametrize(
    ("words", "call"),
    [
        (["denoise", "--method", "epll"], lambda y: po.epll(y, 9)),
        (["upscale", "--quality", "fast"], lambda y: po.upscale(y, 2, 9, quality="fast")),
    ],
)
def test_what_cannot_stream_loads_a_small_array(run, words, call):
    zarr.create_array("a.zarr", data=STACK[0])
    assert "--max-pixels" in run(*words, "a.zarr", "b.zarr", "--max-pixels", 255).stderr
    assert run(*words, "a.zarr", "b.zarr", "--sigma", 9, "--max-pixels", 256).exit_code == 0
    assert_allclose(zarr.open_array("b.zarr"), call(STACK[0]))
