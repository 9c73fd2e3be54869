"""The same priors in both formulations, with both solvers: objective and PSNR against time."""

import numpy as np
import scipy.ndimage
from _gallery import add_noise, panels, photograph, psnr, save

import patchops as po

clean, sigma = photograph(), 0.1
noisy = add_noise(clean, sigma)
low = scipy.ndimage.gaussian_filter(noisy, 3)
P = po.PatchExtraction(clean.shape, 8, stride=3)
share = 1 / P.counts.mean()

# Synthesis works on the detail, with a prior that also penalises each patch's mean. The weights
# are those of docs/formulations.md.
cases = {
    "analysis": (po.analysis_map, 0, po.TransformPrior((8, 8), 1 / sigma), 1.4),
    "synthesis": (po.synthesis_map, low, po.TransformPrior((8, 8), np.full(64, 1 / sigma)), 2.0),
}
*objective_axes, quality_axes = panels(3)
for axes, (name, (formulation, base, prior, weight)) in zip(
    objective_axes, cases.items(), strict=True
):
    for Solver in po.ADMM, po.HQS:
        scores = []

        def record(state, base=base, scores=scores):
            image = state.x if state.x.size == clean.size else po.PatchSynthesis(P) @ state.x
            scores.append(psnr(clean, base + image.reshape(clean.shape)))

        solver = Solver(max_iter=60, callback=record)
        history = formulation(
            noisy - base, sigma, prior, P, weight=weight * share, solver=solver
        ).history
        axes.loglog(range(1, len(history) + 1), history.objective, label=Solver.__name__)
        quality_axes.semilogx(history.seconds, scores, label=f"{name}, {Solver.__name__}")
    axes.set(title=f"{name}, l1 DCT", xlabel="iteration", ylabel="objective")
    axes.legend()
quality_axes.set(xlabel="seconds", ylabel="PSNR, dB")
quality_axes.legend()
save()
