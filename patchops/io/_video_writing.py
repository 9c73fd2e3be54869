"""Encoding frames, with the timing, the display and the other streams of the video that they came from."""

import contextlib
import heapq
import io
import itertools
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from patchops._runtime.checks import Array
from patchops.io._optional import require
from patchops.io.picture import LONGEST_TEXT, Picture

LOSSLESS = ".mkv", ".avi"
BT709, BT601, LIMITED_RANGE = 1, 6, 1
# FFmpeg's codes of interlaced video, by the field that is shown first.
FIELDS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
_TAGS = re.compile(
    r"(com\.apple\.quicktime\.)?(title|artist|comment|description|copyright|date|creation_?(time|date)"
    r"|make|model|language|timecode|location([-.]\w+)?)",
    re.IGNORECASE,
)
# FFmpeg would else follow a playlist that is named like a video to other files, or to the network.
_CONTAINERS = {"format_whitelist": "mov,matroska,avi", "protocol_whitelist": "file"}


class Source(NamedTuple):
    """A video file, with when each of its frames shows, in units of `time_base`, and how."""

    path: Path
    stamps: tuple[int, ...]
    time_base: Fraction
    rate: Fraction
    aspect: Fraction
    fields: str
    colours: dict[str, int]  # The codec's tags: matrix, range, primaries and transfer.


def opened(path: Path) -> Any:
    """Open a video for reading."""
    return require("av").open(f"file:{path}", options=_CONTAINERS)


def converted(frame: Any, layout: str, **colours: int) -> Any:
    """Return a frame in another layout. FFmpeg's default way is quick, and darkens by a level or two."""
    flags = require("av").video.reformatter.Interpolation
    exactly = flags.BICUBIC | flags.ACCURATE_RND | flags.FULL_CHR_H_INT
    # PyAV takes the scaler's codes, in which both tags of BT.601 are 5.
    colours = {name: 5 if code == BT601 else code for name, code in colours.items()}
    # PyAV keeps a converter for each thread. If that had threads, a forked child would wait for them.
    return frame.reformat(format=layout, interpolation=exactly, threads=1, **colours)


def write(path: Path, picture: Picture, frames: Iterator[Array]) -> None:
    """Write Matroska and AVI without loss, and the others with little."""
    source = picture.extras.get("video")
    with require("av").open(f"file:{path}", "w") as file, contextlib.ExitStack() as stack:
        stream, fields = _video_stream(file, path, picture)
        packets = [_encoded(stream, frames, source, fields)]
        if source:
            original = stack.enter_context(opened(source.path))
            # A drone's or a dashboard's subtitles give its position.
            wanted = original.streams.audio if picture.bare else carried(original)
            others = {s.index: _other_stream(file, source.path, s) for s in wanted}
            packets.append(_passed(original, {index: way for index, way in others.items() if way}))
            if not picture.bare:
                file.metadata.update(listed(original.metadata))
                file.set_chapters(
                    [c | {"metadata": listed(c["metadata"])} for c in original.chapters()]
                )
        for packet in heapq.merge(*packets, key=lambda p: (p.dts or 0) * p.time_base):
            file.mux(packet)


def carried(file: Any) -> list[Any]:
    """Return the streams that an output may get. Any other could hold pictures."""
    return [*file.streams.audio, *file.streams.subtitles]


def listed(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags that may be copied."""
    return {k: text for k, text in tags.items() if _TAGS.fullmatch(k) and len(text) <= LONGEST_TEXT}


def _video_stream(file: Any, path: Path, picture: Picture) -> tuple[Any, str]:
    sizes, source = picture.sizes, picture.extras.get("video")
    deep, suffix = picture.pixels.dtype.itemsize > 1, path.suffix.lower()
    interval = Fraction(picture.interval or 1 / 25).limit_denominator(60_000)
    rate = source.rate if source else 1 / interval
    fields = source.fields if source and not picture.zoom else ""
    colours = source.colours if source else {"colorspace": BT709, "color_range": LIMITED_RANGE}
    if suffix in (*LOSSLESS, ".webm") and rate > 1000:
        raise ValueError("it has over 1,000 frames a second")
    if suffix in LOSSLESS:
        stream = file.add_stream("ffv1", rate)
        stream.codec_context.pix_fmt = [["bgr0", "gbrp16le"], ["gray", "gray16le"]][
            "S" not in sizes
        ][deep]
        colours = colours | {"colorspace": 0 if "S" in sizes else 2, "color_range": 2}
    elif deep and not source:
        raise ValueError("it has 16 bits")
    else:
        options = {"crf": "12", "b": "0"}
        options |= {"flags": "+ildct+ilme", "x264-params": f"{fields}=1"} if fields else {}
        stream = file.add_stream(
            "libvpx-vp9" if suffix == ".webm" else "libx264", rate, options=options
        )
        # Players want colour at half the resolution, which needs even sides in each field.
        odd = sizes["X"] % 2 or sizes["Y"] % (4 if fields else 2)
        stream.codec_context.pix_fmt = f"yuv{444 if odd else 420}p{'10le' * deep}"
    stream.codec_context.width, stream.codec_context.height, context = (
        sizes["X"],
        sizes["Y"],
        stream.codec_context,
    )
    # Matroska rounds to milliseconds, which must not make an even rate uneven.
    rounded = source and picture.interval and source.time_base == Fraction(1, 1000)
    context.time_base = (
        source.time_base if source and suffix != ".avi" and not rounded else 1 / rate
    )
    context.sample_aspect_ratio = source.aspect if source else Fraction(1)
    for name, code in (colours | {"field_order": {"tff": 2, "bff": 3, "": 1}[fields]}).items():
        setattr(context, name, code)
    return stream, fields


def _encoded(
    stream: Any, frames: Iterator[Array], source: Source | None, fields: str
) -> Iterator[Any]:
    av, context, last, graph = require("av"), stream.codec_context, -np.inf, None
    colours = {"dst_colorspace": context.colorspace, "dst_color_range": context.color_range}
    for index, pixels in enumerate(frames):
        layout = [["gray", "gray16le"], ["rgb24", "rgb48le"]][pixels.ndim == 3][pixels.itemsize > 1]
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels, pixels.dtype.name), layout)
        stamp = (
            round(source.stamps[index] * source.time_base / context.time_base) if source else index
        )
        frame.pts = last = max(stamp, last + 1)
        frame.time_base = context.time_base
        if fields:  # Only a filter can mark a frame as interlaced.
            graph = graph or _marking(frame, fields)
            graph.push(frame)
            frame = graph.pull()
        yuv = stream.codec_context.pix_fmt.startswith("yuv")
        yield from stream.encode(
            converted(frame, stream.codec_context.pix_fmt, **(colours if yuv else {}))
        )
    yield from stream.encode()


def _marking(frame: Any, fields: str) -> Any:
    graph = require("av").filter.Graph()
    graph.threads, form = 1, {"format": frame.format.name, "time_base": frame.time_base}
    first = graph.add_buffer(width=frame.width, height=frame.height, **form)
    graph.link_nodes(first, graph.add("setfield", fields), graph.add("buffersink")).configure()
    return graph


def _other_stream(file: Any, path: Path, stream: Any) -> tuple[Any, bool] | None:
    """Add a stream by the first way that its first packets pass in this container; None if none does."""
    av, ways = require("av"), list[Any]([None])
    if stream.type == "audio" and stream.codec_context:
        own = {1: "mono", 2: "stereo"}.get(
            stream.codec_context.channels, stream.codec_context.layout.name
        )
        codec = {"webm": "libopus", "avi": "pcm_s16le"}.get(file.format.name, "aac")
        encoded = [(codec, layout) for layout in (own, own.partition("(")[0], "stereo")]
        # AVI has no time stamps, so it cannot skip a codec's lead-in.
        ways = encoded if file.format.name == "avi" else ways + encoded

    def added(file: Any, stream: Any, way: Any) -> tuple[Any, bool]:
        if way:
            new = file.add_stream(way[0], 48_000, layout=way[1])
        else:
            new = file.add_stream_from_template(stream)
        new.metadata.clear()
        new.metadata.update({"language": stream.language} if stream.language else {})
        new.disposition = stream.disposition
        return new, not way

    for way in ways:
        with contextlib.suppress(av.FFmpegError, ValueError), opened(path) as original:
            with av.open(io.BytesIO(), "w", format=file.format.name) as trial:
                outputs = {stream.index: added(trial, original.streams[stream.index], way)}
                trial.start_encoding()
                trial.mux(list(itertools.islice(_passed(original, outputs), 8)))
            return added(file, stream, way)
    return None


def _passed(original: Any, outputs: dict[int, tuple[Any, bool]]) -> Iterator[Any]:
    """Yield the packets of the other streams: as they are, or encoded again."""
    started = set()
    for packet in original.demux(list(outputs)) if outputs else ():
        stream, copies = outputs[packet.stream.index]
        if copies and packet.size:
            packet.stream = stream
            yield packet
        for frame in () if copies else [*packet.decode(), *[None] * (not packet.size)]:
            if frame and stream.index not in started and stream.container.format.name == "avi":
                started.add(stream.index)
                yield from _silence_before(frame, stream)
            yield from stream.encode(frame)


def _silence_before(frame: Any, stream: Any) -> Iterator[Any]:
    """AVI's sound starts with its video, so a later start is filled with silence."""
    if (count := int((frame.time or 0) * frame.sample_rate)) > 0:
        quiet = type(frame)(format=frame.format.name, layout=frame.layout.name, samples=count)
        for plane in quiet.planes:
            plane.update(bytes(plane.buffer_size))
        quiet.sample_rate, quiet.pts, quiet.time_base = frame.sample_rate, 0, frame.time_base
        yield from stream.encode(quiet)
