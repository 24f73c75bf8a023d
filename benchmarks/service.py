"""What the service adds to a tracking estimate, and what a second worker gives.

    python -m benchmarks.service [--quick]

The things compared take turns, so that a change in the machine's load falls on both.
"""

import argparse
import multiprocessing
import os
import time
from collections import defaultdict
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import psutil
import zmq

import aosense
from aosense.service import connect
from tests import reference
from tests.service.harness import Service, estimate_message, receive

IN_FLIGHT = 4


def noisy_stacks(count=16):
    rng = np.random.default_rng(0)
    clean = reference.clean_stack(reference.draw_aberration(rng))
    return [np.round(reference.add_noise(rng, clean) + 100).astype("<u4") for _ in range(count)]


def show(label, seconds):
    median, p99 = 1e3 * np.percentile(seconds, [50, 99])
    print(f"  {label:<44} median {median:6.2f} ms   p99 {p99:6.2f} ms")


def echo(address, busy_s):
    """The least that any ZeroMQ server could do: keep its core busy for a solve's time, and reply."""
    socket = zmq.Context().socket(zmq.REP)
    socket.connect(address)
    while True:
        parts = socket.recv_multipart()
        began = time.perf_counter()
        while (seconds := time.perf_counter() - began) < busy_s:
            pass
        socket.send_multipart([b"%f" % seconds, parts[-1]])


@contextmanager
def bare_zeromq(state, busy_s):
    """A way to send the same bytes to `echo`, which shows what the machine alone costs."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        server = multiprocessing.get_context("spawn").Process(target=echo, args=(address, busy_s))
        server.start()

        def ask(frames):
            socket.send_multipart([b"{}", frames, state])
            return SimpleNamespace(status="ok", seconds=float(socket.recv_multipart()[0]))

        try:
            yield ask
        finally:
            server.kill()


def round_trip(service, stacks, count):
    optics = aosense.Optics(reference.WAVELENGTH_M, reference.F_NUMBER, reference.PIXEL_M)
    estimator = aosense.Estimator(optics, reference.DEFOCUS_M)
    first = estimator.estimate(stacks[0])
    total_s, added_s = defaultdict(list), defaultdict(list)
    solve_s = np.median([estimator.estimate(frames, first).seconds for frames in stacks])
    with connect(service.address) as client, bare_zeromq(first.state, solve_s) as bare:
        ways = {
            "in process": lambda frames: estimator.estimate(frames, first),
            "service, state only": lambda frames: client.estimate(estimator, frames, first, arrays=["state"]),
            "service, every array": lambda frames: client.estimate(estimator, frames, first),
            "bare ZeroMQ": bare,
        }
        for _ in range(count // 50):
            for label, way in ways.items():
                way(stacks[0])
                for index in range(50):
                    began = time.perf_counter()
                    result = way(stacks[index % len(stacks)])
                    total_s[label].append(time.perf_counter() - began)
                    added_s[label].append(total_s[label][-1] - result.seconds)
                    assert result.status == "ok"
    print(f"A tracking estimate, {count} times each way")
    for label, seconds in total_s.items():
        show(label, seconds)
    for label in list(ways)[1:-1]:
        show(f"{label}: less its own solve", added_s[label])
        added_ms = 1e3 * (np.median(total_s[label]) - np.median(total_s["in process"]))
        print(f"  {label + ': less in process':<44} median {added_ms:6.2f} ms")
    show("bare ZeroMQ: less its own wait", added_s["bare ZeroMQ"])


def keep_busy(socket, stacks, start, count):
    """Send `count` requests, a few at a time. Returns the whole time, and each request's."""
    requests = [estimate_message(stacks[index % len(stacks)], start, id=index) for index in range(count)]
    sent, latency_s = [], []
    while len(latency_s) < count:
        while len(sent) < min(count, len(latency_s) + IN_FLIGHT):
            sent.append(time.perf_counter())
            socket.send_multipart(requests[len(sent) - 1])
        reply, _ = receive(socket)
        assert reply["result"]["status"] == "ok"
        latency_s.append(time.perf_counter() - sent[reply["id"]])
    return time.perf_counter() - sent[0], latency_s


def cpu_s(service):
    """CPU time so far of this client, of the server and of its workers."""
    groups = [psutil.Process()], [psutil.Process(service.pid)], service.workers()
    return np.array([sum(sum(process.cpu_times()[:2]) for process in group) for group in groups])


def throughput(label, services, stacks, start, rounds, count):
    rates, latency_s, used_s = defaultdict(list), defaultdict(list), defaultdict(float)
    for _ in range(rounds):
        for workers, service in services.items():
            with service.socket() as socket:
                keep_busy(socket, stacks, start, IN_FLIGHT)
                used_s[workers] -= cpu_s(service)
                seconds, latencies = keep_busy(socket, stacks, start, count)
                used_s[workers] += cpu_s(service)
            rates[workers].append(count / seconds)
            latency_s[workers] += latencies
    print(f"{label} estimates, {IN_FLIGHT} in flight, {rounds} rounds of {count}")
    for workers in services:
        show(f"--workers {workers}: {np.median(rates[workers]):.0f} a second", latency_s[workers])
    ratios = np.divide(rates[2], rates[1])
    print(f"  two workers over one: {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})")
    client_ms, server_ms, worker_ms = 1e3 * used_s[2] / (rounds * count)
    print(f"  CPU a request: client {client_ms:.2f}, server {server_ms:.2f}, worker {worker_ms:.2f} ms")
    # Well under two means that other work had the cores, and that the ratio says little.
    print(f"  cores used with two workers: {used_s[2].sum() / np.sum(count / np.array(rates[2])):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print(f"{os.cpu_count()} cores, which the client, the server and the workers share")
    stacks = noisy_stacks()
    began = time.perf_counter()
    with connect(None) as client:
        client.ping()
        print(f"A private service is ready in {time.perf_counter() - began:.2f} s")
    with Service("--workers", 1) as one, Service("--workers", 2) as two:
        round_trip(one, stacks, 200 if quick else 2000)
        _, state = one.ask(estimate_message(stacks[0], reply_arrays=["state"]))
        rounds = 3 if quick else 9
        throughput("Tracking", {1: one, 2: two}, stacks, state, rounds, 100 if quick else 400)
        throughput("Cold", {1: one, 2: two}, stacks, None, rounds, 20 if quick else 100)


if __name__ == "__main__":
    main()
