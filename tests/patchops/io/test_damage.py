"""A file that is cut short, or that declares too much, never gives a part of an image."""

import gzip
import struct
import subprocess
import sys
import warnings

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from patchops.io import files
from tests.patchops.cli.samples import WRITERS, counts, dicom


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_or_whole(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    content, whole = path.read_bytes(), files.read_all(path)
    lengths = st.integers(0, len(content) - 1)

    @settings(max_examples=80, derandomize=True, deadline=None)
    @given(
        lengths | lengths.map(lambda n: len(content) - 1 - n) | lengths.map(lambda n: n - n % 2880)
    )
    def check(length):
        path.write_bytes(content[:length])
        try:
            with warnings.catch_warnings(action="ignore"):
                found = files.read_all(path)
        except ValueError as error:
            found = str(error)
        if isinstance(found, str):
            assert name in found
        else:
            assert [(p.axes, p.pixels.tolist()) for p in found] == [
                (p.axes, p.pixels.tolist()) for p in whole
            ]

    check()


CAPPED = """
import resource, sys, pathlib, psutil
import astropy.io.fits, mrcfile, nibabel, pydicom
from patchops.io import files
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        files.read_all(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_each_reader_obeys_the_limit_before_it_decodes(tmp_path):
    def patched(name, at, new):
        WRITERS[name](tmp_path / name)
        old = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(old[:at] + new + old[at + len(new) :])
        return (tmp_path / name).read_bytes()

    at = nibabel.nifti1.header_dtype.fields["dim"][1] + 2
    for name, content in {
        "a.nii.gz": patched("a.nii", at, struct.pack("=3h", 2000, 2000, 2000)),
        "a.mrc.gz": patched("a.mrc", 0, struct.pack("=3i", 2000, 2000, 2000)),
        "a.fits.gz": patched("a.fits", 3 * 80 + 10, b"900000000".rjust(20)),
    }.items():
        (tmp_path / name).write_bytes(gzip.compress(content))
    patched("a.bmp", 18, struct.pack("<2i", 60000, 60000))
    data = dicom(counts(3, 8, 9), "RLE", NumberOfFrames=3)
    data.Rows = data.Columns = 60000
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    done = subprocess.run([sys.executable, "-c", CAPPED, tmp_path], capture_output=True, text=True)
    assert done.stdout.count("raise --max-pixels") == 8, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [
        ("a.mat", b"MATLAB 5.0", "scipy.io"),
        ("data", b"\x89HDF\r\n", "h5py"),
        ("a.czi", b"ZISRAWFILE", "Fiji"),
        ("a.mpg", b"\0\0\1\xba", "ffmpeg"),
        ("a.NEF", b"MM\0*", "camera raw"),
        ("a.npy.gz", gzip.compress(b"\x93NUMPY", mtime=0), "gunzip"),
    ],
)
def test_another_format_is_named_with_the_way_in(name, start, advice, tmp_path):
    (tmp_path / name).write_bytes(start)
    with pytest.raises(ValueError, match=advice):
        files.read(tmp_path / name)


def test_a_readers_warning_is_passed_on(tmp_path):
    WRITERS["a.mrc"](path := tmp_path / "a.mrc")
    path.write_bytes(path.read_bytes() + b"more")
    with pytest.warns(RuntimeWarning, match="larger than expected"):
        assert np.array_equal(files.read(path).pixels, counts(5, 8, 9))
