"""Every constant that was chosen by its score on the tuning photographs.

``python -m benchmarks --data DIR tuning`` searches those of the denoisers and of INVERSE again. The
others were set by hand, since no PSNR on those photographs judges them. Recipes read them as
``tuned.NAME`` at each call, so that a search can vary them. Noise levels are shares of the range.
"""

from typing import Literal, TypeAlias

Quality: TypeAlias = Literal["fast", "balanced", "best"]
QUALITIES = ("fast", "balanced", "best")

# epll: round t denoises patches at the variance STRENGTH · σ² / BETAS[t].
EPLL_BETAS = (1.1, 4.0, 10.0, 25.0)
EPLL_STRENGTH = 1.15
EPLL_TAPER = 1.8

# The group rounds of denoise. Patches and groups grow with each doubling of the noise past LOW_SNR.
ROUNDS_LOW_SNR = 0.11
ROUNDS_NOISE_KEPT = 0.85
ROUNDS_LOCALITY = 1e-4

# nl_bayes and bm3d: each step's variance over σ², and the window on its patches.
NL_BAYES_FIRST_STRENGTH = 1.3
BM3D_SECOND_STRENGTH = 0.7
TWO_STEP_TAPER = 0.4
TWO_STEP_LOCALITY = 1e-4

# nlm: for n values a patch, the bandwidth is √(min(a + b / σ, c)² + d / n); the spatial width is
# min(a + b σ, c). That of bilateral is a + b σ.
NLM_BANDWIDTH = (0.39, 0.012, 0.8, 4.5)
NLM_SPACE = (2.0, 8.0, 4.5)
BILATERAL_BANDWIDTH = (1.6, 6.0)

# synthesis_denoise: the low-pass width in pixels, and the variance that a free patch mean gets, as
# a share of its component's total.
SYNTHESIS_LOW_PASS = 3.0
SYNTHESIS_MEAN_VARIANCE = 0.3
# For its posterior mean: a factor on the weight, and the last prox's variance over σ². Set by hand.
SYNTHESIS_MEAN_WEIGHT = 0.85
SYNTHESIS_MEAN_LAST = 0.3

# Inverse problems: the prior's first noise level, over the relaxation and the cube root of the steps; its
# last one, and how much of the data's noise adds to that; the prior's weight against the data; and ADMM's
# relaxation if every pixel is measured, and if at most half are.
INVERSE_FIRST_LEVEL = 0.098
INVERSE_LAST_LEVEL = 0.028
INVERSE_NOISE_SHARE = 0.4
INVERSE_PRIOR_WEIGHT = 0.55
INVERSE_RELAXATION = (1.12, 1.5)
# In faint noise, the level goes on falling to this many times it. Set by hand.
INVERSE_LEAST_LEVEL = 3.5

# A result whose range passes the assumed one by the factor WIDER is found again, up to WIDEST. Noise over
# LOW_SNR of the range is smoothed before that range is measured. These were set by hand.
INVERSE_WIDER = 1.25
INVERSE_WIDEST = 4.0
INVERSE_LOW_SNR = 0.25

# Highlights begin at LEVEL, where white is 0.5, and are known to the share SLACK of their excess e. With
# them, nothing lies below the darkest value by more than RING / e⁴, plus DEEPENING times the depth of the
# dark detail; nor, beside a peak, by more than NEAR_RING / e. NEAR and CORE are the sides of the windows
# that hold a peak's rings and its flux. These were set by hand.
HIGHLIGHT_LEVEL = 1.0
HIGHLIGHT_SLACK = 0.03
HIGHLIGHT_RING = 0.05
HIGHLIGHT_NEAR_RING = 0.2
HIGHLIGHT_DEEPENING = 5.0
HIGHLIGHT_NEAR, HIGHLIGHT_CORE = 11, 7

# A result draws a warning if it misses the data by MISFIT times the noise, which is taken as no less than
# LEAST_JUDGED since few steps do not fit noiseless data exactly; if it holds NOISE; or if it swings to
# ±SWING from mid-grey. These were set by hand.
WARN_MISFIT = 1.8
WARN_LEAST_JUDGED = 0.004
WARN_NOISE = 0.05
WARN_SWING = 1.5

# These trade time for quality, so no search sets them. The STEPS if every pixel is measured, if at most
# half are, and if the likelihood is no square; the share of them with groups, their stride, and each
# x-step's EFFORT.
INVERSE_STEPS = {"fast": (6, 10, 16), "balanced": (16, 16, 32), "best": (40, 48, 64)}
INVERSE_EFFORT = {"fast": (0, 4, 6), "balanced": (0.6, 5, 10), "best": (0.68, 3, 16)}

# sample_posterior: the white grain that is added to the default prior's law, since the cascade takes
# flat areas for flatter than they are. Then the steps of each prox, by quality.
SAMPLING_GRAIN = 0.025
SAMPLING_STEPS = {"fast": 4, "balanced": 6, "best": 10}

# Wide holes. A rim that recurs to within REPEAT of its variance marks a pattern, and LEVEL is how much
# its mean counts. The coarsest hole is COARSEST patches deep, and TEXTURE weighs roughness against
# intensity. SHARPNESS favours good matches in Q, and CHOOSINESS good guesses in their mean, of which a
# smooth fill takes up to the share DOUBT. Detail under DETAIL pixels comes from one guess.
HOLES_REPEAT = 0.1
HOLES_LEVEL = 0.3
HOLES_COARSEST = 0.8
HOLES_TEXTURE = 2.0
HOLES_ROUNDS = 3
HOLES_SHARPNESS = 2.5
HOLES_CHOOSINESS = 2.0
HOLES_DOUBT = 0.5
HOLES_DETAIL = 1.0
# A thin plate has up to the share PLATE of the broad shapes at the rim, and fades over PLATE_DEPTH pixels.
HOLES_PLATE = 0.6
HOLES_PLATE_DEPTH = 8.0
# Then detail under FINEST pixels gains up to MOST_GAIN, toward the share ENERGY of that around the hole.
HOLES_FINEST = 0.7
HOLES_MOST_GAIN = 1.7
HOLES_ENERGY = 0.95
HOLES_GUESSES = {"fast": 3, "balanced": 6, "best": 12}

# estimate_kernel. Regions are scaled to a deviation of CONTRAST. The prior's weight falls from FIRST to
# LAST, to which the noise's variance adds. HQS raises its penalty by GROWTH, up to LAST_RHO. A kernel is
# held by RIDGE, and loses islands of less mass than ISLAND. Each start has a share of the widest support,
# a smoothness, a pruning and, for the last, a sparsity.
# These were searched by hand, on drawn blurs.
BLIND_CONTRAST = 0.2
BLIND_FIRST_WEIGHT, BLIND_LAST_WEIGHT, BLIND_NOISE_WEIGHT = 0.01, 5e-4, 2.5
BLIND_GROWTH, BLIND_LAST_RHO = 3, 3
BLIND_RIDGE, BLIND_ISLAND = 0.1, 0.04
BLIND_STARTS = (
    (1, 0.06, 0.035),
    (1, 0.25, 0.07),
    (0.62, 0.2, 0.035),
    (0.42, 0.1, 0.035),
    (1, 0.06, 0.05, 1),
)
# The evidence: a sharp picture's USUAL slope and softness, with their PRECISIONS, and the complexity
# PENALTY of a FREE form. A part of the frame may lose HARM to no blur, and REGRET to a kernel of its own.
BLIND_USUAL, BLIND_PRECISIONS = (-0.4, 0.3), (0.02, 0.15)
BLIND_FREE_PENALTY = 0.004
BLIND_HARM, BLIND_REGRET, BLIND_LEAST_KURTOSIS = 0.009, 0.03, 3.4
# deblur adds this share of the range to the noise, for the error of a kernel that it found.
BLIND_KERNEL_ERROR = 0.004

# Series. The risk is taken over CELLs of so many pixels a side, smoothed over WINDOW cells and frames, with
# a PROBE_STEP in deviations and a RIDGE in variances. An event is fitted again over EVENT_PIXELS, once it
# and its error near their z SCOREs. These were searched by hand, on drawn series.
SERIES_CELL, SERIES_WINDOW = 8, 2
SERIES_PROBE_STEP, SERIES_RIDGE = 0.1, 0.01
SERIES_EVENT_PIXELS, SERIES_EVENT_SCORE, SERIES_ERROR_SCORE = 25, 7, 2
