"""GeoTIFF, through rasterio: its pixels, masks and side files, and the tags that place it on Earth."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from patchops._runtime.checks import Array
from patchops._runtime.quiet import ignoring
from patchops.io._optional import require

GDAL, NO_DATA, _LERC, _FLAVOURS = 42112, 42113, 34887, {"imagej", "ome"}
_CODECS = 1, 5, 8, 32773, 32946, _LERC, 50000  # None, LZW, Deflate, PackBits, LERC and Zstandard.
# The tags of position, with their types. They hold numbers, and the name of a coordinate system.
PLACE = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 50844: "d"}


def side_files(path: Path) -> list[Path]:
    """Return the files beside an image from which GDAL takes its position or its mask."""
    end = path.suffix[1:]
    endings = [".wld", f".{end}w", f".{end[:1]}{end[-1:]}w", ".rpb", "_rpc.txt"] if end else []
    names = [path.stem + case(e) for e in endings for case in (str.lower, str.upper)]
    names += [f"{path.name}.aux.xml", f"{path.name}.msk"]
    return [path.with_name(name) for name in names if path.with_name(name).is_file()]


def is_masked(file: Any, path: Path) -> bool:
    """Tell whether a mask, or an index of the palette, marks the pixels with no data."""
    page, pages = file.pages[0], (series.keyframe for series in file.series[1:])
    indexed = page.colormap is not None and NO_DATA in page.tags and not file.flags & _FLAVOURS
    return indexed or Path(f"{path}.msk").is_file() or any(page.is_mask for page in pages)


def decodes(file: Any, path: Path) -> bool:
    """Tell whether GDAL reads the first series. It knows the holes of LERC, and of absent tiles."""
    page = file.pages[0]
    geo = any(code in page.tags for code in PLACE) or page.compression == _LERC or side_files(path)
    # GDAL would convert any colours but grey, RGB and a palette; and it lacks the rarer codecs.
    plain = page.photometric < 4 and page.compression in _CODECS
    return bool(geo) and plain and file.series[0].shape == page.shape


@contextlib.contextmanager
def _opened(source: Any, *mode: str, **options: Any) -> Iterator[Any]:
    rasterio = require("rasterio")
    unplaced = rasterio.errors.NotGeoreferencedWarning
    with ignoring(unplaced), rasterio.open(source, *mode, driver="GTiff", **options) as dataset:
        yield dataset


def pixels(path: Path, axes: str, window: tuple[slice, ...] = (slice(None),) * 3) -> Array:
    """Return a window of an image whose axes are YX, YXS or SYX."""
    part = dict(zip(axes, window, strict=False))
    with _opened(path.resolve()) as dataset:
        box = part["Y"].indices(dataset.height)[:2], part["X"].indices(dataset.width)[:2]
        bands = dataset.read(window=box)[part.get("S", 0)]
    return np.moveaxis(bands, 0, axes.index("S")) if "S" in axes else bands


def valid(path: Path) -> Array:
    """Return where an image has data."""
    with _opened(path.resolve()) as dataset:
        return dataset.dataset_mask() > 0


def stated(page: Any, path: Path | None = None) -> dict[int, Any]:
    """Return the tags of position, scale and no data; as GDAL sees them, if there are side files."""
    if path and side_files(path):
        with _opened(path.resolve()) as dataset:
            return _as_tags(dataset)
    return {code: page.tags.valueof(code) for code in (*PLACE, GDAL, NO_DATA) if code in page.tags}


def extratags(tags: dict[int, Any]) -> list[Any]:
    """Return tags as tifffile's writer takes them."""
    values = (v.encode() if isinstance(v, str) else np.ravel(v).tolist() for v in tags.values())
    return [(c, PLACE.get(c, "s"), len(v), v, True) for c, v in zip(tags, values, strict=True)]


def finer(geo: dict[int, Any], factor: int) -> dict[int, Any]:
    """Return the tags of the same ground, in pixels `factor` times finer."""
    tifffile.imwrite(file := io.BytesIO(), np.zeros((1, 1), "u1"), extratags=extratags(geo))
    with _opened(io.BytesIO(file.getvalue())) as dataset:
        return {code: value for code, value in _as_tags(dataset, factor).items() if code in PLACE}


def _as_tags(dataset: Any, factor: int = 1) -> dict[int, Any]:
    """Have GDAL write one pixel with the dataset's description, and return the tags of that."""
    (points, system), rpcs, file = dataset.gcps, dataset.rpcs, io.BytesIO()
    place = {"crs": dataset.crs or system, "gcps": points, "rpcs": rpcs, "nodata": dataset.nodata}
    if not dataset.transform.is_identity:
        steps = np.reshape(dataset.transform[:6], (2, 3)) / [factor, factor, 1]
        place["transform"] = type(dataset.transform)(*steps.ravel())
    for point in points:
        point.row, point.col = factor * point.row, factor * point.col
    for axis in ("line", "samp") if rpcs else ():  # These count from a pixel's centre.
        setattr(rpcs, f"{axis}_off", factor * (getattr(rpcs, f"{axis}_off") + 0.5) - 0.5)
        setattr(rpcs, f"{axis}_scale", factor * getattr(rpcs, f"{axis}_scale"))
    pixel = {"width": 1, "height": 1, "count": dataset.count, "dtype": dataset.dtypes[0]}
    with _opened(file, "w", **pixel, **place) as new:
        new.scales, new.offsets, new.units = dataset.scales, dataset.offsets, dataset.units
        new.descriptions = dataset.descriptions
        for band in range(dataset.count + 1):  # Band 0 is the whole image.
            new.update_tags(band, **dataset.tags(band))
    with tifffile.TiffFile(io.BytesIO(file.getvalue())) as written:
        return stated(written.pages[0])
