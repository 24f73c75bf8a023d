"""The estimate from a field: one bead is searched, then each is fitted alone, and all together."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.beads.bead import Bead, Fitter
from aosense.estimation.beads.finding import CLUMP, FAINT, Spots
from aosense.estimation.beads.table import with_beads
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window, least_width, window_about
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import flat_start, patient_guess, quick_guess
from aosense.estimation.inference.ensemble import Ensemble, EnsembleFit, Sharing, learn_together
from aosense.estimation.inference.learning import first_fit
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import LIGHT_BLOCKS, lasting, with_modes
from aosense.estimation.points.certainty import beyond_doubt
from aosense.estimation.points.conclusion import concluded
from aosense.estimation.points.problem import may_lack_blocks, solve
from aosense.estimation.points.resuming import resume
from aosense.estimation.points.track import Start
from aosense.estimation.progress import OutOfTime, announce
from aosense.estimation.result import Result
from aosense.optics.propagation import Separable

NOT_CHOSEN, OUT_OF_FOCUS = "not chosen", "too far from focus"
_ANYWHERE_RAD = 100.0  # the prior on a bead's tilt and focus


def first_window(geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int]) -> Window:
    """That of the bead from which the fit starts."""
    place = spots.places[_most_typical(spots, list(chosen))]
    return window_about(place + 0.5, _width(geometry, spots), geometry, stack.shape[2:])


def _width(geometry: Geometry, spots: Spots) -> float:
    """In wavelength/D. The neighbours and the background hide the wings that a usual window would add."""
    return max(least_width(geometry, at_least=0) - 4, 20.0 * spots.size**0.7)


def _most_typical(spots: Spots, among: list[int]) -> int:
    """Well apart from the others, and a little brighter than most. The very brightest are often two."""
    if len(spots.places) == 1:
        return 0
    apart = KDTree(spots.places).query(spots.places[among], k=2)[0][:, 1]
    unusual = np.abs(np.log(spots.heights[among] / np.quantile(spots.heights[among], 0.6)))
    return among[int(np.argmax(np.log(np.minimum(apart, 2 * np.median(apart))) - unusual))]


def estimate_field(
    geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int], start: Start
) -> Result:
    """From the `chosen` spots. The others' light is modelled only to be taken out."""
    start, alone = Start(start.bench), dict[Bead, SpotFit]()
    try:
        beads, first = _with_first_placed(geometry, stack, spots, chosen)
    except OutOfTime:  # Any one bead will do, for a result that says so.
        window = first_window(geometry, stack, spots, chosen)
        return concluded(solve(geometry, prepare(stack, geometry, window)), start)
    posterior, spread = resume(geometry, first.alone(), start), np.zeros(0)
    try:
        fitter = Fitter(posterior.fit)
        _place(
            fitter,
            first,
            [bead for bead in beads if any(not each.reason for each in (bead, *bead.neighbours))],
        )
        alone = _each_alone(fitter, first, beads)
        fit, spread = _together(fitter, alone)
        if len(alone) > 1 and may_lack_blocks(fit):
            fit = learn_together(fit)
            if lasting(
                fit.values, "bench"
            ):  # Each bead's own wavefront rests on the bench that all have shown.
                fitter = Fitter(fit)
                for bead, member in zip(alone, fit.members, strict=True):
                    bead.fit, alone[bead] = member, fitter.alone(member)
                fit, spread = _together(fitter, alone)
        posterior = replace(posterior, fit=fit)
        if beyond_doubt(fit):
            posterior = replace(posterior, confirmed=True, rival_rad=0.0)
    except OutOfTime:
        posterior, alone = replace(posterior, finished=False), {}
    result = concluded(posterior, start)
    return with_beads(replace(result, state=result.bench), beads, alone, spots, float(spread.sum()) ** 0.5)


def _with_first_placed(
    geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int]
) -> tuple[list[Bead], Bead]:
    """Every spot; and the one to search on, whose neighbours have been placed by a rough fit of it."""
    announce("Fitting the first bead", 0.02)
    for width in (_width(geometry, spots), 1.6 * _width(geometry, spots)):
        beads, first = _beads_of(geometry, stack, spots, chosen, width)
        fitter = Fitter(_first_fit(geometry, first))
        if fitter.shared.rays_lost < thresholds.SPILLING / 2:
            break
    _place(fitter, first, [first, *first.neighbours])
    return beads, first


def _place(fitter: Fitter, first: Bead, beads: list[Bead]) -> None:
    """Fit each one's place, focus and light, with the `first`'s wavefront and noise."""
    noise, peaks = fitter.shared.observation, _peaks(first, fitter.shared.geometry)
    guesses = [_guess(bead, first, peaks, fitter.shared) for bead in beads]
    for bead, guess in zip(beads, guesses, strict=True):
        announce("Placing the beads", 0.04)
        bead.seen = bead.seen.with_noise(noise.gain, noise.floor_counts2, 0.0)
        fitter.place(bead, *guess)
    for bead in beads:
        bead.refresh()


def _each_alone(fitter: Fitter, first: Bead, beads: list[Bead]) -> dict[Bead, SpotFit]:
    """Of the beads to use, with the `first` in front. The others are given their reasons."""
    alone, span_rad = {}, np.ptp(fitter.shared.geometry.defocus_rad)
    for bead in sorted((bead for bead in beads if not bead.reason), key=lambda bead: bead is not first):
        assert bead.fit is not None
        announce("Fitting each bead alone", 0.85)
        if bead is not first and abs(bead.defocus_rad) > max(span_rad, thresholds.MILD_RAD):
            bead.reason = OUT_OF_FOCUS
        elif bead is not first and bead.fit.photons < 1e-3 * bead.seen.flux_e:
            bead.reason = FAINT
        else:
            alone[bead] = fitter.alone(bead.fit)
    # Two beads too close to tell apart: no wavefront explains them as well as the others are explained.
    usual_rad = float(np.quantile([fit.unexplained_rad for fit in alone.values()], 0.4))
    for bead, fit in alone.items():
        if fit.unexplained_rad > usual_rad + max(usual_rad, thresholds.CLOSE_FIT_RAD):
            bead.reason = CLUMP
    return {bead: fit for bead, fit in alone.items() if not bead.reason}


def _together(fitter: Fitter, alone: dict[Bead, SpotFit]) -> tuple[EnsembleFit, np.ndarray]:
    """The fit, whose tilt and focus are the first bead's; and the variance of each mode from bead to bead."""
    announce("Fitting the beads together", 0.9)
    focus, shared, count = fitter.focus, fitter.shared, len(alone)
    modes = np.array([fit.vector[: len(focus)] - fit.vector[2] / focus[2] * focus for fit in alone.values()])
    noise = np.array([fit.covariance.diagonal()[: len(focus)] * fit.dispersion for fit in alone.values()])
    weights = 1 / noise[:, 3:].sum(axis=1)
    mean = np.average(modes, 0, weights)
    scatter = np.average((modes - mean) ** 2, 0, weights) * count / max(count - 1, 1)
    chance = np.average(noise, 0, weights) * (1 + thresholds.SHOWN_SIGMA * np.sqrt(2 / count))
    spread = np.maximum(scatter - chance, 0) * (np.arange(len(focus)) > 2)

    fits, units = [bead.fit for bead in alone if bead.fit], np.eye(len(focus))
    variances = np.tile(np.append(np.full(3, _ANYWHERE_RAD**2), spread[spread > 0]), (count, 1))
    variances[0, :3] = 1e-12
    sharing = Sharing(
        LIGHT_BLOCKS, np.vstack([units[:2], focus, units[spread > 0]]), variances, coherent=True
    )
    start = mean + fits[0].vector[2] / focus[2] * focus
    start[:2] = fits[0].vector[:2]
    values, starts = with_modes(shared.values, start), [(fit.observation, fit.values) for fit in fits]
    samples = fits[0].model.grid.samples
    return Ensemble(shared.geometry, starts, values, shared.prior, sharing, samples).fitted(), spread


def _beads_of(
    geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int], width: float
) -> tuple[list[Bead], Bead]:
    """Every spot, and the one to start from."""
    typical = _most_typical(spots, list(chosen))
    windows = [window_about(place + 0.5, width, geometry, stack.shape[2:]) for place in spots.places]
    # With no `stack`, the search keeps to this window, which is that of every bead.
    like = replace(prepare(stack, geometry, windows[typical], sloping=False), stack=None)
    first, beads = Bead(spots.places[typical], "", like), []
    for spot, (place, window) in enumerate(zip(spots.places, windows, strict=True)):
        with suppress(InputError):  # nothing of it stands above the noise, or its pixels are marked bad
            seen = like if spot == typical else prepare(stack, geometry, window, like.gain, sloping=False)
            reason = "" if spot in chosen else spots.reasons[spot] or NOT_CHOSEN
            seen = seen.with_noise(like.gain, like.floor_counts2, 0.0)
            beads.append(first if spot == typical else Bead(place, reason, seen))
    corners = np.array([bead.seen.window.corner for bead in beads]) / like.window.shape
    for one, other in KDTree(corners).query_pairs(0.999, p=np.inf):
        beads[one].neighbours.append(beads[other])
        beads[other].neighbours.append(beads[one])
    return beads, first


def _own_pixels(bead: Bead) -> np.ndarray:
    """[y, x]: nearer to this bead than to any other that is bright enough to matter."""
    rows, columns = np.ogrid[bead.seen.window.slices]
    places = [bead.place, *(other.place for other in bead.neighbours if other.reason != FAINT)]
    distances = [(rows - row) ** 2 + (columns - column) ** 2 for row, column in places]
    return distances[0] <= np.min(distances, axis=0)


def _first_fit(geometry: Geometry, bead: Bead) -> SpotFit:
    """A plain bench and one bead's own pixels. It need only be near enough to place the others."""
    own = _own_pixels(bead)
    seen = replace(bead.seen, signal=bead.seen.signal * own, used=bead.seen.used & own)
    seen = replace(seen, usable=seen.usable & own)
    fit = first_fit(geometry, seen, quick_guess(geometry, seen).values, rounds=1)
    if fit.unexplained_rad < thresholds.FAIR_FIT_RAD:
        return fit
    guess = patient_guess(geometry, seen, flat_start(geometry, seen), {})
    return min(fit, first_fit(geometry, seen, guess.values, rounds=1), key=lambda fit: fit.deviance)


def _peaks(bead: Bead, geometry: Geometry) -> np.ndarray:
    """Each plane's brightness at the bead, in counts."""
    seen, reach = bead.seen, np.ceil(np.multiply(geometry.samplings, 1.5)).astype(int)
    middle = np.round(bead.place - seen.window.corner).astype(int)
    core = seen.filled[:, *map(slice, np.maximum(middle - reach, 0), middle + reach + 1)]
    smooth = ndimage.uniform_filter(core, (1, *np.maximum(np.round(geometry.samplings), 1).astype(int)))
    return np.maximum(smooth.max(axis=(1, 2)), 1e-6) * seen.flux_counts


def _guess(bead: Bead, first: Bead, theirs: np.ndarray, shared: SpotFit) -> tuple[Values, float]:
    """A bead's own numbers, from how its peaks compare with the `first`'s. It gets that one's light."""
    geometry, ours = shared.geometry, _peaks(bead, shared.geometry)
    sharpest = [
        np.average(geometry.defocus_rad, weights=(peaks / peaks.max()) ** 4) for peaks in (ours, theirs)
    ]
    moved = (bead.place - bead.seen.window.corner) - (first.place - first.seen.window.corner)
    brighter = ours.max() / theirs.max() * first.seen.flux_counts / bead.seen.flux_counts
    # Linear interpolation moves the first's light to it.
    shifts = (
        np.arange(size)[:, None] - by - np.arange(size)
        for size, by in zip(bead.seen.window.shape, moved, strict=True)
    )
    shift = Separable(*(np.maximum(1 - np.abs(each), 0).astype(np.float32) for each in shifts))
    bead.fit, bead.guessed = None, shift.forward(np.maximum(shared.rendered.spots, 0) * np.float32(brighter))
    values = {
        "wavefront": shared.values["wavefront"][:2] + geometry.tilt_for(*moved),
        "flux": shared.values["flux"] + np.log(brighter),
        "background": np.zeros(geometry.planes),
    }
    return values, float(sharpest[1] - sharpest[0])
