"""What a user's prior gets: the shipped ones' speed, and a weight from the data."""

import functools

import numpy as np

import patchops as po
from benchmarks.forwarding import Forwarded
from benchmarks.inverse import shake
from benchmarks.protocol import add_noise, psnr, race, table


def forwarding(run):
    y = run.timing_image()[:256, :256]
    G = po.GroupExtraction(y, 6, group_size=24, stride=4)
    priors = {
        "mixture": po.GaussianMixturePrior.natural(),
        "l1 DCT": po.TransformPrior((8, 8), 8.0),
        "PoG": po.PoGPrior(y, 0.1, n_clusters=100),
        "local Gaussian": po.LocalGaussianPrior(G, pilot=y),
        "collaborative": po.CollaborativePrior(G),
    }
    doors = {
        "denoise": functools.partial(po.denoise, y, 0.1),
        "deblur": functools.partial(po.deblur, y, shake(run, 0), 0.1, quality="fast"),
    }

    def ratio(door, prior):
        kinds = {"ours": prior, "theirs": Forwarded(prior)}
        times = race({k: functools.partial(door, prior=p) for k, p in kinds.items()}, run)
        return times["theirs"] / times["ours"]

    rows = ([name, *(ratio(d, p) for d in doors.values())] for name, p in priors.items())
    table("Time of a class that forwards a prior, over the prior's", ["prior", *doors], rows)


def weights(run):
    images = [x[48:176, 64:192] for x in run.images("Set12")[: 1 if run.quick else 2]]
    priors = {
        "l1 DCT": po.TransformPrior((8, 8), 8.0),
        "l0 DCT": po.TransformPrior((6, 6), 3.0, exponent=0),
        "mixture": po.GaussianMixturePrior.fit(
            run.training_images()[:8], 5, n_components=20, n_patches=50_000, augment=True
        ),
    }

    def problems(x, i):
        kernel, holes = shake(run, i), np.random.default_rng(i).random(x.shape) < 0.6
        blurred = add_noise(po.Blur(x.shape, kernel, boundary="reflect") @ x, 2.55, i)
        yield functools.partial(po.denoise, add_noise(x, 25, i), 25 / 255)
        yield functools.partial(po.deblur, blurred, kernel, 0.01, quality="fast")
        yield functools.partial(po.inpaint, x, holes, quality="fast")

    def loss(x, call, prior):
        scores = {w: psnr(x, call(prior=prior, weight=w)) for w in 2.0 ** np.arange(-4, 4.1, 2 / 3)}
        best = max(scores, key=scores.get)
        starts = (best * error * prior for error in (0.013, 130))
        return scores[best] - min(psnr(x, call(prior=start, weight="auto")) for start in starts)

    def row(name, prior):
        losses = [[loss(x, c, prior) for c in problems(x, i)] for i, x in enumerate(images)]
        return name, *np.max(losses, axis=0)

    table(
        'Worst loss in dB of weight="auto" to the best weight, from a hundredfold error either way',
        ["prior", "denoising", "deblurring", "inpainting"],
        (row(*item) for item in priors.items()),
    )
