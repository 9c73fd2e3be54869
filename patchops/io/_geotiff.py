"""GeoTIFF's tags, which place an image on Earth, and GDAL's, which scales its values."""

import re
from typing import Any

import numpy as np

from patchops._runtime.checks import Array

GDAL = 42112
_SCALE, _TIES, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_TYPES = {_SCALE: "d", _TIES: "d", _MATRIX: "d", _KEYS: "H", 34736: "d", 34737: "s", _RPC: "d"}
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


def read(page: Any) -> dict[int, Any]:
    """Return the tags that the page has."""
    found = {code: page.tags.valueof(code) for code in _TYPES if code in page.tags}
    return {code: v if isinstance(v, str | bytes) else np.ravel(v) for code, v in found.items()}


def tags(geo: dict[int, Any], gdal: str | None, scale: Any, bands: int) -> list[Any]:
    """Return tifffile's `extratags`. A `scale` is stated for every band, unless `gdal` states its own."""
    if scale and not gdal:
        items = "".join(
            f'<Item name="{role.upper()}" sample="{band}" role="{role}">{float(value)!r}</Item>'
            for band in range(bands)
            for role, value in zip(("scale", "offset"), scale, strict=True)
        )
        gdal = f"<GDALMetadata>{items}</GDALMetadata>"
    values = {code: (_TYPES[code], v) for code, v in geo.items()} | (
        {GDAL: ("s", gdal)} if gdal else {}
    )
    return [
        (code, kind, 0, v.encode() if isinstance(v, str) else v, True)
        if kind == "s"
        else (code, kind, len(v), np.ravel(v).tolist(), True)
        for code, (kind, v) in values.items()
    ]


def without(gdal: str, word: str) -> str:
    """Return GDAL's text without the items whose attributes hold `word`."""
    return re.sub(rf"\s*<Item [^>]*{word}[^>]*>[^<]*</Item>", "", gdal)


def scales_in(gdal: str, bands: int) -> set[tuple[float, float]]:
    """Return each slope and intercept that some band has."""
    scales = np.tile([1.0, 0.0], (bands, 1))
    for attributes, value in re.findall(r"<Item ([^>]*)>([^<]+)<", gdal):
        role, band = (
            re.search('role="(scale|offset)"', attributes),
            re.search(r'sample="(\d+)"', attributes),
        )
        if role and band and int(band[1]) < bands:
            scales[int(band[1]), int(role[1] == "offset")] = float(value)
    return {(slope, intercept) for slope, intercept in scales.tolist()}


def finer(geo: dict[int, Any], to_coarse: Array) -> dict[int, Any]:
    """Return the tags of the same ground, in the pixels that `to_coarse` maps to the old ones."""
    keys = np.reshape(geo.get(_KEYS, ()), (-1, 4))[1:]
    steps, centres = np.diag(to_coarse)[:2], to_coarse[:2, 3]
    # Raster coordinates count from a pixel's corner, unless they are said to be of its centre.
    shifts = centres * np.any((keys[:, 0] == _RASTER_TYPE) & (keys[:, 3] == _PIXEL_IS_POINT))
    new = {code: v if _TYPES[code] != "d" else np.array(v, float) for code, v in geo.items()}
    if _SCALE in new:
        new[_SCALE][:2] *= steps
    if _TIES in new:
        ties = new[_TIES].reshape(-1, 6)
        ties[:, :2] = (ties[:, :2] - shifts) / steps
    if _MATRIX in new:
        matrix = new[_MATRIX].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ shifts
        matrix[:, :2] *= steps
    if _RPC in new:  # The offsets of line and sample, which are of centres; and their scales.
        new[_RPC][2:4] = (new[_RPC][2:4] - centres[::-1]) / steps[::-1]
        new[_RPC][7:9] /= steps[::-1]
    return new
