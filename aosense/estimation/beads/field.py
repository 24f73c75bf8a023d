"""The estimate from a field: one bead gives a start, then all are fitted together, and each alone."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from aosense.errors import InputError
from aosense.estimation import thresholds
from aosense.estimation.beads.average import average_of, planes_for, shifts_back
from aosense.estimation.beads.bead import Bead, Fitter
from aosense.estimation.beads.finding import CLUMP, CROWDED, FAINT, WIDE, Spots
from aosense.estimation.beads.table import with_beads
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.frames.prepare import prepare
from aosense.estimation.frames.window import Window, least_width, window_about
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.coarse import flat_start, patient_guess, quick_guess
from aosense.estimation.inference.learning import first_fit, learn
from aosense.estimation.inference.refine import refine
from aosense.estimation.inference.residuals import tidy
from aosense.estimation.inference.spot_fit import SpotFit, saturation_in
from aosense.estimation.model.values import distance_rad, lasting
from aosense.estimation.points.conclusion import concluded
from aosense.estimation.points.resuming import resume
from aosense.estimation.points.search import with_bench
from aosense.estimation.points.tracking import Start
from aosense.estimation.progress import announce
from aosense.estimation.result import Result

NOT_CHOSEN, OUT_OF_FOCUS = "not chosen", "too far from focus"
_ROUNDS = 5
_WORSE = 2.0  # than the usual bead's misfit: two beads too close to tell apart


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
    beads, shared = _placed_beads(geometry, stack, spots, chosen)
    start = replace(start, track=None, wavefront=None)
    solution = resume(geometry, average_of(_in_focus(geometry, beads), shared)[0], start)
    alone: dict[Bead, SpotFit] = {}
    for count in range(_ROUNDS):
        moved_rad, shared = distance_rad(solution.fit.values, shared.values), solution.fit
        fitter = Fitter(shared)
        _refit(fitter, beads)
        if not alone and (moved_rad < thresholds.FAIR_FIT_RAD or count > 0):
            for bead in _in_focus(geometry, beads):
                announce("Fitting each bead alone", 0.9)
                alone[bead] = fitter.alone(bead)
            _leave_out_pairs(alone)
        solution = replace(solution, fit=_refined(shared, *average_of(_in_focus(geometry, beads), shared)))
        # Each round leaves the same share of the last one's step to go.
        step_rad = distance_rad(solution.fit.values, shared.values)
        if alone and step_rad * min(step_rad / max(moved_rad, 1e-9), 1) < 0.7 * solution.fit.noise_rad:
            break
    result = concluded(
        solution, start, saturation_in([bead.fit for bead in beads if bead.fit and not bead.reason])
    )
    return with_beads(replace(result, state=result.bench), solution, beads, alone, spots)


def _placed_beads(
    geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int]
) -> tuple[list[Bead], SpotFit]:
    """Every spot, with the chosen ones and their neighbours placed by a first fit of one of them."""
    announce("Fitting the first bead", 0.02)
    for width in (_width(geometry, spots), 1.6 * _width(geometry, spots)):
        beads, first = _beads_of(geometry, stack, spots, chosen, width)
        fitter = Fitter(_first_fit(geometry, first))
        if fitter.shared.rays_lost < thresholds.SPILLING / 2:
            break
    near = [bead for bead in beads if not bead.reason or any(not other.reason for other in bead.neighbours)]
    first_peaks = _peaks(first, geometry)
    guesses = [_guess(bead, first, first_peaks, fitter.shared) for bead in near]
    for bead, guess in zip(near, guesses, strict=True):
        announce("Placing the beads", 0.04)
        fitter.place(bead, *guess)
    for bead in near:
        bead.refresh()
    return beads, fitter.shared


def _beads_of(
    geometry: Geometry, stack: np.ndarray, spots: Spots, chosen: Sequence[int], width: float
) -> tuple[list[Bead], Bead]:
    """Every spot, and the one to start from."""
    typical = _most_typical(spots, list(chosen))
    windows = [window_about(place + 0.5, width, geometry, stack.shape[2:]) for place in spots.places]
    like = prepare(stack, geometry, windows[typical], sloping=False)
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
    seen = replace(seen, usable=seen.usable & own, stack=None)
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
    bead.spots = shifts_back(bead.seen.window.shape, -moved)[1].forward(np.maximum(shared.rendered.spots, 0))
    bead.spots *= np.float32(brighter)
    values = {
        "wavefront": shared.values["wavefront"][:2] + geometry.tilt_for(*moved),
        "flux": shared.values["flux"] + np.log(brighter),
        "background": np.zeros(geometry.planes),
    }
    return values, float(sharpest[1] - sharpest[0])


def _refit(fitter: Fitter, beads: list[Bead]) -> None:
    # The average shows the camera's noise better than any one bead.
    average, count = fitter.shared.observation, sum(not bead.reason for bead in beads)
    for bead in beads:
        announce("Placing the beads", 0.85)
        if bead.fit is not None and bead.reason not in (CLUMP, WIDE):
            bead.seen = bead.seen.with_noise(average.gain, average.floor_counts2 / count, 0.0)
            # The shared wavefront's own focus may have moved since.
            defocus_rad = float(bead.fit.values["wavefront"][2] - fitter.shared.values["wavefront"][2])
            fitter.place(bead, bead.fit.values, defocus_rad)


def _in_focus(geometry: Geometry, beads: list[Bead]) -> list[Bead]:
    """The beads to use. One whose planes are mostly unlike the common ones would add only noise."""
    used = [bead for bead in beads if not bead.reason]
    for bead in used:
        assert bead.fit is not None
        if not bead.fit.photons > 1e-3 * bead.seen.flux_e:
            bead.reason = FAINT
    if not (used := [bead for bead in used if not bead.reason]):
        raise InputError(CROWDED)
    shares = [np.mean(planes_for(geometry, bead.defocus_rad) >= 0) for bead in used]
    for bead, share in zip(used, shares, strict=True):
        if share < 0.5 * max(shares):
            bead.reason = OUT_OF_FOCUS
    return [bead for bead in used if not bead.reason]


def _refined(shared: SpotFit, observation: Observation, light: Values) -> SpotFit:
    """`shared`, on a new average."""
    like, start = shared.observation, lasting(shared.values, "stack", "frame") | light
    observation = observation.allowing(like.allowance, observation.signal)
    bench = lasting(shared.values, "bench")
    fit = refine(
        shared.geometry, observation, start, shared.prior, held=bench, samples=shared.model.grid.samples
    )
    return learn(fit, fresh=False) if bench else with_bench(tidy(fit))


def _leave_out_pairs(alone: dict[Bead, SpotFit]) -> None:
    """Beads that no wavefront of their own explains as well as the others are explained."""
    usual_rad = float(np.quantile([fit.unexplained_rad for fit in alone.values()], 0.4))
    for bead, fit in alone.items():
        if fit.unexplained_rad > max(_WORSE * usual_rad, usual_rad + thresholds.CLOSE_FIT_RAD):
            bead.reason = CLUMP
