"""Encoding frames, with the timing and the sound of the video that they came from."""

import contextlib
import heapq
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.io._optional import require
from patchops.io.picture import Picture

LOSSLESS = ".mkv", ".avi"
_BT709, _LIMITED_RANGE = 1, 1


class Source(NamedTuple):
    """A video file, with when each of its frames shows, in units of `time_base`, and how."""

    path: Path
    stamps: tuple[int, ...]
    time_base: Fraction
    rate: Fraction
    aspect: Fraction | None
    primaries: int
    transfer: int


def _exactly() -> Any:
    """FFmpeg's default conversion of colour is quick, and darkens by a grey level or two."""
    flags = require("av").video.reformatter.Interpolation
    return flags.BICUBIC | flags.ACCURATE_RND | flags.FULL_CHR_H_INT


def as_array(frame: Any, layout: str) -> Array:
    """Return a frame's pixels."""
    # PyAV keeps a converter for each thread. If that had threads, a forked child would wait for them.
    return frame.to_ndarray(format=layout, interpolation=_exactly(), threads=1)


def write(path: Path, picture: Picture, frames: Iterator[Array]) -> None:
    """Write Matroska and AVI without loss, and the others with little."""
    av, source = require("av"), picture.extras.get("video")
    with av.open(f"file:{path}", "w") as file, contextlib.ExitStack() as stack:
        stream = _video_stream(file, path, picture)
        packets = [_encoded(stream, frames, source)]
        if source:
            original = stack.enter_context(
                av.open(f"file:{source.path}", metadata_errors="replace")
            )
            file.metadata.update(original.metadata)
            if original.streams.audio:
                outputs = {
                    sound.index: _sound_stream(file, sound) for sound in original.streams.audio
                }
                packets.append(_sound(original, outputs))
        for packet in heapq.merge(*packets, key=lambda p: (p.dts or 0) * p.time_base):
            file.mux(packet)


def _video_stream(file: Any, path: Path, picture: Picture) -> Any:
    sizes, source = picture.sizes, picture.extras.get("video")
    deep, suffix = picture.pixels.dtype.itemsize > 1, path.suffix.lower()
    rate = (
        source.rate
        if source
        else 1 / Fraction(picture.interval or 1 / 25).limit_denominator(60_000)
    )
    if suffix in LOSSLESS:
        stream = file.add_stream("ffv1", rate)
        stream.pix_fmt = [["bgr0", "gbrp16le"], ["gray", "gray16le"]]["S" not in sizes][deep]
    else:
        codec = "libvpx-vp9" if suffix == ".webm" else "libx264"
        stream = file.add_stream(codec, rate, options={"crf": "12", "b": "0"})
        # Players want colour at half the resolution, which needs even sides.
        stream.pix_fmt = f"yuv{444 if (sizes['Y'] | sizes['X']) % 2 else 420}p{'10le' * deep}"
        stream.codec_context.colorspace, stream.codec_context.color_range = _BT709, _LIMITED_RANGE
    stream.width, stream.height, context = sizes["X"], sizes["Y"], stream.codec_context
    context.time_base = source.time_base if source and suffix != ".avi" else 1 / rate
    if source:
        context.color_primaries, context.color_trc = source.primaries, source.transfer
        context.sample_aspect_ratio = source.aspect or Fraction(1)
    return stream


def _encoded(stream: Any, frames: Iterator[Array], source: Source | None) -> Iterator[Any]:
    av, time_base, last = require("av"), stream.codec_context.time_base, -np.inf
    colours = {"dst_colorspace": "ITU709", "dst_color_range": _LIMITED_RANGE}
    for index, pixels in enumerate(frames):
        layout = [["gray", "gray16le"], ["rgb24", "rgb48le"]][pixels.ndim == 3][pixels.itemsize > 1]
        native = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
        frame = av.VideoFrame.from_ndarray(native, layout).reformat(
            format=stream.pix_fmt,
            interpolation=_exactly(),
            threads=1,
            **(colours if stream.pix_fmt.startswith("yuv") else {}),
        )
        stamp = round(source.stamps[index] * source.time_base / time_base) if source else index
        frame.pts = last = max(stamp, last + 1)
        frame.time_base = time_base
        yield from stream.encode(frame)
    yield from stream.encode()


def _sound_stream(file: Any, sound: Any) -> tuple[Any, bool]:
    """Return the output's stream, and whether it takes the packets as they are."""
    layout = {1: "mono", 2: "stereo"}.get(sound.channels, sound.layout.name)
    if file.format.name == "avi":  # It has no time stamps, so it cannot skip a codec's lead-in.
        return file.add_stream("pcm_s16le", sound.rate, layout=layout), False
    if sound.codec_context.name in file.supported_codecs:
        return file.add_stream_from_template(sound), True
    codec = "libopus" if file.format.name == "webm" else "aac"
    return file.add_stream(codec, 48_000, layout=layout), False


def _sound(original: Any, outputs: dict[int, tuple[Any, bool]]) -> Iterator[Any]:
    for packet in original.demux(*original.streams.audio):
        stream, copies = outputs[packet.stream.index]
        if copies and packet.size:
            packet.stream = stream
            yield packet
        elif not copies:
            for frame in [*packet.decode(), *[None] * (not packet.size)]:
                yield from stream.encode(frame)
