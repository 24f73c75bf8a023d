"""CURVE keys, in ZeroMQ's certificate format, and the check of a client against the allowed list.

FOLDER/server.key_secret    stays with the service
FOLDER/allowed/NAME.key     one public key for each client that may connect
FOLDER/NAME.key_secret      goes to that client: its own pair, and the service's public key
"""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from aosense.errors import InputError

log = logging.getLogger("aosense.service")

SERVER_FILE = "server.key_secret"
ALLOWED_FOLDER = "allowed"
FORMAT_VERSION = 1
_MAX_FILE_BYTES = 1 << 16
_SETTING = re.compile(r'^\s*([\w-]+)\s*=\s*"([^"\r\n]*)"', re.MULTILINE)
_Z85_KEY = re.compile(r"[0-9A-Za-z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_NAME = re.compile(r"\w[\w.-]{0,63}")


class ClientKeys(NamedTuple):
    public: bytes
    secret: bytes
    server: bytes


def make_keys(folder: Path, clients: Sequence[str]) -> list[Path]:
    """Write the service's pair if it is missing, and a pair for each new client. Returns the new files."""
    _require_curve()
    for name in clients:
        if not _NAME.fullmatch(name) or name.lower() == "server":
            raise InputError(f"{name!r} cannot name a client: use letters, digits, - and _, and not 'server'")
        for path in _client_files(folder, name):
            if path.exists():
                raise InputError(f"{path} exists, and a key is never replaced: choose another client name")
    written = []
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        (folder / ALLOWED_FOLDER).mkdir(exist_ok=True)
        if not (folder / SERVER_FILE).exists():
            written.append(_write(folder / SERVER_FILE, *zmq.curve_keypair()))
        (server,) = _read(folder / SERVER_FILE, "public-key")
        for name in dict.fromkeys(clients):
            public, secret = zmq.curve_keypair()
            secret_file, public_file = _client_files(folder, name)
            written += [_write(secret_file, public, secret, server), _write(public_file, public)]
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}") from None
    return written


def _client_files(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.key_secret", folder / ALLOWED_FOLDER / f"{name}.key"


def _write(path: Path, public: bytes, secret: bytes = b"", server: bytes = b"") -> Path:
    lines = [
        f"# aosense CURVE key. {'SECRET: let only its owner read it.' if secret else 'Public.'}",
        "metadata",
        f'    aosense-format = "{FORMAT_VERSION}"',
        *([f'    server-key = "{server.decode()}"'] if server else []),
        "curve",
        f'    public-key = "{public.decode()}"',
        *([f'    secret-key = "{secret.decode()}"'] if secret else []),
    ]
    mode = 0o600 if secret else 0o644
    with open(path, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write("\n".join(lines) + "\n")
    return path


def _read(path: Path, *names: str) -> list[bytes]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from None
    # What matters is ASCII, so dropping the other bytes reads it in any encoding, UTF-16 included.
    settings = dict(_SETTING.findall(raw.decode("ascii", "ignore").replace("\0", "").replace("\r", "\n")))
    if settings.get("aosense-format", str(FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise InputError(f"{path} has key format {settings['aosense-format']}: it needs a newer aosense")
    for name in names:
        if not _Z85_KEY.fullmatch(settings.get(name, "")):
            raise InputError(f"{path} holds no valid {name}: it is not the right file from `aosense keys`")
    return [settings[name].encode() for name in names]


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this build of pyzmq has no CURVE support: install pyzmq from its wheel")


def read_client_keys(path: Path) -> ClientKeys:
    _require_curve()
    return ClientKeys(*_read(path, "public-key", "secret-key", "server-key"))


def allowed_clients(folder: Path) -> dict[bytes, str]:
    """Client names by public key. One spoilt file does not lock the others out."""
    found = {}
    for path in sorted((folder / ALLOWED_FOLDER).glob("*.key")):
        try:
            found[_read(path, "public-key")[0]] = path.stem
        except InputError as error:
            log.warning("%s", error)
    return found


class Gate:
    """Answers ZeroMQ's authentication requests (ZAP). Make it before `front` is bound."""

    def __init__(self, front: zmq.Socket, folder: Path) -> None:
        _require_curve()
        (self._secret,) = _read(folder / SERVER_FILE, "secret-key")
        if not allowed_clients(folder):
            raise InputError(f"{folder / ALLOWED_FOLDER} lists no client: add one with `aosense keys`")
        self._folder = folder
        self.socket = front.context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")
        self.protect(front)

    def protect(self, socket: zmq.Socket) -> None:
        socket.zap_domain = b"aosense"
        socket.curve_secretkey = self._secret
        socket.curve_server = True

    def answer(self) -> None:
        # The list is read afresh each time, so clients come and go with no restart.
        version, sequence, _, peer, _, mechanism, *credentials = self.socket.recv_multipart()
        allowed = mechanism == b"CURVE" and z85.encode(credentials[0]) in allowed_clients(self._folder)
        if not allowed:
            log.warning("refused a client at %s: its key is not allowed", peer.decode("ascii", "replace"))
        verdict = [b"200", b"OK"] if allowed else [b"400", b"key not allowed"]
        self.socket.send_multipart([version, sequence, *verdict, b"", b""])
