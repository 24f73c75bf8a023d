"""From gratings to their orders on the camera: the map between them, a carrier, and the depth of phase."""

from typing import NamedTuple

import numpy as np

from aosense.control import spots
from aosense.control.correctors.panel.response import Response, grating_rad
from aosense.control.faults import DeafCorrector
from aosense.control.run.response import LONGEST_LAG
from aosense.errors import InputError
from aosense_calibration.modulator.light import Blob, brightest_blob, copies_in
from aosense_calibration.modulator.rig import Rig, Shot

# At this depth of blaze, the first order is the brightest that moves, on any panel of up to two waves.
_TRIAL_BLAZE = Response(depth=1 / 0.72)
_DIRECTIONS = np.exp(1j * np.pi / 4 * np.array([1, 3, 5, 7, 0, 2, 4, 6]))
# In cycles per pixel. Liquid crystal blurs finer gratings, and loses more of their light.
_GENTLE_CARRIER, _FINEST_CARRIER = 1 / 8, 1 / 4
_LEAST_MOVED = 0.06
_SCALE_RANGE = (0.7, 1.45)  # which allows for 45 degrees of incidence
_LEVELS = np.array([0.25, 0.5, 0.72, 0.95])

NO_RESPONSE = "the panel does nothing, and gratings leave the light where it was"


class Reference(NamedTuple):
    """The spot that a `grating` sends to the sensor. That is no grating, if the zero order is there."""

    shot: Shot
    blob: Blob
    grating: np.ndarray

    def place(self, to_camera: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """Where another grating sends the spot."""
        return self.blob.centre + to_camera @ (cycles - self.grating)


def nominal_scale(rig: Rig) -> float:
    """The camera's pixels per cycle per pixel of the panel, by the bench file."""
    config = rig.bench.config
    assert config.modulator is not None and config.optics.pixel_size is not None
    return (
        config.optics.wavelength
        * config.modulator.focal_length_m
        / (rig.modulator.pitch_m * config.optics.pixel_size)
    )


def check_the_size(rig: Rig) -> str:
    rows, columns = rig.modulator.shape
    return (
        f"Check that the panel's size is {columns} wide and {rows} high, in pixels of "
        f"{rig.modulator.pitch_m * 1e6:g} µm, and that its display does not scale the picture"
    )


def _room(place: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From places [..., (x, y)] to the nearest edge of a frame."""
    return np.minimum(place, np.subtract(shape[::-1], 1) - place).min(axis=-1)


def _on_sensor(rig: Rig, place: np.ndarray) -> str:
    x, y = place + rig.corner
    return f"x = {x:.0f}, y = {y:.0f}"


def _show_grating(rig: Rig, cycles: np.ndarray) -> None:
    rig.show(_TRIAL_BLAZE.pattern(grating_rad(rig.modulator.shape, cycles)))


def find_light(rig: Rig, carrier: np.ndarray | None) -> Reference:
    """The zero order. If that is blocked or beside the sensor, the brightest first order of some gratings."""
    step, discard = 0.7 * min(rig.bench.region[2:]) / nominal_scale(rig), rig.discard
    grid = np.indices((7, 7)).reshape(2, -1).T - 3
    rings = [
        step * grid[np.abs(grid).max(axis=1) == ring] for ring in range(4) if ring * step <= _FINEST_CARRIER
    ]
    found: list[Reference] = []
    some_light = False
    for ring in rings if carrier is None else [rings[0], carrier[None]]:
        for cycles in ring:
            _show_grating(rig, cycles)
            if (shot := rig.well_exposed()).lit:
                blob, some_light = brightest_blob(shot.light, shot.noise), True
                peak = np.array(np.unravel_index(shot.light.argmax(), shot.light.shape))[::-1]
                # The wings of a spot that is beside the sensor are brightest at its edge.
                if (
                    min(_room(blob.centre, shot.light.shape) / 1.2, 3 * _room(peak, shot.light.shape))
                    > blob.size
                ):
                    found.append(Reference(shot, blob, cycles))
        if found:
            best, rig.discard = max(found, key=lambda each: each.shot.rate.max()), discard
            rig.expose(best.shot.exposure_s)
            return best
        rig.discard = max(discard, 1)  # How far the camera lags can be measured only once there is light.
    tried = (
        "at the given carrier" if carrier is not None else f"with any of {sum(map(len, rings)) - 1} gratings"
    )
    seen = "only the edge of a spot shows" if some_light else "no light shows"
    raise InputError(
        f"the first order is off the sensor, or the beam is blocked: {seen} with a blank panel or {tried}. "
        "Move the camera so that the spot of a blank panel lies on it, towards one corner"
    )


def stale_frames(rig: Rig, reference: Reference, cycles: np.ndarray) -> tuple[int, Shot]:
    """How many frames after a new pattern do not yet show it; and one that does."""
    _show_grating(rig, cycles)
    before, rates = reference.shot.rate, [rig.grab().rate]
    for _ in range(LONGEST_LAG + 1):
        rates.append((shot := rig.grab()).rate)
        whole, repeat = (spots.change(rates[-1], other, 0) for other in (before, rates[-2]))
        if whole > 0.05 and repeat < 0.05 * whole:
            break
    if whole < max(0.01, 3 * repeat):
        raise DeafCorrector("modulator", NO_RESPONSE)
    alike = [spots.change(rates[-1], rate, 0) <= max(0.03 * whole, 2 * repeat) for rate in rates]
    return alike.index(True), shot


def _clear_px(blob: Blob) -> float:
    """A move that takes a spot well clear of itself."""
    return max(7 * blob.size, 40)


def trial_gratings(rig: Rig, reference: Reference) -> np.ndarray:
    """[trial, (x, y)]: changes of grating that move the spot well clear of itself, but not too far."""
    shape, scale = reference.shot.light.shape, nominal_scale(rig)
    move_px = min(_clear_px(reference.blob), 0.3 * min(shape), _GENTLE_CARRIER * scale)
    return move_px / scale * np.column_stack([_DIRECTIONS.real, _DIRECTIONS.imag])


def map_to_camera(rig: Rig, reference: Reference, first: Shot) -> np.ndarray:
    """From a grating to the move of its first order. `first` is the frame of the first trial."""
    gratings, shifts, stayed = np.zeros((0, 2)), np.zeros((0, 2)), 1.0
    for count, cycles in enumerate(trial_gratings(rig, reference)):
        if np.linalg.matrix_rank(np.vstack([gratings, cycles]), 1e-9) == len(gratings):
            continue
        if count:
            _show_grating(rig, reference.grating + cycles)
        copies = copies_in((rig.grab() if count else first).rate, reference.shot.rate)
        stayed, room = (
            min(stayed, copies.stayed),
            _room(reference.blob.centre + copies.shift, first.light.shape),
        )
        clear = np.linalg.norm(copies.shift) > min(
            reference.blob.size, 0.2 * nominal_scale(rig) * np.linalg.norm(cycles)
        )
        if copies.moved > _LEAST_MOVED and room > reference.blob.size and clear:
            gratings, shifts = np.vstack([gratings, cycles]), np.vstack([shifts, copies.shift])
        if len(gratings) == 2:
            return _checked(rig, np.linalg.solve(gratings, shifts).T)
    if stayed > 0.85:
        raise DeafCorrector("modulator", NO_RESPONSE)
    raise InputError(
        "the first order is off the sensor: gratings take light from the spot, but it shows nowhere else. "
        f"Move the spot away from the sensor's edge. {check_the_size(rig)}; then check focal_length and "
        "pixel_size"
    )


def _checked(rig: Rig, to_camera: np.ndarray) -> np.ndarray:
    ratios = np.linalg.svd(to_camera, compute_uv=False) / nominal_scale(rig)
    if _SCALE_RANGE[0] < ratios[1] and ratios[0] < _SCALE_RANGE[1]:
        return to_camera
    along, down = np.linalg.norm(to_camera, axis=0) / nominal_scale(rig)
    raise InputError(
        f"the panel's size or the optics are not as given: gratings along x and y move the spot {along:.2f} "
        f"and {down:.2f} times as far as they should. {check_the_size(rig)}; then check "
        "focal_length and pixel_size"
    )


def wanted_room(rig: Rig, blob: Blob) -> float:
    """Pixels from the first order that hold its light, however it is aberrated or defocused."""
    return 7 * blob.size + 14 * nominal_scale(rig) / min(rig.modulator.shape) + 8


def choose_carrier(
    rig: Rig, reference: Reference, to_camera: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """The gentlest grating whose first order has room, clear of the zero order; and that room in pixels."""
    shape, wanted = reference.shot.light.shape, wanted_room(rig, reference.blob)
    zero = reference.blob.centre - to_camera @ reference.grating
    places = np.stack(np.meshgrid(*(np.linspace(0, side - 1, 81) for side in shape[::-1])), -1).reshape(-1, 2)
    carriers = np.linalg.solve(to_camera, (places - zero).T).T if given is None else given[None]
    moves, fineness = carriers @ to_camera.T, np.abs(carriers).max(axis=1)
    edge, apart = _room(zero + moves, shape), np.linalg.norm(moves, axis=1)
    # The panel's edges draw the zero order out along its axes.
    off_axis = np.abs(carriers).min(axis=1) * nominal_scale(rig)
    room = np.minimum(np.minimum(edge, 0.5 * apart), wanted)
    merit = np.minimum(room, off_axis) / wanted - 0.05 * fineness / _GENTLE_CARRIER
    merit -= 2 * np.maximum(fineness - _GENTLE_CARRIER, 0) + 9 * (fineness > _FINEST_CARRIER) + 9 * (edge < 0)
    best = int(merit.argmax())
    least = max(1.5 * reference.blob.size, 8)
    advice = "" if given is None else "Leave out carrier, to have one chosen"
    if edge[best] < least:
        raise InputError(
            "the first order is off the sensor, or too near its edge: it would lie at "
            f"{_on_sensor(rig, zero + moves[best])}. {advice or 'Use a larger region or a shorter lens'}"
        )
    if 0.5 * apart[best] < least:
        advice = advice or "Focus the camera, and put the zero order towards a corner of the sensor"
        raise InputError(
            f"the first order cannot get clear of the zero order: they are {apart[best]:.0f} pixels apart, "
            f"and the spot is {4 * reference.blob.size:.0f} wide. {advice}"
        )
    return carriers[best], float(min(0.6 * apart[best], wanted))


def measure_response(rig: Rig, reference: Reference, to_camera: np.ndarray, carrier: np.ndarray) -> Response:
    """Stripes whose two levels differ by a phase p send sin^2(p / 2) to the first order.

    Unlike the zero order, that owes nothing to the light that the panel does not modulate. Liquid crystal
    blurs their edges, which looks like less depth, so they are as broad as keeps the two orders apart.
    """
    before, blank, cycles = reference.shot.rate, not reference.grating.any(), carrier
    if blank:  # Otherwise the light near the zero order may not reach the sensor.
        cycles = carrier * min(_clear_px(reference.blob) / np.linalg.norm(to_camera @ carrier), 1)
    first, own = _patches(reference, to_camera, cycles)
    stripes, orders = grating_rad(rig.modulator.shape, cycles) % (2 * np.pi) < np.pi, []
    for level in _LEVELS:
        rig.show(stripes * np.float32(2 * np.pi * level))
        rate = rig.grab().rate
        orders.append((rate - blank * before * (rate[own].sum() / before[own].sum()))[first])
    # The brightest pixels count most. A camera rounds the faintest down.
    brightest = max(orders, key=np.sum)
    weights = np.maximum(brightest, 0) ** 2
    most = brightest.sum() / before[own].sum() / (4 / np.pi**2)
    if not most > _LEAST_MOVED:
        raise _blocked(rig, reference.place(to_camera, cycles))
    return response_from(most * (np.array(orders) @ weights) / (brightest @ weights), blank)


def carrier_frame(
    rig: Rig, reference: Reference, to_camera: np.ndarray, carrier: np.ndarray, response: Response
) -> Shot:
    """A frame of the carrier alone, which must have its first order."""
    rig.show(response.pattern(grating_rad(rig.modulator.shape, carrier)))
    shot, (first, own) = rig.grab(), _patches(reference, to_camera, carrier)
    if not shot.rate[first].sum() > _LEAST_MOVED * reference.shot.rate[own].sum():
        raise _blocked(rig, reference.place(to_camera, carrier))
    return shot


def _patches(reference: Reference, to_camera: np.ndarray, cycles: np.ndarray) -> list[np.ndarray]:
    """The pixels of a grating's first order, and those of the reference's spot."""
    y, x = np.indices(reference.shot.light.shape)
    reach = min(2 * reference.blob.size + 3, 0.4 * np.linalg.norm(to_camera @ cycles))
    places = (reference.place(to_camera, cycles), reference.blob.centre)
    return [np.hypot(x - at[0], y - at[1]) < reach for at in places]


def _blocked(rig: Rig, place: np.ndarray) -> InputError:
    return InputError(
        "the first order is off the sensor, or something blocks it: its grating sends no light to "
        + _on_sensor(rig, place)
    )


def response_from(shares: np.ndarray, blank: bool = True) -> Response:
    """`shares`: the first order at each level, over the most that stripes make of a `blank` panel's spot."""
    depth, bow = np.meshgrid(np.arange(0.3, 2.3, 0.002), np.arange(-0.6, 0.6, 0.01))
    made = _LEVELS * depth[..., None] * (1 + bow[..., None] * (1 - _LEVELS))
    model, weights = np.sin(np.pi * made) ** 2, 1 / (0.025 * shares + 0.01 * shares.max()) ** 2
    modulated = (model * shares) @ weights / (model**2 @ weights)
    cost = (modulated[..., None] * model - shares) ** 2 @ weights + (bow / 0.15) ** 2
    cost += (np.log(np.maximum(modulated, 1e-9)) / (0.3 if blank else 1.0)) ** 2
    best = np.unravel_index(cost.argmin(), cost.shape)
    return Response(float(depth[best]), float(depth[best] * bow[best]))
