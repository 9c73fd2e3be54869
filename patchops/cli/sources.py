"""The inputs that a command's paths stand for, and the names of their outputs."""

from collections.abc import Iterable
from pathlib import Path

import click

from patchops.io.formats import SUFFIXES, holds_floats, is_dicom, is_zarr, named_format, suffix_of


def is_folder(path: Path) -> bool:
    """Tell whether `path` is a folder of files, rather than a file or a Zarr array."""
    return path.is_dir() and not is_zarr(path)


def image_files(sources: Iterable[Path]) -> list[Path]:
    """Replace each folder by its images, sorted by name; but a folder of DICOM files is one image.

    Videos beside photographs are left out: they take far longer, and need an extra.
    """
    files = []
    for source in sources:
        if not is_folder(source):
            files.append(source)
            continue
        entries = [path for path in sorted(source.iterdir()) if path.name[0] != "."]
        slices = {p for p in entries if named_format(p) == "DICOM" or _is_unnamed_dicom(p)}
        found = slices | {p for p in entries if named_format(p) not in ("", "video")}
        if not found:
            raise FileNotFoundError(f"{source} holds no file that ends in {', '.join(SUFFIXES)}.")
        if skipped := [path.name + "/" * path.is_dir() for path in entries if path not in found]:
            more = f" and {len(skipped) - 10} more" if len(skipped) > 10 else ""
            click.echo(
                f"{source}: skipped, as not named like images: {', '.join(skipped[:10])}{more}",
                err=True,
            )
        files += [source] * bool(slices) + sorted(found - slices)
    return files


def _is_unnamed_dicom(path: Path) -> bool:
    try:
        return not named_format(path) and is_dicom(path)
    except OSError:
        return False


def output_name(source: Path) -> str:
    """Return the input's name; but DICOM becomes NIfTI, and slide.zarr/0 becomes slide-0.zarr."""
    if named_format(source) == "DICOM":
        return f"{source.stem}.nii.gz"
    if is_folder(source) or _is_unnamed_dicom(source):
        return f"{source.resolve().name}.nii.gz"
    if source.suffix.lower() == ".fz":  # It is written without tile compression.
        return source.stem if named_format(Path(source.stem)) else f"{source.stem}.fits"
    if not is_zarr(source) or source.suffix.lower() == ".zarr":
        return source.name
    source = source.resolve()
    root = next(
        (path for path in source.parents if named_format(path) == "Zarr" and path.suffix), source
    )
    return "-".join([root.name.removesuffix(".zarr"), *source.relative_to(root).parts]) + ".zarr"


def beside(target: Path, word: str) -> Path:
    """Return the name of a float image that goes with `target`: in its format, if that holds floats."""
    suffix = suffix_of(target) if suffix_of(target).lower().removeprefix(".ome") in SUFFIXES else ""
    kept = suffix if holds_floats(target) else ".tif"
    return target.with_name(f"{target.name.removesuffix(suffix)}.{word}{kept}")
