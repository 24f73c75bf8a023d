"""Mixed requests from many clients while workers are killed. A test runs it small, a benchmark at size."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import psutil

from tests.service.harness import OPTICS, code_of, estimate_message, message, receive

CLIENTS = 8
IN_FLIGHT = 2
# kind -> its share of the requests, and the codes that may answer it
KINDS = {
    "tracking": (0.50, {"ok", "worker_died", "busy"}),
    "cold": (0.05, {"ok", "worker_died", "busy"}),
    "new set-up": (0.05, {"ok", "worker_died", "busy"}),
    "line": (0.03, {"ok", "worker_died", "busy"}),
    "hurried": (0.05, {"ok", "worker_died", "busy", "deadline"}),
    "no light": (0.05, {"bad_input", "worker_died", "busy"}),
    "short part": (0.07, {"bad_request"}),
    "ping": (0.15, {"ok"}),
    "status": (0.05, {"ok"}),
}


@dataclass
class Report:
    sent: dict = field(default_factory=dict)  # id -> kind
    replies: list = field(default_factory=list)  # (id, code)
    kills: int = 0
    memory_mb: list = field(default_factory=list)  # (replies so far, server, the worker that is spared)

    def faults(self):
        counts = Counter(request_id for request_id, _ in self.replies)
        return {
            "unanswered": len(self.sent.keys() - counts.keys()),
            "answered twice": sum(count > 1 for count in counts.values()),
            "wrong code": sum(code not in KINDS[self.sent[name]][1] for name, code in self.replies),
        }


def _request(kind, request_id, rng, frames, state):
    if kind in ("ping", "status"):
        return message(op=kind, id=request_id)
    if kind == "line":
        trace = np.abs(np.fft.fft([40, *rng.normal(size=15)], 64)) ** 2
        return message({"intensity": trace}, op="line", id=request_id, length=15)
    fields = {
        "new set-up": {"optics": OPTICS | {"f_number": 20 + 1e-3 * rng.random()}},
        "hurried": {"deadline_s": 0.02 * rng.random() + 1e-4},
    }.get(kind, {})
    parts = estimate_message(
        frames * (kind != "no light"), None if kind == "cold" else state, id=request_id, **fields
    )
    return [parts[0], parts[1][:-2]] if kind == "short part" else parts


def _client(service, number, count, give_up, frames, state, report):
    rng = np.random.default_rng(number)
    kinds = rng.choice(list(KINDS), count, p=[share for share, _ in KINDS.values()])

    def collect():
        reply, _ = receive(socket)
        report.replies.append((reply["id"], code_of(reply)))

    with service.socket() as socket:
        waiting = 0
        for index, kind in enumerate(kinds):
            if time.monotonic() > give_up:
                break
            report.sent[f"{number}-{index}"] = kind
            socket.send_multipart(_request(kind, f"{number}-{index}", rng, frames, state))
            if (waiting := waiting + 1) == IN_FLIGHT:
                collect()
                waiting -= 1
        # Goes on listening for a while, to catch any second answer.
        while socket.poll(60_000 if waiting > 0 else 500):
            collect()
            waiting -= 1


def soak(service, frames, requests, kills, max_seconds):
    """One worker is never killed, or a leak in the workers could not show."""
    report = Report()
    _, state = service.ask(estimate_message(frames, reply_arrays=["state"]))
    service.wait_until_idle()
    server, spared = psutil.Process(service.pid), service.workers()[0]
    give_up = time.monotonic() + max_seconds
    with ThreadPoolExecutor(CLIENTS) as threads:
        arguments = (requests // CLIENTS, give_up, frames, state, report)
        clients = [threads.submit(_client, service, number, *arguments) for number in range(CLIENTS)]
        while not all(client.done() for client in clients):
            time.sleep(0.05)
            done = len(report.replies)
            report.memory_mb.append((done, server.memory_info().rss / 1e6, spared.memory_info().rss / 1e6))
            if report.kills < kills and done > requests * (report.kills + 1) / (kills + 2):
                for victim in set(service.workers("solving")) - {spared}:
                    victim.kill()
                    report.kills += 1
        for client in clients:
            client.result()
    return report
