"""
Analysis against synthesis
==========================

`compare` runs one prior through each formulation and solver on the same noise. Each gets the weight that
is best on another image.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import patchops as po

scored, set_apart = skimage.data.camera()[80:176, 180:276], skimage.data.coins()[100:164, 20:84]

# %%
# Synthesis fits the noise with any coefficient that is left free, so this prior penalises all 64, and the
# images are centred. The objectives of unlike criteria cannot be compared; their PSNR can.
results = po.compare(
    [scored - scored.mean()],
    None,
    25,
    ["denoise"],
    priors={"DCT": po.TransformPrior((8, 8), np.full(64, 1 / 25))},
    formulations=["average", "analysis", "synthesis"],
    solvers={"ADMM": po.ADMM(max_iter=40), "HQS": po.HQS(max_iter=40)},
    stride=3,
    tuning=[set_apart - set_apart.mean()],
)
print(results)
results.plot()
plt.show()
