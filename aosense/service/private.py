"""A service for one parent process, on a free loopback port."""

import subprocess
import sys
import threading

from aosense.errors import ServiceError
from aosense.service.process import end_child, start_child, watch_parent


class PrivateService:
    """Starts in the background, so that the parent can open its devices meanwhile."""

    def __init__(self, workers: int = 1) -> None:
        self.workers = workers
        try:
            self.process = start_child("aosense.service.private", str(workers), stdout=subprocess.PIPE)
        except OSError as error:
            raise ServiceError(f"the private service could not start: {error}") from None
        self._address = ""
        self._announced = threading.Event()
        threading.Thread(target=self._listen, name="aosense service start", daemon=True).start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            # A site hook may print before the service does.
            addresses = (line for line in lines if line.startswith(b"tcp://"))
            self._address = next(addresses, b"").decode().strip()
        self._announced.set()

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def address(self, wait_s: float) -> str | None:
        """Where it listens, or None while it is still starting."""
        if not self._announced.wait(wait_s):
            return None
        if not self._address or not self.alive:
            raise ServiceError(f"the private service {'has died' if self._address else 'could not start'}")
        return self._address

    def close(self) -> None:
        end_child(self.process, patience_s=3.0)


def main(workers: int) -> int:
    from aosense.service.server import Server

    try:
        server = Server("tcp://127.0.0.1:*", workers)
        watch_parent(lambda line: None, lambda: server.stop(at_once=True))
        server.run(on_ready=lambda: print(server.address, flush=True))
    except ServiceError as error:
        print(f"aosense: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        # The parent died before it had read the address.
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
