import json
import runpy
import shutil
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq

from aosense import InputError, ServiceError
from aosense.cli.main import main
from aosense.io.logs import read_log
from aosense.service import BenchClient
from aosense.service.hosting.host import MOST_WAITING
from aosense.service.keys import make_keys, read_client_keys
from tests.host.harness import LIMITS, Plain, command, hosted, pester
from tests.loop.doubles import BENCH, raising
from tests.loop.fault_table import broken_limits

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def rig():
    with hosted() as made:
        yield made


@pytest.fixture
def plain(rig):
    with Plain(rig.host.address) as client:
        yield client


def code_of(reply):
    return "ok" if reply["ok"] else reply["error"]["code"]


def test_a_plain_socket_takes_a_real_host_from_nothing_to_a_held_target(tmp_path, capsys):
    (tmp_path / "bench.toml").write_text(BENCH, encoding="utf-8")
    with command("host", "--bench", "bench.toml", cwd=tmp_path) as (_, address), Plain(address) as client:
        assert "not calibrated" in client.ask("close_loop")["error"]["message"]
        runpy.run_path(str(EXAMPLES / "bench_client.py"))["main"](address)
        said = {name: float(value) for name, value in map(str.split, capsys.readouterr().out.splitlines())}
        assert said["quality"] > 0.9 and said["Strehl"] > 0.98 and said["Z5"] == pytest.approx(40, abs=2)
        assert client.ask("measure")["result"]["zernike_nm"]["5"] == pytest.approx(40, abs=2)
        assert not client.ask("state")["state"]["closed"]
    assert len(list(tmp_path.glob("calibrations/*.fits"))) == 1
    records = read_log(next(tmp_path.glob("logs/*.jsonl")))
    assert "A client closed the loop." in [record.get("text") for record in records]


def test_state_and_stop_get_through_a_calibration_and_stop_ends_all_that_waits(rig, plain):
    with Plain(rig.host.address) as first, Plain(rig.host.address) as second:
        first.send("calibrate")
        assert plain.until(lambda state: state["progress"])["progress"] == {
            "doing": "waiting",
            "fraction": 0.5,
        }
        second.send("close_loop")
        plain.until(lambda state: state["queued"] == 2)
        assert not plain.ask("stop")["state"]["closed"]
        assert code_of(first.reply()) == code_of(second.reply()) == "stopped"
    assert not plain.ask("open_loop")["state"]["step"] and not np.any(rig.mirror.sent)


def test_what_waits_is_dropped_when_its_client_goes_or_its_deadline_passes(rig, plain):
    with Plain(rig.host.address) as busy:
        busy.send("calibrate")
        plain.until(lambda state: state["progress"])
        with Plain(rig.host.address) as leaving:
            leaving.send("set_offsets", pokes={"3": 0.1})
            plain.until(lambda state: state["queued"] == 2)
        plain.until(lambda state: state["queued"] == 1)
        assert code_of(plain.ask("close_loop", deadline_s=0.01)) == "deadline"
        with Plain(rig.host.address, zmq.DEALER) as many:
            for _ in range(MOST_WAITING):
                many.send("open_loop")
            assert code_of(many.reply()) == "busy"
        rig.release.set()
        assert busy.reply()["calibration"]["identity"]["actuators"] == 97
    assert not plain.ask("open_loop")["state"]["pokes"] and not np.any(rig.mirror.sent)


def test_a_closed_loop_outlives_its_client_and_is_published(rig, plain):
    with Plain(plain.ask("ping")["publish"], zmq.SUB) as listener:
        listener.socket.subscribe(b"step")
        with BenchClient(rig.host.address) as client:
            assert client.set_control(target_nm={5: 30}, gain=0.9)["control"]["target_nm"] == {"5": 30}
            client.close_loop()
        while (step := json.loads(listener.socket.recv_multipart()[1]))["step"] < 6:
            pass
    assert step["zernike_nm"]["5"] == pytest.approx(30, abs=1) and plain.ask("state")["state"]["closed"]


@pytest.mark.parametrize(
    ("op", "fields", "code"),
    [
        ("set_limits", {}, "unknown_op"),
        ("estimate", {}, "unknown_op"),
        ("set_control", {"control": {"gain": 0.1, "limits": {"max_command": 1}}}, "bad_request"),
        ("set_control", {"control": {"gain": 0.1, "leak": 7}}, "bad_input"),
        ("set_control", {"control": {"gain": 0.1, "target_nm": {"900": 1}}}, "bad_input"),
        ("set_offsets", {"zernike_nm": {"5": 10}, "pokes": {"97": 0.1}}, "bad_input"),
        ("go_flat", {"flat": "flat.fits"}, "bad_request"),
        ("calibrate", {"quick": 1}, "bad_request"),
    ],
)
def test_a_refused_request_changes_nothing(rig, plain, op, fields, code):
    before = plain.ask("set_offsets", pokes={"2": 0.1})["state"]
    assert code_of(plain.ask(op, **fields)) == code
    assert plain.ask("state")["state"] | {"activity": ""} == before | {"activity": ""}


def test_a_lost_camera_is_told_and_can_be_reconnected(rig):
    with BenchClient(rig.host.address) as client:
        rig.at_frame(1, raising(OSError("USB")))
        with pytest.raises(ServiceError, match="USB") as caught:
            client.measure()
        assert caught.value.code == "device_failed" and "camera" in client.state()["lost"]
        assert not client.request({"op": "reconnect"})[0]["state"]["lost"]
        assert client.measure().amplitude.size
        with pytest.raises(InputError, match="gain"):
            client.set_control(gain=9)


def test_random_requests_each_get_one_reply_and_break_no_limit(rig):
    rig.release.set()
    codes = []
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda seed: pester(rig.host.address, seed, 200, codes), range(3)))
    assert set(Counter(codes)) >= {"ok", "bad_request", "bad_input", "unknown_op"} and "internal" not in codes
    assert len(rig.mirror.sent) > 50 and not list(
        broken_limits(rig.mirror.sent, rig.mirror.positions, LIMITS)
    )


@pytest.mark.parametrize("words", [["host"], ["loop", "--insecure"], ["gui"]])
def test_any_address_but_loopback_needs_keys(words, capsys):
    assert main([*words, "--bind", "tcp://0.0.0.0:0"]) == 2
    assert "only with --keys" in capsys.readouterr().err


def test_with_keys_only_a_listed_client_commands_or_listens(tmp_path, monkeypatch):
    monkeypatch.delenv("AOSENSE_KEY", raising=False)
    make_keys(tmp_path, ["lab"])
    with (
        hosted(tmp_path) as rig,
        BenchClient(f"{rig.host.address}?key={tmp_path / 'lab.key_secret'}") as client,
    ):
        with pytest.raises(ServiceError), BenchClient(rig.host.address, 0.3) as stranger:
            stranger.go_flat()
        with Plain(client.ping()["publish"], zmq.SUB) as outside, Plain("inproc://unused", zmq.SUB) as inside:
            keys = read_client_keys(tmp_path / "lab.key_secret")
            inside.socket.curve_publickey, inside.socket.curve_secretkey, inside.socket.curve_serverkey = keys
            inside.socket.connect(rig.host.publish_address)
            for listener in (outside, inside):
                listener.socket.subscribe(b"")
            client.close_loop()
            assert inside.socket.recv_multipart() and not outside.socket.poll(100)


def test_send_builds_a_request_from_words(rig, capsys):
    def send(*words):
        return main(["send", *words, "--to", rig.host.address]), "".join(capsys.readouterr())

    assert send("set_control", "gain=0.4", "target_nm.5=40", "target_nm.6=-5")[0] == 0
    assert rig.loop.state.settings.target_m == pytest.approx({5: 40e-9, 6: -5e-9})
    assert "Step 0: ok, Strehl 0." in send("measure")[1]
    assert json.loads(send("state", "--json")[1])["state"]["control"]["gain"] == 0.4
    assert send("set_control", "gane=1") == (2, "aosense: unknown control key 'gane': did you mean 'gain'?\n")


def test_a_loop_with_bind_is_stopped_and_closed_again_or_ends(tmp_path):
    (tmp_path / "bench.toml").write_text(BENCH, encoding="utf-8")
    words = "loop", "--bench", "bench.toml", "--sharpen", "--modes", "4,5", "--json"
    with (
        command(*words, "--forever", cwd=tmp_path, announces="stderr") as (_, address),
        Plain(address) as client,
    ):
        client.until(lambda state: state["step"])
        client.ask("stop")
        stopped = client.ask("open_loop")["state"]["step"]["step"]
        client.ask("close_loop")
        client.until(lambda state: state["step"]["step"] > stopped)
    with command(*words, "--steps", 10**6, cwd=tmp_path, announces="stderr") as (process, address):
        with Plain(address) as client:
            client.until(lambda state: state["step"])
            client.ask("stop")
        assert json.loads(process.stdout.read())["status"] == "stopped" and process.wait() == 0


@pytest.mark.skipif(not Path("/usr/include/zmq.h").exists() or not shutil.which("cc"), reason="needs libzmq")
def test_the_c_example(rig, tmp_path):
    program = tmp_path / "client"
    subprocess.run(
        ["cc", "-Wall", "-Werror", EXAMPLES / "bench_client.c", "-o", program, "-lzmq"], check=True
    )
    replies = subprocess.check_output([program, rig.host.address, '{"v": 1, "op": "close_loop"}'])
    assert json.loads(replies)["state"]["closed"]


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_matlab_example(rig):
    call = f"command_bench('127.0.0.1', {rig.host.address.rpartition(':')[2]})"
    said = subprocess.check_output(["octave", "--no-gui", "--eval", call], cwd=EXAMPLES / "matlab", text=True)
    assert said.split()[0] == "ok:" and float(said.split()[3]) == pytest.approx(40, abs=1.5)
