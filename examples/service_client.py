"""A client of `aosense serve` that needs only pyzmq and NumPy.

    python service_client.py tcp://127.0.0.1:5555 stack.npy
    python service_client.py tcp://127.0.0.1:5555 frames.npy changes.npy

The first estimates a stack [plane, y, x], and then tracks it. The second follows recorded frames in focus,
given the mirror's move before each as [frame, mode from Z2] in metres. `hold_in_focus` closes such a loop on
your own devices. Change SETTINGS to describe your bench.
"""

import json
import sys

import numpy as np
import zmq

SETTINGS = {
    "optics": {"wavelength_m": 635e-9, "f_number": 20, "pixel_size_m": 5.86e-6},
    "defocus_m": [-150e-9, 0, 150e-9],
}
TIMEOUT_S = 30


def request(socket, fields, arrays):
    """Send one request. Returns the reply's JSON, and its arrays by name."""
    entries = [
        {"name": name, "dtype": array.dtype.str, "shape": array.shape} for name, array in arrays.items()
    ]
    header = {"v": 1, "deadline_s": TIMEOUT_S, "arrays": entries, **fields}
    socket.send_multipart([json.dumps(header).encode(), *(array.tobytes() for array in arrays.values())])
    if not socket.poll(1000 * (TIMEOUT_S + 1)):
        sys.exit("no reply: is `aosense serve` running?")
    text, *parts = socket.recv_multipart()
    reply = json.loads(text)
    if not reply["ok"]:
        sys.exit("{code}: {message}".format(**reply["error"]))
    return reply, {
        entry["name"]: np.frombuffer(part, entry["dtype"]).reshape(entry["shape"])
        for entry, part in zip(reply.get("arrays", []), parts, strict=True)
    }


def sense_in_focus(socket, frame, change_m, earlier):
    """The result, and the reply's arrays. Those are `earlier` for the next frame. For the first, give {}."""
    arrays = {"frame": frame, "change_m": change_m} | ({"state": earlier["state"]} if earlier else {})
    reply, received = request(socket, {"op": "in_focus", "optics": SETTINGS["optics"]}, arrays)
    return reply["result"], received


def hold_in_focus(socket, take_frame, add_to_mirror, frames, gain=0.7):
    """`add_to_mirror` takes RMS OPD in metres from Z2 to Z66, and returns once the mirror has settled."""
    received, change_m, dither_m = {}, np.zeros(65), np.zeros(65)
    try:
        for _ in range(frames):
            result, received = sense_in_focus(socket, take_frame(), change_m, received)
            change_m = received["dither_m"] - dither_m
            if result["status"] == "ok":  # Tip and tilt are left alone.
                change_m[2:] -= gain * (received["wavefront_m"] - dither_m)[2:]
            add_to_mirror(change_m)
            dither_m = received["dither_m"]
    finally:
        add_to_mirror(-dither_m)


def follow_in_focus(socket, frames, changes_m):
    received = {}
    for frame, change_m in zip(frames, changes_m, strict=True):
        result, received = sense_in_focus(socket, frame, change_m, received)
        show("in focus", result)


def estimate_twice(socket, frames):
    fields, start = {"op": "estimate", "reply_arrays": ["state"], **SETTINGS}, {}
    for label in ("first", "tracking"):
        reply, start = request(socket, fields, {"frames": frames, **start})
        show(label, reply["result"])


def show(label, result):
    print(
        f"{label}: status {result['status']}, Z4 {result['zernike_nm']['4']:.1f} nm, "
        f"Strehl {result['strehl']:.3f}, {1e3 * result['seconds']:.1f} ms"
    )


def main(address, *paths):
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        # Or closing would wait for ever on a request that no service has taken.
        socket.linger = 0
        socket.connect(address)
        (estimate_twice if len(paths) == 1 else follow_in_focus)(socket, *map(np.load, paths))


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
