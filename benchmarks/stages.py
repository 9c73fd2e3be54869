"""Each stage of the default denoiser against the machine's matrix-product rate, on one thread.

The group stages fall short of it, since much of their time goes to moving patches and to selection.
"""

import functools

import numpy as np

import patchops as po
from benchmarks.protocol import race, table
from patchops._runtime import threads


def stages(run):
    y = run.timing_image().astype(np.float32)
    square = np.ones((1024, 1024), np.float32)
    P, k, n = po.PatchExtraction(y.shape, 8, stride=4), 32, 64
    match = functools.partial(po.GroupExtraction, y, 8, group_size=k, search_radius=24, stride=4)
    G, mixture = match(), po.GaussianMixturePrior.natural().with_options(shortlist=True)

    def averaged(prior, operator):
        return functools.partial(po.PatchAverage(prior, operator, weighted=True).prox, y, 0.01)

    # Each call includes gathering and scattering. The counts are multiply-adds for each row of P.
    work = {
        "mixture round": (averaged(mixture, P), 48 * 65 * 66 / 2 + 64 * 65),
        "matching": (match, 49**2 * n),
        "linear combinations": (
            averaged(po.LinearCombinationPrior(G, pilot=y), G),
            1.5 * k * k * n + k**3 / 2,
        ),
        "local Gaussians": (
            averaged(po.LocalGaussianPrior(G, pilot=y), G),
            1.5 * n * n * k + n**3 / 2,
        ),
    }
    with threads.using(1):
        calls = {name: call for name, (call, _) in work.items()}
        times = race(calls | {"BLAS": lambda: square @ square}, run, rounds=15)
    peak = 2 * 1024**3 / times["BLAS"]
    rates = {name: 2 * count * P.n_patches / times[name] for name, (_, count) in work.items()}
    rows = (
        [name, round(1e3 * times[name]), round(rate / 1e9), f"{rate / peak:.0%}"]
        for name, rate in rates.items()
    )
    table(
        f"Stages on {len(y)}², one thread; BLAS reaches {peak / 1e9:.0f} GFLOP/s",
        ["stage", "ms", "GFLOP/s", "of BLAS"],
        rows,
    )
