import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.methods.denoising.blending import least_risk_blend
from patchops.operators.motion import estimate_motion
from patchops.training.motion import moving_clip
from tests.helpers import add_noise, astronaut, camera, gain, normal, rmse

FAST = {"quality": "fast"}
STILL = np.repeat(camera(48)[None], 12, 0)


def panning(speed, frames=6, side=64):
    wide = skimage.data.camera().astype(float)
    return np.stack([wide[120:, 160 + speed * t :][:side, :side] for t in range(frames)])


def contrasts(shape, frames):
    """Three tissues, each with its own course in time."""
    fields = scipy.ndimage.gaussian_filter(
        normal(3, *shape, seed=1), 2, axes=range(1, len(shape) + 1)
    )
    return np.tensordot(100 * np.random.default_rng(2).random((frames, 3)), fields > 0, 1)


@pytest.mark.parametrize(
    ("clean", "lead"),
    [
        (panning(2), 1.5),
        (STILL, 4),
        (contrasts((48, 48), 16), 3),
        (contrasts((12, 20, 20), 16), 3),
        (contrasts((300,), 16), 3),
    ],
)
def test_other_frames_help(clean, lead):
    noisy = add_noise(clean, 15)
    apart = np.stack([po.denoise(frame, 15, **FAST) for frame in noisy])
    assert gain(clean, apart, po.denoise(noisy, 15, time_axis=0, **FAST)) > lead


def test_motion_is_found():
    flow = estimate_motion(panning(9, 3, 128).astype("f4"), 1.0)
    assert_allclose(np.median(flow, (1, 2)), [[0, -9]] * 2, atol=1.1)


def test_the_search_follows_the_motion():
    texture = normal(40, 140)
    frames = np.stack([texture[:, 60 - 12 * t :][:, :80] for t in range(5)])
    motion = np.broadcast_to([0.0, 12.0], (4, 1, 1, 2))
    G = po.GroupExtraction(
        frames, (1, 5, 5), group_size=5, search_radius=(4, 2, 2), stride=(1, 5, 5), motion=motion
    )
    starts = G.positions[..., 2] - 12 * G.positions[..., 0]
    stays = (starts[:, 0] >= 8) & (starts[:, 0] < 20)
    assert stays.any()
    assert_array_equal(np.ptp(starts[stays], axis=1), 0)
    assert (G.positions <= [4, 35, 75]).all()
    with pytest.raises(ValueError, match="motion must have shape"):
        po.GroupExtraction(frames, 3, motion=motion[1:])


def test_the_blend_finds_the_wiener_gain_at_each_place():
    clean = normal(8, 64, 192, 1, seed=1) * np.where(np.arange(192) < 96, 0.5, 2)[:, None]
    noisy = add_noise(clean, 1)
    blend = least_risk_blend(lambda y: [y, 0 * y], noisy, normal(*clean.shape, seed=2))
    assert_allclose(np.median((blend / noisy)[:, :, :48]), 0.2, atol=0.04)
    assert_allclose(np.median((blend / noisy)[:, :, -48:]), 0.8, atol=0.04)


@pytest.mark.parametrize("side", [2, 3, 5])
def test_a_transient_keeps_its_height_and_leaves_no_ghost(side):
    spots = np.zeros(STILL.shape[1:], bool)
    for i in range(side):
        for j in range(side):
            spots[6 + i :: 16, 6 + j :: 16] = True
    clean = STILL.copy()
    clean[6, spots] += 5 * 15
    heights = (po.denoise(add_noise(clean, 15), 15, time_axis=0) - STILL)[:, spots].mean(1) / 75
    assert heights[6] > 0.85
    assert np.abs(heights[[5, 7]]).max() < 0.05


@pytest.mark.parametrize("event", ["cut", "flash", "fast object"])
def test_an_event_leaves_no_ghost_in_its_neighbours(event):
    clean = STILL.copy()
    if event == "cut":
        clean[6:] = astronaut(48)[..., 1]
    elif event == "flash":
        clean[6] = 1.5 * clean[6] + 40
    else:
        for t in range(4, 9):
            clean[t, 20:24, 9 * t - 34 : 9 * t - 30] = 400
    errors = po.denoise(add_noise(clean, 15), 15, time_axis=0, **FAST) - clean
    change = clean[6] - clean[5]
    assert abs(np.vdot(errors[5], change)) < 0.03 * np.vdot(change, change)


def test_photon_and_rician_noise_are_estimated_from_the_series():
    rng, clean = np.random.default_rng(0), contrasts((48, 48), 16) / 30 + 0.5
    counts = 7 * rng.poisson(clean)
    result = po.denoise(counts, time_axis=0, **FAST)
    assert gain(7 * clean, counts, result) > 10
    assert result.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert po.estimate_noise(counts, time_axis=0, kind="poisson").gain[0] == pytest.approx(
        7, rel=0.15
    )
    clean = contrasts((12, 20, 20), 12)
    magnitudes = np.hypot(rng.normal(clean, 15), rng.normal(0, 15, clean.shape))
    assert po.denoise(magnitudes, "rician", time_axis=0)[clean == 0].mean() < 10


@pytest.mark.parametrize("clean", [STILL, contrasts((12, 20, 20), 12)])
def test_coloured_noise_has_the_spectrum_of_a_frame(clean):
    noise = 30 * scipy.ndimage.uniform_filter1d(normal(*clean.shape), 3)
    psd = np.abs(np.fft.fft(np.ones(3), 32)).reshape(*[1] * (clean.ndim - 2), -1) ** 2
    told = po.denoise(clean + noise, po.NoiseModel(offset=300, psd=psd), time_axis=0, **FAST)
    assert gain(clean, po.denoise(clean + noise, 300**0.5, time_axis=0, **FAST), told) > 0.4


def test_axes_may_come_in_any_order():
    noisy = add_noise(np.repeat(astronaut(24)[None], 5, 0), 10)
    levels = np.broadcast_to([10.0, 10.0, 10.0], noisy.shape)
    plain = po.denoise(noisy, 10, time_axis=0, channel_axis=-1, **FAST)
    moved = po.denoise(
        noisy.transpose(3, 1, 2, 0),
        levels.transpose(3, 1, 2, 0),
        time_axis=-1,
        channel_axis=0,
        **FAST,
    )
    assert_allclose(moved.transpose(3, 1, 2, 0), plain, atol=0.2)


@pytest.mark.parametrize("frames", [1, 2])
def test_one_frame_or_two_is_no_worse_than_an_image(frames):
    clean = panning(1, frames)
    noisy = add_noise(clean, 15)
    apart = np.stack([po.denoise(frame, 15) for frame in noisy])
    assert gain(clean, apart, po.denoise(noisy, 15, time_axis=0)) > -0.05


def test_missing_pixels_hot_pixels_and_phases():
    noisy = add_noise(STILL, 10)
    noisy[3, 10:14, 10:14], noisy[:, 30, 30] = np.nan, 5000
    result = po.denoise(noisy, 10, time_axis=0, outliers="remove", **FAST)
    assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.sqrt(np.nanmean((result - STILL) ** 2)) < 4.5
    waves = np.exp(1j * STILL[:6] / 60)
    given = add_noise(waves, 0.2) + 0.2j * normal(*waves.shape, seed=1)
    assert gain(waves, given, po.denoise(given, 0.2, time_axis=0, **FAST)) > 8


def test_a_users_prior_gets_patches_that_span_frames_and_groups_that_know_of_time():
    noisy, seen = add_noise(STILL, 15), []

    class Watching(po.Denoiser):
        def denoise(self, image, sigma, context):
            seen.append((image.shape, context.series))
            return image

    po.denoise(np.moveaxis(noisy, 0, 1), 15, time_axis=1, prior=Watching())
    assert seen == [((12, 48, 48, 1), True)]
    prior = po.TransformPrior((4, 4, 4), 4.0, exponent=0)
    assert gain(STILL, noisy, po.denoise(noisy, 15, time_axis=0, prior=prior, weight="auto")) > 6
    clean = contrasts((12, 20, 20), 8)
    assert rmse(po.denoise(add_noise(clean, 15), 15, time_axis=0, prior=prior), clean) < 10


def test_a_long_series_goes_through_bounded_windows_in_memory_and_on_dask():
    noisy, lengths = normal(200, 16, 16), []

    def halving(image, sigma):
        lengths.append(len(image))
        return image / 2

    for given in noisy, dask.array.from_array(noisy, (1, 16, 16)):
        assert_allclose(po.denoise(given, 1, time_axis=0, prior=halving), noisy / 2, atol=1e-5)
    assert 8 < max(lengths) <= 48


def test_a_lazy_series_of_volumes_is_like_one_in_memory():
    clean = contrasts((12, 20, 20), 10)
    noisy = add_noise(clean, 15)
    lazy = po.denoise(dask.array.from_array(noisy, (1, 12, 20, 20)), time_axis=0)
    assert rmse(lazy.compute(), po.denoise(noisy, time_axis=0)) < 0.5


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 16, 16), {"time_axis": 3}, "no axis"),
        ((16,), {"time_axis": 0}, "no axis"),
        ((4, 16, 16), {"time_axis": 0, "channel_axis": 0}, "same axis"),
        ((4, 16, 16), {"time_axis": 0, "slicewise": True}, "one of them"),
        ((4, 16, 16, 3), {"time_axis": 0}, "channel_axis"),
        ((2, 2, 8, 8, 8), {"time_axis": 0}, "Each frame"),
    ],
)
def test_bad_axes_are_refused(shape, options, message):
    with pytest.raises(ValueError, match=message):
        po.denoise(normal(*shape), 1, **options)


def test_training_clips_move_but_resemble_their_last_frame():
    clips = [
        moving_clip([camera(128)[..., None]], (4, 32, 32), np.random.default_rng(i))
        for i in range(9)
    ]
    steps = [rmse(clip[1], clip[2]) / clip.std() for clip in clips]
    assert 0 < min(steps) < np.median(steps) < 0.5


def test_a_repeated_frame_counts_once():
    noisy = add_noise(panning(2, 4, 32), 10)
    once = po.denoise(noisy, 10, time_axis=0, data_range=255, **FAST)
    twice = po.denoise(noisy.repeat(2, 0), 10, time_axis=0, data_range=255, **FAST)
    assert rmse(twice, once.repeat(2, 0)) < 0.1


def test_blotches_of_coloured_noise_are_not_taken_for_events():
    def blurred(values):
        return scipy.ndimage.gaussian_filter(values, 1.5, mode="wrap", axes=(-2, -1))

    noise, point = 80 * blurred(normal(*STILL.shape)), np.eye(1, 32**2).reshape(32, 32)
    model = po.NoiseModel(offset=noise.var(), psd=np.abs(np.fft.fft2(blurred(point))) ** 2)
    result = po.denoise(STILL + noise, model, time_axis=0, **FAST)
    assert result.std(0).mean() < 0.2 * noise.std()


def test_the_plan_of_a_long_lazy_series_reads_few_of_its_frames():
    read = set()

    def window(block_id=None):
        read.add(block_id[0])
        return normal(10, 16, 16, seed=block_id[0])

    series = dask.array.map_blocks(window, chunks=((10,) * 100, 16, 16), meta=np.empty((0, 0, 0)))
    po.denoise(series, 1, time_axis=0, prior=lambda image, sigma: image / 2)[0].compute()
    assert len(read) < 14
