"""Causes that can be named. Each rests on a fitted parameter or on a direct test of the frames."""

from math import log

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.findings import Finding, note
from aosense.estimation.inference.fit import Fit
from aosense.estimation.model.values import OUTLINE_BLOCKS, lasting, only
from aosense.estimation.verdict.bench import dark_share
from aosense.estimation.verdict.wavefront import Wavefront

_WATER_INDEX = 1.333


def causes_in(fit: Fit, wavefront: Wavefront) -> list[Finding]:
    """Those that any sensor can meet."""
    found = [
        *block_causes(fit).values(),
        _dark_pupil(fit, wavefront),
        *fit.data_findings(),
        _scalar_model(fit),
    ]
    return [finding for finding in found if finding]


def block_causes(fit: Fit) -> dict[str, Finding]:
    if not fit.is_evidence:
        return {}
    return {
        name: found for name, block in BLOCKS.items() if name in fit.values and (found := block.cause(fit))
    }


def diversity_of(fit: Fit) -> Finding | None:
    """Whether the planes of a stack differ enough to tell the signs of the even modes."""
    geometry = fit.geometry
    flux = fit.values["flux"]
    lit = (flux > max(flux.tolist()) - log(thresholds.DARK_PLANE)).nonzero()[0]
    dark_planes = np.setdiff1d(range(geometry.planes), lit) if len(lit) < geometry.planes else lit[:0]
    if len(dark_planes) and len(spread := fit.hold_light(dark_planes)):
        # A false minimum can be rid of a faint, wide spot in this way.
        sentence = f"The light in plane {spread[0]} (counting from 0) is too spread out to be fitted"
        return Finding("poor_fit", True, f"{sentence}: check the planes, and use less defocus.")
    if len(lit) == 1:
        dark = "Only one plane has light" if geometry.planes > 1 else "There is only one plane"
        sentence = f"{dark}, which cannot tell the sign of focus, astigmatism and other even modes"
        sentence += ": add a plane at another defocus."
        if fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
            sentence += " The odd modes, such as coma and trefoil, and the size of the even ones still hold."
        return Finding("single_plane", True, sentence)
    diversity_rad = (
        geometry.full_diversity_rad if len(lit) == geometry.planes else geometry.diversity_rad(lit)
    )
    if diversity_rad < thresholds.NO_DIVERSITY_RAD:
        sentence = "The planes have the same defocus, which cannot tell the sign of the even modes"
        return Finding("no_diversity", True, f"{sentence}: spread them by about a quarter of a wave RMS.")
    if diversity_rad > thresholds.LITTLE_DIVERSITY_RAD and fit.frames_alike(lit):
        sentence = "The frames are all alike, though their defocus should differ"
        return Finding("no_diversity", True, f"{sentence}: check that the stage or the mirror moved.")
    if diversity_rad < thresholds.LITTLE_DIVERSITY_RAD:
        return Finding(
            "no_diversity", False, f"The planes differ by only {diversity_rad:.2f} rad RMS of defocus."
        )
    if len(dark_planes):
        return note(
            f"There is almost no light in plane {', '.join(map(str, dark_planes))} (counting from 0)."
        )
    return None


def _dark_pupil(fit: Fit, wavefront: Wavefront) -> Finding | None:
    dark = dark_share(fit)
    if dark < thresholds.DARK_PUPIL[0] or not fit.is_evidence:
        return None
    fatal = dark > thresholds.DARK_PUPIL[1]
    # It matters only where it leaves the modes loose, beyond what the light does.
    if not fatal and wavefront.modes_error_rad < max(
        thresholds.MOST_ERROR_RAD, 1.5 * wavefront.beam_error_rad
    ):
        return None
    sentence = f"About {dark:.0%} of the pupil is dark, and the wavefront there is a guess"
    return Finding("wrong_pupil", fatal, f"{sentence}: centre the beam, or give the pupil's true shape.")


def _scalar_model(fit: Fit) -> Finding | None:
    optics = fit.geometry.setup.optics
    if optics.sample_index is not None or (na := optics.numerical_aperture or 0) <= 1:
        return None
    bias = "a few nm"
    if na > _WATER_INDEX:
        bias = "about 14 nm for a bead in water on the cover glass, and more for a deeper one"
    sentence = f"At NA {na:.3g}, the scalar model is likely to bias the wavefront by {bias}"
    return note(f"{sentence}: give the sample's index (--sample-index) for the vector model.")


def named_faults(fit: Fit) -> Values:
    """The bench's blocks that a cause rests on."""
    dark = fit.is_evidence and dark_share(fit) > thresholds.DARK_PUPIL[1]
    return lasting(only(fit.values, *block_causes(fit), *(OUTLINE_BLOCKS if dark else ())), "bench")
