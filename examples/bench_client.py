"""Command a bench from Python with nothing but pyzmq. `aosense.service.BenchClient` does the same.

aosense host --bench sim
python bench_client.py tcp://127.0.0.1:5556
"""

import sys
import time

import zmq


def ask(socket, op, **fields):
    socket.send_json({"v": 1, "op": op, **fields})
    reply = socket.recv_json()
    if not reply["ok"]:
        raise RuntimeError(reply["error"]["message"])
    return reply


def after_steps(socket, count):
    """The newest step, once the closed loop has made so many more."""
    first = (ask(socket, "state")["state"]["step"] or {"step": -1})["step"]
    while (state := ask(socket, "state")["state"])["closed"]:
        if state["step"] and state["step"]["step"] >= first + count:
            return state["step"]
        time.sleep(0.02)
    raise RuntimeError(f"the loop opened: {state['reason']}")


def main(address):
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.rcvtimeo = 0, 600_000
        socket.connect(address)
        if not ask(socket, "state")["state"]["calibrated"]:
            print("quality", ask(socket, "calibrate", quick=True)["calibration"]["quality"])
        ask(socket, "close_loop")
        print("Strehl", after_steps(socket, 6)["strehl"])
        ask(socket, "set_control", control={"target_nm": {"5": 40}})
        print("Z5", after_steps(socket, 6)["zernike_nm"]["5"])
        ask(socket, "stop")


if __name__ == "__main__":
    main(sys.argv[1])
