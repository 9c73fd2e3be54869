"""Where the frames of a DICOM series lie, and so in which order they stack."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.io.picture import LimitError

# The functional group of a multi-frame file that holds each attribute.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "TemporalPositionIndex": "FrameContentSequence",
    "DimensionIndexValues": "FrameContentSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}
# DICOM's x and y run to the patient's left and back, and NIfTI's the other way.
_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Layout(NamedTuple):
    """The frames' indices, in an array whose `axes` come before Y and X; and their geometry."""

    order: Array
    axes: str
    spacing: dict[str, float]
    affine: Array | None


def of_frame(header: Any, index: int, name: str) -> Any:
    """Return an attribute of one frame, of all frames, or of the file; or None."""
    each = header.get("PerFrameFunctionalGroupsSequence") or []
    for groups in [*each[index : index + 1], *(header.get("SharedFunctionalGroupsSequence") or [])]:
        if (items := groups.get(_GROUPS[name])) and name in items[0]:
            return items[0].get(name)
    detectors = header.get("DetectorInformationSequence") or [{}]  # As in nuclear medicine.
    return header.get(name, detectors[0].get(name) if len(detectors) == 1 else None)


def layout(path: Path, frames: list[tuple[Any, int]]) -> Layout:
    """Sort frames along their normal. Frames at one place are times."""
    first = frames[0][0]
    sides = of_frame(*frames[0], "PixelSpacing") or first.get("ImagerPixelSpacing") or ()
    sizes = zip("YX", np.ravel(sides), strict=False)
    spacing = {letter: float(size) for letter, size in sizes if size and float(size) > 0}
    # Nuclear medicine signs the spacing, to tell which way its slices run.
    depths = (of_frame(*frames[0], name) for name in ("SpacingBetweenSlices", "SliceThickness"))
    depth = abs(signed := float(next(filter(None, depths), 0)))
    numbers = np.array([int(header.get("InstanceNumber") or 0) for header, _ in frames])
    order = np.argsort(numbers, kind="stable")
    in_time = "FrameTime" in first or "FrameTimeVector" in first
    places = [of_frame(*frame, "ImagePositionPatient") for frame in frames]
    turns = [of_frame(*frame, "ImageOrientationPatient") for frame in frames]
    if not all(places) or not all(turn and any(map(float, turn)) for turn in turns):
        if np.any(np.diff(numbers[order]) > 1):
            raise LimitError(f"{path} lacks some of its instance numbers; a file is missing.")
        if depth and not in_time and len(frames) > 1:
            return _squeezed(order, "Z", spacing | {"Z": depth}, None)
        return _squeezed(order, "T" if in_time else "Q", spacing, None)

    directions = np.array(turns, float)
    if np.ptp(directions, axis=0).max() > 1e-3:
        raise LimitError(f"The slices of {path} are not parallel; move any localiser away.")
    across, down = directions[0].reshape(2, 3)
    normal, points = np.cross(across, down), np.array(places, float)
    if len(points) > 1 and (offsets := first.get("GridFrameOffsetVector")):
        points += np.outer(np.array(offsets[: len(points)], float) - float(offsets[0]), normal)
    elif len(points) > 1 and depth and not in_time and _are_slices(frames, points):
        points += np.outer(signed * np.arange(len(points)), normal)
    # Positions are written with few digits, so those within a small share of a step are one place.
    along = (points - points[0]) @ normal
    rises = np.diff(sorted_heights := np.sort(along), prepend=-np.inf)
    least = max(
        rises[1:].max(initial=0) / 50, depth / 1000 or min(spacing.values(), default=1) / 10_000
    )
    levels = sorted_heights[rises > least]
    heights, gaps = np.searchsorted(levels, along, "right"), np.diff(levels)
    if np.ptp(np.bincount(heights)[1:]) or (len(gaps) and np.ptp(gaps) > 0.1 * gaps.min()):
        raise LimitError(
            f"The slices of {path} are not evenly spaced; a file is missing, or the series must be "
            "resampled first."
        )
    ranked = sorted(order.tolist(), key=lambda i: (heights[i], _moment(*frames[i])))
    order = np.reshape(ranked, (len(levels), -1)).T
    step = normal * (depth or 1)
    if len(gaps):  # Under a tilted gantry, this is not along the normal.
        step = (points[order[0, -1]] - points[order[0, 0]]) / len(gaps)
    columns = across * spacing.get("X", 1), down * spacing.get("Y", 1), step, points[order[0, 0]]
    affine = _TO_RAS @ np.vstack([np.column_stack(columns), [0, 0, 0, 1]])
    return _squeezed(order, "TZ", spacing | {"Z": float(step @ normal)}, affine)


def _are_slices(frames: list[tuple[Any, int]], points: Array) -> bool:
    """Tell whether one file gives only its first slice's position, and the spacing of the rest."""
    first = frames[0][0]
    alone = frames[-1][0] is first and "PerFrameFunctionalGroupsSequence" not in first
    return alone and not np.ptp(points, axis=0).any()


def _moment(header: Any, index: int) -> list[int]:
    """Return the indices that tell frames at one place apart, such as those of time and echo."""
    found = [
        of_frame(header, index, name) for name in ("TemporalPositionIndex", "DimensionIndexValues")
    ]
    found += [
        header.get(name) for name in ("TemporalPositionIdentifier", "EchoNumbers", "TriggerTime")
    ]
    return [int(n) for value in found for n in np.ravel(value or 0)]


def _squeezed(order: Array, axes: str, spacing: dict[str, float], affine: Array | None) -> Layout:
    kept = "".join(letter for letter, n in zip(axes, order.shape, strict=True) if n > 1)
    return Layout(order.squeeze(), kept, spacing, affine)
