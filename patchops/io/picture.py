"""An image as a file holds it: pixels, axes, alpha and metadata."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from patchops._runtime.checks import Array

# A text field that is longer than this is no caption, and could hold a preview.
LONGEST_TEXT = 2000


@dataclass(frozen=True)
class Picture:
    """Pixels as they display, or as they were measured; upright, and in the file's own units.

    `axes` has a letter for each axis, as in tifffile: Y, X and Z are space, S is colour, C is other
    channels, T is time, and along any other the images are separate. `alpha` has S of its own.

    Every reader fills what its file tells. `values` enlarges it, and `rehearsal` names what is dropped.
    """

    pixels: Any
    axes: str
    alpha: Array | None = None
    bits: int | None = None  # If fewer than the type holds.
    icc: bytes | None = None
    exif: dict[int, dict[int, Any]] = field(default_factory=dict)  # By directory and tag.
    dpi: tuple[float, float] | None = None
    premultiplied: bool = False  # By the first sample of alpha.
    xmp: bytes | None = None
    missing: Any = None  # True where the file declares that a pixel has no data.
    fill: float | None = None  # The value that declares it.
    spacing: dict[str, float] = field(default_factory=dict)  # Millimetres, by axis.
    # From the indices X, Y, Z to right, anterior, superior millimetres.
    affine: Array | None = None
    geo: dict[int, Any] = field(default_factory=dict)  # The place on Earth, as GeoTIFF's tags.
    interval: float | None = None  # Seconds from one frame to the next.
    # The slope and the intercept that give physical values, where `pixels` are not yet those.
    scale: tuple[float, float] | None = None
    inverted: bool = False  # Whether the least value displays as white.
    palette: Array | None = None  # Colours in which measurements display, of shape (3, values).
    # How much finer the pixels are than `extras` says, by axis.
    zoom: dict[str, int] = field(default_factory=dict)
    bare: bool = False  # Whether writers keep only the grid and the scale, of `extras`.
    # What the file also says, each with the one format that can keep it, or "".
    unkept: dict[str, str] = field(default_factory=dict)
    # What only the same format can carry, by that format's name.
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def channel_axis(self) -> int | None:
        """The axis of colour, or else of other channels."""
        return next((self.axes.index(letter) for letter in "SC" if letter in self.axes), None)

    @property
    def stack_letter(self) -> str:
        """The axis of depth, or "". A stack that does not say what it is counts as a volume."""
        return next((letter for letter in "ZIQ" if self.axes.count(letter) == 1), "")

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis."""
        return dict(zip(self.axes, self.pixels.shape, strict=True))

    @property
    def white(self) -> float:
        """The value that displays as white."""
        if self.pixels.dtype.kind not in "iu":
            return 1.0
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max)

    def with_pixels(self, values: Any) -> Self:
        """Return this picture with new values, rounded and clipped to its type."""
        return replace(self, pixels=as_stored(values, self.pixels.dtype, self.white))

    def as_float(self) -> Self:
        """Return this picture in a type that needs no rounding, in the same units, with NaN for no data."""
        dtype, straight = np.result_type(self.pixels.dtype, np.float32), self.straight()
        pixels = straight.pixels.astype(dtype)
        return replace(
            straight,
            pixels=pixels if self.missing is None else np.where(self.missing, np.nan, pixels),
            alpha=None if self.alpha is None else (self.alpha / self.white).astype(dtype),
            bits=None,
            missing=None,
            fill=None if self.fill is None else np.nan,
            extras=self.extras | {"float": True},
        )

    def without_descriptions(self) -> Self:
        """Return this picture with only its grid, its position, and what gives its values a meaning."""
        of_video = {
            text: k
            for text, k in self.unkept.items()
            if k == "video" and not re.search("tag|subtitles", text)
        }
        return replace(self, icc=None, exif={}, xmp=None, unkept=of_video, bare=True)

    def stripped(self) -> Self:
        """Return this picture without descriptions, and without its position. Its directions stay."""
        affine = None if self.affine is None else np.c_[self.affine[:, :3], np.eye(4)[3]]
        unplaced = replace(self, affine=affine, geo={}, extras=self.extras | {"unplaced": True})
        return unplaced.without_descriptions()

    @property
    def millimetres(self) -> dict[str, float]:
        """The pixel's size by axis: as measured, or else from its dots an inch."""
        printed = zip("XY", self.dpi or (), strict=False)
        return self.spacing or {letter: 25.4 / dots for letter, dots in printed if dots}

    def to_fine(self, letter: str, index: Any) -> Any:
        """Return where an index from before `zoom` lies now. The pixels fill the same box."""
        return (index + 0.5) * self.zoom.get(letter, 1) - 0.5

    @property
    def to_coarse(self) -> Array:
        """The inverse of `to_fine`, as an affine map of the indices X, Y, Z."""
        letters = "XY" + (self.stack_letter or "Z")
        first, second = (np.array([[self.to_fine(a, i)] for a in letters]) for i in (0, 1))
        return np.linalg.inv(np.block([[np.eye(3) * (second - first), first], [np.eye(4)[3]]]))

    def arranged(self, last: str) -> Self:
        """Return this picture with those of the axes `last` that it has at the end, in that order."""
        order = sorted(range(len(self.axes)), key=lambda axis: last.find(self.axes[axis]))
        if order == sorted(order):
            return self
        missing = None if self.missing is None else self.missing.transpose(order)
        axes = "".join(self.axes[axis] for axis in order)
        return replace(self, pixels=self.pixels.transpose(order), axes=axes, missing=missing)

    def as_pages(self) -> Self:
        """Return this picture as a stack of pages of rows."""
        return self if self.axes.endswith(("YX", "YXS")) else self.arranged("TZCYXS")

    def with_alpha(self) -> Array:
        """Return the pixels with alpha as the last of their samples."""
        if self.alpha is None:
            return self.pixels
        return np.concatenate(
            [self.pixels if "S" in self.axes else self.pixels[..., None], self.alpha], axis=-1
        )

    def straight(self) -> Self:
        """Return this picture with colours that are not premultiplied."""
        if self.alpha is None or not self.premultiplied:
            return self
        alpha = self.alpha[..., :1] if "S" in self.axes else self.alpha[..., 0]
        opacity = np.where(alpha > 0, alpha / self.white, 1)
        return replace(self.with_pixels(self.pixels / opacity), premultiplied=False)


def as_stored(values: Any, dtype: np.dtype, white: float | None = None) -> Any:
    """Return values in this type, rounded and clipped, never wrapped."""
    if dtype.kind in "iu" and values.dtype != dtype:
        top = float(np.iinfo(dtype).max) if white is None else white
        # The largest float that is no larger than white, which float64 may round up.
        top = top if dtype.itemsize < 8 else float(np.nextafter(top, 0))
        values = values.astype(np.float64) if dtype.itemsize > 2 else values
        values = np.rint(values).clip(np.iinfo(dtype).min, top)
    elif dtype == np.float16:
        values = values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
    return values.astype(dtype)


def rescaled(stored: Array, slope: Any, intercept: Any) -> Array:
    """Return ``slope · stored + intercept``: as integers if it is one for any stored value."""
    stored = stored.astype(stored.dtype.newbyteorder("="))
    if np.all(slope == 1) and not np.any(intercept):
        return stored
    values = stored * np.float64(slope) + intercept
    if stored.dtype.kind == "f" or np.any(slope != 1) or np.any(intercept % 1):
        return values
    # Unsigned integers that are stored as signed ones, or the reverse.
    twin = np.dtype(f"{'u' if stored.dtype.kind == 'i' else 'i'}{stored.itemsize}")
    if np.all(intercept == float(np.iinfo(twin).min - np.iinfo(stored.dtype).min)):
        return stored.view(twin) ^ np.array(intercept, float).astype(twin).flat[0]
    return values.astype(np.int16 if np.abs(values).max() < 2**15 else np.float64)


def with_fill(picture: Picture, fill: Any) -> Picture:
    """Mark the pixels that hold the value which stands for no data."""
    if fill is None or np.isnan(fill):
        return replace(picture, fill=fill if picture.pixels.dtype.kind == "f" else None)
    missing = picture.pixels == fill
    if 1e30 < abs(fill) < np.inf:  # A float's extreme, often written with too few digits.
        missing = np.abs(picture.pixels.astype(np.float64) / fill - 1) < 1e-5
    return replace(picture, missing=missing, fill=fill)


def from_samples(samples: Array, n_colours: int, axes: str = "YX", **metadata: Any) -> Picture:
    """Split samples, on a last axis, into grey or colour and alpha. `axes` names the other axes."""
    alpha = samples[..., n_colours:] if samples.shape[-1] > n_colours else None
    if n_colours == 1:
        return Picture(samples[..., 0], axes, alpha, **metadata)
    return Picture(samples[..., :n_colours], axes + "S", alpha, **metadata)


def upright(picture: Picture, orientation: Any) -> Picture:
    """Turn a picture as its EXIF orientation, from 1 to 8, says."""
    if orientation not in range(2, 9):
        return picture
    y, x = picture.axes.index("Y"), picture.axes.index("X")
    flips = {2: (x,), 3: (y, x), 4: (y,), 5: (), 6: (x,), 7: (y, x), 8: (y,)}[orientation]

    def turned(array: Any) -> Any:
        return (
            array
            if array is None
            else np.flip(array.swapaxes(y, x) if orientation > 4 else array, flips)
        )

    dpi = picture.dpi[::-1] if picture.dpi and orientation > 4 else picture.dpi
    swap = {"X": "Y", "Y": "X"} if orientation > 4 else {}
    return replace(
        picture,
        pixels=turned(picture.pixels),
        alpha=turned(picture.alpha),
        missing=turned(picture.missing),
        dpi=dpi,
        geo={},
        unkept=picture.unkept
        | ({"the position on Earth of a turned image": ""} if picture.geo else {}),
        spacing={swap.get(letter, letter): size for letter, size in picture.spacing.items()},
    )


def unlisted(names: Iterable[str]) -> dict[str, str]:
    """Return the entry of `Picture.unkept` for metadata that is on no list, and so is never copied."""
    listing = ", ".join(list(dict.fromkeys(name[:40] for name in names))[:30])
    return {f"unlisted metadata ({listing})": ""} if listing else {}


def check_size(path: Path, n_pixels: float, max_pixels: float) -> None:
    """Refuse a file by what its header declares."""
    if n_pixels > max_pixels:
        raise LimitError(
            f"{path} declares {n_pixels:.0f} pixels, over the limit of {max_pixels}; raise --max-pixels."
        )


class LimitError(ValueError):
    """A file is sound, but is too large or of a kind that cannot be handled."""
