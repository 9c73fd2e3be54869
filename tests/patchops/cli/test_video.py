import gc
import multiprocessing
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.io import large, tiled_tiff, video
from tests.helpers import add_noise, astronaut, gain, rmse

FRAMES = np.stack([astronaut(96)[:32, t % 40 :][:, :48] for t in range(90)]).astype("u1")
RATE = Fraction(30000, 1001)


def film(name, frames=FRAMES[:12], codec="libx264", sound=None, stamps=None, **options):
    with av.open(name, "w", options=options) as file:
        stream = file.add_stream(codec, RATE, options={"g": "25"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = "bgr0" if codec == "ffv1" else "yuv420p"
        voice = sound and file.add_stream(sound, 48_000, layout="mono")
        for stamp, pixels in zip(stamps or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = stamp
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
        if voice:
            tone = np.sin(np.arange(19_200, dtype="f4") / 9)[None] / 2
            frame = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
            frame.sample_rate, frame.pts = 48_000, 0
            file.mux(voice.encode(frame) + voice.encode())
    return name


def played(name):
    with av.open(name) as file:
        frames = list(file.decode(video=0))
        rate = file.streams.video[0].guessed_rate
    return np.stack([f.to_ndarray(format="rgb24") for f in frames]), [f.time for f in frames], rate


def heard(name):
    with av.open(name) as file:
        samples = np.hstack([frame.to_ndarray()[0] for frame in file.decode(audio=0)])
    return samples / 2**15 if samples.dtype.kind == "i" else samples


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".avi"])
def test_frames_rate_and_sound_are_kept(copy, suffix):
    before, times, _ = played(film("a.mp4", sound="aac"))
    after, new_times, rate = played(copy("a.mp4", "b" + suffix))
    assert rmse(before, after) < 4
    assert_allclose(np.diff(new_times), np.diff(times), atol=2e-3)
    assert float(rate) == pytest.approx(float(RATE), rel=1e-3)
    assert heard("b" + suffix).std() == pytest.approx(heard("a.mp4").std(), rel=0.05)


def test_a_seek_that_lands_late_still_gives_the_right_frames(run):
    with av.open("a.mp4", "w") as file:
        stream = file.add_stream("mpeg4", 25, options={"g": "21", "bf": "2"})
        stream.height, stream.width = FRAMES.shape[1:3]
        for pixels in FRAMES:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        file.mux(stream.encode())
    assert_array_equal(large.read(Path("a.mp4")).pixels, po.read_image("a.mp4").data)


@pytest.mark.parametrize(
    ("degrees", "mirrored"), [(90, False), (0, True), (180, False), (270, True)]
)
def test_frames_are_read_as_they_display(run, degrees, mirrored):
    with av.open("a.mov", "w") as file:
        stream = file.add_stream("png", 25)
        stream.height, stream.width, stream.pix_fmt = *FRAMES.shape[1:3], "rgb24"
        stream.set_display_rotation(degrees, hflip=mirrored)
        file.mux(stream.encode(av.VideoFrame.from_ndarray(FRAMES[0], "rgb24")) + stream.encode())
    turned = np.rot90(FRAMES[0], degrees // 90)
    assert_array_equal(po.read_image("a.mov").data[0], turned[:, ::-1] if mirrored else turned)


def test_uneven_frame_times_are_kept(copy):
    times = played(film("a.mp4", FRAMES[:5], stamps=[0, 1, 2, 7, 9]))[1]
    assert_allclose(played(copy("a.mp4", "b.mp4"))[1], times, atol=1e-3)
    with pytest.warns(UserWarning, match="uneven times"):
        po.write_image("b.tif", (image := po.read_image("a.mp4")).data, like=image)


def test_colours_do_not_drift(copy):
    po.write_image("a.mp4", FRAMES[:6, :31], axes="TYXS")
    assert (
        np.abs(np.mean(po.read_image("a.mp4").data - 1.0 * FRAMES[:6, :31], (0, 1, 2))).max() < 0.6
    )


def test_a_series_passes_through_matroska_without_loss(copy):
    stack = (257 * FRAMES[:5, ..., 0].astype("u2")) | 1
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TYX", "finterval": 0.1})
    assert played(copy("a.tif", "b.mkv"))[2] == 10
    with tifffile.TiffFile(copy("b.mkv", "c.tif")) as file:
        assert_array_equal(file.asarray(), stack)
        assert 'TimeIncrement="0.1"' in file.ome_metadata


def test_a_video_gains_from_its_other_frames(run):
    clean = FRAMES[:8]
    film("a.mkv", add_noise(clean, 20).clip(0, 255).round().astype("u1"), "ffv1")
    for name, *words in ["b.mkv"], ["c.mkv", "--frames-apart"]:
        assert run("denoise", "a.mkv", name, "--quality", "fast", *words).exit_code == 0
    assert gain(clean, played("c.mkv")[0], played("b.mkv")[0]) > 1.5


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "mpeg4")]
)
def test_a_streamed_video_equals_a_loaded_one(copy, monkeypatch, name, codec):
    whole = po.read_image(film(name, FRAMES, codec)).data
    monkeypatch.setattr(video, "_STREAM_FROM", 100)
    assert large.is_large(Path(name))
    assert_array_equal(played(copy(name, "b.mkv"))[0], whole)
    assert_array_equal(tifffile.imread(copy(name, "b.tif")), whole)


def test_a_long_imagej_series_streams_into_one_that_imagej_reads(copy, monkeypatch):
    tifffile.imwrite("a.tif", FRAMES[..., 0], imagej=True, metadata={"axes": "TYX"})
    monkeypatch.setattr(tiled_tiff, "_SERIES_FROM", 100)
    assert large.is_large(Path("a.tif"))
    with tifffile.TiffFile(copy("a.tif", "b.tif")) as file:
        assert (file.is_imagej, file.pages[0].is_tiled, file.series[0].axes) == (True, False, "TYX")
        assert_array_equal(file.asarray(), FRAMES[..., 0])


@pytest.mark.parametrize("share", [0.05, 0.5, 0.8])
@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "libx264", {}),
        ("a.mp4", "libx264", {"movflags": "faststart"}),
        ("a.mkv", "ffv1", {}),
        ("a.avi", "ffv1", {}),
    ],
)
def test_a_cut_video_is_refused(run, name, codec, options, share):
    data = Path(film(name, FRAMES[:30], codec, **options)).read_bytes()
    Path(name).write_bytes(data[: int(share * len(data))])
    result = run("denoise", name, "b.mp4", "--sigma", 0)
    assert (result.exit_code, [path.name for path in Path().iterdir()]) == (1, [name])
    assert f"{name} is damaged or cut short" in result.stderr


def test_what_a_video_cannot_hold_is_refused_and_lost_sound_is_named(run, noisy):
    assert "only TYX" in run("denoise", "in.png", "b.mp4", "--sigma", 0).stderr
    assert "sound" in run("denoise", film("a.mp4", sound="aac"), "b.tif", "--sigma", 0).stderr
    assert "sound" not in run("denoise", film("mute.mp4"), "c.tif", "--sigma", 0).stderr


def test_a_folder_of_photographs_leaves_its_videos_alone(run, noisy):
    film("a.mp4")
    assert "a.mp4" in run("denoise", ".", "out/", "--sigma", 0).stderr
    assert [path.name for path in Path("out").iterdir()] == ["in.png"]


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_child_that_is_forked_after_a_video_can_collect_its_garbage(copy):
    gc.disable()
    try:
        copy(film("a.mp4"), "b.mp4")
        large.read(Path("a.mp4")).pixels.compute(scheduler="threads")
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(gc.collect).get(20) >= 0
    finally:
        gc.enable()


def test_a_videos_alpha_is_named_as_lost(run):
    with av.open("a.mkv", "w") as file:
        stream = file.add_stream("ffv1", RATE)
        (stream.height, stream.width), stream.pix_fmt = FRAMES.shape[1:3], "bgra"
        for pixels in FRAMES[:2]:
            frame = av.VideoFrame.from_ndarray(np.dstack([pixels, pixels[..., 0]]), "rgba")
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert "alpha" in run("denoise", "a.mkv", "b.tif", "--sigma", 0).output
    assert_array_equal(tifffile.imread("b.tif"), FRAMES[:2])


@pytest.mark.parametrize("codec", ["libx264", "ffv1"])
def test_grey_frames_that_are_stored_as_colour_are_grey(copy, codec):
    grey = FRAMES[:4, ..., 1:2].repeat(3, -1)
    image = po.read_image(film("a.mkv", grey, codec))
    assert image.axes == "TYX"
    assert np.mean(po.read_image(copy("a.mkv", "b.mp4")).data - 1.0 * image.data) == pytest.approx(
        0, abs=0.3
    )
    assert rmse(played("b.mp4")[0], played("a.mkv")[0]) < 3
    grey[-1, :8, :8, 0] = 255
    assert po.read_image(film("c.mkv", grey, codec)).axes == "TYXS"


@pytest.mark.parametrize(("height", "matrix"), [(480, "ITU601"), (720, "ITU709")])
def test_untagged_video_is_read_by_the_matrix_that_players_use(copy, height, matrix):
    with av.open(film("a.mp4", np.full((1, height, 64, 3), (30, 190, 60), "u1"))) as file:
        shown = next(file.decode(video=0)).to_ndarray(format="rgb24", src_colorspace=matrix)
    assert_allclose(po.read_image("a.mp4").data[0], shown, atol=3)
    assert_allclose(played(copy("a.mp4", "b.mp4"))[0][0], shown, atol=3)


@pytest.mark.parametrize("suffix", [".mov", ".mp4", ".webm", ".avi"])
@pytest.mark.parametrize(
    ("codec", "layout"), [("flac", "mono"), ("libopus", "stereo"), ("ac3", "5.1(side)")]
)
def test_any_sound_reaches_any_container_at_its_own_time(copy, codec, layout, suffix):
    with av.open("a.mkv", "w") as file:
        stream, sound = file.add_stream("ffv1", 25), file.add_stream(codec, 48_000, layout=layout)
        stream.height, stream.width = FRAMES.shape[1:3]
        tone = np.tile(np.sin(np.arange(9600, dtype="f4") / 9) / 2, (sound.channels, 1))
        frame = av.AudioFrame.from_ndarray(tone, "fltp", layout)
        frame.sample_rate, frame.pts = 48_000, 24_000
        for pixels in FRAMES[:20]:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)))
        file.mux(stream.encode() + sound.encode(frame) + sound.encode())
    with av.open(copy("a.mkv", "b" + suffix)) as file:
        floats = av.AudioResampler("fltp")
        frames = (part for frame in file.decode(audio=0) for part in floats.resample(frame))
        loud = next(frame for frame in frames if np.abs(frame.to_ndarray()).max() > 0.1)
    assert loud.time == pytest.approx(0.5, abs=0.1)


def test_subtitles_and_chapters_are_copied_or_named(run):
    Path("a.srt").write_text("1\n00:00:00,100 --> 00:00:00,300\nHello\n")
    with (
        av.open(film("plain.mkv")) as old,
        av.open("a.srt") as words,
        av.open("a.mkv", "w") as file,
    ):
        streams = [file.add_stream_from_template(each.streams[0]) for each in (old, words)]
        chapter = {"id": 1, "start": 0, "end": 3, "time_base": Fraction(1, 10)}
        file.set_chapters([chapter | {"metadata": {"title": "One"}}])
        for source, stream in zip((old, words), streams, strict=True):
            for packet in (packet for packet in source.demux() if packet.size):
                packet.stream = stream
                file.mux(packet)
    assert not run("denoise", "a.mkv", "b.mkv", "--sigma", 0).stderr
    with av.open("b.mkv") as file:
        assert file.chapters()[0]["metadata"] == {"title": "One"}
        assert bytes(next(file.demux(subtitles=0))) == b"Hello"
    said = run("denoise", "a.mkv", "b.avi", "--sigma", 0).stderr
    assert (said.count("warning"), "subtitles" in said, "chapters" in said) == (1, True, True)


def test_what_the_encoder_refuses_is_refused_before_the_work(run, monkeypatch):
    monkeypatch.setattr(po, "denoise", lambda *_, **__: pytest.fail("The work began."))
    fields = {"axes": "TYX", "finterval": 1e-4}
    tifffile.imwrite("a.tif", FRAMES[:4, ..., 0], imagej=True, metadata=fields)
    assert "cannot hold" in run("denoise", "a.tif", "b.avi").stderr
    assert [path.name for path in Path().iterdir()] == ["a.tif"]
