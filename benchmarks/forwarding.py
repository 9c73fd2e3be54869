"""A prior as an outsider could rebuild it: from its public members alone."""

import patchops as po


class Forwarded(po.PatchPrior):
    def __init__(self, prior):
        super().__init__(prior.patch_shape)
        self.inner = prior
        for name in (
            "exact_prox",
            "convex",
            "channels",
            "intensity_range",
            "uneven_noise",
            "summed",
            "hasgrad",
        ):
            setattr(self, name, getattr(prior, name))
        self.n_rows, self.image_shape = prior.n_rows, prior.image_shape
        self.chunk_values = prior.chunk_values

    def prox_patches(self, patches, tau):
        return self.inner.prox_patches(patches, tau)

    def cost_patches(self, patches):
        return self.inner.cost_patches(patches)

    def grad_patches(self, patches):
        return self.inner.grad_patches(patches)

    def rated_prox(self, patches, tau):
        return self.inner.rated_prox(patches, tau)

    def for_rows(self, rows):
        return Forwarded(self.inner.for_rows(rows))

    def prepare_prox(self, tau, dtype):
        self.inner.prepare_prox(tau, dtype)

    def place_patches(self, image):
        return self.inner.place_patches(image)

    def approximation(self):
        return Forwarded(self.inner.approximation())
