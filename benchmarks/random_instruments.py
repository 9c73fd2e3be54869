"""Blind `denoise` on instruments drawn at random, and on five fixed kinds of coloured noise."""

import collections
import warnings

import numpy as np
import scipy.fft
import scipy.ndimage

import patchops as po
from benchmarks.protocol import psnr, race, table
from patchops.training.draws import Draws
from patchops.training.scenes import Scenes
from patchops.training.simulator.instruments import FAMILIES, record
from patchops.training.simulator.trials import draw_trial, loss_db
from patchops.training.simulator.truth import true_model

SEED, EACH = 2026, 30
PICTURES = [((192, 192), 1), ((160, 160), 3), ((256, 256), 1), ((96, 96), 1), ((224, 224), 3)]
OTHERS = [((24, 48, 48), 1), ((6000,), 1)]


def recordings(run, names, count, seed=SEED):
    """Yield (family, recording). Photographs are those of the tuning set, which no model trains on."""
    scenes = Scenes(run.tuning_photographs(), np.random.default_rng(seed))
    for name in names:
        shapes = PICTURES + ([] if FAMILIES[name].pictures_only else [*PICTURES[:3], *OTHERS])
        for index in range(count):
            draw = Draws([seed, index, *name.encode()])
            yield name, record(name, scenes, *shapes[index % len(shapes)], draw)


def trial(r, quality):
    """Return the PSNR of the input, of blind `denoise` and of that with the true model; and any warning."""

    def score(estimate):
        error = np.mean((estimate.astype(float) - r.clean) ** 2)
        return min(-10 * np.log10(error + 1e-30), 99)

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        blind = po.denoise(r.noisy, channel_axis=-1, quality=quality)
    told = po.denoise(r.noisy, true_model(r), channel_axis=-1, quality=quality)
    return score(r.noisy), score(blind), score(told), bool(seen)


def _row(name, trials):
    given, blind, told, warned = np.transpose(trials)
    gain, loss = blind - given, told - blind
    counts = (loss > 1.5).sum(), int(warned.sum()), ((gain < 0) & (warned == 0)).sum()
    return name, np.median(gain), gain.min(), np.median(loss), loss.max(), *counts


def random_instruments(run, quality="balanced", names=None, count=EACH, seed=SEED):
    names = names or [name for name, family in FAMILIES.items() if family.share]
    found = collections.defaultdict(list)
    for name, r in recordings(run, names, 2 if run.quick else count, seed):
        found[name].append(trial(r, quality))
    clean = np.array(found.pop("clean", np.empty((0, 4))))
    found["all"] = [each for trials in found.values() for each in trials]
    header = ["family", "median gain", "least gain", "median loss", "greatest loss"]
    header += ["losses over 1.5", "warnings", "worse, unwarned"]
    title = f"{len(found['all'])} random instruments: dB over the input, and under the true model"
    table(title, header, (_row(*item) for item in found.items()))
    if len(clean):
        rows = [[len(clean), np.median(clean[:, 1]), clean[:, 1].min(), int(clean[:, 3].sum())]]
        table("Scenes with no noise: PSNR", ["draws", "median", "least", "warnings"], rows)


def harm(run, quality="balanced", count=600, seed=SEED):
    scenes = Scenes(run.tuning_photographs(), np.random.default_rng(seed))
    found = collections.defaultdict(list)
    for index in range(12 if run.quick else count):
        r, _, layers = draw_trial(scenes, Draws([seed, index]))
        with warnings.catch_warnings(action="ignore"):
            blind, told = (
                loss_db(po.denoise(r.noisy, model, channel_axis=-1, quality=quality), r)
                for model in (None, true_model(r))
            )
        scores = loss_db(r.noisy, r) - blind, blind - told
        for name in "composed patterns" if layers else "other scenes", "all":
            found[name].append(scores)

    def row(name):
        gain, loss = np.transpose(found[name])
        return name, len(gain), gain.mean(), np.median(loss), (gain < -1).sum(), (gain < -6).sum()

    header = ["scenes", "draws", "mean gain", "median loss", "over 1 dB worse", "over 6 dB worse"]
    table("Blind denoise beside its input, in dB", header, map(row, sorted(found, reverse=True)))


def _gaussian(amplitude):
    def add(x, rng):
        f = np.ix_(*map(scipy.fft.fftfreq, x.shape))
        noise = scipy.fft.ifft2(scipy.fft.fft2(rng.standard_normal(x.shape)) * amplitude(*f)).real
        psd = np.broadcast_to(amplitude(*f) ** 2, x.shape)
        return x + 15 / 255 * noise / noise.std(), po.NoiseModel(offset=(15 / 255) ** 2, psd=psd)

    return add


KINDS = {
    "white": _gaussian(lambda v, u: np.ones(1)),
    "blurred, width 0.7": _gaussian(lambda v, u: np.exp(-2 * (0.7 * np.pi) ** 2 * (v**2 + u**2))),
    "blurred, width 1.3": _gaussian(lambda v, u: np.exp(-2 * (1.3 * np.pi) ** 2 * (v**2 + u**2))),
    "back-projected": _gaussian(lambda v, u: np.hypot(v, u) ** 0.5),
    "smeared along rows": _gaussian(lambda v, u: np.exp(-2 * (2 * np.pi * u) ** 2)),
    "zero-filled k-space": _gaussian(lambda v, u: 1.0 * (np.maximum(abs(v), abs(u)) < 0.25)),
}


def ultrasound(x, rng):
    """Return the mean image and one recording: speckle 1.5 by 0.8 pixels wide, shown over 60 dB."""
    parts = scipy.ndimage.gaussian_filter(rng.standard_normal((2, *x.shape)), (0, 0.8, 1.5))
    decibels = 10 * np.log10(np.sum(parts**2, 0))
    return x + (decibels - decibels.mean()) / 60


def crops(run):
    """Return the central 256² of five images of Set12 and four of BSD68."""
    images = run.images("Set12")[::2][:5] + run.images("BSD68")[::17]
    return [x[tuple(slice((n - 256) // 2, (n + 256) // 2) for n in x.shape)] for x in images]


def coloured_noise(run, images=None, qualities=("fast", "balanced")):
    images = images or crops(run)

    def row(name, add):
        scores = []
        for index, x in enumerate(images):
            y, model = add(x, np.random.default_rng(index))
            results = [po.denoise(y, quality=quality) for quality in qualities]
            told = po.denoise(y, model, quality=qualities[-1]) if model else np.nan
            scores.append([psnr(x, result) for result in (y, *results, told)])
        return name, *("" if np.isnan(mean) else mean for mean in np.mean(scores, axis=0))

    kinds = KINDS | {"ultrasound speckle": lambda x, rng: (ultrasound(x, rng), None)}
    header = ["noise", "input", *(f"blind, {q}" for q in qualities), f"told, {qualities[-1]}"]
    with warnings.catch_warnings(action="ignore"):
        table("Noise of deviation 15: PSNR", header, (row(*item) for item in kinds.items()))


def noise_cost(run):
    def row(name, x, axis):
        rng, shape = np.random.default_rng(0), x.shape
        noise = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 0.8, axes=(0, 1))
        white, coloured = x + 0.1 * rng.standard_normal(shape), x + 0.1 * noise / noise.std()
        model = po.estimate_noise(coloured, channel_axis=axis)
        calls = {
            "white": lambda: po.estimate_noise(white, channel_axis=axis),
            "coloured": lambda: po.estimate_noise(coloured, channel_axis=axis),
        }
        for quality in "fast", "balanced":
            for label, y, sigma in ("white", white, 0.1), ("coloured", coloured, model):
                calls[label, quality] = lambda y=y, sigma=sigma, quality=quality: po.denoise(
                    y, sigma, quality=quality, channel_axis=axis
                )
        t = race(calls, run, rounds=15)
        estimates = (t[label] / t["white", "fast"] for label in ("white", "coloured"))
        return name, *estimates, *(t["coloured", q] / t["white", q] for q in ("fast", "balanced"))

    colour = np.resize(run.tuning_photographs()[5][:512, :512], (512, 512, 3))
    header = ["512²", "estimating white noise, over fast", "the same, coloured"]
    header += ["coloured over white, fast", "the same, balanced"]
    rows = (row(*case) for case in (("grey", colour.mean(-1), None), ("colour", colour, -1)))
    table("The cost of a noise model", header, rows)
    large = np.tile(colour.astype(np.float32), (8, 12, 1))
    large += 0.1 * np.random.default_rng(0).standard_normal(large.shape, np.float32)
    images = {"0.26": large[:512, :512].copy(), "25": large}
    t = race({k: lambda y=y: po.estimate_noise(y, channel_axis=-1) for k, y in images.items()}, run)
    table(
        "Estimating, in colour", ["megapixels", "milliseconds"], ([k, round(1e3 * t[k])] for k in t)
    )
