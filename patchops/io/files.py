"""Reading any supported file by its content, and writing one by its name."""

import contextlib
import importlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from patchops._runtime.files import opened, replacing
from patchops.io._complaints import naming_damage
from patchops.io._geotiff import side_files
from patchops.io.formats import FORMATS, MAX_PIXELS, is_dicom, named_format
from patchops.io.picture import Picture

# A raw file is a TIFF whose first image is only a preview, and HEIF starts as a video does.
_LOOK_ALIKES = ".cr2 .cr3 .nef .arw .orf .raf .rw2 .heic .heif .avif"


def module(name: str) -> Any:
    """Return one of the modules that `FORMATS` names."""
    return importlib.import_module(f"patchops.io.{name}")


def format_of(path: Path) -> str:
    """Return the name of a file's format."""
    if path.is_dir() or is_dicom(path):
        return "DICOM"
    with naming_damage(path), opened(path) as file:
        start = file.read(348)
    marks = [(i, mark, kind) for kind, each in FORMATS.items() for i, mark in each.marks]
    found = sorted((len(mark), kind) for i, mark, kind in marks if start[i:].startswith(mark))
    # The longest mark wins, since a short one may be chance. Old MRC files have none.
    kind = found[-1][1] if found else "MRC" * (named_format(path) == "MRC")
    if path.suffix.lower() == ".gz" and kind and ".gz" not in FORMATS[kind].suffixes:
        raise ValueError(f"{path} is compressed; unpack it with gunzip.")
    if not kind or path.suffix.lower() in _LOOK_ALIKES.split():
        raise ValueError(
            f"{path} is damaged, or is none of {', '.join(FORMATS)}. Convert a microscope's file with "
            "Fiji, a camera raw with a developer, a video with ffmpeg, a scan with SimpleITK, and "
            "MATLAB's or HDF5's arrays with scipy.io or h5py and numpy.save."
        )
    return kind


def read_all(path: Path, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Return the images of a file: one, each series of a TIFF, or the science images of a FITS file."""
    reader = module(FORMATS[format_of(path)].module)
    with naming_damage(path):
        if not (pictures := reader.read(path, max_pixels)):
            raise EOFError("it holds no image")
    return [with_side_files(pictures[0], path), *pictures[1:]]


def with_side_files(picture: Picture, path: Path) -> Picture:
    """Name the files beside an image. Only a TIFF takes in what they state."""
    taken = ", but for any position, scale and mask in it" * ("tiff" in picture.extras)
    sides = {f"the side file {side.name}{taken}": "" for side in side_files(path)}
    return replace(picture, unkept=picture.unkept | sides)


def read(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Return the first image of a file."""
    return read_all(path, max_pixels)[0]


def write(path: Path, pictures: list[Picture]) -> None:
    """Write a file whole or not at all."""
    with replacing_image(path) as temporary:
        write_as(named_format(path), temporary, pictures)


@contextlib.contextmanager
def replacing_image(path: Path) -> Iterator[Path]:
    """As `replacing`. GDAL's side files of the old image go too, or they would show in the new one."""
    existed = path.is_file()
    with replacing(path) as temporary:
        yield temporary
    for ending in (".ovr", ".msk", ".aux.xml") * existed:
        Path(f"{path}{ending}").unlink(missing_ok=True)


def write_as(kind: str, path: Path, pictures: list[Picture]) -> None:
    """Write a file of this format in place."""
    if FORMATS[kind].axes == "YX":
        pictures = [picture.straight().as_pages() for picture in pictures]
    module(FORMATS[kind].module).write(path, pictures)
