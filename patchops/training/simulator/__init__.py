"""Random instruments and scenes. They train the noise estimator, and the cascades for coloured noise.

A kind of noise that is misread is mended here: add it to a family, or add a family, and train again.

An instrument is composed of steps. It looks at a photograph (also enlarged, blurred, sharpened,
roughened, or tiled from its most textured part), or at a drawn signal, image or volume: cells,
stars, phantoms, texture or text. The families are:

- clean: no noise; grain, rounding and mild JPEG count as part of the scene.
- white, faint: Gaussian noise; the faint kind is drawn only under a blur or a named kind.
- coloured: a smoothed, smeared, band-limited, band-pass or power-law spectrum, in any direction;
  mixed channels.
- back-projected, stripes: power in proportion to frequency, perhaps with a missing wedge; long
  streaks.
- photons: counts from 0.3 to 5,000, excess and read noise, a slow detector, a tone curve, a
  converter.
- speckle, ultrasound: 1 to 100 looks, as intensity or amplitude, perhaps with lamps; in decibels.
- Rician: a magnitude, perhaps of zero-filled k-space.
- camera: a lens, counts, a Bayer mosaic, demosaicking, a colour matrix, a tone curve, in-camera
  denoising at up to three scales, JPEG.
- JPEG, resampled: compression, or interpolation, after any noise.

Clipping, quantisation, outliers, blank regions and a drifting level come on top.

The estimator's loss is the l1 error of the log variances and the log spectrum, above a floor that
the scene hides. A cascade is told the shipped estimator's reading of two recordings in three, and
the truth about the third.
"""
