"""Images on a device, from which crops are cut, flipped and transposed in one gather."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from patchops._runtime.checks import Array
from patchops.training._torch import torch


def turns(side: Sequence[int], swappable: Sequence[int]) -> Array:
    """Return the pixels' coordinates in a box, under each flip and each order of `swappable` axes.

    The shape is (turns, pixels, axes), and the first turn changes nothing.
    """
    ndim, places, found = len(side), np.indices(side), []
    for moved in itertools.permutations(swappable):
        order = np.arange(ndim)
        order[list(swappable)] = moved
        for flips in itertools.product((1, -1), repeat=ndim):
            flipped = places[:, *(slice(None, None, flip) for flip in flips)]
            found.append(flipped.transpose(0, *(1 + order)).reshape(ndim, -1).T)
    return np.stack(found)


def swappable_axes(*sides: Sequence[int]) -> list[int]:
    """Return the last axes that are equally long, in each of these boxes."""
    ndim = len(sides[0])
    return [a for a in range(ndim) if all(len(set(side[a:])) == 1 for side in sides)]


class Pool:
    """Images with channels last, laid end to end, and the places from which crops may come.

    Each row of `places` is (image, *corner), and is drawn in proportion to its entry of `chances`.
    With `swappable` axes, crops are flipped, and those axes are permuted.
    """

    def __init__(
        self,
        images: Sequence[Array],
        side: tuple[int, ...],
        places: Array,
        chances: Array,
        swappable: Sequence[int] | None,
        device: torch.device,
    ) -> None:
        self.side, self.device, owners = side, device, places[:, 0]
        shapes = np.array([image.shape[:-1] for image in images])
        strides = shapes.prod(1, keepdims=True) // shapes.cumprod(1)
        ends = shapes.prod(1).cumsum()
        self._pixels = torch.empty((int(ends[-1]), images[0].shape[-1]), device=device)
        for image, end in zip(images, ends, strict=True):
            rows = torch.tensor(np.ascontiguousarray(image).reshape(-1, image.shape[-1]))
            self._pixels[end - len(rows) : end] = rows
        firsts = (ends - shapes.prod(1))[owners] + (places[:, 1:] * strides[owners]).sum(1)
        coordinates = turns(side, ())[:1] if swappable is None else turns(side, swappable)
        total = np.cumsum(chances, dtype=np.float64)
        tables = owners, firsts, strides, coordinates, (total / total[-1]).astype(np.float32)
        self._owners, self._firsts, self._strides, self._coordinates, self._total = (
            torch.tensor(np.ascontiguousarray(table), device=device) for table in tables
        )

    def draw(self, count: int, generator: torch.Generator) -> tuple[torch.Tensor, ...]:
        """Return a stack of crops, the image that each comes from, and its index among the `turns`."""
        luck = torch.rand((2, count), generator=generator, device=self.device)
        picks, turn = torch.searchsorted(self._total, luck[0]), luck[1] * len(self._coordinates)
        owners, turn = self._owners[picks], turn.long()
        offsets = (self._coordinates[turn] * self._strides[owners, None]).sum(-1)
        rows = self._pixels.index_select(0, (self._firsts[picks, None] + offsets).ravel())
        return rows.reshape(count, *self.side, -1), owners, turn


def random_places(
    images: Sequence[Array], side: Sequence[int], counts: Sequence[int], rng: np.random.Generator
) -> Array:
    """Return (image, *corner) of so many crops of each image."""
    owners = np.repeat(np.arange(len(images)), counts)
    room = np.array([image.shape[:-1] for image in images]) - side + 1
    return np.column_stack([owners, rng.integers(0, room[owners])])


def crop_count(images: Sequence[Array]) -> int:
    """Return how many places make the choice among them as good as free."""
    return max(60_000, sum(math.prod(image.shape[:-1]) for image in images) // 200)
