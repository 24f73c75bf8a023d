"""Requests and their replies, for any client. It times out, reconnects, and never hangs."""

import itertools
import os
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from aosense.checks import number_within
from aosense.errors import InputError, ServiceError
from aosense.estimation.progress import Progress
from aosense.service import wire
from aosense.service.address import endpoint
from aosense.service.arrays import decode_arrays, encode_message
from aosense.service.following import QUERY_ID, Follower
from aosense.service.keys import read_client_keys
from aosense.service.link import Link

KEY_VARIABLE = "AOSENSE_KEY"
DEFAULT_TIMEOUT_S = 120.0
CONNECT_TIMEOUT_S = 5.0
POLL_S = 0.02

Reply = tuple[dict[str, Any], dict[str, np.ndarray]]


class Requester:
    """See `Client` for the arguments and the errors."""

    _for_bench = False

    def __init__(self, address: str, timeout_s: float = DEFAULT_TIMEOUT_S) -> None:
        place, _, key_file = str(address).partition("?key=")
        key_file = key_file or os.environ.get(KEY_VARIABLE, "")
        self._address = endpoint(place)
        self._keys = read_client_keys(Path(key_file).expanduser()) if key_file else None
        self._prepare(timeout_s)

    def _prepare(self, timeout_s: float) -> None:
        self.timeout_s = number_within(timeout_s, "timeout_s", 1e-3, wire.MAX_DEADLINE_S, "s")
        self._link: Link | None = None
        self._lock = threading.Lock()
        self._ids = itertools.count(1)
        self._closed = False

    @property
    def address(self) -> str:
        """Where the service listens."""
        return self._find_service(None)

    def ping(self) -> dict[str, Any]:
        """The `version`, `limits` and so on."""
        return self.request({"op": "ping"})[0]

    def request(
        self,
        fields: Mapping[str, Any],
        arrays: Mapping[str, Any] | None = None,
        cancel: threading.Event | None = None,
        *,
        progress: Progress | None = None,
    ) -> Reply:
        """Any request of docs/protocol.md, without `v`, `id` and `arrays`. Returns its JSON and arrays."""
        request_id = str(next(self._ids))
        header = {"v": wire.VERSION, "deadline_s": self.timeout_s, **fields, "id": request_id}
        parts = encode_message(header, arrays or {})
        # Refused here, an oversized request does not cross the network first.
        wire.decode_request(parts, self._for_bench)
        while not self._lock.acquire(timeout=POLL_S):
            self._check_wanted(cancel)
        try:
            return self._exchange(request_id, parts, header["deadline_s"] or self.timeout_s, cancel, progress)
        finally:
            self._lock.release()

    def _exchange(
        self,
        request_id: str,
        parts: list[bytes],
        wait_s: float,
        cancel: threading.Event | None,
        progress: Progress | None,
    ) -> Reply:
        self._check_wanted(cancel)
        address = self._find_service(cancel)
        deadline = time.monotonic() + wait_s
        # A request changes nothing in the service, so it is safe to send again. One to a bench is not.
        for _ in range(1 if self._for_bench else 2):
            link = self._connect(address, deadline, cancel)
            try:
                link.send(parts)
            except BaseException:
                # Ctrl-C between two parts would leave half a message in front of the next one.
                self._disconnect()
                raise
            try:
                reply = self._await_reply(link, request_id, deadline, wait_s, cancel, progress)
            except BaseException:
                link.send([wire.encode_header({"v": wire.VERSION, "op": "cancel", "target": request_id})])
                self._disconnect()
                raise
            if reply is not None:
                return _accepted(*reply)
        if self._for_bench:
            raise ServiceError(f"the bench at {address} hung up, so the request may have been carried out")
        raise ServiceError(f"the service at {address} hung up twice during this request")

    def _find_service(self, cancel: threading.Event | None) -> str:
        return self._address

    def _connect(self, address: str, deadline: float, cancel: threading.Event | None) -> Link:
        if self._link is not None:
            # The service may have hung up since the last request.
            while self._link.receive(0) is not None:
                pass  # a late answer to the last request's `progress`
            if not self._link.lost:
                return self._link
        self._disconnect()
        link = self._link = Link(address, self._keys)
        give_up = min(deadline, time.monotonic() + CONNECT_TIMEOUT_S)
        try:
            while not link.up:
                link.receive(POLL_S)
                self._check_wanted(cancel)
                self._find_service(cancel)
                if not link.up and time.monotonic() > give_up:
                    raise ServiceError(self._why_not_connected(link))
        except BaseException:
            self._disconnect()
            raise
        return link

    def _why_not_connected(self, link: Link) -> str:
        if not link.garbled and self._for_bench:
            return f"no bench answers at {link.address}: is `aosense host`, or a window with --bind, running?"
        if not link.garbled:
            return f"no service answers at {link.address}: is `aosense serve` running there?"
        if self._keys is None:
            return f"{link.address} refused the handshake: if it needs a key, set {KEY_VARIABLE} to its file"
        return f"{link.address} refused the handshake: it uses no keys, or not those of this key file"

    def _await_reply(
        self,
        link: Link,
        request_id: str,
        deadline: float,
        wait_s: float,
        cancel: threading.Event | None,
        progress: Progress | None,
    ) -> Reply | None:
        """None if the connection is lost."""
        follower = Follower(request_id, progress) if progress else None
        while not link.lost:
            if (parts := link.receive(POLL_S)) is not None:
                header, arrays = _decode_reply(parts, request_id, link.address)
                if header["id"] == request_id:
                    return header, arrays
                if follower is not None:
                    follower.hear(header)
            self._check_wanted(cancel)
            if follower is not None:
                follower.tick(link)
            if time.monotonic() > deadline:
                raise ServiceError(f"no reply from {link.address} within {wait_s:g} s", "deadline")
        return None

    def _check_wanted(self, cancel: threading.Event | None) -> None:
        if self._closed:
            raise ServiceError("the client is closed")
        if cancel is not None and cancel.is_set():
            raise ServiceError("the request was cancelled", "cancelled")

    def _disconnect(self) -> None:
        if self._link is not None:
            link, self._link = self._link, None
            link.close()

    def reconnect(self) -> None:
        """Start afresh with the next request. A private service that has died is started again."""
        with self._lock:
            self._check_wanted(None)
            self._disconnect()
            self._revive()

    def _revive(self) -> None:
        """Someone else runs this service."""

    def close(self) -> None:
        """Any thread may call this. A request in flight raises ServiceError."""
        self._closed = True
        with self._lock:
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _decode_reply(parts: Sequence[Any], request_id: str, address: str) -> Reply:
    try:
        header = wire.decode_header(bytes(parts[0]))
        specs = wire.decode_specs(header, parts[1:], float("inf"))
        has_outcome = header.get("ok") or isinstance(header.get("error"), dict)
        if header.get("id") not in (request_id, QUERY_ID) or not has_outcome:
            raise wire.Refusal("it does not answer the request")
    except wire.Refusal as error:
        raise ServiceError(f"the reply from {address} is not an aosense reply: {error}") from None
    return header, decode_arrays(specs, [bytearray(part) for part in parts[1:]])


def _accepted(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Reply:
    if header.get("ok"):
        return header, arrays
    code, message = (str(header["error"].get(key)) for key in ("code", "message"))
    raise InputError(message) if code in wire.INPUT_CODES else ServiceError(message, code)
