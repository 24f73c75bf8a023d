"""The Python client of a bench that takes commands. See docs/host.md."""

from collections.abc import Mapping
from typing import Any

from aosense.estimation.result import Result
from aosense.service import wire
from aosense.service.requester import Requester


class BenchClient(Requester):
    """A connection to `aosense host`, or to a window or a loop with `--bind`.

    Its address, keys and errors are those of `Client`. Each method returns when the bench has done it, and
    most return its state. A request is never sent twice. To stop one that is running, use a second client.
    """

    _for_bench = True

    def __init__(self, address: str = "tcp://127.0.0.1:5556", timeout_s: float = 3600.0) -> None:
        super().__init__(address, min(timeout_s, wire.MAX_DEADLINE_S))

    def state(self) -> dict[str, Any]:
        return self._ask("state")

    def stop(self) -> dict[str, Any]:
        """Open the loop, and end whatever runs or waits. The mirror holds its shape."""
        return self._ask("stop")

    def measure(self) -> Result:
        reply, maps = self.request({"op": "measure", "reply_arrays": ["opd_m", "amplitude"]})
        return Result.from_dict(reply["result"], maps)

    def calibrate(self, quick: bool = False) -> dict[str, Any]:
        """Returns what `aosense calibrate --json` says of it, such as `quality` and `warnings`."""
        return self.request({"op": "calibrate", "quick": quick})[0]["calibration"]

    def close_loop(self) -> dict[str, Any]:
        return self._ask("close_loop")

    def open_loop(self) -> dict[str, Any]:
        return self._ask("open_loop")

    def set_control(self, **control: Any) -> dict[str, Any]:
        """Such as `gain=0.5`, or `target_nm={5: 40}`."""
        return self._ask("set_control", control=control)

    def set_offsets(
        self, zernike_nm: Mapping[int, float] | None = None, pokes: Mapping[int, float] | None = None
    ) -> dict[str, Any]:
        """Replace the manual Zernikes, the pokes, or both."""
        given = {"zernike_nm": zernike_nm, "pokes": pokes}
        return self._ask(
            "set_offsets", **{key: dict(table) for key, table in given.items() if table is not None}
        )

    def go_flat(self) -> dict[str, Any]:
        return self._ask("go_flat")

    def _ask(self, op: str, **fields: Any) -> dict[str, Any]:
        return self.request({"op": op, **fields})[0]["state"]
