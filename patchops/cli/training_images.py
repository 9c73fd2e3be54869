"""The images that ``patchops train`` finds in its files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from patchops._runtime.checks import Array, finite
from patchops.cli import common
from patchops.cli.restoring import axis_roles, with_channel_axis
from patchops.io.large import read_whole
from patchops.io.picture import Picture

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def training_images(
    files: list[Path], colour: bool, channel_axis: int | None, slicewise: bool, max_pixels: int
) -> list[Array]:
    """Return every image or volume, all of one kind, with white at 1 and any channels last."""
    images: list[Array] = []
    for file in files:
        with common.plain_errors(about=file):
            for picture in read_whole(file, max_pixels):
                finite(picture.pixels, str(file))
                images += _images(with_channel_axis(picture, channel_axis, file), colour, slicewise)
                ours, first = _kind(images[-1], colour), _kind(images[0], colour)
                if ours != first:
                    raise ValueError(
                        f"{file} holds {ours}, but {files[0]} starts with {first}; pass "
                        "--slicewise for stacks, or --exclude one of them."
                    )
    return images


def _images(picture: Picture, colour: bool, slicewise: bool) -> Iterator[Array]:
    apart, joint, channels = axis_roles(picture, slicewise)
    pixels = picture.pixels.transpose(apart + joint + channels)
    for index in np.ndindex(pixels.shape[: len(apart)]):
        image = pixels[index].astype(np.float32) / np.float32(picture.white)
        if not channels:
            yield np.stack([image] * 3, axis=-1) if colour else image
        elif colour:
            yield image
        else:
            yield image @ _LUMA if image.shape[-1] == 3 else image.mean(-1)


def _kind(image: Array, colour: bool) -> str:
    channels = f" with {image.shape[-1]} channels" if colour else ""
    return f"{image.ndim - colour}-D data{channels}"
