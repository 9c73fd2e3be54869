"""Our operators and EPLL on tensors, beside PyTorch's own operators and deepinv's EPLL."""

import numpy as np

import patchops as po
from benchmarks.protocol import add_noise, psnr, race, table


def _operators(run, count, side, patch, stride):
    import torch
    from torch.nn.functional import fold, unfold

    x, options = torch.rand(count, side, side), {"kernel_size": patch, "stride": stride}
    P = po.PatchExtraction((side, side), patch, stride=stride)
    Q, z, columns = po.PatchSynthesis(P), P @ x, unfold(x[:, None], **options)
    shares = 1 / fold(torch.ones_like(columns[:1]), (side, side), **options)
    calls = {
        "P": lambda: P @ x,
        "unfold": lambda: unfold(x[:, None], **options),
        "Q": lambda: Q @ z,
        "fold": lambda: shares * fold(columns, (side, side), **options),
    }
    times = race(calls, run)
    name = f"{count} of {side}², {patch}x{patch} at stride {stride}"
    return name, times["unfold"] / times["P"], times["fold"] / times["Q"]


def _epll(run):
    import deepinv
    import torch

    clean, prior = (
        run.images("Set12")[0][: 32 if run.quick else 128],
        po.GaussianMixturePrior.natural(),
    )
    clean = clean[:, : len(clean)]
    y = torch.tensor(add_noise(clean, 25, 0)).float()
    theirs = deepinv.optim.EPLL(n_components=len(prior.weights), pretrained=None, patch_size=8)
    # Its mixture has no free mean, so each component gets a wide one.
    theirs.GMM.set_cov(torch.tensor(prior.covariances + 1 + 1e-8 * np.eye(64)).float())
    theirs.GMM.set_weights(torch.tensor(prior.weights).float())
    theirs.GMM.mu.data = torch.tensor(prior.means).float()
    physics, found = deepinv.physics.Denoising(), {}
    calls = {
        "deepinv": lambda: theirs(y[None, None], physics, sigma=25 / 255)[0, 0],
        "textbook": lambda: po.epll(y, 25 / 255, prior=prior, textbook=True, data_range=1),
        "default": lambda: po.epll(y, 25 / 255, prior=prior, data_range=1),
    }
    with torch.no_grad():
        times = race({n: lambda n=n: found.update({n: calls[n]()}) for n in calls}, run, 3)
    return [(n, psnr(clean, found[n].numpy()), times["deepinv"] / times[n]) for n in calls]


def tensors(run):
    cases = [(2, 32, 8, 1)] if run.quick else [(1, 512, 8, 1), (8, 256, 8, 4), (64, 32, 3, 1)]
    header = ["images", "speed of P over unfold", "of Q over fold"]
    table("Tensors in main memory", header, (_operators(run, *case) for case in cases))
    table("EPLL on a tensor of 128², sigma 25", ["call", "PSNR", "speed over deepinv"], _epll(run))
