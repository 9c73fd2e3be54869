"""The command's reading and writing, for Python."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime.checks import Array, numeric, whole_number
from patchops.io import files, large
from patchops.io.formats import MAX_PIXELS, check_replaceable, holds_floats, is_zarr
from patchops.io.npy import plain_axes
from patchops.io.picture import Picture, from_samples
from patchops.io.rehearsal import rehearse
from patchops.io.values import with_values


@dataclass(frozen=True)
class ImageFile:
    """An image that `read_image` found. It also holds the rest of its metadata, for `write_image`.

    Attributes
    ----------
    data : ndarray
        Upright, and in the file's own units and type; but as floats with NaN, if pixels have no data.
    axes : str
        A letter for each axis: Z, Y and X are space, S is colour, C is other channels, and T is time.
    channel_axis : int or None
        That of colour, or else of other channels.
    spacing : dict
        The size of a pixel in millimetres, for each axis of which the file tells it.
    alpha : ndarray or None
        The opacity, which is no part of `data`.

    Examples
    --------
    >>> image = po.read_image("cells.tif")  # doctest: +SKIP
    >>> image.axes, image.channel_axis  # doctest: +SKIP
    ('ZCYX', 1)
    """

    data: Array = field(repr=False)
    axes: str
    channel_axis: int | None
    spacing: dict[str, float]
    alpha: Array | None = field(repr=False)
    _picture: Picture = field(repr=False)


@contextlib.contextmanager
def _naming_arguments() -> Iterator[None]:
    """The formats' messages name the command's flags."""
    try:
        yield
    except ValueError as error:
        text = str(error).replace("--float", "as_float=True").replace("--max-pixels", "max_pixels")
        error.args = (text.replace("--axes", "axes"),)
        raise


@_naming_arguments()
def read_image(
    path: str | os.PathLike[str], *, index: int | None = None, max_pixels: int = MAX_PIXELS
) -> ImageFile:
    """Read any file that the command reads, by its content.

    Parameters
    ----------
    path : path
        A file, a Zarr array, or a folder of DICOM slices.
    index : int, optional
        Which image, for a file that holds several separate ones.
    max_pixels : int
        A file that declares more is refused before it is read.

    Returns
    -------
    ImageFile

    Notes
    -----
    - Pictures: palettes, depths under 8 bits, min-is-white and CMYK are read as they display. EXIF
      or XMP orientation is applied to the pixels, of masks too, and the tags and pixel sizes
      follow. Alpha includes GDAL's mask, and a palette's no-data index.
    - TIFF: each series is an image, and pyramid levels are dropped. An OME set or companion file is
      read from the same folder. In ImageJ and OME files a lookup table is for display only, and is
      written back; convert an indexed colour photograph to RGB first.
    - NIfTI: the fourth axis is a series, and any later one holds separate series.
    - FITS: the first image is read, with any others of its ``EXTNAME``. A file that is cut exactly
      between extensions shows it only if it has ``NEXTEND``.
    - MRC: space group 0 means separate images. Name the axes ZYX for a tomogram that says so
      wrongly, or TYX for a movie.
    - DICOM: slices are sorted by position, and several at one position are times. Uneven gaps, a
      second series in the folder, and Siemens mosaics are refused. A palette is read as colours.
    - Zarr: axes are named by the array's ``dimension_names`` or ``_ARRAY_DIMENSIONS``, or else by
      ``multiscales`` in any group above it, where an axis's type counts before its name. A fill
      value marks missing data, unless it is Zarr's default of zero; ``_FillValue`` can declare zero
      too.

    Of Zarr's names, in any case and with or without a plural s:

    - x, width, col, column, lon and longitude, with y, height, row, lat and latitude, are the
      plane;
    - z, depth, plane and slice are depth; c, channel and band are channels; t, time and frame are a
      series;
    - any other single letter but i, q and s holds separate images;
    - any other word is depth if it is the only such axis and there is no z, and else holds separate
      images.

    If the names do not locate the plane, or the last is unknown, the last three axes are space.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     po.write_image(f"{folder}/red.png", np.uint8([[[200, 0, 0]]]))
    ...     image = po.read_image(f"{folder}/red.png")
    >>> image.data.tolist(), image.axes
    ([[[200, 0, 0]]], 'YXS')
    """
    if not (source := Path(path)).exists():
        raise FileNotFoundError(f"{source} does not exist.")
    pictures = large.read_whole(source, max_pixels)
    if whole_number(index or 0, "index", 0) >= len(pictures) or (index is None and pictures[1:]):
        raise ValueError(
            f"{source} holds {len(pictures)} image(s); pass an index from 0 to {len(pictures) - 1}."
        )
    picture = pictures[index or 0]
    data = picture.pixels
    if picture.missing is not None and picture.missing.any():
        data = np.where(picture.missing, np.float32("nan"), data)
    spacing = dict(picture.millimetres)
    return ImageFile(data, picture.axes, picture.channel_axis, spacing, picture.alpha, picture)


@_naming_arguments()
def write_image(
    path: str | os.PathLike[str],
    data: ArrayLike,
    *,
    like: ImageFile | None = None,
    axes: str | None = None,
    as_float: bool = False,
    overwrite: bool = False,
    strip_metadata: bool = False,
) -> None:
    """Write an image, whole or not at all, in the format that the name tells.

    A format that would lose an axis, the type or the alpha is refused. Metadata for which it has no
    place draws a warning.

    Parameters
    ----------
    path : path
    data : array_like
        Never rescaled. NaN and masked values mean no data.
    like : ImageFile, optional
        The image that `data` restores, or enlarges by whole factors. The file gets its axes, alpha and
        metadata, and its type: values are rounded and clipped to that, unless rounding would lose them.
    axes : str, optional
        Without `like`, a letter for each axis, as in `ImageFile`. By default a last axis of 3 or 4 is
        colour, with any alpha, and the others end in ZYX.
    as_float : bool
        Write floats, in the same units.
    overwrite : bool
        Replace a file or a Zarr array that exists; but never a folder or a Zarr group.
    strip_metadata : bool
        Leave out the exposure, colour profile, position and descriptions of `like`.

    Notes
    -----
    - Only listed metadata is copied, so no preview of the input is: see :doc:`/files`.
    - PNG and WebP get premultiplied colours divided by alpha. ``.npy`` holds alpha as just another
      channel.
    - FITS gets its errors, weights, flags and tables copied. A tile-compressed image is written plain.
    - MRC of four bits is written back as eight.
    - Zarr keeps the array's names and listed attributes, but not its group's. It is of version 3, or of
      version 2 inside a group of that version. Alpha is stored after the colours, and recorded in
      the attribute ``patchops_alpha``.

    An enlarged image stays in its place: by NIfTI's affines, MRC's origin, GeoTIFF's tie points,
    matrix or RPCs, or the WCS. astropy checks a new WCS against the old one, and one that cannot
    follow is dropped with a warning. So are a Zarr array's attributes of position. In a Zarr group,
    an axis whose name another array has at another length gets its length added to the name.

    Examples
    --------
    >>> image = po.read_image("in.tif")  # doctest: +SKIP
    >>> clean = po.denoise(image.data, channel_axis=image.channel_axis)  # doctest: +SKIP
    >>> po.write_image("out.tif", clean, like=image)  # doctest: +SKIP
    """
    target = Path(path)
    check_replaceable(target)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists; pass overwrite=True, or choose another name.")
    if np.ma.is_masked(data):
        data = np.ma.filled(np.ma.asarray(data, np.result_type(data, np.float32)), np.nan)
    values = numeric(data, "data")
    if like is None:
        picture = _plain(values.view(np.uint8) if values.dtype == bool else values, axes)
        picture = picture.as_float() if as_float else picture
    elif not isinstance(like, ImageFile) or axes is not None:
        raise TypeError("like must come from read_image; and it names the axes, so leave axes out.")
    else:
        form = like._picture.as_float() if as_float else like._picture
        picture = _restored(form.stripped() if strip_metadata else form, values, target)
    rehearse(target, [picture])
    if is_zarr(target):
        large.write(target, picture, False, None)
    else:
        files.write(target, [picture])


def _plain(values: Array, axes: str | None) -> Picture:
    if axes is None:
        colour = values.ndim > 2 and values.shape[-1] in (3, 4)
        axes = plain_axes(values.ndim - colour) + "S" * colour
    if len(axes) != values.ndim or len(set(axes)) < len(axes) or set(axes) - set("TZCYXS"):
        raise ValueError(
            f"axes needs a different letter of TZCYXS for each of the {values.ndim} axes, not {axes!r}."
        )
    if "S" in axes:
        values, axes = np.moveaxis(values, axes.index("S"), -1), axes.replace("S", "") + "S"
        return from_samples(values, 3 if values.shape[-1] > 2 else 1, axes[:-1])
    return Picture(values, axes)


def _restored(form: Picture, values: Array, target: Path) -> Picture:
    shape = form.pixels.shape
    fits = values.ndim == len(shape) and not np.any(np.remainder(values.shape, shape))
    grown = {a: n // m for a, n, m in zip(form.axes, values.shape, shape, strict=False) if n != m}
    if not fits or set(grown) - set("ZYXIQ") or len(set(grown.values())) > 1:
        raise ValueError(
            f"data has shape {values.shape}, but like has {shape}; they must agree, or differ by one "
            "whole factor along the axes of space."
        )
    if form.pixels.dtype.kind != "f" and form.missing is None and np.isnan(values).any():
        raise ValueError("The file's integers cannot hold NaN; fill them, or pass as_float=True.")
    return with_values(form, values, holds_floats(target))
