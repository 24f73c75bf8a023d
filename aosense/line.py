"""A one-dimensional complex field from one trace, taken beside a reference pinhole or pulse.

The trace is |fft([reference, gap zeros, *field], len(trace))|^2. A strong enough reference makes that
sequence minimum phase, and so the only answer; CoRK finds it. See docs/line.md.
"""

import dataclasses
import time
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.errors import InputError, unknown_name
from aosense.solvers import cork
from aosense.solvers.inputs import flag

__all__ = ["MAX_SAMPLES", "LineResult", "recover_line"]

MAX_SAMPLES = 2**22
_SIDES = ("before", "after")
_LIGHT_M_PER_S = 299_792_458.0


@dataclasses.dataclass(frozen=True, eq=False)
class LineResult:
    """The field, with its phase relative to the reference's, and whether to trust it.

    `status` is "ok", or the first of "saturated", "poor_fit", "weak_reference", "low_light" and
    "unfinished" that applies; `warnings` has a sentence for each. Amplitudes are square roots of the
    trace's unit, or fractions of the reference when `reference_intensity` was given.
    """

    status: str
    warnings: tuple[str, ...]
    field: np.ndarray = dataclasses.field(repr=False)
    offsets: np.ndarray = dataclasses.field(repr=False)  # each sample's place, in steps from the reference
    reference_amplitude: float
    reference_margin: float  # the reference over the peak of the field's transform; must exceed 1
    field_sigma: float | None  # RMS error of one sample; None if the trace has no samples to spare
    residual: float  # |model - measured| / |measured|
    step_s: float | None  # the delay between samples, for a spectrum with wavelengths
    seconds: float
    measured: np.ndarray = dataclasses.field(repr=False)  # the trace as fitted, after its corrections
    model: np.ndarray = dataclasses.field(repr=False)

    def to_dict(self, samples: bool = True) -> dict[str, Any]:
        """Plain values for JSON. Without `samples`, the lists of amplitudes and phases are left out."""
        document = {
            "status": self.status,
            "warnings": list(self.warnings),
            "length": len(self.field),
            "first_offset": int(self.offsets[0]),
            "reference_amplitude": self.reference_amplitude,
            "reference_margin": self.reference_margin,
            "field_sigma": self.field_sigma,
            "residual": self.residual,
            "step_s": self.step_s,
            "seconds": self.seconds,
        }
        if samples:
            document |= {"amplitude": np.abs(self.field).tolist(), "phase_rad": np.angle(self.field).tolist()}
        return document


def recover_line(
    intensity: Any,
    length: int | None = None,
    *,
    gap: int = 0,
    reference_side: str = "before",
    reference_intensity: Any = None,
    background: Any = 0.0,
    centre: float | str | None = None,
    real: bool = False,
    wavelengths: Any = None,
    saturation: float | None = None,
    max_seconds: float | None = None,
) -> LineResult:
    """Recover the field from a line camera's trace or a spectrum.

    length: the field's samples; by default the most that the trace can hold, just under half its own.
    gap: empty samples between the reference and the field.
    reference_side: "before" or "after" the field. The wrong one mirrors and conjugates the answer.
    reference_intensity: the trace with the field blocked, or its level. It divides out the reference's
        envelope, and shows up a field so strong that it would pass for the reference.
    background: a dark level or trace, taken from both traces.
    centre: the sample at zero frequency, from 0, or "middle". It only tilts the phase. By default 0, the
        order of numpy.fft, or the middle when there are `wavelengths`.
    real: the field is real, which needs the right `centre`.
    wavelengths: of each sample, in metres. The spectrum is resampled to evenly rising frequencies.
    saturation: the level at which the detector clips.
    """
    began = time.perf_counter()
    raw = _checked_trace(intensity)
    gap = integer_within(gap, "gap", 0, MAX_SAMPLES)
    length_given = length is not None
    length = _checked_length(length, gap, len(raw))
    if not isinstance(reference_side, str) or reference_side not in _SIDES:
        raise unknown_name("reference side", reference_side, _SIDES)
    clipped = (
        0 if saturation is None else int(np.sum(raw >= number_within(saturation, "saturation", 0, 1e300)))
    )
    as_sampled = _corrected(raw, background, reference_intensity)
    trace, step_s = as_sampled, None
    if centre is None:
        centre = 0 if wavelengths is None else "middle"
    origin = _checked_centre(centre, len(trace))
    if wavelengths is not None:
        trace, step_s, places = _on_even_frequencies(trace, wavelengths)
        origin = origin if centre == "middle" else float(np.interp(origin, np.arange(len(trace)), places))
    centred = _shifted(trace, -origin)
    solution = cork(centred, 1 + gap + length, real=flag(real, "real"), max_seconds=max_seconds)
    x = solution.x.astype(complex)
    model = np.abs(np.fft.fft(x, len(trace))) ** 2
    # Resampling smooths the noise, so that is read before it.
    noise, excess = _noise_and_excess(as_sampled, centred - model, len(x) if length_given else 1)
    reference = float(x[0].real)
    sigma = None if noise is None else noise / reference
    margin = reference / max(float(np.abs(np.fft.fft(x[1:], 8 * len(x))).max()), 1e-9 * reference)
    known = reference_intensity is not None
    faults = {
        "saturated": clipped and f"{clipped} samples are saturated: shorten the exposure",
        "poor_fit": _misplaced_light(x, gap, excess / reference, sigma, known),
        "weak_reference": _weak_reference(x, margin, noise, known),
        "low_light": _too_faint(x, gap, sigma),
        "unfinished": solution.reason == "time_limit" and "the solver ran out of time: allow it longer",
    }
    found = {status: sentence for status, sentence in faults.items() if sentence}
    field, offsets = x[1 + gap :], np.arange(1 + gap, len(x))
    if reference_side == "after":
        field, offsets = field[::-1].conj(), -offsets[::-1]
    return LineResult(
        status=next(iter(found), "ok"),
        warnings=tuple(map(str, found.values())),
        field=field,
        offsets=offsets,
        reference_amplitude=reference,
        reference_margin=margin,
        field_sigma=sigma,
        residual=solution.residual,
        step_s=step_s,
        seconds=time.perf_counter() - began,
        measured=trace,
        model=_shifted(model, origin),
    )


def _checked_trace(intensity: Any) -> np.ndarray:
    if np.ma.is_masked(intensity):
        raise InputError("the trace has masked samples: every sample is needed")
    trace = real_array(intensity, "the trace", ndim=1)
    if not 4 <= len(trace) <= MAX_SAMPLES:
        raise InputError(f"the trace must have from 4 to {MAX_SAMPLES} samples, not {len(trace)}")
    return trace


def _checked_length(length: Any, gap: int, samples: int) -> int:
    most = (samples - 1) // 2 - gap
    length = max(most, 1) if length is None else integer_within(length, "length", 1, MAX_SAMPLES)
    if length > most:
        raise InputError(
            f"a length of {length} and a gap of {gap} need a trace of {2 * (length + gap) + 1} samples "
            f"or more, and this one has {samples}"
        )
    return length


def _checked_centre(centre: Any, samples: int) -> float:
    if not isinstance(centre, str):
        return number_within(centre, "centre", 0, samples - 1)
    if centre != "middle":
        raise InputError(f'centre must be a number or "middle", not {centre!r:.60}')
    return samples // 2


def _per_sample(value: Any, name: str, samples: int, unit: str = "") -> np.ndarray:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return np.full(samples, number_within(value, name, -1e300, 1e300, unit))
    values = real_array(value, name, ndim=1, unit=unit)
    if len(values) != samples:
        raise InputError(f"{name} has {len(values)} samples but the trace has {samples}")
    return values


def _corrected(raw: np.ndarray, background: Any, reference_intensity: Any) -> np.ndarray:
    dark = _per_sample(background, "background", len(raw))
    trace = raw - dark
    if reference_intensity is not None:
        envelope = _per_sample(reference_intensity, "reference_intensity", len(raw)) - dark
        if (unlit := int(np.sum(envelope <= 1e-6 * np.abs(envelope).max()))) > 0:
            raise InputError(
                f"the reference has no light in {unlit} samples: crop both traces to where it has"
            )
        trace = trace / envelope
    if not np.abs(trace).max() < 1e150:
        raise InputError("the trace's values are too large: rescale them")
    if not trace.mean() > 1e-12 * np.abs(trace).max():
        raise InputError("the trace holds no light above its background")
    return trace


def _on_even_frequencies(trace: np.ndarray, wavelengths: Any) -> tuple[np.ndarray, float, np.ndarray]:
    """The resampled trace, the field's time step, and where each old sample now lies."""
    from scipy.interpolate import make_interp_spline

    wavelengths_m = _per_sample(wavelengths, "wavelengths", len(trace), "m")
    steps = np.diff(wavelengths_m)
    if not 1e-12 <= wavelengths_m.min() <= wavelengths_m.max() < 1:
        raise InputError("wavelengths must be in metres, above zero and below 1")
    if not (np.sign(steps[0]) * steps > 1e-12 * wavelengths_m.max()).all():
        raise InputError("wavelengths must rise or fall from each sample to the next")
    frequencies = _LIGHT_M_PER_S / wavelengths_m
    step_hz = np.ptp(frequencies) / (len(trace) - 1)
    places = (frequencies - frequencies.min()) / step_hz
    order = np.argsort(places)
    spline = make_interp_spline(places[order], trace[order], k=5 if len(trace) > 5 else 1)
    return spline(np.arange(len(trace))), float(1 / (len(trace) * step_hz)), places


def _shifted(trace: np.ndarray, samples: float) -> np.ndarray:
    """Rolled round by a number of samples that need not be whole."""
    if samples == round(samples):
        return np.roll(trace, round(samples))
    ramp = np.exp(-2j * np.pi * samples * np.fft.rfftfreq(len(trace)))
    return np.fft.irfft(np.fft.rfft(trace) * ramp, len(trace))


def _noise_and_excess(trace: np.ndarray, residual: np.ndarray, n: int) -> tuple[float | None, float]:
    """The noise on each lag of the trace's autocorrelation, and the norm of the misfit beyond that noise.

    The noise is read from the longest lags, beyond the first n. Where the field's length is not known,
    they are taken to be empty; a field that does reach them makes the noise seem larger than it is.
    """
    power = np.abs(np.fft.rfft(trace, norm="forward")[1:]) ** 2
    misfit = np.abs(np.fft.rfft(residual, norm="forward")[1:]) ** 2
    count = max(len(power) // 8, 8)
    count = min(count, len(power) + 1 - max(n, len(power) // 2 + 1))
    if count < 8:
        return None, 0.0
    variance = float(np.median(power[-count:]) / np.log(2))
    allowed = variance * len(misfit) * (1.5 + 10 / np.sqrt(count))
    return float(np.sqrt(variance)), float(np.sqrt(max(misfit.sum() - allowed, 0)))


def _misplaced_light(x: np.ndarray, gap: int, excess: float, sigma: float | None, known: bool) -> str | None:
    size = max(float(np.linalg.norm(x[1:])), 1e-9 * x[0].real)
    if excess > 0.02 * size:
        return "no field of this length explains the fringes: raise the length, or check for clipping"
    if np.linalg.norm(x[1 : 1 + gap]) > 0.05 * size + 3 * (sigma or 0) * np.sqrt(gap):
        return "there is light in the gap: lower the gap, or give the reference's own trace to divide it out"
    if known and x[0].real < 0.9:
        return "the reference's own trace is too bright to be part of this one: take both at one exposure"
    return None


def _weak_reference(x: np.ndarray, margin: float, noise: float | None, known: bool) -> str | None:
    """Whether the measured sequence may not be the minimum-phase one that was found.

    Of all sequences with one trace, the minimum-phase one has the largest first sample. So a reference
    that comes out stronger than it was measured to be proves the answer wrong. Otherwise, a reference
    above the field's transform everywhere is enough (Rouche), as is the paper's, above sum |field|.
    A slightly weak one gives a margin near 1, hence the room to spare.
    """
    reference = float(x[0].real)
    if known and reference > 1.02 + 3 * (noise or 0):
        return (
            f"the reference is too weak for a unique answer (it came out {reference:.2f} times as strong "
            "as measured): attenuate the field, or strengthen the reference"
        )
    if margin < 1.2 and reference < 0.999 * np.abs(x[1:]).sum():
        return (
            f"the reference is too weak for a unique answer (margin {margin:.2f}, where 1.2 is safe): "
            "attenuate the field, or strengthen the reference"
        )
    return None


def _too_faint(x: np.ndarray, gap: int, sigma: float | None) -> str | None:
    field = x[1 + gap :]
    # Noise alone takes the largest of n samples to about sqrt(log n) times its RMS.
    floor = max((sigma or 0) * (2 + np.sqrt(np.log(len(field) + 1))), 1e-9 * x[0].real)
    if np.abs(field).max() < floor:
        return (
            "no sample of the field stands above the trace's finest fringes, which are taken for noise: "
            "lengthen the exposure or, if the field reaches that far, give its length"
        )
    return None
