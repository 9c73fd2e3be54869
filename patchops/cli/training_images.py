"""The images that ``patchops train`` finds in its files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from patchops._runtime.checks import Array, finite
from patchops.cli import common
from patchops.cli.axes import axis_roles, with_axes
from patchops.io.large import read_whole
from patchops.io.picture import Picture
from patchops.operators.channels import LUMA


def training_images(
    files: list[Path],
    sigma: float,
    colour: bool,
    axes: str | None,
    channel_axis: int | None,
    slicewise: bool,
    max_pixels: int,
) -> tuple[list[Array], list[float]]:
    """Return every image or volume, all of one kind, with white at 1 and any channels last.

    Also return what noise of `sigma` in the files has become in each of them.
    """
    images: list[Array] = []
    levels: list[float] = []
    for file in files:
        with common.plain_errors(about=file), common.reporting(file):
            for picture in read_whole(file, max_pixels):
                finite(picture.pixels, str(file))
                if picture.missing is not None and picture.missing.any():
                    raise ValueError(
                        f"{file} has pixels with no data; crop them away, or --exclude it."
                    )
                for image, has_channels in _images(
                    with_axes(picture, axes, channel_axis, file), slicewise
                ):
                    converted, noise_gain = _converted(image, has_channels, colour)
                    if sigma and colour and _is_grey(converted) and converted.shape[-1] > 1:
                        raise ValueError(
                            f"{file} is grey, so its channels would share one noise; drop "
                            "--colour, or --exclude it."
                        )
                    images.append(converted)
                    levels.append(sigma / picture.white * noise_gain)
                ours, first = _kind(images[-1], colour), _kind(images[0], colour)
                if ours != first:
                    raise ValueError(
                        f"{file} holds {ours}, but {files[0]} starts with {first}; pass "
                        "--slicewise for stacks, or --exclude one of them."
                    )
    return images, levels


def _images(picture: Picture, slicewise: bool) -> Iterator[tuple[Array, bool]]:
    apart, joint, channels = axis_roles(picture, slicewise)
    pixels = picture.pixels.transpose(apart + joint + channels)
    for index in np.ndindex(pixels.shape[: len(apart)]):
        yield pixels[index].astype(np.float32) / np.float32(picture.white), bool(channels)


def _converted(image: Array, has_channels: bool, colour: bool) -> tuple[Array, float]:
    """Return the image in colour or in grey, and the factor by which that scales its noise."""
    if not has_channels:
        return np.stack([image] * 3, axis=-1) if colour else image, 1.0
    if colour:
        return image, 1.0
    if image.shape[-1] == 3:
        grey, gain = image @ LUMA, float(np.linalg.norm(LUMA))
    else:
        grey, gain = image.mean(-1), image.shape[-1] ** -0.5
    # Mixing channels averages their noise, unless they are copies of one.
    return grey, 1.0 if _is_grey(image) else gain


def _is_grey(image: Array) -> bool:
    return bool((image == image[..., :1]).all())


def _kind(image: Array, colour: bool) -> str:
    channels = f" with {image.shape[-1]} channels" if colour else ""
    return f"{image.ndim - colour}-D data{channels}"
