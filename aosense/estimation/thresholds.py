"""Where the estimator draws a line, and why there.

A misfit in radians is the RMS error of the pupil's field, over its size, that would leave as much. Blurs
are RMS, in wavelength/D. Of a pair, the first earns a warning and the second spoils the result.
"""

# ---- What may be called "ok"

# Nothing so far off (30 nm at 635 nm) may be "ok".
WRONG_RAD = 0.3
# An error bar of about half of that leaves room for its own scatter. It holds both for the RMS over the beam
# and for the modes over the whole disc. There must also be room for the loosest mode to stray so far.
MOST_ERROR_RAD, ONE_MODE_SIGMA = 0.16, 2.5
# An error above this is worth a word on what would lessen it.
NOTABLE_ERROR_RAD = 0.6 * MOST_ERROR_RAD
# False minima leave more misfit than this: for planes that hardly differ; for up to four, where one of them
# may be the wrong plane altogether; and for a long series through focus, as from a real microscope.
MOST_MISFIT_RAD = (0.04, 0.08, 0.17)
# Amplitude ripple and turbulence beyond this can make any wavefront fit.
MOST_FLEXIBLE_RAD = 0.4
# Where the fine map dims more of the pupil than this, it stands for an edge that was not found.
MOST_DIM = 0.01
# The same goes for a rippled beam that falls below this amplitude, or leaves more than this share dark.
FAINT_AMPLITUDE = 0.15
WIDELY_DARK = 0.15
# Half a wave: past it, a peak in the fine phase may be a whole wave out and fit as well.
SLIP_RAD = 3.0
# Two wavefronts nearer than this are one minimum, since either would do within the promise above.
RIVAL_RAD = 0.25

# ---- When the search may stop

# One ladder of misfits steers the search.
MODEL_ERROR_RAD = 0.006  # what the pupil grid leaves, however much light there is
TIGHT_FIT_RAD = 0.03  # what noise can hide on an ordinary bench
CLOSE_FIT_RAD = 0.06  # on a plain bench, a false minimum leaves several times this
FAIR_FIT_RAD = 0.1  # what a good model leaves of a measured stack. Above it, its parameters are no evidence.
POOR_FIT_RAD = 0.21  # more than ordinary faults leave: the beam's shape, a blur or the minimum is wrong
# Two wavefronts nearer than this lie in one basin: a descent joins them, and one Fisher matrix serves both.
NEAR_RAD = 0.4
# Fits whose evidence differs by less than this chi-square draw. Noise alone moves a difference by several.
DRAW = 20.0
# Guesses to refine when the starts have run out
MOST_CONTENDERS = 2
# A guess that leaves more than this is seldom in the right minimum, unless the bench has a large fault.
FALSE_GUESS_RAD = 0.37
# A start with one more fault is taken only if it leaves less than this share of the misfit.
BETTER = 0.7
# With an error below this, a false minimum cannot hide in the noise.
PRECISE_RAD = 0.02
# Fine maps and turbulence this small cannot hide one either.
PLAIN_BENCH_RAD = 0.15
# Amplitude ripple above this may stand for an outline that has not been found.
RIPPLED = 0.04
# An aberration below this RMS has few false minima.
MILD_RAD = 1.8
# Where the planes differ by this many times the aberration, rays do not cross and there are none.
GEOMETRIC = 4.5
# With this share of the rays outside the window, their part of the pupil has minima of its own.
SPILLING = 0.05
# In the fainter light of a real bench, even this share can mark a patch of the rim that is a wave out.
LOOSE_RIM = 0.005
# The RMS that a mild wavefront may owe to places whose rays are lost. Its error can be about as large.
CLIFF_RAD = 0.3
CLIFF_OVER_MEDIAN = 9.0  # of the heights. A smooth aberration seldom peaks so high.

# ---- Which blocks are fitted

# Twice the log of the evidence that keeps a block: even odds, and a little more.
LEAST_EVIDENCE = 2.0
# A feature is looked for in hundreds of places, so it must stand this many standard errors clear of chance.
FEATURE_SIGMA = 4.0
# The same for a shadow, whose trial costs several rounds. It must also explain this share of the lost light,
# and be this share as deep as a full one.
SHADOW_SIGMA, SHADOW_SHARE = 6.0, 0.1
# A beam is taken as round only once it is measured to be, to this accuracy. Not seen is not ruled out.
ROUND_WITHIN = 0.002
# Below the first blur, the finest ripples and a camera's gamma show. Above the second, the pupil's edges,
# the sampling and the turbulence no longer do.
SLIGHT_BLUR = 0.25
SHARP_BLUR = 0.6
# Noise puts one pixel in two million this far out.
OUTLIER_SIGMA = 5.0

# ---- Which causes are named

# A parameter is reported when it is this many standard errors from zero.
SHOWN_SIGMA = 3.5
# Above this reduced chi-square, the planes' places soak up faults of the model.
MISFITTING = 2.0
# The even modes' signs rest on the difference between planes: none at all, and little.
NO_DIVERSITY_RAD = 0.03
LITTLE_DIVERSITY_RAD = 0.3
# A plane this many times fainter than the brightest adds nothing.
DARK_PLANE = 50
# With this many photons above the read noise, more light is not the cure.
PLENTY_OF_PHOTONS = 3e4
# These faults are fitted. But so large a one means that the bench is not the one described, and that a
# person should look before the numbers are used.
GAMMA = (0.05, 0.3)  # its log
SAMPLING = (0.01, 0.15)  # the log of fitted over given
SECOND_SOURCE = (0.01, 0.08)  # brightness
DARK_PUPIL = (0.03, 0.24)  # share of the area. A mirror at 35 degrees of incidence loses 0.18.
SATURATED = (0.1, 0.7)  # share of the light
OUTLIERS = (0.003, 0.2)  # share of the pixels
MOST_LOST = 0.3  # share of the rays outside the frame
# Errors of the planes that a user would want to mend, though they are fitted
DEFOCUS_SCALE = 0.05
DEFOCUS_JITTER_RAD = 0.1
