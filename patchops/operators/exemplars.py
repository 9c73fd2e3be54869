"""The patches that touch a hole, each matched with a whole patch from outside it."""

import numpy as np
import scipy.ndimage

from patchops._runtime.checks import Array
from patchops.operators._nearest_kernels import improve_matches
from patchops.operators.extraction import PatchExtraction

# A patch's vote falls by this factor with each pixel of its depth in the hole.
_INWARD = 1.3


class HoleMatches:
    """Matches for one `hole`, in images with channels last. No source touches what is `barred`."""

    def __init__(self, hole: Array, barred: Array, side: int) -> None:
        self.hole, self._patch = hole, tuple(min(side, max(n // 2, 1)) for n in hole.shape)
        self._strides = np.cumprod([1, *hole.shape[:0:-1]])[::-1]
        self._is_source = self._at_corners(barred, False).ravel()
        self._targets = np.flatnonzero(self._at_corners(hole, True))
        self.corners = np.stack(np.unravel_index(self._targets, hole.shape), -1)
        self.has_sources = bool(self._is_source.any())
        self._match_at = np.full(hole.size, -1)
        self.costs = np.zeros(len(self._targets), np.float32)
        middles = tuple((self.corners + np.array(self._patch) // 2).T)
        self._trust = _INWARD ** -scipy.ndimage.distance_transform_cdt(hole)[middles].clip(0, 30.0)

    def _at_corners(self, marked: Array, wanted: bool) -> Array:
        """Tell, at each first pixel, whether the patch fits and its touching `marked` is as `wanted`."""
        origin = [-(p // 2) for p in self._patch]
        touches = scipy.ndimage.maximum_filter(marked, self._patch, origin=origin)
        fits = np.zeros_like(marked)
        fits[tuple(slice(n - p + 1) for n, p in zip(marked.shape, self._patch, strict=True))] = True
        return fits & (touches == wanted)

    @property
    def shifts(self) -> Array:
        """The way from each target to its match, shape (n_targets, n_axes)."""
        sources = np.unravel_index(self._match_at[self._targets], self.hole.shape)
        return np.stack(sources, -1) - self.corners

    def start(self, shifts: Array, rng: np.random.Generator) -> None:
        """Take these shifts where they lead to a source, and a random source elsewhere."""
        corners = (self.corners + shifts).clip(0, np.array(self.hole.shape) - 1)
        matches = corners @ self._strides
        astray = ~self._is_source[matches]
        matches[astray] = rng.choice(np.flatnonzero(self._is_source), astray.sum())
        self._match_at[self._targets] = matches

    def improve(self, image: Array, reach: int, rng: np.random.Generator) -> None:
        """Search once in each direction, up to `reach` pixels from the present matches."""
        channels, shape = image.shape[-1], np.array(self.hole.shape)
        rows = np.indices((*self._patch[:-1], 1)).reshape(len(shape), -1).T @ self._strides
        radii = np.minimum(0.4 ** np.arange(np.log(reach) / 0.92 + 0.01)[:, None] * reach, shape)
        for way in (1, -1):
            leaps = np.rint(rng.uniform(-1, 1, (len(self._targets), *radii.shape)) * (radii + 0.5))
            improve_matches(
                image.ravel(),
                channels,
                rows * channels,
                self._patch[-1] * channels,
                self._targets[::way].copy(),
                self._match_at,
                self._is_source,
                -way * self._strides,
                leaps.astype(np.int64) @ self._strides,
                self.costs,
            )
        self.costs = self.costs[::-1].copy()

    def averaged(self, image: Array, sharpness: float) -> Array:
        """Return ``Q`` of the matched patches, with weights that favour good matches near the rim."""
        place = {"shape": image.shape, "patch_shape": self._patch, "channel_axis": -1}
        P = PatchExtraction(**place, positions=self.corners)  # type: ignore[arg-type]
        S = PatchExtraction(**place, positions=self.corners + self.shifts)  # type: ignore[arg-type]
        fit = self.costs / (np.percentile(self.costs, 75) + 1e-12)
        weights = (self._trust * np.exp(-(sharpness * fit).clip(0, 30))).astype(np.float32)[:, None]
        patches = S @ image
        mass = P.H @ np.broadcast_to(weights, patches.shape)
        return np.divide(P.H @ (weights * patches), mass, out=image.copy(), where=mass > 0)
