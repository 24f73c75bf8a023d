"""Service addresses, and which of them stay on this machine, and which are taken."""

import os
import re
import socket
from ipaddress import ip_address
from pathlib import Path

import zmq

from aosense.errors import InputError, ServiceError

_TCP = re.compile(r"(?:tcp://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+|\*):(\d{1,5}|\*)", re.ASCII)


def endpoint(address: str, binding: bool = False) -> str:
    """`address` as ZeroMQ takes it. ZeroMQ itself would wrap a port of 70000 round to another."""
    text = str(address).strip()
    if text.startswith("ipc://"):
        if binding and Path(text.removeprefix("ipc://")).is_file():
            raise InputError(f"{text} names a file, which ZeroMQ would delete")
        if not zmq.has("ipc"):
            raise InputError(f"{text} does not work on this system: use one such as tcp://127.0.0.1:5555")
        return text
    match = _TCP.fullmatch(text)
    if not match:
        raise InputError(f"{text!r:.80} is not an address such as tcp://127.0.0.1:5555")
    host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
    port = 0 if match[2] == "*" else int(match[2])
    if port > 65535:
        raise InputError(f"the port in {text} must be at most 65535")
    if not binding and (host == "*" or port == 0):
        raise InputError(f"{text} is an address to bind: a client needs the service's own host and port")
    return f"tcp://{host}:{port or '*'}"


def check_vacant(address: str) -> None:
    """ZeroMQ refuses a port that is in use, but it takes an ipc path from whoever listens there."""
    transport, _, path = address.partition("://")
    if transport != "ipc" or not os.path.lexists(path):
        return
    if not hasattr(socket, "AF_UNIX"):  # as on Windows, where a path cannot be asked whether it is in use
        raise ServiceError(f"cannot listen on {address}: that path exists. Use tcp://127.0.0.1:5555 instead")
    if not Path(path).is_socket():
        raise ServiceError(f"cannot listen on {address}: that path exists. Remove it if nothing uses it")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1.0)
        try:
            probe.connect(path)
        except (ConnectionRefusedError, FileNotFoundError):
            return  # left behind by a service that has ended
        except OSError as error:
            raise ServiceError(f"cannot listen on {address}: it may be in use ({error})") from None
    raise ServiceError(f"cannot listen on {address}: another program is listening there")


def is_local(address: str) -> bool:
    """Whether only this machine can reach a service bound there. A name counts as not: it may be anything."""
    transport, _, place = endpoint(address, binding=True).partition("://")
    try:
        return transport == "ipc" or ip_address(place.rpartition(":")[0].strip("[]")).is_loopback
    except ValueError:
        return False


def check_exposure(address: str, has_keys: bool, insecure: bool) -> None:
    """Refuse to face the network without keys, unless told to."""
    if has_keys and insecure:
        raise InputError("give --keys or --insecure, not both")
    if not (is_local(address) or has_keys or insecure):
        raise InputError(
            f"{address} is not a loopback address: give --keys FOLDER (made by `aosense keys`), "
            "or --insecure to let in anyone who can reach it"
        )
