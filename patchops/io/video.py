"""Video files, through PyAV. Frames are read as they display, in grey or RGB."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.io import _video_writing as writing
from patchops.io._lazy import lazy_pixels
from patchops.io.picture import LimitError, Picture, check_size, unlisted

_CHUNK, _STREAM_FROM = 40, 16_000_000
# Lossy colour strays from grey by up to so many levels out of 255.
_GREY = 3
# The tags that describe the input's encoding, so that an output is not missing them.
_OF_ENCODING = re.compile(
    "(?i)encoder|major_brand|minor_version|compatible_brands|software|duration|vendor_id"
    "|handler_name|creation_time|alpha_mode"
)
_HDR = "MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "DYNAMIC_HDR_PLUS", "DOVI_METADATA"
_NO_MATRIX, _UNEVEN = (0, 2, 3), "the uneven times of its frames"


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    with writing.opened(path) as file:
        if not file.streams.video:
            if not file.streams.audio:
                raise EOFError("it has no stream")
            raise LimitError(f"{path} holds only sound.")
        yield file, file.streams.best("video")


@dataclass(frozen=True)
class _Frames:
    """Reads runs of frames, by their `stamps`. It holds no open file, so it can be sent to a worker."""

    path: Path
    stamps: tuple[int, ...]
    matrix: int
    turn: tuple[bool, bool, bool]
    shape: tuple[int, ...]
    dtype: np.dtype
    seeks: bool

    def _from(self, first: int, file: Any, stream: Any) -> Iterator[Any]:
        """Yield the frames from this one on. A seek may land late, and is then tried from earlier."""
        back = 0
        while self.seeks and first > back:
            file.seek(self.stamps[first - back], stream=stream)
            frames = (frame for frame in file.decode(stream) if frame.pts >= self.stamps[first])
            if (frame := next(frames, None)) is not None and frame.pts == self.stamps[first]:
                yield frame
                yield from frames
                return
            back = 2 * back + 8
        with _opened(self.path) as (file, stream):
            yield from itertools.islice(file.decode(stream), first, None)

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        first, last, _ = window[0].indices(len(self.stamps))
        with _opened(self.path) as (file, stream):
            frames = self._from(first, file, stream)
            found = np.empty((last - first, *self.shape[1:]), self.dtype)
            for index in range(len(found)):
                if (frame := next(frames, None)) is None or frame.is_corrupt:
                    raise EOFError(
                        f"frame {first + index + 1} of {len(self.stamps)} cannot be decoded"
                    )
                found[index] = _upright(_pixels(frame, self.matrix), self.turn, len(self.shape))
        return found[:, *window[1:]]


def _turn_of(frame: Any) -> tuple[bool, bool, bool]:
    """Return whether the display matrix transposes, and then flips the rows and the columns."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return False, False, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return (True, b < 0, c < 0) if abs(b) > abs(a) else (False, d < 0, a < 0)


def _pixels(frame: Any, matrix: int) -> Array:
    grey, deep = frame.format.name.startswith("gray"), frame.format.components[0].bits > 8
    layout = [["rgb24", "rgb48le"], ["gray", "gray16le"]][grey][deep]
    colours = {} if grey or frame.format.is_rgb else {"src_colorspace": matrix}
    return np.atleast_3d(writing.converted(frame, layout, **colours).to_ndarray())


def _upright(pixels: Array, turn: tuple[bool, bool, bool], ndim: int) -> Array:
    pixels = pixels if ndim == 4 else pixels[..., pixels.shape[-1] // 2]
    return np.flip(pixels.swapaxes(0, 1) if turn[0] else pixels, tuple(np.flatnonzero(turn[1:])))


def _is_grey(frame: Any, matrix: int) -> bool:
    """Most grey video is stored as colour, whose channels would then share one noise."""
    red, *others = np.moveaxis(pixels := _pixels(frame, matrix), -1, 0).astype(np.int32)
    allowed = 0 if frame.format.is_rgb else _GREY * np.iinfo(pixels.dtype).max // 255
    return all(np.abs(red - other).max() <= allowed for other in others)


def _display(stream: Any, frame: Any) -> tuple[Fraction, str]:
    """Return the pixels' aspect ratio, and the order of any fields."""
    fields = writing.FIELDS.get(stream.codec_context.field_order, "tff" * frame.interlaced_frame)
    return stream.sample_aspect_ratio or Fraction(1), fields


def stream_size(path: Path) -> tuple[int, int]:
    """Return the pixels of all frames, without decoding any, and from how many to stream."""
    with _opened(path) as (file, stream):
        frames = sum(packet.size > 0 for packet in file.demux(stream))
        return frames * stream.codec_context.height * stream.codec_context.width, _STREAM_FROM


def read(path: Path, max_pixels: int) -> list[Picture]:
    """Read all the frames."""
    check_size(path, stream_size(path)[0], max_pixels)
    return [_picture(path, lambda frames: frames[(slice(None),)])]


def read_lazily(path: Path) -> Picture:
    """Open the frames as a Dask array."""
    return _picture(path, lambda frames: lazy_pixels(path, frames, (_CHUNK, *frames.shape[1:])))


def _picture(path: Path, load: Any) -> Picture:
    with _opened(path) as (file, stream):
        stamps, seeks = _stamps(file, stream)
    with _opened(path) as (file, stream):
        first = next(frames := file.decode(stream))
        colours, turn = _colours(stream, first), _turn_of(first)
        matrix, (aspect, fields) = colours["colorspace"], _display(stream, first)
        grey = all(_is_grey(frame, matrix) for frame in itertools.chain([first], frames))
        like = _upright(_pixels(first, matrix), turn, 3 if grey else 4)
        rate, steps = stream.guessed_rate or Fraction(25), np.diff(stamps)
        even = not steps.size or np.ptp(steps) <= max(1, steps.min() / 20)
        # Only another video can keep what this one states.
        unkept = dict.fromkeys([*_stated(file, stream, first), *[_UNEVEN] * (not even)], "video")
        alpha = any(part.is_alpha for part in first.format.components)
        if alpha or "alpha_mode" in map(str.lower, stream.metadata):
            unkept["a video's alpha"] = ""
        tags = [key for key in file.metadata if key not in writing.listed(file.metadata)]
        tags += [key for s in file.streams for key in s.metadata if key != "language"]
        tags += [name for name in _HDR if first.side_data.get(name) is not None]
        copied = stream, *writing.carried(file)
        others = [f"a further {s.type} stream" for s in file.streams if s not in copied]
        unkept |= unlisted([*(t for t in tags if not _OF_ENCODING.fullmatch(t)), *others])
        shown = 1 / aspect if turn[0] else aspect, "" if any(turn) else fields
        source = writing.Source(path.resolve(), stamps, stream.time_base, rate, *shown, colours)
    shape = len(stamps), *like.shape
    pixels = load(_Frames(source.path, stamps, matrix, turn, shape, like.dtype, seeks))
    known: dict[str, Any] = {"interval": float(1 / rate) if even else None, "unkept": unkept}
    return Picture(pixels, "TYXS"[: len(shape)], extras={"video": source}, **known)


def _colours(stream: Any, frame: Any) -> dict[str, int]:
    """Return the tags of colour. With none, players take BT.601 up to the size of television."""
    yuv, small = not frame.format.is_rgb, frame.width < 1280 and frame.height <= 576
    usual = writing.BT601 if yuv and small else writing.BT709
    return {
        "colorspace": usual if frame.colorspace in _NO_MATRIX else frame.colorspace,
        "color_range": yuv * frame.color_range or writing.LIMITED_RANGE,
        "color_primaries": stream.codec_context.color_primaries,
        "color_trc": stream.codec_context.color_trc,
    }


def _stated(file: Any, stream: Any, frame: Any) -> list[str]:
    """Return what a video has beside its frames."""
    aspect, fields = _display(stream, frame)
    found = ["the aspect ratio of its pixels"] * (aspect != 1)
    found += [f"its interlacing ({fields})"] * bool(fields)
    found += [f"sound track {n}" for n, _ in enumerate(file.streams.audio, 1)]
    found += [f"subtitles {n}" for n, _ in enumerate(file.streams.subtitles, 1)]
    tags = [f"the tag {key.lower()}" for key in writing.listed(file.metadata)]
    return found + tags + ["the tags of its chapters"] * bool(file.chapters())


def _stamps(file: Any, stream: Any) -> tuple[tuple[int, ...], bool]:
    """Return when each frame shows, and whether the file says so. One that ends early is refused."""
    stamps, count, start, end, seeks = [], 0, 0.0, 0.0, file.format.name != "avi"
    for packet in (packet for packet in file.demux() if packet.size):
        if packet.is_corrupt:
            raise EOFError("it ends inside a frame")
        stamp = packet.pts if seeks and packet.pts is not None else packet.dts or 0
        start = min(start, float(stamp * packet.time_base))  # A sound codec's lead-in counts too.
        end = max(end, float((stamp + (packet.duration or not seeks)) * packet.time_base))
        if packet.stream.index == stream.index:
            count += 1
            stamps += [] if packet.is_discard else [stamp]
    declared = max(
        (file.duration or 0) / 1e6, 0 if seeks else float(stream.frames * stream.time_base)
    )
    frame = 1 / float(stream.guessed_rate or 25)
    if not stamps or (seeks and count < stream.frames):
        raise EOFError(f"it has {count} of its {stream.frames or 'declared'} frames")
    if not (seeks and stream.frames) and end - start < declared - 0.9 * frame:
        raise EOFError(f"it ends after {end:.3g} of its {declared:.3g} seconds")
    return tuple(sorted(stamps)), seeks


def unkept(trial: Path, picture: Picture) -> list[str]:
    """Return what a trial of the writer lacks, of the video that the picture came from."""
    with _opened(trial) as (file, stream):
        kept = [*_stated(file, stream, next(file.decode(stream))), _UNEVEN]
    return [
        text for text, keeper in picture.unkept.items() if keeper == "video" and text not in kept
    ]


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one series."""
    picture = pictures[0].arranged("TYXS")
    writing.write(path, picture, iter(picture.pixels))


def write_from(path: Path, picture: Picture, store: Any) -> None:
    """Write a picture whose frames are already computed, in the Zarr array `store`."""
    step = store.chunks[0]
    runs = (store[first : first + step] for first in range(0, store.shape[0], step))
    writing.write(path, picture, itertools.chain.from_iterable(runs))
