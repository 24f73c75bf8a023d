"""The one object that the window talks to. None of its methods blocks, but `wait_closed`."""

import threading
import time
from math import inf

from aosense.control.config import BenchConfig
from aosense.control.loop import Loop
from aosense.control.records import Frame, LoopState, Step
from aosense.reports.notation import Notation
from aosense.service import Client
from aosense_gui.engine.link import ServiceLink
from aosense_gui.engine.live import LivePicture
from aosense_gui.engine.measuring import Measuring
from aosense_gui.engine.memory import Memory
from aosense_gui.engine.run_files import RunFiles
from aosense_gui.engine.view import BenchFacts, View
from aosense_gui.engine.worker import Worker

# A job that ends sooner than this never greys out a control, so nothing flickers.
_NOTICED_AFTER_S = 0.25
_PATIENCE_S = 1.0


class Session(Measuring):
    """Runs a bench's loop on one thread, and files, pictures and the service's heartbeat on one each.

    The threads leave their newest output in attributes, which `view` collects. Nothing queues for the screen.
    """

    def __init__(self, client: Client, memory: Memory | None = None) -> None:
        super().__init__(ServiceLink(client))
        self.memory = memory or Memory()
        self.live, self.run_files = LivePicture(), RunFiles(self)
        self.config: BenchConfig | None = None
        self.unit, self.order = "nm", "noll"
        self.actuator: int | None = None
        self.left_out: tuple[int, ...] = ()
        self.show_truth = self._waited = False
        self.shutdown_error = self._not_opened = self.hosted_at = ""
        self._facts: BenchFacts | None = None
        self._helpers = (
            Worker("pictures", self.report, self.live.draw_newest),
            Worker("heartbeat", self.report, self.service.heartbeat),
        )
        for worker in (self._bench, self._files, *self._helpers):
            worker.start()

    # For the Qt thread

    def view(self) -> View:
        jobs_done, jobs, now = self._bench.jobs_done, self._bench.jobs(), time.monotonic()
        due = self._measure_due
        loop, facts, reading, previewed = (
            self.loop,
            self._facts,
            self.readings.latest,
            self.readings.previewed,
        )
        state = loop.state if loop and facts else None
        lost = {"bench": self._not_opened, "service": self.service.lost, **(state.lost if state else {})}
        still_holds = state and state.can_apply and previewed and previewed[1] is reading
        mirror, modulator = (loop.bench.mirror, loop.bench.modulator) if loop else (None, None)
        truth = loop.bench.devices.truth if loop else None
        recorder = self.run_files.recorder
        return View(
            config=self.config,
            bench=facts if state else None,
            loop=state,
            held=mirror.held if mirror else None,
            pattern=modulator.shown if modulator else None,
            own_pattern=modulator is not None and modulator.own_rad is not None,
            picture=self.live.picture if state else None,
            reading=reading,
            preview=previewed[0] if previewed and still_holds else None,
            aligning=self.aligning,
            remeasuring=due < inf,
            slow=now - min([due, *(job.queued for job in jobs)]) > 2 * _NOTICED_AFTER_S,
            task=next((job.title for job in jobs if job.title and now - job.queued > _NOTICED_AFTER_S), ""),
            progress=self.progress,
            solving=self.service.solving,
            settled=None if jobs else jobs_done,
            lost={kind: why for kind, why in lost.items() if why},
            service_up=self.service.up,
            counts={
                "camera": self.live.frames,
                "mirror": mirror.moves if mirror else 0,
                "service": self.service.solves,
            },
            message=self.message,
            question=self._question,
            notation=Notation(self.order, self.unit),
            left_out=self.left_out,
            reference=self.readings.reference,
            before=self.readings.before,
            recorded=recorder.steps if recorder else None,
            watching=self.watching,
            hosted_at=self.hosted_at,
            show_truth=self.show_truth and modulator is None,
            simulated_faults=truth.faults if truth else frozenset(),
        )

    def close(self) -> None:
        """Begin to make the mirror safe and to end the threads. A file that is being written is finished."""
        with self._stopping:
            if self.closing:
                return
            self.stop()
            self.closing = True
            self.service.ending.set()
            self._bench.submit(self._shut_down)
            for worker in (self._bench, self._files, *self._helpers):
                worker.end()

    def wait_closed(self) -> None:
        """If the bench's thread is stuck in a device, the mirror is made safe without it."""
        self.close()
        if self._waited:
            return
        self._waited = True
        if not self._bench.join(_PATIENCE_S):
            self.shutdown_error = "it did not answer" if self.loop and self.loop.bench.mirror else ""
            rescue = threading.Thread(target=self._shut_down, args=(0.0,), daemon=True)
            rescue.start()
            rescue.join(_PATIENCE_S)
        self._files.join(30.0)
        self.run_files.close()

    # For the working threads

    def open_devices(self, config: BenchConfig) -> Loop:
        self.config, self._not_opened = config, ""
        try:
            loop = self.loop = Loop(config, self.service)
        except Exception as error:
            self._not_opened = str(error)
            raise
        bench, stage = loop.bench, loop.bench.devices.stage
        if manual := hasattr(stage, "prompt"):
            stage.prompt = self.ask  # type: ignore[union-attr]
        self.measure_after_moves = not manual
        loop.listen(self._hear)
        self._facts = BenchFacts(
            config=config,
            camera=bench.identity.camera,
            mirror=bench.identity.mirror,
            sensor_shape=bench.sensor_shape,
            positions=bench.mirror.positions if bench.mirror else None,
            has_truth=bench.devices.truth is not None,
            manual_stage=manual,
        )
        return loop

    def close_devices(self) -> None:
        loop, self._facts = self.loop, None
        self.aligning, self._not_opened = False, ""
        try:
            if loop is not None:
                loop.shut_down()
        finally:
            self.loop = self.config = self.actuator = None
            self.run_files.close()
            self.live.forget()
            self.readings.forget()
            self._end_measuring()

    def _hear(self, event: Frame | Step | LoopState) -> None:
        if (loop := self.loop) is not None:
            if isinstance(event, Frame):
                self.live.take(event, loop.bench.sensing)
            else:
                self.run_files.hear(event, loop.config)

    def _shut_down(self, timeout_s: float | None = None) -> None:
        try:
            if self.loop is not None:
                self.loop.shut_down(timeout_s)
            self.shutdown_error = ""
        except Exception as error:
            self.shutdown_error = str(error)
