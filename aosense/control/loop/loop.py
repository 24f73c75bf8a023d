"""Sole use of a bench: all that can be asked of it, and how each request ends safely."""

import atexit
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from aosense.checks import integer_within
from aosense.control.bench import Bench, Solver, open_bench
from aosense.control.bench.sensing import require_measured
from aosense.control.calibration import Calibration
from aosense.control.config import BenchConfig, Planes
from aosense.control.correctors.guard import Guard
from aosense.control.correctors.panel.surface import Surface
from aosense.control.devices import MirrorLimits, Region
from aosense.control.law.controller import Controller
from aosense.control.law.prediction import predict
from aosense.control.limits import checked_command
from aosense.control.loop.manual import Manual
from aosense.control.loop.runs import Runs
from aosense.control.loop.scenes import Scenes
from aosense.control.records import Frame, LoopState, Preview, Step, Stopped
from aosense.control.registry import Devices
from aosense.errors import DeviceError, InputError, ServiceError, unknown_name
from aosense.estimation.setup import MAX_NOLL

Listener = Callable[[Frame | Step | LoopState], None]


class Loop:
    """Owns a bench's devices: measures, corrects, and leaves the mirror safe. Use it in a `with` block.

    Methods block, and run one at a time. `stop` and `state` never block, and are for any thread.
    A refused request raises `InputError` and changes nothing. After `DeviceError`, `ServiceError` or
    anything unforeseen, the loop is open and the mirror is in the bench's safe state.

    solver: a service's client, which stays the caller's to close. None solves in this process.
    devices: ones that are open already, in place of the bench's drivers.
    """

    state: LoopState

    def __init__(
        self, config: BenchConfig, solver: Solver | None = None, *, devices: Devices | None = None
    ) -> None:
        self.config = config
        self.bench: Bench = open_bench(config, solver, devices)
        self.bench.on_frame = self._tell
        self._controller = Controller(self.bench, config.loop)
        self._runs, self._manual, self._scenes = (
            Runs(self._controller),
            Manual(self.bench),
            Scenes(self.bench),
        )
        self._lock = threading.RLock()
        self._listeners: tuple[Listener, ...] = ()
        self._activity, self._shut = "", False
        atexit.register(self.shut_down)
        try:
            with self.operation("starting") as bench:
                if bench.mirror is not None:
                    bench.set_mirror()  # It may still hold an earlier program's shape.
        except BaseException:
            with suppress(DeviceError):
                self.shut_down()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        # A mirror that is already lost must not hide the first error behind a second.
        with suppress(*([DeviceError] if error else [])):
            self.shut_down()

    # Measuring and correcting

    def live(self) -> Frame:
        """One frame, in focus."""
        with self.operation("live") as bench:
            return bench.grab()

    def measure(self) -> Step:
        """Take a stack and solve it. The mirror's held shape is left alone."""
        with self.sensing("measuring"):
            self._tell(step := self._runs.measure())
            return step

    def preview(self, gain: float = 1.0) -> Preview:
        """What `apply` would send, and the wavefront that should follow."""
        with self.operation("previewing") as bench:
            if reason := self._runs.cannot_apply():
                raise InputError(reason)
            mirror, step, calibration = bench.require_mirror(), self._runs.last, self._controller.calibration
            assert step is not None and step.result is not None and calibration is not None
            command = self._controller.next_command(step.result, gain=gain, leak=0.0)
            after = predict(step.result, calibration, mirror.held - mirror.rest, command - mirror.rest)
            return Preview(command, mirror.held_bounds.touching(command), *after)

    def apply(self, gain: float = 1.0) -> None:
        """Correct the last measurement, which must be "ok" and of the mirror's present shape."""
        with self.operation("applying") as bench:
            command = self.preview(gain).command
            with self._manual.undoable():
                self._controller.hold(command)
                bench.ring_down()

    def step(self) -> Step:
        """Measure and, if the estimate is "ok", correct once with the loop's gain and leak.

        Such steps in a row are checked as a closed loop's are. What would open that refuses this one.
        """
        with self.sensing("correcting"), self._manual.undoable():
            runs = self._runs
            if reason := runs.cannot_correct():
                raise InputError(reason)
            run = runs.single = runs.single or runs.begin(stack=not self._controller.settings.sharpen)
            step = runs.advance(run, correct=True)
            self._tell(step)
        if run.fault is not None or not (step.trusted or step.result):
            raise InputError(run.reason or step.note) from run.fault
        return step

    def close_loop(self) -> None:
        """Let `tick` correct, or with no corrector only measure. One `undo` takes back the whole run."""
        with self.operation("closing the loop") as bench:
            if self._runs.closed is None:
                with self._manual.undoable(always=True):
                    self._runs.closed = self._runs.begin()
            if bench.cancel.is_set():
                self._runs.open()

    def open_loop(self) -> None:
        """The mirror holds its shape."""
        with self.operation("opening the loop"):
            self._runs.open()
            self._publish()  # for a caller inside a longer operation, which ends later

    def tick(self, correct: bool = True) -> Step | None:
        """One step of the closed loop, which may open itself (see `state.reason`). None if it is open.

        Without `correct` it ends a run with a measurement of where the mirror stands. If that is worse than
        where the run began, the mirror goes back to its best shape and the loop opens.
        """
        with self.sensing("correcting"):
            if (run := self._runs.closed) is None:
                return None
            self._tell(step := self._runs.advance(run, correct))
            return step

    # Settings

    def set_exposure(self, seconds: float) -> float:
        """Returns the exposure that the camera took."""
        with self.operation("setting the exposure") as bench:
            seconds, bench.exposure_is = bench.set_exposure(seconds), "chosen"
            return seconds

    def set_region(self, region: Region | None) -> Region:
        """None is the whole sensor. Returns the region that the camera took."""
        with self.operation("setting the region") as bench:
            return bench.set_region(region)

    def set_sensing(
        self,
        *,
        planes: Planes | None = None,
        method: str | None = None,
        max_noll: int | None = None,
        frames_per_plane: int | None = None,
    ) -> None:
        """Change the planes, the method, the number of modes that are measured, or the frames to sum."""
        with self.operation("changing settings") as bench:
            if planes is not None and planes.source is None:
                planes = replace(planes, source=bench.sensing.planes.source)
            changes = {"planes": planes, "method": method, "max_noll": max_noll}
            given: dict[str, Any] = {name: value for name, value in changes.items() if value is not None}
            if max_noll is not None:
                require_measured(self._controller.settings, integer_within(max_noll, "max_noll", 4, MAX_NOLL))
            if frames_per_plane is not None:
                given["frames_per_plane"] = integer_within(frames_per_plane, "frames_per_plane", 1, 1000)
            bench.configure(**given)
            self._runs.forget_best()

    def set_scene(self, scene: str, diversity: str | None = None) -> None:
        """Sense a "point", or an "extended" scene such as the sample itself. This opens the loop.

        diversity: for the scene, the mirror's "defocus" or "astigmatism", or the "stage". None keeps it.
        Each kind of scene keeps its own region and exposure. A simulated bench changes its slide.
        """
        with self.operation("changing settings"):
            if self._scenes.change(scene, diversity, self._controller.calibration):
                self._controller.latest = None  # It was another slide's.
            self._runs.open()
            self._runs.last = None
            self._runs.forget_best()

    def set_control(self, **changes: Any) -> None:
        """Change `gain`, `target_m`, `in_focus` or any other setting of `LoopConfig`."""
        with self.operation("changing settings") as bench:
            controller, runs, before = self._controller, self._runs, self._controller.settings
            for name in changes.keys() - vars(before).keys():
                raise unknown_name("loop setting", name, vars(before))
            settings = replace(before, **changes)
            if controller.calibration is not None:
                controller.calibration.require_modes([*settings.target_m, *(settings.modes or ())])
            require_measured(settings, bench.sensing.max_noll)
            if runs.closed and bench.mirror and (reason := runs.cannot_correct(settings)):
                raise InputError(reason)
            controller.settings = settings
            if runs.closed and runs.sensor_for(settings) is not runs.sensor_for(before):
                bench.set_dither(None)
                runs.closed = runs.begin()
            if settings.target_m != before.target_m:
                runs.forget_best()
            runs.watch_afresh()

    def set_limits(self, limits: MirrorLimits) -> None:
        """Replace the bench's limits on the mirror. See `state.limits` for those in force.

        A mirror that is outside them moves inside at once, within the step limit. If they leave no room
        for the mirror's defocus they hold all the same: the loop opens, and `state.cannot_measure` says why.
        """
        with self.operation("changing the limits") as bench, bench.using("mirror"):
            bench.require_mirror().set_limits(limits)
            self._runs.forget_best()
            self._runs.open_if_unable()

    def use_calibration(self, calibration: Calibration, title: str = "the calibration") -> None:
        """Adopt a calibration, unless it is poor or from another set-up. This opens the loop."""
        with self.operation("loading a calibration") as bench:
            calibration.identity.require(bench.identity, title)
            calibration.require_quality(title)
            try:
                bench.configure(
                    bench.sensing.calibrated(self.config, calibration, self._controller.calibration)
                )
            except InputError as error:
                raise InputError(f"{title} cannot be used: {error}") from None
            with bench.using("mirror"):
                if bench.mirror is not None and bench.mirror.adopt(calibration):
                    self._manual, self._runs.last = Manual(bench), None
                    self._runs.forget_best()
            self._controller.adopt(calibration)
            self._runs.open()
            self._runs.fault = None
            self._publish()  # for a caller inside a longer operation, which ends later

    # Moving the corrector by hand. Each move can be undone.

    def set_offsets(
        self, zernike_m: Mapping[int, float] | None = None, pokes: Mapping[int, float] | None = None
    ) -> None:
        """Replace the manual Zernikes, the pokes, or both.

        zernike_m: RMS OPD by Noll index. pokes: commands by actuator, counted from 0.
        A closed loop takes an offset for an aberration and removes it. It holds `target_m` instead.
        """
        with self.operation("moving the mirror"):
            self._manual.set_offsets(zernike_m, pokes, self._controller.calibration)
            self._runs.watch_afresh()

    def set_flat(self, command: Any, correction: Any = None, lasting: Surface | None = None) -> None:
        """Open the loop, adopt `command` as the flat, and go to it. See `state.flat_warning`.

        correction: the part of it that a loop made, as in a stored flat. For the held or the best shape
        this loop knows it.
        lasting: a modulator's flat as a phase on its panel, which holds for any calibration.
        """
        with self._by_hand() as mirror:
            command, best = checked_command(command, mirror.actuators, "the flat"), self._runs.best.step
            ours = [mirror.held, best.command if best else None]
            if correction is None and any(s is not None and np.allclose(command, s, 0, 1e-6) for s in ours):
                correction = self.correction_in(command)
            mirror.set_flat(command, correction, lasting)

    def show_pattern(self, phase_rad: Any) -> None:
        """Have a modulator show this phase [row, column] with the correction added, in place of the carrier.

        It is taken off for each measurement, and put back. None goes back to the carrier.
        """
        with self.operation("showing a pattern") as bench, bench.using("mirror"):
            if bench.modulator is None:
                raise InputError(f"the bench {self.config.name!r} has no [modulator] to show a pattern on")
            bench.modulator.set_own_pattern(phase_rad)
            self._runs.open_if_unable()

    def go_calibrated(self) -> None:
        """Open the loop, and go to the shape with which calibration found the wavefront flat."""
        with self._by_hand():
            if (shape := self._controller.require_calibration().raw.get("working_point")) is None:
                raise InputError("this calibration does not hold the shape that was flat")
            self._controller.hold(shape)

    def correction_in(self, command: np.ndarray) -> np.ndarray:
        """The part of a held shape that this loop, and those that made its flat, put there."""
        return self._controller.correction_in(command)

    def relax(self) -> None:
        """Open the loop, shake the mirror's hysteresis out within its limits, and go to the flat."""
        with self._by_hand() as mirror:
            self._runs.open()
            mirror.relax(self.bench.check_stop)

    def go_flat(self) -> None:
        """Open the loop, and leave only the flat on the mirror."""
        with self._by_hand() as mirror:
            mirror.rest_on(mirror.flat)

    def go_zero(self) -> None:
        """Open the loop, and send zero to every actuator. The flat is kept for `go_flat`."""
        with self._by_hand() as mirror:
            mirror.rest_on(mirror.zeros)

    def go_best(self) -> None:
        """Open the loop, and return to the shape of `state.best`."""
        with self._by_hand() as mirror:
            if (best := self._runs.best.step) is None or best.command is None:
                raise InputError("there is no best shape yet: no estimate has been ok")
            mirror.set(correction=best.command - mirror.channels["flat"], offset=mirror.zeros)

    def undo(self) -> None:
        """Open the loop, and take back the last change of the mirror."""
        with self.operation("moving the mirror"):
            if not self._manual.can_undo:
                raise InputError("there is nothing to undo")
            self._runs.open()
            self._manual.undo()

    def forget_undo(self) -> None:
        """Let `undo` go back no further than the present shape."""
        with self.operation("changing settings"):
            self._manual.forget()

    @contextmanager
    def _by_hand(self) -> Iterator[Guard]:
        with self.operation("moving the mirror") as bench, self._manual.undoable(), bench.using("mirror"):
            yield bench.require_mirror()
            self._runs.open()
            if bench.require_mirror().held.any():  # A flat was measured after a ring-down.
                bench.ring_down()

    # Sole use, stopping, and the safe state

    def shut_down(self, timeout_s: float | None = None) -> bool:
        """Stop, put the mirror in its safe state, and close the devices.

        If another thread is still stuck in a device after `timeout_s`, only the mirror is made safe and
        closed, unless it is the stuck one, and the answer is False.
        """
        self._shut = True
        self.stop()
        if not self._lock.acquire(timeout=-1 if timeout_s is None else timeout_s):
            atexit.unregister(self.shut_down)
            self.bench.retire_mirror(wait_s=0.5)
            return False
        try:
            self.bench.close()
            atexit.unregister(self.shut_down)
        finally:
            self._lock.release()
        return True

    def stop(self) -> None:
        """Open the loop, and make whatever is running raise `Stopped`. The mirror holds its shape."""
        self._runs.open()
        self.bench.cancel.set()
        self.state = replace(self.state, closed=False)
        if self.bench.dithering and not self._shut:
            # Between two steps no operation is running that would take it off.
            helper = threading.Thread(target=self._rest_after_stop, name="aosense stop", daemon=True)
            helper.start()
            helper.join(0.02)

    def _rest_after_stop(self) -> None:
        with self._lock, suppress(DeviceError):
            self._end_dither()

    def _end_dither(self) -> None:
        if self._runs.closed is None and "mirror" not in self.bench.lost:
            self.bench.set_dither(None)

    def listen(self, listener: Listener) -> Callable[[], None]:
        """Call `listener`, on the working thread, with each `Frame`, `Step` and new `LoopState`.

        Returns a function that ends this.
        """
        self._listeners += (listener,)

        def leave() -> None:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

        return leave

    @contextmanager
    def operation(self, activity: str) -> Iterator[Bench]:
        """Sole use of the bench, under the loop's stop and safety rules. Calibration runs inside one."""
        with self._lock:
            if self._activity:
                yield self.bench
                self._end_dither()
                return
            self.bench.cancel.clear()
            if self._shut:
                raise InputError("the loop has been shut down")
            try:
                self._activity = activity
                self._publish()
                try:
                    self._end_dither()
                    yield self.bench
                except (InputError, Stopped):
                    self._end_dither()
                    raise
                self._end_dither()
            except (InputError, Stopped):
                raise
            except BaseException as error:
                self._fail(error)
                raise
            finally:
                self._activity = ""
                self._publish()

    @contextmanager
    def sensing(self, activity: str) -> Iterator[Bench]:
        """An operation in which the camera must see the spot, and not a pattern of the user's."""
        with self.operation(activity) as bench:
            try:
                bench.set_sensing(True)
                yield bench
            finally:
                bench.set_sensing(False)

    def reconnect(self) -> None:
        """Open again whatever `state.lost` names. The loop stays open."""
        with self.operation("reconnecting") as bench:
            bench.reconnect()
            self._runs.reason = ""

    def _fail(self, error: BaseException) -> None:
        known = isinstance(error, DeviceError | ServiceError)
        self._runs.open(str(error) if known else f"{type(error).__name__}: {error}".removesuffix(": "))
        self._runs.last = None
        if self.bench.mirror is not None:
            with suppress(DeviceError), self._manual.undoable():
                self.bench.make_safe()

    def _publish(self) -> None:
        bench, mirror, runs = self.bench, self.bench.mirror, self._runs
        self.state = LoopState(
            closed=runs.closed is not None,
            activity=self._activity,
            reason=runs.reason,
            fault=runs.fault,
            lost=dict(bench.lost),
            cannot_measure=bench.cannot_measure(),
            cannot_correct=runs.cannot_correct(),
            can_apply=not runs.cannot_apply(),
            can_undo=self._manual.can_undo,
            settings=self._controller.settings,
            planes=bench.sensing.planes,
            method=bench.sensing.method,
            max_noll=bench.sensing.max_noll,
            exposure_s=bench.exposure_s,
            region=bench.region,
            has_dark=bench.sensing.dark_counts(bench.region, bench.exposure_s) is not None,
            calibration=self._controller.calibration,
            command=mirror.held if mirror else None,
            channels=mirror.channels if mirror else None,
            clipped=mirror.clipped if mirror else None,
            zernike_offsets_m=self._manual.zernike_m,
            pokes=self._manual.pokes,
            best=runs.best.step,
            limits=mirror.limits if mirror else None,
            flat_warning=mirror.flat_warning() if mirror else "",
            frames_per_plane=bench.sensing.frames_per_plane,
            scene=bench.sensing.scene,
            scene_diversity=bench.sensing.sample.diversity,
            frames_taken=bench.frames_taken,
            last=runs.last,
            pattern=mirror.shown if mirror else None,
        )
        self._tell(self.state)

    def _tell(self, event: Frame | Step | LoopState) -> None:
        for listener in self._listeners:
            listener(event)
