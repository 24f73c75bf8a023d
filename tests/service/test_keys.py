"""`aosense keys`, and a service that uses them, on loopback."""

import os
import shutil
from pathlib import Path

import pytest
import zmq
import zmq.auth

from aosense import InputError, ServiceError
from aosense.cli.main import main
from aosense.service import Client
from aosense.service.keys import read_client_keys
from tests.service.harness import Service, message, receive

SAMPLE = Path(__file__).parents[1] / "samples" / "client-v1.key_secret"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure") / "clés du banc"
    assert main(["keys", str(folder), "--client", "bench", "--client", "office"]) == 0
    return folder


@pytest.fixture(scope="module")
def secure(keys):
    with Service("--workers", 1, "--keys", keys) as running:
        yield running


def refusal(address, timeout_s=30):
    with Client(address, timeout_s) as client, pytest.raises(ServiceError) as caught:
        client.ping()
    return caught.value


def test_a_key_is_named_in_the_address_or_the_environment(secure, keys, estimator, frames, monkeypatch):
    with Client(f"{secure.address}?key={keys / 'bench.key_secret'}") as client:
        assert client.estimate(estimator, frames).status == "ok"
    monkeypatch.setenv("AOSENSE_KEY", str(keys / "office.key_secret"))
    with Client(secure.address) as client:
        assert client.ping()["ok"]


def test_zeromq_s_own_reader_opens_the_keys(secure, keys):
    public, secret = zmq.auth.load_certificate(keys / "bench.key_secret")
    server, _ = zmq.auth.load_certificate(keys / "server.key_secret")
    with secure.socket(
        zmq.REQ, curve_publickey=public, curve_secretkey=secret, curve_serverkey=server
    ) as socket:
        socket.send_multipart(message(op="ping"))
        assert receive(socket)[0]["ok"]


def test_clients_are_added_and_shut_out_without_a_restart(secure, keys):
    assert main(["keys", str(keys), "--client", "visitor"]) == 0
    address = f"{secure.address}?key={keys / 'visitor.key_secret'}"
    with Client(address) as client:
        assert client.ping()["ok"]
    (keys / "allowed" / "visitor.key").unlink()
    assert refusal(address).code == "refused"


def test_a_missing_or_foreign_key_is_named_as_the_cause(secure, service):
    assert "AOSENSE_KEY" in str(refusal(secure.address, timeout_s=1))
    assert "not those of this key file" in str(refusal(f"{secure.address}?key={SAMPLE}", timeout_s=1))
    assert "uses no keys" in str(refusal(f"{service.address}?key={SAMPLE}", timeout_s=1))


@pytest.mark.skipif(os.name != "posix", reason="Windows has no file modes")
def test_only_their_owner_reads_the_secrets(keys):
    assert {path.stat().st_mode & 0o777 for path in keys.glob("*.key_secret")} == {0o600}
    assert "secret-key" not in (keys / "allowed" / "bench.key").read_text(encoding="ascii")


@pytest.mark.parametrize("name", ["bench", "server", "../outside", ""])
def test_no_key_is_replaced_or_written_elsewhere(keys, name):
    before = {path: path.read_bytes() for path in keys.parent.rglob("*.key*")}
    assert main(["keys", str(keys), "--client", "new", "--client", name]) == 2
    assert {path: path.read_bytes() for path in keys.parent.rglob("*.key*")} == before


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_released_key_format_opens_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "key").write_text(SAMPLE.read_text(encoding="ascii"), encoding=encoding, newline="\r\n")
    keys = read_client_keys(tmp_path / "key")
    assert keys[:2] == zmq.auth.load_certificate(SAMPLE)
    assert zmq.curve_public(keys.secret) == keys.public


def test_the_wrong_file_or_a_newer_one_is_refused(keys, tmp_path):
    (tmp_path / "newer").write_text(
        SAMPLE.read_text(encoding="ascii").replace('"1"', '"2"'), encoding="ascii"
    )
    for path, words in (
        (tmp_path / "newer", "format 2"),
        (tmp_path / "absent", "cannot read"),
        (keys / "allowed" / "bench.key", "secret-key"),
        (keys / "server.key_secret", "server-key"),
    ):
        with pytest.raises(InputError, match=words):
            read_client_keys(path)


def test_serve_refuses_the_network_before_it_makes_a_socket(monkeypatch, capsys):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("a socket was about to be made"))
    assert main(["serve", "--bind", "tcp://0.0.0.0:5555"]) == 2
    assert "--insecure" in capsys.readouterr().err


def test_serve_says_why_it_cannot_start(service, keys, tmp_path, capsys):
    shutil.copy(keys / "server.key_secret", tmp_path)
    for flags, status, words in (
        (["--bind", "tcp://127.0.0.1:0", "--keys", str(tmp_path)], 2, "lists no client"),
        (["--bind", "tcp://127.0.0.1:0", "--workers", "0"], 2, "--workers"),
        (["--bind", service.address], 1, "cannot listen"),
    ):
        assert main(["serve", *flags]) == status
        assert words in capsys.readouterr().err
