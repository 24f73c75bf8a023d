"""One closed run of the loop, recorded and shown in the terminal."""

import json
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from statistics import median
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.cli.run_outputs import RunOutputs
from aosense.control.faults import CorrectorFault, FrozenCamera
from aosense.control.loop import TIMED, Loop
from aosense.control.records import Step, Stopped
from aosense.errors import InputError
from aosense.io.logs import event_record, step_record

if TYPE_CHECKING:
    from aosense.service.hosting import Requests

_KEPT_WITHOUT_END = 1000
_IDLE_S = 0.1
_LINE_EVERY_S = 1.0
_TIMED_TITLES = ("moves", "camera", "estimator", "transport", "control")


class ClosedRun:
    """steps: how many corrections to make; None goes on until the loop opens or is interrupted."""

    def __init__(
        self, loop: Loop, steps: int | None, as_json: bool, outputs: RunOutputs | None = None
    ) -> None:
        self._loop, self._steps, self._as_json, self.outputs = loop, steps, as_json, outputs or RunOutputs()
        self.truth = loop.bench.devices.truth
        self.records: deque[dict[str, Any]] = deque()
        self.ends: list[Step] = []  # the first and the last step with a result
        self.status, self.reason = "ok", ""
        self._shown_at = 0.0

    def run(self, interval_s: float = 0.0, requests: "Requests | None" = None) -> None:
        """The last step only measures, so that the record ends with what the last correction did.

        requests: clients' commands, which are carried out between the steps.
        """
        loop, step, done = self._loop, None, 0
        with self._noting_the_end():
            loop.close_loop()
            while True:
                began, last = time.monotonic(), done == self._steps
                with suppress(Stopped):
                    step = self._step(last) or step
                    done += 1
                if last or not self._goes_on(began + interval_s, requests):
                    break
            if not (last or loop.state.reason):
                self.status, self.reason = "stopped", "a client opened the loop"
                return
            broken = isinstance(loop.state.fault, CorrectorFault | FrozenCamera)
            if (
                step
                and step.dither is None
                and not (loop.state.settings.sharpen or broken)
                and not self._still_holds(step)
            ):
                with suppress(InputError):  # What opened the loop may also spoil this stack.
                    self._record(loop.measure(), self.truth.strehl() if self.truth else None, last=True)

    def _step(self, last: bool) -> Step | None:
        true_strehl = self.truth.strehl() if self.truth else None
        if (step := self._loop.tick(correct=not last)) is not None:
            if self.truth and step.dither is None and self._still_holds(step):
                true_strehl = self.truth.strehl()  # The loop may have gone back to its best shape.
            self._record(step, true_strehl, last=last or not self._loop.state.closed)
        return step

    def _goes_on(self, at: float, requests: "Requests | None") -> bool:
        """Wait for the next step. A run without end also waits for a client to close the loop again."""
        while (state := self._loop.state).closed or (requests and self._steps is None and not state.reason):
            wait_s = min(max(at - time.monotonic(), 0.0), _IDLE_S) if state.closed else _IDLE_S
            (requests.serve if requests else time.sleep)(wait_s)
            if self._loop.state.closed and time.monotonic() >= at:
                return True
        return False

    def _still_holds(self, step: Step) -> bool:
        held = self._loop.state.command
        return held is None or step.command is None or np.allclose(held, step.command, 0, 1e-9)

    @contextmanager
    def _noting_the_end(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            self.reason = str(error) or type(error).__name__
            raise
        else:
            if self._loop.state.reason:
                self.status, self.reason = "opened", self._loop.state.reason
            elif self.status == "ok" and self.records and self.records[-1]["status"] != "ok":
                self.status, self.reason = "untrusted", " ".join(self.records[-1]["warnings"])
        finally:
            if self.reason:
                self.outputs.write(event_record(f"{self.status}: {self.reason}"))

    def _record(self, step: Step, true_strehl: float | None, last: bool) -> None:
        truth = {} if true_strehl is None else {"true_strehl": true_strehl}
        record = step.to_dict() | truth
        if not self._as_json:
            # Only --json needs the modes, which would fill the memory in a long run.
            record = {key: value for key, value in record.items() if not key.startswith("zernike")}
        self.records.append(record)
        if self._steps is None and len(self.records) > _KEPT_WITHOUT_END:
            del self.records[1]  # Entry 0 stays: it is the beam before any correction.
        if step.result is not None:
            self.ends = [*(self.ends[:1] or [step]), step]
        self.outputs.write(step_record(step) | truth)
        due = (
            len(self.records) <= 21
            or last
            or not step.trusted
            or time.monotonic() - self._shown_at > _LINE_EVERY_S
        )
        if due and not self._as_json:
            self._show(step, true_strehl)

    def _show(self, step: Step, true_strehl: float | None) -> None:
        sharpening, counted = bool(self._loop.state.settings.sharpen), self._counts_frames()
        if len(self.records) == 1:
            print(
                f"step  Strehl{'    true' * bool(self.truth)} {'sharpness' if sharpening else ' RMS (nm)'}"
                f"{'  frames' * counted}  clipped  time (ms)  status"
            )
        result = step.result if step.ok else None
        strehl, size = (f"{result.strehl:.3f}", f"{result.rms_nm:.1f}") if result else ("-", "-")
        size = size if step.sharpness is None else f"{step.sharpness:.3g}"
        remedy = f" To mend that, {step.remedy}." if step.note else f"; {step.remedy}"
        true = "" if true_strehl is None else f"{true_strehl:8.3f}"
        milliseconds = 1e3 * sum(step.seconds.values())
        print(
            f"{step.index:4d}{strehl:>8}{true}{size:>10}{f'{step.frames_taken:8d}' * counted}"
            f"{step.clipped:9d}{milliseconds:11.0f}  {step.note or 'ok'}{remedy * bool(step.remedy)}",
            flush=True,
        )
        self._shown_at = time.monotonic()

    def _counts_frames(self) -> bool:
        """Each frame of a sample bleaches it."""
        return self._loop.state.scene == "extended" or bool(self._loop.state.settings.sharpen)

    def _frames_per_s(self) -> float | None:
        """In focus the parts of a step overlap, so their sum does not give the rate."""
        times = [record["time_s"] for record in self.records if "dither_rms_nm" in record]
        return 1 / max(float(np.median(np.diff(times))), 1e-9) if len(times) > 1 else None

    def report(self) -> None:
        timing_s = {
            name: median([record["timing_s"][name] for record in self.records] or [0.0]) for name in TIMED
        }
        best = {"best_strehl": self.truth.best_strehl()} if self.truth and self._loop.bench.mirror else {}
        if self._as_json:
            document: dict[str, Any] = {
                "status": self.status,
                "reason": self.reason,
                "bench": self._loop.config.name,
                **best,
            }
            fault = self._loop.state.fault
            document |= {"fault": fault.name if fault else None, "warnings": self.outputs.warnings}
            if rate := self._frames_per_s():
                document["frames_per_s"] = rate
            document["frames_taken"] = self._loop.state.frames_taken
            print(
                json.dumps(
                    document
                    | {"timing_s": timing_s, "files": self.outputs.files, "steps": list(self.records)}
                )
            )
            return
        if self.status == "opened":
            print(f"The loop opened itself: {self.reason}")
        if best and self.records:
            first, last = self.records[0]["true_strehl"], self.records[-1]["true_strehl"]
            print(
                f"True Strehl {first:.3f} -> {last:.3f}: {last / best['best_strehl']:.1%} of the "
                f"{best['best_strehl']:.3f} that this {self._loop.bench.corrector_kind} can reach."
            )
        if self.records:
            parts = zip(_TIMED_TITLES, timing_s.values(), strict=True)
            print(
                "A median step, in ms: "
                + ", ".join(f"{title} {1e3 * seconds:.1f}" for title, seconds in parts)
            )
        if rate := self._frames_per_s():
            print(f"Frames a second: {rate:.3g}")
        if self._counts_frames():
            print(f"Frames taken: {self._loop.state.frames_taken}")
        for kind, path in self.outputs.files.items():
            print(f"{kind.capitalize()}: {path}")
