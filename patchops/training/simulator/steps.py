"""The steps that instruments are composed of. Each takes a recording and returns a new one."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from PIL import Image

from patchops._runtime.checks import Array
from patchops.training.draws import Draws, Grid
from patchops.training.scenes import blurred, field

# The parts of a recording that have the shape of the image.
IMAGES = ("clean", "noisy", "noise", "valid")


@dataclass(frozen=True)
class Recording:
    """What an instrument gives without noise and with it, with channels last.

    `noise` is their difference before any clipping, and for a magnitude that of one complex part. It
    counts where it is `valid`. `law` names its noise level function, and it is `white` if pixels and
    channels are all independent. Noise up to the deviation `grain` would pass for part of the scene.
    """

    clean: Array
    noisy: Array
    noise: Array
    valid: Array
    law: str = "even"
    white: bool = True
    clip: tuple[float, float] = (-np.inf, np.inf)
    grain: float = 0.0

    @classmethod
    def of(cls, scene: Array) -> "Recording":
        """Return the recording of a perfect instrument."""
        scene = scene.astype(np.float32)
        return cls(scene, scene, np.zeros_like(scene), np.ones(scene.shape, bool))

    def with_data(self, noisy: Array, law: str, white: bool = True) -> "Recording":
        """Return the recording after a step that changes only the noisy data."""
        noisy = noisy.astype(np.float32)
        white = self.white and white
        return replace(self, noisy=noisy, noise=noisy - self.clean, law=law, white=white)

    def through(self, process: Callable[[Array], Array], law: str, white: bool) -> "Recording":
        """Return the recording after a step that treats the scene and its noise alike."""
        scene = replace(Recording.of(process(self.clean)), white=self.white)
        return scene.with_data(process(self.noisy), law, white)


def photons(r: Recording, draw: Draws, count: float) -> Recording:
    """Count photons, of which an intensity of 1 gives `count`."""
    return r.with_data(draw.rng.poisson(count * r.noisy.clip(0)) / count, "counts")


def read_noise(r: Recording, draw: Draws, sigma: float | Array) -> Recording:
    """Add white Gaussian noise."""
    law = "line" if r.law == "counts" else r.law
    return r.with_data(r.noisy + sigma * draw.white(r.noisy.shape), law)


def coloured_noise(
    r: Recording,
    draw: Draws,
    sigma: float,
    spectrum: Callable[[Grid, Draws], Array],
    mixed: bool = False,
) -> Recording:
    """Add Gaussian noise of a random `spectrum`, perhaps or surely `mixed` between the channels."""
    shape, count = r.noisy.shape[:-1], r.noisy.shape[-1]
    amplitudes = [spectrum(shape, draw)] * count
    if draw.one_in(4):
        amplitudes[1:] = [spectrum(shape, draw)] * (count - 1)
    noise = np.stack([draw.coloured(amplitude, shape) for amplitude in amplitudes], -1)
    if count > 1 and (mixed or not draw.one_in(3)):
        grey = np.linalg.qr(np.column_stack([np.ones(count), draw.white((count, count - 1))]))[0]
        axes = draw.pick([grey, grey, np.linalg.qr(draw.white((count, count)))[0]])
        levels = np.array([1, *[draw.log(0.1, 2)] * (count - 1)])
        noise = noise @ (axes * levels / np.sqrt(np.mean(levels**2))).T
    return r.with_data(r.noisy + sigma * noise, "line" if r.law == "counts" else r.law, False)


def speckle(r: Recording, draw: Draws, looks: float, amplitude: Array | None = None) -> Recording:
    """Multiply by a gamma variable; or by the power of complex fields of that `amplitude` spectrum."""
    if amplitude is None:
        return r.with_data(r.noisy * draw.rng.gamma(looks, 1 / looks, r.noisy.shape), "speckle")
    shape, parts = r.noisy.shape, 2 * min(round(looks), 4)
    fields = [draw.coloured(amplitude, shape[:-1]) for _ in range(parts)]
    return r.with_data(r.noisy * np.mean(np.square(fields), 0)[..., None], "speckle", False)


def compressed_speckle(r: Recording, curve: Callable[[Array], Array], law: str) -> Recording:
    """Show speckle through a root or a logarithm. The truth is then the mean of what is shown."""
    factors, levels = r.noisy / r.clean, np.geomspace(r.clean.min(), r.clean.max(), 32)
    means = curve(levels[:, None] * factors.ravel()[:: 1 + factors.size // 8000]).mean(1)
    truth = Recording.of(np.interp(np.log(r.clean), np.log(levels), means))
    return truth.with_data(curve(r.noisy), law, r.white)


def magnitude(r: Recording, draw: Draws, sigma: float, amplitude: Array | None) -> Recording:
    """Add complex noise, white or of that `amplitude` spectrum, and keep the modulus."""
    shape, gains = r.noisy.shape, np.ones(1) if amplitude is None else amplitude
    parts = [sigma * draw.coloured(gains, shape[:-1]) for _ in range(2 * shape[-1])]
    real, imaginary = np.split(np.stack(parts, -1), 2, -1)
    recorded = r.with_data(np.hypot(r.noisy + real, imaginary), "rician", amplitude is None)
    return replace(recorded, noise=real)


def demosaicked(r: Recording, draw: Draws) -> Recording:
    """Keep one colour at each pixel, as a Bayer filter does, and interpolate the others."""
    masks = np.add.outer(*(np.arange(n) % 2 for n in r.clean.shape[:2]))[..., None] == np.arange(3)
    cross, guide = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4, draw.pick([0, 0.5, 1, 1])

    def spread(values: Array) -> Array:
        for axis in 0, 1:
            values = scipy.ndimage.correlate1d(values, [0.5, 1, 0.5], axis, mode="mirror")
        return values

    def process(image: Array) -> Array:
        raw = image * masks
        green = scipy.ndimage.correlate(raw[..., 1], cross, mode="mirror")
        if guide:  # The other colours lend green the detail that it lacks.
            others = raw[..., 0] + raw[..., 2]
            wide = np.kron(cross, [[1, 0], [0, 0]])[:5, :5]
            green += guide * (others - scipy.ndimage.correlate(others, wide, mode="mirror") / 2)
        colours = guide * green[..., None] + spread(masks * (image - guide * green[..., None]))
        colours[..., 1] = green
        return colours

    return r.through(process, r.law, False)


def developed(r: Recording, draw: Draws, gains: Array) -> Recording:
    """Balance the white by `gains`, mix the colours, and apply a tone curve."""
    spill = draw.uniform(0, 0.5) * draw.rng.uniform(0.2, 1.2, (3, 3))
    matrix = ((np.diag(1 + spill.sum(1)) - spill) * gains).T.astype(np.float32)
    toe, contrast = draw.log(0.002, 0.03), draw.uniform(0, 0.7)

    def process(image: Array) -> Array:
        light = (image @ matrix).clip(-toe / 2, 1.1)
        shown = ((light + toe) ** 0.42 - toe**0.42) / ((1 + toe) ** 0.42 - toe**0.42)
        return (shown + contrast * shown * (1 - shown) * (2 * shown - 1)).clip(0, 1)

    shown = r.through(process, "curved", False)
    return replace(shown, valid=(shown.clean > 0) & (shown.clean < 1))


def retouched(r: Recording, draw: Draws) -> Recording:
    """Smooth the colours, and soften or sharpen the luminance, as a camera's firmware does."""
    tint, kept = draw.log(0.5, 4), draw.pick([0, 0, draw.uniform(0, 0.5)])
    width, sharpness = draw.log(0.6, 1.5), draw.uniform(-1, 1.2)
    quieter = draw.pick([1, draw.uniform(0.3, 1)])

    def process(image: Array) -> Array:
        grey = image.mean(-1, keepdims=True)
        colours = kept * (image - grey) + (1 - kept) * blurred(image - grey, tint)
        return grey + sharpness * (grey - blurred(grey, width)) + colours

    after = r.through(process, r.law, False)
    grey = after.noise.mean(-1, keepdims=True)
    noisy = after.clean + grey + quieter * (after.noise - grey)
    return replace(after.with_data(noisy, r.law), valid=r.valid)


def cored(r: Recording, draw: Draws) -> Recording:
    """Take noise out of plain areas, the finest most, as a camera's own denoiser does. Edges keep it."""
    width, strength, reach = draw.log(0.7, 1.5), draw.uniform(0.4, 0.95), draw.log(2, 20)
    coarse, result = np.stack([r.noise, r.noisy]), r.noisy
    for octave in range(draw.pick([1, 2, 3])):
        fine, coarse = coarse, np.stack([blurred(x, width * 2**octave) for x in coarse])
        noise, detail = fine - coarse
        activity = blurred(np.mean(detail**2, -1, keepdims=True), draw.log(0.5, 2))
        result = result - strength * np.exp(-activity / (np.mean(noise**2) * reach + 1e-12)) * noise
        strength *= draw.uniform(0.4, 1)
    return r.with_data(result, r.law, False)


def uneven(r: Recording, draw: Draws) -> Recording:
    """Let the noise drift across the field, as coils, vignetting and thick tissue make it."""
    shape = r.noisy.shape[:-1]
    drift = np.exp(draw.uniform(0, 0.15) * field(shape, max(shape) / 6, draw))
    return r.with_data(r.clean + r.noise * drift[..., None], r.law)


def toned(r: Recording, draw: Draws) -> Recording:
    """Apply a gamma or an S-shaped tone curve to data from about 0 to 1."""
    power, contrast = draw.log(0.4, 1.5), draw.pick([0, draw.uniform(0, 1)])

    def process(image: Array) -> Array:
        shown = (image.clip(-0.02, 1.3) + 0.03) ** power
        return shown + contrast * (0.5 + 0.6 * np.tanh(4 * shown - 2) - shown)

    return r.through(process, "curved", True)


def patched(r: Recording, draw: Draws) -> Recording:
    """Quieten a strip, as a caption, a border or a seam between detectors does."""
    axis, quiet = draw.pick(range(r.noisy.ndim - 1)), np.zeros(r.noisy.shape, bool)
    strip = np.moveaxis(quiet, axis, 0)
    strip[: round(len(strip) * draw.uniform(0.03, 0.12))] = True
    data = np.where(quiet, r.clean + draw.uniform(0, 0.5) * (r.noisy - r.clean), r.noisy)
    return replace(r, noisy=data, valid=r.valid & ~quiet)


def resampled(r: Recording, draw: Draws) -> Recording:
    """Enlarge and shift by interpolation, as registration and display do."""
    zoom, order = draw.pick([1, draw.log(1, 3)]), draw.pick([1, 3, 3])
    offset, ndim = draw.uniform(0.2, 0.8), r.clean.ndim - 1

    def process(image: Array) -> Array:
        planes = [
            scipy.ndimage.affine_transform(
                p, np.eye(ndim) / zoom, offset, order=order, mode="mirror"
            )
            for p in np.moveaxis(image, -1, 0)
        ]
        return np.stack(planes, -1)

    return r.through(process, "line" if r.law == "counts" else r.law, False)


def clipped(r: Recording, low: float, high: float) -> Recording:
    """Cut the data off."""
    low, high = float(np.float32(low)), float(np.float32(high))  # As the data will hold them.
    truth, data = r.clean.clip(low, high), r.noisy.clip(low, high)
    return replace(r, clean=truth, noisy=data, valid=r.valid & (truth == r.clean), clip=(low, high))


def quantised(r: Recording, levels: float) -> Recording:
    """Round the data to so many levels between 0 and 1."""
    rounded = np.rint(r.noisy * levels) / np.float32(levels)
    low, high = (
        float(end) for end in np.rint(np.array(r.clip, np.float32) * levels) / np.float32(levels)
    )
    return replace(r, noisy=rounded, noise=r.noise + rounded - r.noisy, clip=(low, high))


def jpeg(r: Recording, draw: Draws, quality: float) -> Recording:
    """Compress data from 0 to 1. Its blocks start anywhere, as they do after a crop."""
    (top, left), file = draw.rng.integers(0, 8, 2) * draw.one_in(2), io.BytesIO()
    data = np.pad(np.rint(255 * r.noisy.clip(0, 1)), ((top, 0), (left, 0), (0, 0)), "edge")
    picture = Image.fromarray(data.astype(np.uint8)[..., slice(3) if data.shape[-1] == 3 else 0])
    picture.save(file, "JPEG", quality=round(quality), subsampling=draw.pick([0, 1, 2, 2]))
    decoded = np.atleast_3d(np.asarray(Image.open(file)))[top:, left:] / 255
    within = replace(r, clean=r.clean.clip(0, 1), clip=(-np.inf, np.inf))
    return within.with_data(decoded, "curved", False)


def outliers(r: Recording, draw: Draws) -> Recording:
    """Add hot pixels or fireflies. They are kept in denoising, so they join the truth too."""
    hit = draw.rng.random(r.noisy.shape) < draw.log(1e-4, 5e-3)
    heights = draw.log(1, 300) * draw.pick([1, draw.rng.exponential(size=hit.shape)])
    wild = (r.noisy + heights * np.ptp(r.noisy)).clip(*r.clip).astype(np.float32)
    truth, data = np.where(hit, wild, r.clean), np.where(hit, wild, r.noisy)
    return replace(r, clean=truth, noisy=data, valid=r.valid & ~hit)


def blanked(r: Recording, draw: Draws) -> Recording:
    """Set a part to zero, as a mask or a field of view does."""
    shape = r.noisy.shape[:-1]
    kept = (field(shape, max(shape) / 6, draw) > draw.uniform(-1.2, 0))[..., None]
    return replace(r, clean=r.clean * kept, noisy=r.noisy * kept, valid=r.valid & kept)
