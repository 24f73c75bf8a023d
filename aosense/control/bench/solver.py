"""Where a bench's frames are solved, and what a solution may start from."""

import threading
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from aosense.estimation.estimator import Estimator
from aosense.estimation.focus.estimator import InFocusEstimator, InFocusResult
from aosense.estimation.result import Result

Start = Result | Mapping[str, Any] | None


def start_at(state: np.ndarray | None, coefficients_m: np.ndarray | None) -> Start:
    """An earlier result's state or bench, with a guess of the Zernikes from Z2. Either may be None."""
    guess = () if coefficients_m is None else enumerate((1e9 * coefficients_m).tolist(), 2)
    return {"state": state, "zernike_nm": dict(guess)}


class Solver(Protocol):
    """Where stacks are solved. `aosense.service.Client` is one."""

    def estimate(
        self,
        estimator: Estimator,
        frames: np.ndarray,
        start: Any = None,
        cancel: threading.Event | None = None,
    ) -> Result: ...

    def estimate_in_focus(
        self,
        estimator: InFocusEstimator,
        frame: np.ndarray,
        change_m: np.ndarray,
        start: Any = None,
        cancel: threading.Event | None = None,
    ) -> InFocusResult: ...

    def reconnect(self) -> None: ...

    def ping(self) -> object: ...
