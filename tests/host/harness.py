"""A hosted bench in this process with a perfect solver, or as `aosense host`; and a plain socket to it."""

import json
import random
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import zmq

from aosense import DeviceError, InputError, ServiceError
from aosense.control import MirrorLimits, Stopped
from aosense.service.hosting import Host, Requests
from tests.loop.doubles import Rig, bench

LIMITS = MirrorLimits(0.6, max_step=0.2, max_neighbour_difference=0.4)


@contextmanager
def hosted(keys=None, source="mirror"):
    """Its calibration only waits, until `rig.release` is set or the bench is stopped."""
    rig = Rig(bench(source=source, limits=LIMITS))
    rig.release, rig.told, ending = threading.Event(), [], threading.Event()

    def calibrating(loop, progress, quick):
        loop.open_loop()
        progress("waiting", 0.5)
        while not rig.release.wait(0.002):
            loop.bench.check_stop()
        return loop.state.calibration

    def work():
        while not ending.is_set():
            requests.serve(0.0 if rig.loop.state.closed else 0.02)
            with suppress(Stopped, InputError, DeviceError, ServiceError):
                rig.loop.state.closed and rig.loop.tick()

    with rig.loop, Host("tcp://127.0.0.1:0", keys) as rig.host:
        rig.host.start(requests := Requests(rig.loop, calibrating, rig.told.append))
        (thread := threading.Thread(target=work)).start()
        try:
            yield rig
        finally:
            ending.set()
            requests.stop()
            thread.join()


@contextmanager
def command(*words, cwd=None, announces="stdout"):
    """An `aosense` process, and the address that it names first."""
    process = subprocess.Popen(
        [sys.executable, "-m", "aosense", *map(str, words), "--bind", "tcp://127.0.0.1:0"],
        cwd=cwd,
        text=True,
        **{"stdout": subprocess.PIPE, announces: subprocess.PIPE},
    )
    try:
        line = next(line for line in getattr(process, announces) if "commands on" in line)
        yield process, "tcp://" + line.partition("tcp://")[2].split()[0].rstrip(".")
    finally:
        process.kill()  # Its private service ends with it.
        process.wait()
        for pipe in filter(None, (process.stdout, process.stderr)):
            pipe.close()


class Plain:
    """A REQ socket, as any language has."""

    def __init__(self, address, kind=zmq.REQ):
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.linger, self.socket.rcvtimeo = 0, 100_000
        self.socket.connect(address)

    def send(self, op, **fields):
        self.socket.send_json({"v": 1, "op": op, **fields})
        return self

    def reply(self):
        return json.loads(self.socket.recv_multipart()[0])

    def ask(self, op, **fields):
        return self.send(op, **fields).reply()

    def until(self, condition):
        give_up = time.monotonic() + 100
        while not condition(state := self.ask("state")["state"]):
            assert time.monotonic() < give_up, state
            time.sleep(0.005)
        return state

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


def random_request(rng):
    def value():
        return rng.choice(
            [
                rng.uniform(0, 1),
                rng.uniform(-1e4, 1e4),
                None,
                True,
                "x",
                [],
                [4, 5],
                {},
                1e300,
                10**30,
                table(),
            ]
        )

    def table():
        return {
            str(rng.choice([5, 7, 11, 0, 96, 500, "Z5", -1])): rng.uniform(-1, 1) * 10 ** rng.randint(0, 5)
        }

    controls = ["gain", "leak", "modes", "target_nm", "regularisation", "limits", "file", "dither_cost"]
    fields = rng.choice(
        [
            {
                "op": rng.choice(
                    ["ping", "state", "open_loop", "go_flat", "reconnect", "stop", "set_limits", 3, []]
                )
            },
            {"op": rng.choice(["measure", "close_loop", "state", "state", "stop", "stop", "open_loop"])},
            {"op": "calibrate", "quick": value()},
            {"op": "set_control", "control": {rng.choice(controls): value()}},
            {"op": "set_control", "control": {"target_nm": table()}},
            {"op": "set_offsets", rng.choice(["zernike_nm", "pokes"]): rng.choice([table(), value()])},
            {"op": "go_flat", rng.choice(["v", "deadline_s", "arrays", "flat", "reply_arrays"]): value()},
        ]
    )
    return {"v": 1, **fields}


def pester(address, seed, count, codes):
    """Send requests, good and bad, three at a time, and now and then leave without the replies."""
    rng, sent = random.Random(seed), 0
    while sent < count:
        with Plain(address, zmq.DEALER) as client:
            for _ in range(rng.randint(1, 20)):
                ids = list(range(sent, sent := sent + 3))
                for number in ids:
                    text = json.dumps(random_request(rng) | {"id": number}).encode()
                    client.socket.send_multipart([text] + [b"x"] * (rng.random() < 0.03))
                replies = [client.reply() for _ in ids]
                assert sorted(reply["id"] for reply in replies) == ids
                codes.extend("ok" if reply["ok"] else reply["error"]["code"] for reply in replies)
            client.socket.send(rng.randbytes(20))
            assert client.reply()["error"]["code"] == "bad_request"
            assert not client.socket.poll(0)
            client.socket.send_json(random_request(rng))
