"""A real `aosense serve` on a free loopback port, and plain sockets to talk to it."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import zmq

OPTICS = {"wavelength_m": 635e-9, "f_number": 20, "pixel_size_m": 5.86e-6}
DEFOCUS_M = [-150e-9, 0, 150e-9]
WAIT_S = 60


class Service:
    def __init__(self, *flags, bind="tcp://127.0.0.1:0", prefix=()):
        command = [
            *prefix,
            sys.executable,
            "-m",
            "aosense",
            "serve",
            "--json",
            "--bind",
            bind,
            *map(str, flags),
        ]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE)
        announced = json.loads(self.process.stdout.readline())
        self.address, self.pid = announced["address"], announced["pid"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    @contextmanager
    def socket(self, kind=zmq.DEALER, **options):
        with zmq.Context.instance().socket(kind) as socket:
            for name, value in {"linger": 0, "rcvtimeo": 1000 * WAIT_S, **options}.items():
                setattr(socket, name, value)
            socket.connect(self.address)
            yield socket

    def ask(self, parts):
        with self.socket(zmq.REQ) as socket:
            socket.send_multipart(parts)
            return receive(socket)

    def status(self):
        return self.ask(message(op="status"))[0]["status"]

    def workers(self, *states):
        listed = self.status()["workers"]
        return [psutil.Process(worker["pid"]) for worker in listed if not states or worker["state"] in states]

    def wait_until_idle(self):
        wait_for(lambda: {worker["state"] for worker in self.status()["workers"]} == {"idle"})

    @contextmanager
    def frozen(self):
        """Suspended workers make any request a slow one, for just as long as a test needs."""
        self.wait_until_idle()
        workers = self.workers()
        for worker in workers:
            worker.suspend()
        try:
            yield workers
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.resume()


def message(data=None, **fields):
    data = data or {}
    entries = [{"name": name, "dtype": array.dtype.str, "shape": array.shape} for name, array in data.items()]
    header = {"v": 1, **({"arrays": entries} if entries else {}), **fields}
    return [json.dumps(header).encode(), *(array.tobytes() for array in data.values())]


def estimate_message(frames, data=None, **fields):
    fields = {"op": "estimate", "optics": OPTICS, "defocus_m": DEFOCUS_M} | fields
    return message({"frames": frames, **(data or {})}, **fields)


def receive(socket):
    text, *parts = socket.recv_multipart()
    header = json.loads(text)
    return header, {
        entry["name"]: np.frombuffer(part, entry["dtype"]).reshape(entry["shape"])
        for entry, part in zip(header.get("arrays", []), parts, strict=True)
    }


def code_of(header):
    return "ok" if header["ok"] else header["error"]["code"]


def wait_for(condition):
    give_up = time.monotonic() + WAIT_S
    while not (outcome := condition()):
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)
    return outcome


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
