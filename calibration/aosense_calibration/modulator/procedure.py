"""From a wavelength, a pixel size and a focal length to a calibrated modulator."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
from scipy import ndimage

from aosense.control.bench import Bench
from aosense.control.bench.sensing import planes_of
from aosense.control.bench.solver import start_at
from aosense.control.calibration import Calibration
from aosense.control.config import Planes
from aosense.control.correctors.modulator import GuardedModulator
from aosense.control.correctors.panel.calibrated import MODES, Panel
from aosense.control.devices import Region
from aosense.control.law.beam import resized
from aosense.control.records import Step
from aosense.control.run.run import Run
from aosense.errors import DeviceError, InputError
from aosense.estimation.result import Result
from aosense.optics.system import SAMPLING_RANGE
from aosense.optics.zernike import pupil_coordinates
from aosense_calibration.groundwork import Progress
from aosense_calibration.modulator import orders
from aosense_calibration.modulator.field import Seen
from aosense_calibration.modulator.light import copies_in
from aosense_calibration.modulator.rig import Rig, Shot
from aosense_calibration.modulator.sensor import SurveySensor
from aosense_calibration.modulator.wavefront import Survey

_PUPIL_SAMPLES = 128
_DEFOCUS_RAD = 2.2  # RMS over the beam
_DEFOCUSED_PX = 3.5  # the spot's RMS radius
_REGION = 48  # wavelength/D
_WANTED_RANGE, _OVEREXPOSED = 5e4, (15, 100)  # the core over the noise; and over the camera's range
_MOST_OVEREXPOSURES, _MOST_STACKS = 3, 2
_NEAR_STREHL, _SETTLED_STREHL, _FRUGAL_FRAMES = 0.93, 0.975, 22
_LEAST_STREHL = 0.5
_ODD_SCALE = 0.05


def calibrate_modulator(bench: Bench, modulator: GuardedModulator, progress: Progress) -> Calibration:
    """The camera is left as the loop needs it, or after a failure as it was."""
    region, exposure_s, panel = bench.region, bench.exposure_s, modulator.panel
    try:
        return _Procedure(bench, modulator, progress).all()
    except BaseException:
        if "camera" not in bench.lost:
            with suppress(DeviceError):
                bench.set_region(region)
                if exposure_s:
                    bench.set_exposure(exposure_s)
        raise
    finally:
        modulator.show_next_with(panel)


class _Procedure:
    def __init__(self, bench: Bench, modulator: GuardedModulator, progress: Progress) -> None:
        self.bench, self.modulator, self.progress, config = bench, modulator, progress, bench.config
        assert config.camera is not None and config.modulator is not None
        self.camera_config, self.m_per_rad = config.camera, config.optics.wavelength / (2 * np.pi)
        self.given = None if config.modulator.carrier is None else np.array(config.modulator.carrier)
        bench.set_region(config.camera.region)
        self.rig = Rig(bench, modulator, config.camera.discard_for(0))
        self.warnings: list[str] = []

    def all(self) -> Calibration:
        survey, plain, room_px = self.find_orders()
        self.progress("the beam and its wavefront", 0.3)
        sensor = SurveySensor(survey, self.panel_of, lambda: survey.capture(plain, room_px))
        run = Run(sensor)
        step = _trusted_step(run)
        self.progress("the beam's faint wings", 0.55)
        sensor.take = lambda: self.overexpose(survey, sensor)
        for _ in range(_MOST_OVEREXPOSURES):  # Faint wings are found only once their neighbours are right.
            run.correct(step)
            if ((step := _trusted_step(run)).sharpness or 0) > _NEAR_STREHL:
                break
        sensor.take = lambda: self.take_stack(survey, sensor)
        for count in range(_MOST_STACKS):
            self.progress("the corrected spot", 0.65 + 0.08 * count)
            run.correct(step)
            step, frugal = _trusted_step(run), self.rig.frames < _FRUGAL_FRAMES * (1 + self.stale)
            if (step.sharpness or 0) > (_SETTLED_STREHL if frugal else _NEAR_STREHL):
                break
        self.progress("checking the correction", 0.9)
        calibration = self.proved(survey, sensor, run)
        self.progress("done", 1.0)
        return calibration

    def find_orders(self) -> tuple[Survey, Shot, float]:
        """A survey at the carrier, the carrier's own frame, and the room round its first order."""
        rig = self.rig
        self.progress("the spot", 0.0)
        reference, first = self.find_spot()
        self.progress("the map from panel to camera", 0.1)
        to_camera = orders.map_to_camera(rig, reference, first)
        carrier, room_px = orders.choose_carrier(rig, reference, to_camera, self.given)
        change = carrier - reference.grating
        self.progress("the depth of phase", 0.2)
        self.response = orders.measure_response(rig, reference, to_camera, carrier)
        plain = orders.carrier_frame(rig, reference, to_camera, carrier, self.response)
        copies = copies_in(plain.rate, reference.shot.rate)
        axis = reference.place(to_camera, carrier)
        if np.linalg.norm(copies.shift - to_camera @ change) < 0.1 * np.linalg.norm(copies.shift):
            # This is the longest move so far, and so the best measured.
            to_camera = to_camera + np.outer(copies.shift - to_camera @ change, change) / (change @ change)
            axis = reference.blob.centre + copies.shift
        self.carrier, self.zero_px = carrier, axis - to_camera @ carrier + rig.corner
        self.note_scale(to_camera)
        stray = reference.shot.rate * max(copies.stayed, 0) * (not reference.grating.any())
        rows, columns = view = rig.narrow(axis, room_px)
        stray = ndimage.gaussian_filter(stray, 1.0)[view]
        survey = Survey(rig, self.response, carrier, to_camera, axis - (columns.start, rows.start), stray)
        return survey, plain.within(view), room_px

    def find_spot(self) -> tuple[orders.Reference, Shot]:
        """The spot to compare others with, and the frame of the first trial grating."""
        rig = self.rig
        reference = orders.find_light(rig, self.given)
        trial = reference.grating + orders.trial_gratings(rig, reference)[0]
        stale, first = orders.stale_frames(rig, reference, trial)
        self.stale = rig.discard + stale
        if stale:  # Then the spot itself may have been seen in a stale frame.
            rig.discard = self.stale
            reference = orders.find_light(rig, self.given)
            first = orders.stale_frames(
                rig, reference, reference.grating + orders.trial_gratings(rig, reference)[0]
            )[1]
        rig.known_hot = reference.shot.hot & first.hot
        if self.given is None and not reference.grating.any():  # Most of a large sensor is of no use.
            rows, columns = view = rig.narrow(
                reference.blob.centre, 4 * orders.wanted_room(rig, reference.blob) + 90
            )
            blob = reference.blob._replace(centre=reference.blob.centre - (columns.start, rows.start))
            reference, first = (
                orders.Reference(reference.shot.within(view), blob, reference.grating),
                first.within(view),
            )
        return reference, first

    def note_scale(self, to_camera: np.ndarray) -> None:
        most, least = np.linalg.svd(to_camera, compute_uv=False) / orders.nominal_scale(self.rig)
        if abs(least - 1) > _ODD_SCALE or abs(most - 1) > 2 * _ODD_SCALE:
            self.warnings.append(
                f"Gratings move the spot {least:.2f} to {most:.2f} times as far as the bench file implies. "
                "The correction allows for that. Unless the panel is steeply tilted, check its size and "
                "pitch, focal_length and pixel_size."
            )

    def panel_of(self, survey: Survey) -> Panel:
        if (sampling := survey.disc.sampling) < SAMPLING_RANGE[0]:
            raise InputError(
                f"the spot is too small for the camera: there are {sampling:.2f} pixels per wavelength/D "
                f"of the lit part of the panel, and {SAMPLING_RANGE[0]} are needed. Use a longer lens"
            )
        return Panel(
            disc=survey.disc,
            pitch_m=self.modulator.pitch_m,
            carrier=(float(self.carrier[0]), float(self.carrier[1])),
            zero_order_px=(float(self.zero_px[0]), float(self.zero_px[1])),
            response=self.response,
            amplitude=survey.pupil(_PUPIL_SAMPLES),
            ripple_rad=np.zeros(survey.disc.knots.shape),
            grey_falls=self.modulator.grey_falls,
        )

    def overexpose(self, survey: Survey, sensor: SurveySensor) -> list[Seen]:
        """The wings lie below the camera's noise, unless the core saturates."""
        panel = sensor.panel
        defocus_rad = _defocus_rad(panel)
        longer = panel.longer_exposures(np.array([defocus_rad]))[0]
        times = np.clip(_WANTED_RANGE * survey.seen[-1].shot.noise / self.bench.saturation, *_OVEREXPOSED)
        self.rig.expose(times * longer * survey.exposure_for_focus_s())
        return [sensor.defocused(sign * defocus_rad, self.rig.grab) for sign in (1, -1)]

    def take_stack(self, survey: Survey, sensor: SurveySensor) -> list[Seen]:
        """The loop's own planes, which are kept for the proof."""
        rig, config, panel = self.rig, self.bench.config, sensor.panel
        if config.planes is None:
            defocus_m = _defocus_rad(panel) * self.m_per_rad * np.array([-1.0, 0.0, 1.0])
        else:
            defocus_m = config.planes.defocus_m(panel.optics(config.optics))
        usual_s = self.camera_config.exposure_s or survey.exposure_for_focus_s()
        seen: dict[int, Seen] = {}
        longer = panel.longer_exposures(defocus_m / self.m_per_rad)
        for plane in np.argsort(np.abs(defocus_m)):
            rig.expose(longer[plane] * usual_s)
            grab = rig.grab if seen else partial(rig.well_exposed, faint=0.0, most_full=1)
            seen[plane] = sensor.defocused(defocus_m[plane] / self.m_per_rad, grab)
            usual_s = usual_s if len(seen) > 1 else self.bench.exposure_s / longer[plane]
        rig.expose(usual_s)
        self.defocus_m, self.shots = defocus_m, [seen[plane].shot for plane in sorted(seen)]
        return list(seen.values())

    def proved(self, survey: Survey, sensor: SurveySensor, run: Run) -> Calibration:
        """The estimator solves the last stack. It learns the bench for the loop, and is the judge."""
        bench, config, defocus_m, shots = self.bench, self.bench.config, self.defocus_m, self.shots
        panel, command = self.panel_of(survey).correcting(survey.correction())
        before, after = survey.seen[0].shot.light, shots[int(np.argmin(np.abs(defocus_m)))].light
        region, (rows, columns) = self.region_round(survey)
        bench.set_region(region)
        planes = Planes(defocus_m.tolist(), source="mirror")
        bench.configure(optics=panel.optics(config.optics), planes=planes, defocus_command=None, dark=None)
        # A camera may round a region up, so these frames need not be the size of the loop's.
        stack = np.array([shot.pixels[rows, columns] for shot in shots])
        in_stack = survey.axis - (columns.start, rows.start)
        result = bench.solve(
            stack, start_at(None, self.flat_at(in_stack, stack.shape[1:], panel)), scene="point"
        )
        self.judge(result, survey.strehl(sensor.shown), run)
        in_region = in_stack + region[:2] - bench.region[:2]
        working_m = self.flat_at(in_region, (bench.region.height, bench.region.width), panel)
        panel = replace(panel, frames=self.rig.frames, strehls=(survey.strehl(), result.strehl))
        return replace(
            sensor.calibration_of(panel),
            exposure_s=bench.exposure_s or None,
            region=bench.region,
            stale_frames=self.stale,
            bench=result.bench,
            fitted=dict(result.fitted),
            defocus_m=tuple(defocus_m.tolist()),
            unfit_defocus_m=tuple(planes_of(config).defocus_m(config.optics).tolist()),
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            warnings=tuple(self.warnings),
            raw={
                "stack": stack,
                "before": before,
                "after": after,
                "working_point": command,
                "working_wavefront_m": working_m,
            },
        )

    def flat_at(self, place: np.ndarray, shape: tuple[int, ...], panel: Panel) -> np.ndarray:
        """The modes of a flat wavefront whose spot is at this place (x, y) in a frame."""
        off_middle = place - (np.array(shape[::-1]) - 1) / 2
        return resized(-np.pi / 2 * self.m_per_rad * off_middle / panel.disc.sampling, MODES)

    def judge(self, result: Result, expected_strehl: float, run: Run) -> None:
        doubt = "" if result.status == "ok" else f" ({result.status}: {' '.join(result.warnings)})"
        if (strehl := min(result.strehl, expected_strehl)) < _LEAST_STREHL:
            run.test()  # The panel may have stopped on the way.
            raise InputError(
                f"no correction was found: the spot did not become sharp{doubt}. "
                f"{orders.check_the_size(self.rig)}; then that the light is coherent and steady, the camera "
                "is near the focus, and the panel has time to settle"
            )
        if doubt:
            self.warnings.append(f"The correction could not be confirmed{doubt.replace('.)', ')')}.")
        elif strehl < _NEAR_STREHL:
            self.warnings.append("The correction had not settled. Close the loop to improve it.")

    def region_round(self, survey: Survey) -> tuple[Region, tuple[slice, slice]]:
        """The loop's region, on the sensor and in the rig's view."""
        corner = self.rig.corner
        apart = np.abs(self.zero_px - corner - survey.axis).max()
        reach = min(max(_REGION / 2 * survey.disc.sampling, 16), 0.6 * apart)
        rows, columns = crop = self.rig.narrow(survey.axis, reach)
        x, y = (int(at) for at in self.rig.corner)
        return Region(x, y, columns.stop - columns.start, rows.stop - rows.start), crop


def _trusted_step(run: Run) -> Step:
    while not (step := run.measure()).trusted:
        if run.fault is not None:
            raise run.fault
    return step


def _defocus_rad(panel: Panel) -> float:
    """The Z4 of the outer planes. Where pixels are coarse, it spreads the spot over several of them."""
    x, y = pupil_coordinates(len(panel.amplitude))
    power = panel.amplitude**2
    beam = sum(np.cov(axis.ravel(), aweights=power.ravel()) for axis in (x, y)) ** 0.5
    px_per_rad = 4 * 3**0.5 / np.pi * beam * panel.disc.sampling
    return float(max(_DEFOCUS_RAD / panel.gram[2, 2] ** 0.5, _DEFOCUSED_PX / px_per_rad))
