"""PSNR against Sinkhorn-Knopp sweeps: the first one gives nearly all of the gain."""

from _gallery import add_noise, panels, photograph, psnr, save

import patchops as po

sigma, sweeps, axes = 20 / 255, range(7), panels(1)
kernel = po.NLMKernel(patch_size=5, h_range=5 * sigma, h_space=10, search_radius=20)
for name in "camera", "coins", "brick":
    clean = photograph(100, name)
    noisy = add_noise(clean, sigma).astype("float32")
    scores = [
        psnr(clean, po.SmoothingFilter(noisy, kernel, "sinkhorn", iterations=n) @ noisy)
        for n in sweeps
    ]
    axes.plot(sweeps, [score - scores[0] for score in scores], "o-", label=name)
axes.set(xlabel="column-then-row sweeps", ylabel="gain over NLM, dB")
axes.legend()
save()
