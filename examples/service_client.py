"""A client of `aosense serve` that needs only pyzmq and NumPy: one estimate, then one that tracks it.

    python service_client.py tcp://127.0.0.1:5555 stack.npy

The stack is [plane, y, x]. Change SETTINGS to describe your bench.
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


def main(address, path):
    frames = np.load(path)
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        # Or closing would wait for ever on a request that no service has taken.
        socket.linger = 0
        socket.connect(address)
        fields = {"op": "estimate", "reply_arrays": ["state"], **SETTINGS}
        start = {}
        for label in ("first", "tracking"):
            reply, start = request(socket, fields, {"frames": frames, **start})
            result = reply["result"]
            print(
                f"{label}: status {result['status']}, Z4 {result['zernike_nm']['4']:.1f} nm, "
                f"Strehl {result['strehl']:.3f}, {1e3 * result['seconds']:.1f} ms"
            )


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
