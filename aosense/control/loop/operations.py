"""Sole use of a bench, what the loop knows of it, and how every operation ends safely."""

import atexit
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Self

import numpy as np

from aosense.control.bench import Bench, Solver, open_bench
from aosense.control.config import BenchConfig
from aosense.control.corrector import Corrector
from aosense.control.devices import Region
from aosense.control.focus_run import FocusRun
from aosense.control.loop.manual import Manual
from aosense.control.records import Frame, LoopState, Step, Stopped
from aosense.control.registry import Devices
from aosense.control.run import Run
from aosense.control.scene_run import SceneRun
from aosense.control.sharpen_run import SharpenRun
from aosense.control.verification import Verifier
from aosense.errors import DeviceError, InputError, ServiceError

Listener = Callable[[Frame | Step | LoopState], None]


class Operations:
    """What every part of `Loop` stands on."""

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
        self._run: Run | FocusRun | SharpenRun | None = None  # There is one while the loop is closed.
        self._by_step: Verifier | None = None  # It checks corrections that `step` makes one at a time.
        self._activity = self._reason = ""
        self._shut = False
        self._still = False  # No shape is the best of a mirror that was found not to move.
        self._last: Step | None = None
        self._best: Step | None = None
        self._least_variance = 0.0  # in rad^2, of any step since there has been a best one
        self._views: dict[str, tuple[Region, float]] = {}  # each kind of scene's region and exposure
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
            self._reason = ""

    def _kind_of_run(self) -> type[Run | FocusRun | SharpenRun]:
        settings = self._corrector.settings
        if settings.sharpen or settings.in_focus:
            return SharpenRun if settings.sharpen else FocusRun
        return Run if self.bench.sensing.scene == "point" else SceneRun

    def _begin_run(self) -> None:
        if self._corrector.settings.in_focus and (null := self._corrector.null()) is not None:
            self._corrector.hold(
                self.bench.require_mirror().held + null
            )  # One frame cannot capture from far off.
        self._run = self._kind_of_run()(self._corrector)
        self._reason, self._still, self._by_step = "", False, None
        if self.bench.cancel.is_set():
            self._run = None

    # State

    def _cannot_correct(self) -> str:
        if self.bench.mirror is None:
            return "the bench has no [mirror]"
        if self._corrector.settings.sharpen:
            return ""
        if self._corrector.settings.in_focus and self.bench.sensing.scene != "point":
            return "one frame in focus cannot tell an extended scene from its blur: turn in_focus off"
        if self._corrector.calibration is None:
            return self.bench.worded("the mirror is not calibrated")
        if self._corrector.settings.in_focus and self.bench.mirror.hides_spot:
            return (
                "in focus the camera must see the spot in every frame, so no pattern of your own can be shown"
            )
        return "" if self._corrector.settings.in_focus else self.bench.cannot_measure()

    def _require_correction(self) -> None:
        if reason := self._cannot_correct():
            raise InputError(reason)

    def _cannot_apply(self) -> str:
        if reason := self._cannot_correct():
            return reason
        if self._corrector.calibration is None:
            return self.bench.worded("the mirror is not calibrated")
        last, held = self._last, self.bench.require_mirror().held
        if (
            last is None
            or last.command is None
            or last.applied
            or last.dither is not None
            or not np.allclose(last.command, held, 0, 1e-9)
        ):
            return self.bench.worded("measure first: there is no estimate of the mirror's present shape")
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
            reason=bench.worded(self._reason),
            lost=dict(bench.lost),
            cannot_measure=bench.worded(bench.cannot_measure()),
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
            scene=bench.sensing.scene,
            scene_diversity=bench.sensing.sample.diversity,
            frames_taken=bench.frames_taken,
            last=self._last,
            pattern=mirror.shown if mirror else None,
        )
        self._tell(self.state)

    def _tell(self, event: Frame | Step | LoopState) -> None:
        for listener in self._listeners:
            listener(event)
