"""Random images from a synthesis prior: independent patches, averaged."""

from _gallery import save, show

import patchops as po

prior = po.GaussianMixturePrior.natural()
samples = {}
for stride in 8, 4, 1:
    image = po.sample_synthesis(
        prior, po.PatchExtraction((96, 96), 8, stride=stride, boundary="periodic"), seed=0
    )
    samples[f"stride {stride}"] = 0.5 + image / (6 * image.std())
show(None, samples)
save()
