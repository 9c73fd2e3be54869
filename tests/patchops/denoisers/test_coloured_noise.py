"""Denoisers that take a spectrum get it, and the others get whitened noise."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal

import patchops as po
from patchops.cascade import network
from patchops.cascade.conditioning import PatchNoise, adapted
from patchops.cascade.design import grids
from patchops.denoisers.whitening import Whitener
from patchops.noise.drawing import draw_noise
from tests.helpers import astronaut, camera, gain, normal, rmse

KERNEL = np.eye(3) + 0.3
PSD = np.abs(np.fft.fft2(KERNEL, (32, 32))) ** 2
MODEL = po.NoiseModel(offset=15**2, psd=PSD)


def smeared(clean, kernel=KERNEL, seed=0):
    taps = kernel.reshape(kernel.shape + (1,) * (clean.ndim - kernel.ndim))
    noise = scipy.ndimage.convolve(normal(*clean.shape, seed=seed), taps, mode="wrap")
    return clean + 15 * noise / np.linalg.norm(kernel)


CLEAN = camera(96)
NOISY = smeared(CLEAN)


def lag_correlation(noise):
    return np.mean(noise[1:, 1:] * noise[:-1, :-1]) / np.mean(noise**2)


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
@pytest.mark.parametrize("clean", [CLEAN, astronaut(64)], ids=["grey", "colour"])
def test_the_spectrum_beats_white_noise_and_its_own_mirror_image(clean, quality):
    noisy, options = (
        smeared(clean),
        {"channel_axis": -1 if clean.ndim == 3 else None, "quality": quality},
    )
    mirrored = po.NoiseModel(offset=15**2, psd=np.abs(np.fft.fft2(KERNEL[::-1], (32, 32))) ** 2)
    told, white, wrong = (po.denoise(noisy, s, **options) for s in (MODEL, 15, mirrored))
    assert gain(clean, white, told) > 1.2
    assert gain(clean, wrong, told) > 0.15


def test_a_cascade_for_white_noise_comes_close_through_whitening():
    whitened = po.denoise(NOISY, MODEL, prior=po.PatchCascade.natural())
    assert gain(CLEAN, NOISY, whitened) > 3
    assert gain(CLEAN, whitened, po.denoise(NOISY, MODEL, quality="fast")) < 0.5


def test_groups_use_the_spectrum():
    clean, kernel = CLEAN, np.array([[1.0, -1.0]])
    model = po.NoiseModel(offset=225, psd=np.abs(np.fft.fft2(kernel, (1, 32))) ** 2)
    noisy, pilot = smeared(clean, kernel), po.default_chain("fast")
    groups = po.GroupRounds([po.Round(po.LocalGaussianPrior, 6)])

    class Unaware(po.Denoiser):
        takes_spectrum = True

        def denoise(self, image, sigma, context):
            return groups.denoise(image, sigma, po.DenoiserContext(pilots=context.pilots))

    aware, unaware = (
        po.denoise(noisy, model, prior=po.Chain([pilot, g])) for g in (groups, Unaware())
    )
    assert gain(clean, unaware, aware) > 0.15


def test_a_volume_s_slices_each_meet_their_own_noise():
    clean = 100 * np.tanh(30 * scipy.ndimage.gaussian_filter(normal(24, 24, 24, seed=1), 3))
    kernel = np.ones((4, 1, 1))
    psd = np.abs(np.fft.fft(kernel, 16, 0)) ** 2
    noisy, right, wrong = smeared(clean, kernel), psd, psd.T
    results = [
        po.denoise(noisy, po.NoiseModel(offset=225, psd=p), quality="fast") for p in (wrong, right)
    ]
    assert gain(clean, *results) > 1.5


def test_a_flat_psd_is_white_noise():
    flat = po.NoiseModel(offset=225, psd=np.full((96, 96), 7.0))
    assert_array_equal(
        po.denoise(NOISY, flat, quality="fast"), po.denoise(NOISY, 15, quality="fast")
    )


def test_a_psd_has_the_image_s_axes():
    psd = np.stack([PSD, PSD[::-1], np.ones_like(PSD)], -1)
    noisy = smeared(astronaut(40))
    last = po.denoise(noisy, po.NoiseModel(offset=225, psd=psd), channel_axis=-1, quality="fast")
    model = po.NoiseModel(offset=225, psd=psd.transpose(2, 0, 1))
    first = po.denoise(noisy.transpose(2, 0, 1), model, channel_axis=0, quality="fast")
    assert_allclose(first.transpose(1, 2, 0), last, atol=1e-3)


@pytest.mark.parametrize(
    "psd",
    [-PSD, np.where(PSD > 9, np.nan, PSD), 0 * PSD, PSD + 0j, 3.0, PSD[0], PSD[None], "pink", []],
)
@pytest.mark.parametrize(
    "method",
    [
        po.denoise,
        po.nlm,
        lambda y, s: po.deblur(y, KERNEL, s),
        lambda y, s: po.restore(y, po.Blur(y.shape, KERNEL), s),
    ],
)
def test_a_bad_psd_is_refused_by_name(psd, method):
    with pytest.raises((ValueError, TypeError), match="psd"):
        method(NOISY[:32, :32], po.NoiseModel(offset=1, psd=psd))


class Listener(po.Denoiser):
    halo = None

    def denoise(self, image, sigma, context):
        self.seen = image[..., 0] / sigma, context.spectrum
        return image


class Aware(Listener):
    takes_spectrum = True

    def denoise(self, image, sigma, context):
        return super().denoise(image, sigma, context)


class Heir(Aware):
    def denoise(self, image, sigma, context):
        return super().denoise(image, sigma, context)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: po.Chain([d]), lambda d: 1.0 * d])
@pytest.mark.parametrize("kind", [Listener, Aware, Heir])
def test_a_denoiser_gets_the_spectrum_only_if_it_says_so(kind, wrap):
    denoiser, noise = kind(), smeared(np.zeros((128, 128)))
    po.denoise(noise, MODEL, prior=wrap(denoiser))
    image, spectrum = denoiser.seen
    assert (spectrum is not None) == (kind is Aware)
    if kind is Aware:
        assert spectrum.patch_covariance((2, 2))[0, 3] == pytest.approx(
            lag_correlation(noise), abs=0.03
        )
        assert image.std() == pytest.approx(1, rel=0.05)
    else:
        assert lag_correlation(image - image.mean()) < 0.7 * lag_correlation(noise)
        assert 0.5 < image.std() < 1.05


def test_a_function_asks_for_the_spectrum_by_a_parameter():
    def function(image, sigma, noise_spectrum):
        seen.append(noise_spectrum)
        return image

    seen = []
    for sigma in MODEL, 15:
        po.denoise(NOISY, sigma, prior=function)
    assert_allclose(seen[0].power[..., 0], PSD / PSD.mean())
    assert seen[1] is None


def test_an_ensemble_turns_the_spectrum_with_the_image():
    class Check(po.Denoiser):
        takes_spectrum = True

        def denoise(self, image, sigma, context):
            patches = np.lib.stride_tricks.sliding_window_view(image[..., 0] / sigma, (2, 3))
            errors.append(
                np.abs(
                    np.cov(patches.reshape(-1, 6).T) - context.spectrum.patch_covariance((2, 3))
                ).max()
            )
            return image

    errors, kernel = [], np.array([[1.0, 1, 0], [0, 0, 1]])
    model = po.NoiseModel(offset=225, psd=np.abs(np.fft.fft2(kernel, (32, 32))) ** 2)
    po.denoise(smeared(np.zeros((128, 128)), kernel), model, prior=po.SelfEnsemble(Check()))
    assert len(errors) == 8
    assert max(errors) < 0.06


class Wiener(po.PatchPrior):
    """White Gaussian patches of deviation 20, in the caller's units."""

    def __init__(self, shape, covariance=None):
        super().__init__(shape)
        self.covariance = np.eye(self.patch_size) if covariance is None else covariance

    def for_covariance(self, covariance):
        return Wiener(self.patch_shape, covariance)

    def prox_patches(self, patches, tau):
        return patches @ np.linalg.inv(np.eye(self.patch_size) + tau * self.covariance / 400)


def test_a_patch_prior_that_takes_a_covariance_gives_the_dense_wiener_filter():
    y, lags = 30 * normal(6, 6), np.indices((6, 6)).reshape(2, -1)
    correlation = np.fft.ifft2(PSD / PSD.mean()).real[*(lags[:, :, None] - lags[:, None])]
    expected = np.linalg.solve(np.eye(36) + 225 * correlation / 400, y.ravel())
    assert_allclose(po.denoise(y, MODEL, prior=Wiener((6, 6))).ravel(), expected, atol=0.6)


@pytest.mark.parametrize("method", [po.nlm, po.bm3d, po.epll])
def test_named_methods_gain_from_whitening(method):
    assert gain(CLEAN, method(NOISY, 15), method(NOISY, MODEL)) > 0.4


def test_whitening_is_undone_and_stays_near_an_edge():
    edge = np.zeros((64, 64, 1))
    edge[:, :16] = 1
    whitener = Whitener(po.NoiseSpectrum(PSD[..., None] + 4), (64, 64))
    white = whitener.forward(edge)
    assert np.abs(white[:, 26:]).max() < 0.01
    assert_allclose(whitener.backward(white)[8:-8], edge[8:-8], atol=0.01)


def test_drawn_noise_has_the_model_s_covariance():
    model = po.NoiseModel(
        offset=[1, 4], psd=np.stack([PSD, 0 * PSD + 1], -1), mixing=[[1, 0], [1, 2]]
    )
    noise = draw_noise(model, np.zeros((200, 200, 2)), np.random.default_rng(0))
    share = np.sqrt(PSD.mean() / (PSD.mean() + 4))
    assert_allclose(np.cov(noise.reshape(-1, 2).T), [[1, 2 * share], [2 * share, 4]], rtol=0.06)
    assert lag_correlation(noise[..., 0]) == pytest.approx(lag_correlation(NOISY - CLEAN), abs=0.04)


def test_the_folded_rounds_are_those_that_were_trained():
    model, spectrum = (
        po.PatchCascade.natural(spectrum=True),
        po.NoiseSpectrum(PSD[..., None] / PSD.mean()),
    )
    design, stack = model._design, NOISY[None, ..., None] / 15
    noises = (PatchNoise.of(spectrum.patch_covariance((8, 8), n), 1) for n in design.scales)
    rounds, tables = (
        map(adapted, model._rounds, noises),
        grids(design, NOISY.shape, np, float, "cpu"),
    )
    trained = 15 * network.denoise(design, list(rounds), [stack], tables)[0]
    assert_allclose(
        model.denoise(NOISY[..., None], 15, po.DenoiserContext(spectrum=spectrum)),
        trained,
        atol=1e-3,
    )


def test_pairs_teach_a_cascade_the_spectrum(tmp_path):
    waves = 40 * np.sign(np.sin(np.add.outer(np.arange(48), np.arange(48) * 0.4)))
    options = {"rounds": 1, "width": 32, "patch_shape": 4, "steps": 120}
    model = po.PatchCascade.fit([waves], noisy=[smeared(waves, seed=1)], **options)
    model.save(tmp_path / "model.npz")
    loaded, noisy = po.PatchCascade.load(tmp_path / "model.npz"), smeared(waves)
    result = po.denoise(noisy, MODEL, prior=loaded)
    assert loaded.takes_spectrum
    assert_array_equal(result, po.denoise(noisy, MODEL, prior=model))
    assert rmse(result, waves) < 0.8 * rmse(noisy, waves)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noisy": [NOISY[1:]]}, "of its shape"),
        ({"noisy": [CLEAN]}, "no noise"),
        ({"noisy": [NOISY], "sigma": 3}, "leave out sigma"),
        ({"spectra": [po.NoiseSpectrum(PSD[..., None])]}, "spectra needs noisy"),
        ({"noisy": [NOISY], "spectra": [po.NoiseSpectrum(PSD)]}, "axes and the channels"),
    ],
)
def test_bad_pairs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        po.PatchCascade.fit([CLEAN], steps=1, **options)


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (5, 7), (33, 31), (40,), (2, 9, 9), (9, 8, 10)])
@pytest.mark.parametrize("channels", [1, 2, 3, 12])
def test_any_shape_in_coloured_noise(shape, channels):
    psd = np.abs(np.fft.fftn(np.ones((2,) * len(shape)), (8,) * len(shape), range(len(shape)))) ** 2
    model = po.NoiseModel(offset=1, psd=psd)
    noise = draw_noise(model, np.zeros((*shape, channels)), np.random.default_rng(0))
    result = po.denoise(5 + noise, model, channel_axis=-1, quality="fast")
    assert rmse(result, 5) < 1.001 * rmse(noise, 0) + 1e-6


def test_coloured_noise_gets_its_own_schedule():
    wide, close = ([po.Round(po.LocalGaussianPrior, 5, stride=stride)] for stride in (5, 3))

    def denoised(noise, schedule, **options):
        chain = po.Chain([po.PatchCascade.natural(), po.GroupRounds(schedule, **options)])
        return po.denoise(NOISY[:40, :40], noise, prior=chain)

    assert_array_equal(denoised(15, wide, coloured=close), denoised(15, wide))
    assert_array_equal(denoised(MODEL, wide, coloured=close), denoised(MODEL, close))
    assert rmse(denoised(MODEL, wide), denoised(MODEL, close)) > 0.1
