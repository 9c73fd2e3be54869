"""Video files, through PyAV. Frames are read as they display, in grey or RGB."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from patchops._runtime.checks import Array
from patchops.io import _video_writing
from patchops.io._lazy import lazy_pixels
from patchops.io._optional import require
from patchops.io.picture import LimitError, Picture, check_size

FORMATS = {
    "video": {
        "title": "video",
        "suffixes": ".mp4 .m4v .mov .mkv .webm .avi",
        "marks": ((4, b"ftyp"), (4, b"moov"), (4, b"wide"), (0, b"\x1aE\xdf\xa3"), (8, b"AVI ")),
        "keeps": "interval",
        "streams": "patchops.io.video",
        "film": True,
    },
}
_CHUNK, _STREAM_FROM = 40, 16_000_000
# FFmpeg would else follow a playlist that is named like a video to other files, or to the network.
_CONTAINERS = {"format_whitelist": "mov,matroska,avi", "protocol_whitelist": "file"}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    with require("av").open(f"file:{path}", options=_CONTAINERS, metadata_errors="replace") as file:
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
    layout: str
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
                found[index] = _upright(frame, self.layout, self.turn)
        return found[:, *window[1:]]


def _turn_of(frame: Any) -> tuple[bool, bool, bool]:
    """Return whether the display matrix transposes, and then flips the rows and the columns."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return False, False, False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return (True, b < 0, c < 0) if abs(b) > abs(a) else (False, d < 0, a < 0)


def _upright(frame: Any, layout: str, turn: tuple[bool, bool, bool]) -> Array:
    pixels = _video_writing.as_array(frame, layout)
    return np.flip(pixels.swapaxes(0, 1) if turn[0] else pixels, tuple(np.flatnonzero(turn[1:])))


def stream_size(path: Path) -> tuple[int, int]:
    """Return the pixels of all frames, without decoding any, and from how many to stream."""
    with _opened(path) as (file, stream):
        frames = sum(packet.size > 0 for packet in file.demux(stream))
        return frames * stream.height * stream.width, _STREAM_FROM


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
        first = next(file.decode(stream))
        grey, deep = first.format.name.startswith("gray"), first.format.components[0].bits > 8
        layout = [["rgb24", "rgb48le"], ["gray", "gray16le"]][grey][deep]
        turn, rate = _turn_of(first), stream.guessed_rate or Fraction(25)
        like = _upright(first, layout, turn)
        aspect, steps = stream.sample_aspect_ratio, np.diff(stamps)
        even = not steps.size or np.ptp(steps) <= max(1, steps.min() / 20)
        found = {
            ("the sound", "video"): file.streams.audio,
            ("the uneven times of its frames", "video"): not even,
            ("a video's alpha", ""): any(part.is_alpha for part in first.format.components),
            ("further video streams, or subtitles", ""): file.streams.video[1:]
            or file.streams.subtitles,
        }
        source = _video_writing.Source(
            path.resolve(),
            stamps,
            stream.time_base,
            rate,
            1 / aspect if aspect and turn[0] else aspect,
            stream.codec_context.color_primaries,
            stream.codec_context.color_trc,
        )
    shape = len(stamps), *like.shape
    pixels = load(_Frames(source.path, stamps, layout, turn, shape, like.dtype, seeks))
    return Picture(
        pixels,
        "TYXS"[: len(shape)],
        interval=float(1 / rate) if even else None,
        unkept=dict(key for key, present in found.items() if present),
        extras={"video": source},
    )


def _stamps(file: Any, stream: Any) -> tuple[tuple[int, ...], bool]:
    """Return when each frame shows, and whether the file says so. One that ends early is refused."""
    stamps, count, end, seeks = [], 0, 0.0, file.format.name != "avi"
    for packet in (packet for packet in file.demux() if packet.size):
        if packet.is_corrupt:
            raise EOFError("it ends inside a frame")
        stamp = packet.pts if seeks and packet.pts is not None else packet.dts or 0
        end = max(end, float((stamp + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index == stream.index:
            count += 1
            stamps += [] if packet.is_discard else [stamp]
    declared = max(
        (file.duration or 0) / 1e6, 0 if seeks else float(stream.frames * stream.time_base)
    )
    frame = 1 / float(stream.guessed_rate or 25)
    if not stamps or (seeks and count < stream.frames):
        raise EOFError(f"it has {count} of its {stream.frames or 'declared'} frames")
    if not (seeks and stream.frames) and end < declared - 0.9 * frame:
        raise EOFError(f"it ends after {end:.3g} of its {declared:.3g} seconds")
    return tuple(sorted(stamps)), seeks


def lost(picture: Picture, path: Path) -> str | None:
    """Return what the format cannot hold of a picture."""
    require("av")
    if sorted(picture.axes.replace("S", "")) != ["T", "X", "Y"] or picture.sizes.get("S", 3) != 3:
        return f"axes {picture.axes}, but only TYX, in grey or colour (see --axes)"
    if picture.pixels.dtype.kind != "u" or picture.pixels.dtype.itemsize > 2:
        return f"{picture.pixels.dtype.name} values"
    if path.suffix.lower() in (".mkv", ".webm") and (picture.interval or 1) < 1e-3:
        return "over 1,000 frames a second"
    lossy = path.suffix.lower() not in _video_writing.LOSSLESS
    if lossy and picture.pixels.dtype.itemsize == 2 and "video" not in picture.extras:
        return "16 bits, as .mkv does"
    return None if picture.alpha is None else "its alpha"


def write(path: Path, pictures: list[Picture]) -> None:
    """Write one series."""
    picture = pictures[0].arranged("TYXS")
    _video_writing.write(path, picture, iter(picture.pixels))


def write_from(path: Path, picture: Picture, store: Any) -> None:
    """Write a picture whose frames are already computed, in the Zarr array `store`."""
    step = store.chunks[0]
    runs = (store[first : first + step] for first in range(0, store.shape[0], step))
    _video_writing.write(path, picture, itertools.chain.from_iterable(runs))
