"""The object behind `aosense loop` and the operator's window."""

import atexit
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from aosense.checks import integer_within
from aosense.control.bench import Bench, Solver, open_bench
from aosense.control.calibration import Calibration
from aosense.control.config import BenchConfig, Planes
from aosense.control.corrector import Corrector
from aosense.control.devices import MirrorLimits, Region
from aosense.control.focus_run import FocusRun
from aosense.control.limits import checked_command
from aosense.control.manual import Manual
from aosense.control.prediction import predict
from aosense.control.records import Frame, LoopState, Preview, Step, Stopped
from aosense.control.registry import Devices
from aosense.control.run import Run
from aosense.control.sensing import require_measured
from aosense.control.verification import Verifier
from aosense.control.watchdog import is_best
from aosense.errors import DeviceError, InputError, ServiceError, unknown_name
from aosense.estimation.setup import MAX_NOLL

Listener = Callable[[Frame | Step | LoopState], None]
TIMED = ("move", "camera", "estimate", "transport", "control")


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
        self._lock = threading.RLock()
        self._listeners: tuple[Listener, ...] = ()
        self._corrector = Corrector(self.bench, config.loop)
        self._run: Run | FocusRun | None = None  # There is one while the loop is closed.
        self._by_step: Verifier | None = None  # It checks corrections that `step` makes one at a time.
        self._activity = self._reason = ""
        self._shut = False
        self._still = False  # No shape is the best of a mirror that was found not to move.
        self._last: Step | None = None
        self._best: Step | None = None
        self._least_variance = 0.0  # in rad^2, of any step since there has been a best one
        self._manual = Manual(self.bench)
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
        self._run = None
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
        if self._run is None and "mirror" not in self.bench.lost:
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

    def reconnect(self) -> None:
        """Open again whatever `state.lost` names. The loop stays open."""
        with self.operation("reconnecting") as bench:
            bench.reconnect()
            self._reason = ""

    # Settings

    def set_exposure(self, seconds: float) -> float:
        """Returns the exposure that the camera took."""
        with self.operation("setting the exposure") as bench:
            return bench.set_exposure(seconds)

    def set_region(self, region: Region | None) -> Region:
        """None is the whole sensor. Returns the region that the camera took."""
        with self.operation("setting the region") as bench:
            return bench.set_region(region)

    def set_sensing(
        self, *, planes: Planes | None = None, method: str | None = None, max_noll: int | None = None
    ) -> None:
        """Change the planes, the method or the number of modes that are measured."""
        with self.operation("changing settings") as bench:
            if planes is not None and planes.source is None:
                planes = replace(planes, source=bench.sensing.planes.source)
            changes = {"planes": planes, "method": method, "max_noll": max_noll}
            given: dict[str, Any] = {name: value for name, value in changes.items() if value is not None}
            if max_noll is not None:
                require_measured(self._corrector.settings, integer_within(max_noll, "max_noll", 4, MAX_NOLL))
            bench.configure(**given)
            self._forget_best()

    def set_control(self, **changes: Any) -> None:
        """Change `gain`, `target_m`, `in_focus` or any other setting of `LoopConfig`."""
        with self.operation("changing settings"):
            for name in changes.keys() - vars(self._corrector.settings).keys():
                raise unknown_name("loop setting", name, vars(self._corrector.settings))
            settings = replace(self._corrector.settings, **changes)
            if self._corrector.calibration is not None:
                self._corrector.calibration.require_modes([*settings.target_m, *(settings.modes or ())])
            require_measured(settings, self.bench.sensing.max_noll)
            moved = settings.target_m != self._corrector.settings.target_m
            self._corrector.settings = settings
            if self._run is not None and settings.in_focus != isinstance(self._run, FocusRun):
                self._run, self._reason = None, self._cannot_correct()
                self._end_dither()
                if not self._reason:
                    self._begin_run()
            if moved:
                self._forget_best()
            self._watch_afresh()

    def set_limits(self, limits: MirrorLimits) -> None:
        """Replace the bench's limits on the mirror. See `state.limits` for those in force.

        A mirror that is outside them moves inside at once, within the step limit. If they leave no room
        for the mirror's defocus they hold all the same: the loop opens, and `state.cannot_measure` says why.
        """
        with self.operation("changing the limits") as bench:
            mirror = bench.require_mirror()
            with bench.using("mirror"):
                mirror.set_limits(limits)
            self._forget_best()
            if self._run is not None and (reason := self._cannot_correct()):
                self._run, self._reason = None, reason

    def use_calibration(self, calibration: Calibration, title: str = "the calibration") -> None:
        """Adopt a calibration, unless it is poor or from another set-up. This opens the loop."""
        with self.operation("loading a calibration") as bench:
            calibration.identity.require(bench.identity, title)
            calibration.require_quality(title)
            try:
                bench.configure(
                    bench.sensing.calibrated(self.config, calibration, self._corrector.calibration)
                )
            except InputError as error:
                raise InputError(f"{title} cannot be used: {error}") from None
            self._corrector.adopt(calibration)
            self._run, self._by_step, self._still = None, None, False
            self._publish()  # for a caller inside a longer operation, which ends later

    # Measuring and correcting

    def live(self) -> Frame:
        """One frame, in focus."""
        with self.operation("live") as bench:
            return bench.grab()

    def measure(self) -> Step:
        """Take a stack and solve it. The mirror's held shape is left alone."""
        with self.operation("measuring"):
            self._begin_step()
            return self._record(self._corrector.measure(tolerant=False))

    def preview(self, gain: float = 1.0) -> Preview:
        """What `apply` would send, and the wavefront that should follow."""
        with self.operation("previewing") as bench:
            step = self._applicable()
            assert (
                step.result is not None
                and step.command is not None
                and self._corrector.calibration is not None
            )
            command, clipped = self._corrector.next_command(step.result, gain=gain, leak=0.0)
            rest = bench.require_mirror().rest
            return Preview(
                command,
                clipped,
                *predict(step.result, self._corrector.calibration, step.command - rest, command - rest),
            )

    def apply(self, gain: float = 1.0) -> None:
        """Correct the last measurement, which must be "ok" and of the mirror's present shape."""
        with self.operation("applying"):
            result = self._applicable().result
            assert result is not None
            command, _ = self._corrector.next_command(result, gain=gain, leak=0.0)
            with self._manual.undoable():
                self._corrector.hold(command)

    def step(self) -> Step:
        """Measure and, if the estimate is "ok", correct once with the loop's gain and leak.

        If the step before did not do what it should have, and a test shape fails too, that step is taken
        back and this one is refused.
        """
        with self.operation("correcting"):
            self._require_correction()
            self._begin_step()
            self._by_step = verifier = self._by_step or Verifier(self._corrector)
            trusted, step = verifier.since, self._corrector.measure(tolerant=False)
            followed, fault = verifier.check(step)
            with self._manual.undoable():
                if fault is None:
                    return self._record(self._corrector.correct(replace(step, followed=followed)))
                assert trusted is not None and trusted.command is not None
                self._corrector.hold(trusted.command)
            self._by_step, self._best = None, None if fault.still else self._best
            raise InputError(fault.reason)

    def close_loop(self) -> None:
        """Let `tick` correct. One `undo` takes back the whole closed run."""
        with self.operation("closing the loop"):
            self._require_correction()
            if self._run is None:
                self._manual.remember()
                self._begin_run()

    def _begin_run(self) -> None:
        self._run = (FocusRun if self._corrector.settings.in_focus else Run)(self._corrector)
        self._reason, self._still, self._by_step = "", False, None
        if self.bench.cancel.is_set():
            self._run = None

    def open_loop(self) -> None:
        """The mirror holds its shape."""
        with self.operation("opening the loop"):
            self._run = None

    def tick(self, correct: bool = True) -> Step | None:
        """One step of the closed loop, which may open itself (see `state.reason`). None if it is open.

        Without `correct` it ends a run with a measurement of where the mirror stands. If that is worse than
        where the run began, the mirror goes back to its best shape and the loop opens.
        """
        with self.operation("correcting"):
            if (run := self._run) is None:
                return None
            try:
                return self._advance(run, correct)
            except InputError as error:
                self._run, self._reason = None, str(error)
                raise

    # The mirror by hand. Each of these can be undone.

    def set_offsets(
        self, zernike_m: Mapping[int, float] | None = None, pokes: Mapping[int, float] | None = None
    ) -> None:
        """Replace the manual Zernikes, the pokes, or both.

        zernike_m: RMS OPD by Noll index. pokes: commands by actuator, counted from 0.
        A closed loop takes an offset for an aberration and removes it. It holds `target_m` instead.
        """
        with self.operation("moving the mirror"):
            self._manual.set_offsets(zernike_m, pokes, self._corrector.calibration)
            self._watch_afresh()

    def set_flat(self, command: Any, correction: Any = None) -> None:
        """Open the loop, adopt `command` as the flat, and go to it. See `state.flat_warning`.

        correction: the part of it that a loop made, as in a stored flat. For the held or the best shape
        this loop knows it.
        """
        with self._by_hand() as bench, bench.using("mirror"):
            mirror = bench.require_mirror()
            command = checked_command(command, mirror.actuators, "the flat")
            ours = [mirror.held, self._best.command if self._best else None]
            if correction is None and any(s is not None and np.allclose(command, s, 0, 1e-6) for s in ours):
                correction = self.correction_in(command)
            mirror.set_flat(command, correction)

    def correction_in(self, command: np.ndarray) -> np.ndarray:
        """The part of a held shape that this loop, and those that made its flat, put there."""
        return self._corrector.correction_in(command)

    def relax(self) -> None:
        """Open the loop, shake the mirror's hysteresis out within its limits, and go to the flat."""
        with self._by_hand() as bench, bench.using("mirror"):
            self._run = None
            bench.require_mirror().relax(bench.check_stop)

    def go_flat(self) -> None:
        """Open the loop, and leave only the flat on the mirror."""
        with self._by_hand() as bench, bench.using("mirror"):
            bench.require_mirror().rest_on(bench.require_mirror().flat)

    def go_zero(self) -> None:
        """Open the loop, and send zero to every actuator. The flat is kept for `go_flat`."""
        with self._by_hand() as bench, bench.using("mirror"):
            bench.require_mirror().rest_on(bench.require_mirror().zeros)

    def go_best(self) -> None:
        """Open the loop, and return to the shape of `state.best`."""
        with self._by_hand() as bench:
            mirror = bench.require_mirror()
            if self._best is None or self._best.command is None:
                raise InputError("there is no best shape yet: no estimate has been ok")
            bench.set_mirror(correction=self._best.command - mirror.channels["flat"], offset=mirror.zeros)

    def undo(self) -> None:
        """Open the loop, and take back the last change of the mirror."""
        with self.operation("moving the mirror"):
            if not self._manual.can_undo:
                raise InputError("there is nothing to undo")
            self._run = None
            self._manual.undo()

    @contextmanager
    def _by_hand(self) -> Iterator[Bench]:
        with self.operation("moving the mirror") as bench, self._manual.undoable():
            yield bench
            self._run = self._by_step = None

    # One step

    def _begin_step(self) -> None:
        self.bench.seconds.clear()
        self._last = None

    def _advance(self, run: Run | FocusRun, correct: bool) -> Step:
        self._begin_step()
        step = run.step(correct)
        if run.still:
            self._best, self._still = None, True
        if run.reason:
            self._run, self._reason = None, run.reason
        return self._record(step)

    def _record(self, step: Step) -> Step:
        step = replace(step, seconds={name: self.bench.seconds[name] for name in TIMED})
        self._corrector.steps, self._last = self._corrector.steps + 1, step
        least, rad_per_nm = self._least_variance if self._best else np.inf, 1e-9 / self._corrector.m_per_rad
        if step.error_nm is not None and not self._still and is_best(step, least, rad_per_nm):
            self._best, self._least_variance = step, min(least, (step.error_nm * rad_per_nm) ** 2)
        self._tell(step)
        return step

    # State

    def _cannot_correct(self) -> str:
        if self.bench.mirror is None:
            return "the bench has no [mirror]"
        if self._corrector.calibration is None:
            return "the mirror is not calibrated"
        return "" if self._corrector.settings.in_focus else self.bench.cannot_measure()

    def _require_correction(self) -> None:
        if reason := self._cannot_correct():
            raise InputError(reason)

    def _cannot_apply(self) -> str:
        if reason := self._cannot_correct():
            return reason
        last, held = self._last, self.bench.require_mirror().held
        if (
            last is None
            or last.command is None
            or last.applied
            or last.dither is not None
            or not np.allclose(last.command, held, 0, 1e-9)
        ):
            return "measure first: there is no estimate of the mirror's present shape"
        return "" if last.ok else f"the last estimate cannot be trusted. {last.note}"

    def _applicable(self) -> Step:
        if reason := self._cannot_apply():
            raise InputError(reason)
        assert self._last is not None
        return self._last

    def _forget_best(self) -> None:
        self._best = None
        self._watch_afresh()

    def _watch_afresh(self) -> None:
        """A change that the operator asked for is not a falling Strehl ratio."""
        self._by_step = None
        if (run := self._run) is not None:
            run.start_afresh()

    def _fail(self, error: BaseException) -> None:
        self._run = self._last = None
        known = isinstance(error, DeviceError | ServiceError)
        self._reason = str(error) if known else f"{type(error).__name__}: {error}".removesuffix(": ")
        if self.bench.mirror is not None:
            with suppress(DeviceError), self._manual.undoable():
                self.bench.make_safe()

    def _publish(self) -> None:
        bench, mirror = self.bench, self.bench.mirror
        self.state = LoopState(
            closed=self._run is not None,
            activity=self._activity,
            reason=self._reason,
            lost=dict(bench.lost),
            cannot_measure=bench.cannot_measure(),
            cannot_correct=self._cannot_correct(),
            can_apply=not self._cannot_apply(),
            can_undo=self._manual.can_undo,
            settings=self._corrector.settings,
            planes=bench.sensing.planes,
            method=bench.sensing.method,
            max_noll=bench.sensing.max_noll,
            exposure_s=bench.exposure_s,
            region=bench.region,
            has_dark=bench.sensing.dark_counts(bench.region, bench.exposure_s) is not None,
            calibration=self._corrector.calibration,
            command=mirror.held if mirror else None,
            channels=mirror.channels if mirror else None,
            clipped=mirror.clipped if mirror else None,
            zernike_offsets_m=self._manual.zernike_m,
            pokes=self._manual.pokes,
            best=self._best,
            limits=mirror.limits if mirror else None,
            flat_warning=mirror.flat_warning() if mirror else "",
            frames_per_plane=bench.sensing.frames_per_plane,
        )
        self._tell(self.state)

    def _tell(self, event: Frame | Step | LoopState) -> None:
        for listener in self._listeners:
            listener(event)
