"""A caller's images as training samples: the held-out part, the crops, and any pilots."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from patchops._runtime import threads
from patchops._runtime.checks import Array, number
from patchops.cascade.design import Design
from patchops.operators.intensity import intensity_bounds
from patchops.operators.spectrum import NoiseSpectrum
from patchops.training._torch import torch
from patchops.training.crops import Batch, Crops
from patchops.training.draws import Draws
from patchops.training.recordings import Recording, Recordings
from patchops.training.scenes import drawn_scenes

# The results of earlier stages, on a noisy image in unit scale with this level and spectrum.
Pilots: TypeAlias = Callable[[Array, float, NoiseSpectrum | None], list[Array]]

CROP_SIDES = {1: 1024, 2: 64, 3: 16}
# Each crop of a pair has its own spectrum, and so its own weights: a small one would not repay that.
PAIR_SIDES = {1: 2048, 2: 96, 3: 20}
# Earlier stages need more room than a crop gives.
PILOT_SIDES = {1: 1024, 2: 160, 3: 24}
_HELD_EVERY, _HELD_CROPS, _N_SCENES = 10, 48, 160


def typical_span(images: Sequence[Array]) -> float:
    """Return the range of the image that has most."""
    return float(max(np.ptp(intensity_bounds(image)) for image in images)) or 1.0


def crops_of(
    images: list[Array],
    sides: tuple[int, int, int],
    levels: tuple[float, float],
    rng: np.random.Generator,
    device: torch.device,
    *,
    noise: float = 0.0,
    augment: bool = True,
    drawn: float = 0.0,
) -> tuple[Crops, Batch]:
    """Return a source of noisy crops, and a batch that is held out.

    A tenth of the images is held out; or of each image, if they are few. `sides` are the least side
    of a crop, the wanted one, and what it is a multiple of.
    """
    span, ndim, channels = typical_span(images), images[0].ndim - 1, images[0].shape[-1]
    if np.shape(levels) != (2,) or not 0 < levels[0] <= levels[1] < math.inf:
        raise ValueError(f"levels must be (least, greatest), both above zero; not {levels!r}.")
    if not 0 <= number(drawn, "drawn", allow_zero=True) < 1:
        raise ValueError(f"drawn is a share of the crops, below 1; not {drawn}.")
    if drawn and (noise or (ndim, channels) not in ((1, 1), (2, 1), (2, 3), (3, 1))):
        raise ValueError(
            "Drawn scenes suit only clean signals and volumes, and grey or RGB images; pass drawn=0."
        )
    taught, held = _split(images, sides[0])
    scenes = drawn_scenes(_N_SCENES if drawn else 0, ndim, channels, Draws(rng))
    shared = span, levels, rng, device
    options = {"augment": augment, "scenes": scenes, "drawn": drawn}
    crops = Crops(taught, _crop_shape(taught, *sides), *shared, noise=noise, **options)  # type: ignore[arg-type]
    others = Crops(held, _crop_shape(held, *sides), *shared, noise=noise)
    return crops, others.draw(_HELD_CROPS, generator_from(rng, device))


def generator_from(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    """Return a generator on a device, seeded by one of NumPy's."""
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


def as_recordings(batch: Batch) -> list[Recording]:
    """Bring a batch's crops to the host."""
    stacks = [stack.numpy(force=True) for stack in (batch.target, *batch.inputs)]
    return [
        Recording(images, level)
        for level, *images in zip(batch.levels.tolist(), *stacks, strict=True)
    ]


def with_pilots(recordings: Sequence[Recording], pilots: Pilots) -> list[Recording]:
    """Run earlier stages on each noisy image, once."""

    def piloted(r: Recording) -> Recording:
        found = pilots(r.level * r.images[1], r.level, r.spectrum)
        return r._replace(images=[*r.images, *(pilot / r.level for pilot in found)])

    return list(threads.ordered_map(piloted, recordings, "pilots"))


def paired(
    clean: Sequence[Array], noisy: Sequence[Array], spectra: Sequence[NoiseSpectrum] | None
) -> tuple[list[Recording], list[Recording]]:
    """Return the pairs that are taught, and those that are held out, unless they are too few."""
    if [x.shape for x in clean] != [y.shape for y in noisy] or len(spectra or noisy) != len(noisy):
        raise ValueError("noisy, and any spectra, need one entry for each image, of its shape.")
    found = []
    for index, (x, y) in enumerate(zip(clean, noisy, strict=True)):
        spectrum = spectra[index] if spectra else NoiseSpectrum.of(y - x)
        if (spectrum.ndim, len(spectrum.mixing)) != (x.ndim - 1, x.shape[-1]):
            raise ValueError("Each of spectra needs the axes and the channels of its image.")
        if not spectrum.variances.any():
            raise ValueError(f"Image {index} has no noise; leave it out, or state its spectrum.")
        found.append(Recording.of(x, y, spectrum))
    held = range(_HELD_EVERY - 1, len(found), _HELD_EVERY)[: 2 * _HELD_CROPS]
    return [r for i, r in enumerate(found) if i not in held], [found[i] for i in held] or found


def source_of(
    recordings: Sequence[Recording],
    design: Design,
    rng: np.random.Generator,
    device: torch.device,
    side: int = 0,
    **options: bool,
) -> Recordings:
    """Return a source of the largest crops that all the recordings hold, up to the usual size or `side`."""
    room, block = np.min([r.images[0].shape[:-1] for r in recordings], axis=0), max(design.scales)
    wanted = (PAIR_SIDES if recordings[0].spectrum else CROP_SIDES)[len(room)]
    sides = np.minimum(room, max(wanted, side, design.least_side)) // block * block
    if sides.min() < least_crop(design):
        raise ValueError(
            f"Training on pairs needs {least_crop(design)} pixels along every axis of each."
        )
    return Recordings(recordings, design, tuple(sides.tolist()), rng, device, **options)


def least_crop(design: Design) -> int:
    """Return the shortest side of a crop. The coarsest rounds may see less than a patch of it."""
    return max(max(design.extent) * min(max(design.scales), 2), max(design.scales))


def _crop_shape(images: list[Array], least: int, wanted: int, block: int) -> tuple[int, ...]:
    """Return the crops' shape. It weighs their size against the images that are too small for it."""
    shapes = np.array([image.shape[:-1] for image in images])
    sides = np.unique(np.minimum(shapes, max(wanted, least)) // block * block, axis=0)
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
    held = images[_HELD_EVERY - 1 :: _HELD_EVERY]
    if any(min(image.shape[:-1]) >= least for image in held):
        return [x for i, x in enumerate(images, 1) if i % _HELD_EVERY], held
    taught, held = [], []
    for image in images:
        axis = int(np.argmax(image.shape[:-1]))
        length, strip = image.shape[axis], max(round(image.shape[axis] / _HELD_EVERY), least)
        parts = np.split(image, [length - strip], axis) if length >= 4 * strip else [image, image]
        taught.append(parts[0])
        held.append(parts[1])
    return taught, held
