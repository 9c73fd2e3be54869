"""Filling wide holes from the image's own patches (Wexler et al., 2007; Newson et al., 2017).

A fill starts from a place whose surroundings resemble the hole's, and then alternates matching and Q
from coarse to fine. Any one fill is a guess. So the result has the broad shapes of the mean of several,
which errs least, and the fine texture of one.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage
import scipy.signal

from patchops._runtime import threads
from patchops._runtime.checks import Array
from patchops.methods import tuned
from patchops.operators.exemplars import HoleMatches
from patchops.operators.membrane import block_means, membrane, thin_plate

# A hole is wide if some pixel lies this deep in it.
_LEAST_DEPTH = 6.5
# By the number of axes: a patch's side, and the least margin around a hole that patches come from.
_SIDES, _MARGINS = {1: 15, 2: 7, 3: 5}, {1: 4096, 2: 96, 3: 24}
_RIM, _BAND, _LARGEST_PLATE = 5, 3, 2000


def wide_holes(missing: Array) -> Array:
    """Return the parts of a mask, which has no channels, that are too wide for a local prior."""
    if not scipy.ndimage.minimum_filter(missing, 7).any():
        return np.zeros_like(missing)
    depth = scipy.ndimage.distance_transform_edt(missing)
    # Where nearly all is missing, wide gaps come by chance, and no patch around them is worth copying.
    scattered = missing[depth < 2].mean()
    by_chance = math.log(100 * missing.size) / -math.log(max(scattered, 1e-9))
    least = max(_LEAST_DEPTH, (by_chance / math.pi) ** (1 / missing.ndim))
    if not (depth >= least).any() or missing[depth < least].mean() > 0.9:
        return np.zeros_like(missing)
    return missing & (
        scipy.ndimage.distance_transform_edt(depth < least) <= least * missing.ndim**0.5
    )


def filled_from_patches(image: Array, wide: Array, count: int) -> tuple[Array, Array]:
    """Return the image with its `wide` holes filled from `count` guesses, and those that could not be."""
    labels = scipy.ndimage.label(wide, np.ones((3,) * wide.ndim))[0]
    result, left = image.copy(), wide.copy()

    def one(item: tuple[int, tuple[slice, ...]]) -> tuple[tuple[slice, ...], Array, Array | None]:
        label, box = item
        margin = max(_MARGINS[wide.ndim], 3 * min(side.stop - side.start for side in box) // 2)
        window = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
        hole = labels[window] == label
        return window, hole, _filled(image[window], hole, wide[window], count)

    boxes = list(enumerate(scipy.ndimage.find_objects(labels), 1))
    for window, hole, fill in threads.ordered_map(one, boxes, "holes"):
        if fill is not None:
            result[window][hole], left[window][hole] = fill[hole], False
    return result, left


def _filled(image: Array, hole: Array, barred: Array, count: int) -> Array | None:
    side, depth = _SIDES[hole.ndim], scipy.ndimage.distance_transform_cdt(hole).max()
    levels = [HoleMatches(hole, barred, side)]
    if not levels[0].has_sources:
        return None
    while depth > tuned.HOLES_COARSEST * side * 2 ** (len(levels) - 1):
        small = [block_means(m[..., None], 2 ** len(levels))[..., 0] > 0 for m in (hole, barred)]
        if not (level := HoleMatches(small[0], small[1], side)).has_sources:
            break
        levels.append(level)

    smooth = membrane(image, barred)
    rim = scipy.ndimage.maximum_filter(hole, 2 * _RIM + 1) & ~barred
    contrast = float(smooth[rim].var(0).sum()) + 1e-12
    features, fills, errors = np.concatenate([smooth, _texture(smooth, barred)], -1), [], []
    for seed, (shift, error) in enumerate(_like_places(smooth, hole, barred, rim, count)):
        # Coarse levels would lose the phase of a fine pattern that the shift has already found.
        used = levels[:1] if error < tuned.HOLES_REPEAT * contrast else levels
        fills.append(_guess(features, barred, used, shift, np.random.default_rng(seed)))
        errors.append(error)

    guesses = np.stack(fills)[..., : image.shape[-1]]
    shares = (min(errors) / np.array(errors)) ** tuned.HOLES_CHOOSINESS
    mean = np.tensordot(shares / shares.sum(), guesses, 1).astype(np.float32)
    doubt = min(min(errors) / contrast, 1)
    mean += tuned.HOLES_DOUBT * doubt * (smooth - mean)
    thin, trust = _thin_plate(smooth, hole, barred, min(errors))
    if doubt > tuned.HOLES_REPEAT:
        fading = np.exp(-scipy.ndimage.distance_transform_edt(hole) / tuned.HOLES_PLATE_DEPTH)
        mean += min(tuned.HOLES_PLATE, 1.5 * doubt) * fading[..., None] * (thin - mean)
    typical = guesses[np.argmin(((guesses - mean)[:, hole] ** 2).sum((1, 2)) / shares)]
    broad = scipy.ndimage.gaussian_filter(typical - mean, tuned.HOLES_DETAIL, axes=range(hole.ndim))
    # Averaging and the search for good matches both flatten texture. Around the hole it is intact.
    around = scipy.ndimage.maximum_filter(hole, 4 * _RIM + 1) & ~barred
    wanted = tuned.HOLES_ENERGY * _energy(smooth, around)
    copied = _sharpened(typical - broad, hole, wanted) if doubt > 0.02 else typical - broad
    copied = copied.clip(image[~barred].min(0), image[~barred].max(0))
    return copied + trust * (thin - copied)


def _thin_plate(image: Array, hole: Array, barred: Array, rival: float) -> tuple[Array, float]:
    """Return the fill that continues slope and curvature, and its share against copies of error `rival`.

    It is tried on a band of known pixels around the hole. Its error grows with the depth.
    """
    wider = scipy.ndimage.binary_dilation(hole, iterations=_BAND)
    missed = (thin_plate(image, wider, _LARGEST_PLATE // 4) - image)[wider & ~barred]
    depths = scipy.ndimage.distance_transform_edt(hole).max() / _BAND
    error = float(np.sum(missed**2)) / max(len(missed), 1) * depths**2
    return thin_plate(image, hole, _LARGEST_PLATE), rival**2 / (rival**2 + error**2)


def _energy(image: Array, where: Array) -> float:
    """Return the mean square of the gradient."""
    squares = (np.diff(image, axis=a, append=image.take([-1], a)) ** 2 for a in range(where.ndim))
    return float(sum(square[where].mean() for square in squares))


def _sharpened(image: Array, hole: Array, energy: float) -> Array:
    """Raise the hole's finest detail, within a limit, until its gradient has this energy."""
    fine = image - scipy.ndimage.gaussian_filter(image, tuned.HOLES_FINEST, axes=range(hole.ndim))
    fine *= hole[..., None]
    for gain in np.arange(0, tuned.HOLES_MOST_GAIN, 0.1).tolist():
        if _energy(image + gain * fine, hole) >= energy:
            break
    return image + gain * fine


def _texture(image: Array, barred: Array) -> Array:
    """Return the local size of the gradient, which keeps coarse levels from matching smooth to rough."""
    slopes = [
        np.abs(np.diff(image, axis=a, append=image.take([-1], a))) for a in range(barred.ndim)
    ]
    rough = scipy.ndimage.uniform_filter(sum(slopes).mean(-1) * ~barred, 5)  # type: ignore[union-attr]
    rough /= scipy.ndimage.uniform_filter(np.float32(1) * ~barred, 5).clip(0.05)
    return membrane(tuned.HOLES_TEXTURE * image.shape[-1] ** 0.5 * rough[..., None], barred)


def _like_places(
    image: Array, hole: Array, barred: Array, rim: Array, count: int
) -> Iterator[tuple[Array, float]]:
    """Yield the shifts under which the rim changes least, but for its mean, each with that change."""
    box = scipy.ndimage.find_objects((rim | hole).astype(np.uint8))[0]
    weights, values = rim[box] / rim.sum(), image.astype(np.float64)
    template = values[box] - values[rim].mean(0)

    def summed(a: Array, b: Array) -> Array:
        return scipy.signal.correlate(a, b, "valid", "fft")

    errors = summed((values**2).sum(-1), weights) + np.sum(weights[..., None] * template**2)
    for channel, level in enumerate(values[rim].mean(0)):
        means = summed(values[..., channel], weights)
        errors -= means**2 + 2 * summed(values[..., channel], weights * template[..., channel])
        errors += tuned.HOLES_LEVEL * (means - level) ** 2
    # What a place lacks must come from elsewhere, so that counts against it.
    lacking = summed(barred.astype(float), (rim | hole)[box] / np.sum(rim | hole))
    errors = (
        errors.clip(0) + (np.sum(weights[..., None] * template**2) + 1e-9) * lacking**2 * 4 + 1e-9
    )
    errors[lacking > max(0.5, lacking.min() + 0.01)] = np.inf
    for _ in range(count):
        at = np.unravel_index(errors.argmin(), errors.shape)
        if errors[at] == np.inf:
            return
        yield np.array(at) - [side.start for side in box], float(errors[at])
        errors[tuple(slice(max(i - _RIM, 0), i + _RIM + 1) for i in at)] = np.inf


def _guess(
    image: Array, barred: Array, levels: list[HoleMatches], shift: Array, rng: np.random.Generator
) -> Array:
    """Return one fill, starting from the place at `shift`."""
    moved = scipy.ndimage.shift(image, [*-shift, 0], order=0, mode="nearest")
    start = np.where(levels[0].hole[..., None], moved + membrane(image - moved, barred), image)
    field = None
    for index, level in reversed(list(enumerate(levels))):
        known = block_means(start, 2**index)

        def rebuilt(
            x: Array, sharpness: float, level: HoleMatches = level, known: Array = known
        ) -> Array:
            # The membrane takes up the step between the copied patches and the rim.
            votes = level.averaged(x, sharpness)
            box = scipy.ndimage.find_objects(
                scipy.ndimage.maximum_filter(level.hole, 3).view(np.uint8)
            )[0]
            votes[box] += membrane((known - votes)[box], level.hole[box])
            return np.where(level.hole[..., None], votes, known)

        if field is None:
            level.start(np.rint(shift / 2**index).astype(int), rng)
            x = known
        else:
            level.start(2 * field[tuple((level.corners // 2).T)], rng)
            level.costs[:] = 0
            x = rebuilt(known, 0)
        for _ in range(tuned.HOLES_ROUNDS if index else 2):
            level.improve(x, max(level.hole.shape) if index else 8, rng)
            x = rebuilt(x, 0.5 if index else tuned.HOLES_SHARPNESS)
        field = np.zeros((*level.hole.shape, level.hole.ndim), int)
        field[tuple(level.corners.T)] = level.shifts
    return x
