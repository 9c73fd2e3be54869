"""A caller's images as training examples: the split, the crops, and any pilots."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from patchops._runtime import threads
from patchops._runtime.checks import Array, number
from patchops.learning.crops import Batch, Crops, turned, typical_span
from patchops.learning.sampling import training_images

_CROP_SIDES = {1: 1024, 2: 64, 3: 16}
_HELD_SHARE, _HELD_CROPS = 0.1, 48


class Examples:
    """Batches of noisy crops, and a batch that is held out.

    A tenth of the images is held out; or of each image, if they are few. Crops have sides that are
    multiples of `block`, and at least `least`. `levels` bounds the noise, as shares of the range.
    """

    def __init__(
        self,
        images: list[Array],
        least: int,
        block: int,
        levels: tuple[float, float],
        rng: np.random.Generator,
        *,
        noise: float = 0.0,
        augment: bool = True,
        drawn: float = 0.0,
        crop_side: int | None = None,
        span: float | None = None,
    ) -> None:
        self.span, self._levels, ndim = span or typical_span(images), levels, images[0].ndim - 1
        if np.shape(levels) != (2,) or not 0 < levels[0] <= levels[1] < math.inf:
            raise ValueError(f"levels must be (least, greatest), both above zero; not {levels!r}.")
        if not 0 <= number(drawn, "drawn", allow_zero=True) < 1:
            raise ValueError(f"drawn is a share of the crops, below 1; not {drawn}.")
        if drawn and (noise or (ndim, images[0].shape[-1]) not in ((1, 1), (2, 1), (2, 3), (3, 1))):
            raise ValueError(
                "Drawn scenes suit only clean signals and volumes, and grey or RGB images; pass drawn=0."
            )
        taught, held = _split(images, least)
        wanted = max(crop_side or _CROP_SIDES[ndim], least)

        def crops(images: list[Array], **options: float) -> Crops:
            side = _crop_shape(images, least, wanted, block)
            return Crops(images, side, self.span, rng, noise=noise, **options)  # type: ignore[arg-type]

        self._crops, self._held = crops(taught, augment=augment, drawn=drawn), crops(held)
        self.held_out = self._held.batch(_HELD_CROPS, levels, rng)
        self._pool: Batch | None = None

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """Return a training batch."""
        if self._pool is None:
            return self._crops.batch(count, self._levels, rng)
        pool, side = self._pool, _CROP_SIDES[self._pool.target.ndim - 2]
        picks, parts = rng.integers(len(pool.target), size=count), []
        for pick in picks:
            corner = rng.integers(0, np.maximum(np.subtract(pool.target.shape[1:-1], side), 0) + 1)
            window = (pick, *(slice(at, at + side) for at in corner))
            stacks = [stack[window] for stack in (pool.target, *pool.inputs)]
            parts.append(np.split(turned(np.concatenate(stacks, -1), rng), len(stacks), -1))
        target, *inputs = (np.stack(stack) for stack in zip(*parts, strict=True))
        return Batch(inputs, target, pool.excess[picks], pool.levels[picks])

    def add_pilots(
        self, pilots: Callable[[Array, float], list[Array]], pixels: int, rng: np.random.Generator
    ) -> None:
        """Run earlier stages on so many pixels of crops, once. Batches are then cut from those."""

        def piloted(batch: Batch) -> Batch:
            def of_crop(index: int) -> list[Array]:
                level = float(batch.levels[index])
                return [p / level for p in pilots(level * batch.inputs[0][index], level)]

            found = list(threads.ordered_map(of_crop, range(len(batch.target)), "pilots"))
            return batch._replace(inputs=[*batch.inputs, *map(np.stack, zip(*found, strict=True))])

        count = max(pixels // math.prod(self._crops.side), 1)
        self._pool = piloted(self._crops.batch(count, self._levels, rng))
        self.held_out = piloted(self.held_out.part(slice(min(count, _HELD_CROPS // 2))))


def checked_images(images: Iterable[ArrayLike], channel_axis: int | None) -> list[Array]:
    """Return a caller's images with channels last, without their offsets."""
    return [image - image.mean() for image in training_images(images, channel_axis)]


def _crop_shape(images: list[Array], least: int, wanted: int, block: int) -> tuple[int, ...]:
    """Return the crops' shape. It weighs their size against the images that are too small for it."""
    shapes = np.array([image.shape[:-1] for image in images])
    sides = np.unique(np.minimum(shapes, wanted) // block * block, axis=0)
    sides = sides[sides.min(1) >= least]
    if not len(sides):
        raise ValueError(
            f"Training needs {least} pixels along every axis, but the largest image has shape "
            f"{max((x.shape[:-1] for x in images), key=min)}. Use larger images, or slices of a "
            "thin volume."
        )
    worth = [side.min() * shapes[(shapes >= side).all(1)].prod(1).sum() for side in sides]
    return tuple(sides[np.argmax(worth)].tolist())


def _split(images: list[Array], least: int) -> tuple[list[Array], list[Array]]:
    """Return what is taught, and what is held out. Images too small to cut serve as both."""
    every = round(1 / _HELD_SHARE)
    if len(images) >= every:
        held = images[every - 1 :: every]
        if any(min(image.shape[:-1]) >= least for image in held):
            return [x for i, x in enumerate(images) if i % every != every - 1], held
    taught, held = [], []
    for image in images:
        axis = int(np.argmax(image.shape[:-1]))
        length, strip = image.shape[axis], max(round(_HELD_SHARE * image.shape[axis]), least)
        parts = np.split(image, [length - strip], axis) if length >= 4 * strip else [image, image]
        taught.append(parts[0])
        held.append(parts[1])
    return taught, held
