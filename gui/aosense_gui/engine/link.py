"""The service as the window knows it: up or lost, what it is solving, and how much it has solved."""

import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from aosense.errors import ServiceError
from aosense.estimation.estimator import Estimator
from aosense.estimation.focus.estimator import InFocusEstimator, InFocusResult
from aosense.estimation.result import Result
from aosense.service import Client

# A quicker solve shows no steps, so that the line does not flicker in a loop.
SHOWN_AFTER_S = 2.0
_HEARTBEAT_S = 1.0
_GONE = ("unavailable", "refused")


class ServiceLink:
    """A `Solver` for the loop. `lost` is why the service needs a reconnection, or "".

    solving: the step of a long solve, and the share that is done.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self.up = False
        self.lost = ""
        self.solving: tuple[str, float] | None = None
        self.solves = self._solves_at_heartbeat = 0
        self.ending = threading.Event()

    def estimate(
        self,
        estimator: Estimator,
        frames: np.ndarray,
        start: Any = None,
        cancel: threading.Event | None = None,
    ) -> Result:
        shown_from = time.monotonic() + SHOWN_AFTER_S

        def follow(doing: str, fraction: float) -> None:
            if time.monotonic() >= shown_from:
                self.solving = (doing, fraction)

        try:
            result = self._client.estimate(estimator, frames, start, cancel, progress=follow)
        except ServiceError as error:
            self._note(error)
            raise
        finally:
            self.solving = None
        self.up, self.solves = True, self.solves + 1
        return result

    def estimate_in_focus(
        self,
        estimator: InFocusEstimator,
        frame: np.ndarray,
        change_m: np.ndarray,
        start: Any = None,
        cancel: threading.Event | None = None,
    ) -> InFocusResult:
        try:
            result = self._client.estimate_in_focus(estimator, frame, change_m, start, cancel)
        except ServiceError as error:
            self._note(error)
            raise
        self.up, self.solves = True, self.solves + 1
        return result

    def reconnect(self) -> None:
        self._client.reconnect()

    def heartbeat(self) -> float:
        """Notice a service that dies while nothing is being solved. Returns the seconds to wait."""
        if not self.lost and self.solves == self._solves_at_heartbeat:
            with suppress(ServiceError):
                self.ping()
        self._solves_at_heartbeat = self.solves
        return _HEARTBEAT_S

    def ping(self, cancel: threading.Event | None = None) -> None:
        try:
            self._client.request({"op": "ping"}, cancel=cancel or self.ending)
        except ServiceError as error:
            self._note(error)
            raise
        self.up, self.lost = True, ""

    def _note(self, error: ServiceError) -> None:
        if error.code in _GONE:
            self.up, self.lost = False, str(error)
