"""The Python client of the estimator service."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.checks import integer_within, real_array
from aosense.errors import InputError, ServiceError
from aosense.estimation.progress import Progress
from aosense.estimation.result import ARRAY_NAMES, Result
from aosense.estimation.setup import Setup
from aosense.service import wire
from aosense.service.private import PrivateService
from aosense.service.requester import DEFAULT_TIMEOUT_S, POLL_S, Requester

if TYPE_CHECKING:
    from aosense.estimation.focus.estimator import InFocusEstimator, InFocusResult

START_TIMEOUT_S = 120.0


class Client(Requester):
    """A connection to `aosense serve`. Threads may share one; their requests then take turns.

    address: such as tcp://127.0.0.1:5555. For a service with keys add `?key=FILE`, or name the file in
        the environment variable AOSENSE_KEY.
    timeout_s: the longest wait for a reply. The service gives the request up at the same time.
        An estimator's `time_limit` adds to it whatever it has beyond the default.

    A request that cannot be used raises InputError. Any other failure raises ServiceError, whose `code`
    is the reply's, or "unavailable", "refused", "deadline" or "cancelled". The client stays usable.
    """

    def estimate(
        self,
        estimator: Setup,
        frames: Any,
        start: Result | Mapping[str, Any] | None = None,
        cancel: threading.Event | None = None,
        *,
        arrays: Sequence[str] = ARRAY_NAMES,
        progress: Progress | None = None,
    ) -> Result:
        """`estimator.estimate(frames, start)`, run by the service. The result holds the named `arrays`.

        `progress(doing, fraction)` is called about ten times a second. Raise from it, or set `cancel`, to
        give the request up.
        """
        fields, sent = _estimate_request(estimator, frames, start, arrays)
        if (further_s := estimator.time_limit - Setup.time_limit) > 0:
            fields["deadline_s"] = min(self.timeout_s + further_s, wire.MAX_DEADLINE_S)
        reply, received = self.request(fields, sent, cancel, progress=progress)
        return Result.from_dict(reply["result"], received)

    def estimate_in_focus(
        self,
        estimator: "InFocusEstimator",
        frame: Any,
        change_m: Any = None,
        start: Result | Mapping[str, Any] | None = None,
        cancel: threading.Event | None = None,
        *,
        arrays: Sequence[str] = ARRAY_NAMES,
    ) -> "InFocusResult":
        """`estimator.estimate(frame, change_m, start)`, run by the service. Keep "state" among `arrays`."""
        # Imported here, so that a client of stacks alone does not load the estimator.
        from aosense.estimation.focus.estimator import InFocusResult

        sent = {"frame": frame, **estimator.setup.arrays(), **_estimate_start(start)[1]}
        if change_m is not None:
            sent["change_m"] = real_array(change_m, "change_m", 1, "m")
        fields = {"op": "in_focus", **estimator.to_dict(), "reply_arrays": list(arrays)}
        reply, received = self.request(fields, sent, cancel)
        return InFocusResult.from_dict(reply["result"], received)

    def status(self) -> dict[str, Any]:
        """The service's counts and latencies."""
        return self.request({"op": "status"})[0]["status"]


class _PrivateClient(Client):
    """A client that owns its service."""

    def __init__(self, timeout_s: float, workers: int) -> None:
        self._prepare(timeout_s)
        self._keys = None
        self._service = PrivateService(integer_within(workers, "workers", 1, 256))

    def _find_service(self, cancel: threading.Event | None) -> str:
        give_up = time.monotonic() + START_TIMEOUT_S
        while (address := self._service.address(POLL_S)) is None:
            self._check_wanted(cancel)
            if time.monotonic() > give_up:
                raise ServiceError(f"the private service did not start within {START_TIMEOUT_S:g} s")
        return address

    def _revive(self) -> None:
        if not self._service.alive:
            self._service.close()
            self._service = PrivateService(self._service.workers)

    def close(self) -> None:
        super().close()
        self._service.close()


@contextmanager
def connect(
    address: str | None = None, timeout_s: float = DEFAULT_TIMEOUT_S, *, workers: int = 1
) -> Iterator[Client]:
    """A client of the service at `address`, or with None, of a private one that ends with the block."""
    with _PrivateClient(timeout_s, workers) if address is None else Client(address, timeout_s) as client:
        yield client


def _estimate_request(
    estimator: Setup, frames: Any, start: Result | Mapping[str, Any] | None, wanted: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    fields = {"op": "estimate", **estimator.to_dict(), "reply_arrays": list(wanted)}
    more, state = _estimate_start(start)
    return fields | more, {"frames": frames, **estimator.arrays(), **state}


def _estimate_start(start: Result | Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    fields, arrays = {}, {}
    if isinstance(start, Result):
        start = {"zernike_nm": start.zernike_nm, "state": start.state}
    elif not isinstance(start, Mapping | None):
        raise InputError("start must be an earlier result, or a mapping with zernike_nm or state")
    if start and start.get("zernike_nm") is not None:
        fields["start"] = {"zernike_nm": start["zernike_nm"]}
    if start and start.get("state") is not None and np.size(start["state"]):
        arrays["state"] = start["state"]
    return fields, arrays
