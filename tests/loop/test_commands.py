import json
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import zmq

from aosense.cli.main import main
from aosense.io.archive import newest_first
from aosense.io.flats import load_flat
from aosense.io.logs import read_log
from aosense.service.publisher import Publisher
from aosense_drivers.simulated.mirror import SimulatedMirror
from tests.loop.doubles import BENCH

# Runs the command line, and writes down all that the simulated mirror is sent.
SPY = """
import sys
from aosense.cli.main import main
from aosense_drivers.simulated.mirror import SimulatedMirror

send, sent = SimulatedMirror._send, open("sent.bin", "wb", buffering=0)
SimulatedMirror._send = lambda self, command: (sent.write(command.tobytes()), send(self, command))
sys.exit(main())
"""


def document_of(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_demo_reaches_its_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "aosense-demo.png").write_bytes(b"mine")
    document = document_of(capsys, "demo", "--seed", "11")
    first, *_, last = document["steps"]
    assert first["true_strehl"] < 0.3 and last["true_strehl"] >= 0.97 * document["best_strehl"] >= 0.97 * 0.95
    assert all(
        step["status"] == "ok" and abs(step["strehl"] - step["true_strehl"]) < 0.02
        for step in document["steps"]
    )
    assert (tmp_path / "aosense-demo.png").read_bytes() == b"mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        document["files"]["picture"],
        "aosense-demo.png",
    ]


def test_a_loop_logs_plots_and_saves_a_flat(lab, capsys):
    words = "loop --bench bench.toml --steps 5 --target 5=20nm --save-flat morning --plot run.png"
    document = document_of(capsys, *words.split())
    steps, files = document["steps"], document["files"]
    assert document["status"] == "ok" and [step["applied"] for step in steps] == [True] * 5 + [False]
    assert steps[-1]["zernike_nm"]["5"] == pytest.approx(20, abs=1)
    logged = list(read_log(files["log"]))[1:]
    assert [step["strehl"] for step in logged] == [step["strehl"] for step in steps]
    best = min(logged, key=lambda step: step["error_nm"])
    assert load_flat(files["flat"]).command == pytest.approx(best["command"], abs=1e-6)
    assert main(["loop", "--from-log", files["log"], "--plot", "again.png"]) == 0
    assert (lab / "run.png").read_bytes()[1:4] == (lab / "again.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("source", ["stage", "mirror"])
def test_a_still_mirror_opens_the_loop_and_saves_no_flat(lab, capsys, monkeypatch, source):
    (lab / "bench.toml").write_text(f'{BENCH}[stage]\ndriver = "sim"', encoding="utf-8")
    sent = []
    monkeypatch.setattr(SimulatedMirror, "_send", lambda self, command: sent.append(command))
    words = f"loop --bench bench.toml --diversity {source} --save-flat wrong"
    document = document_of(capsys, *words.split())
    assert document["status"] == "opened" and "mirror does not respond" in document["reason"]
    assert len(document["steps"]) <= 3 and np.abs(sent).max() < 1 and not (lab / "flats").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals to one process")
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_leaves_the_mirror_on_its_flat_and_no_process_behind(lab, capsys, number, status):
    flat = np.round(np.linspace(-0.01, 0.01, 97), 6)
    np.savetxt("vendor.txt", flat)
    document_of(
        capsys, "calibrate", "--bench", "bench.toml", "--import-flat", "vendor.txt", "--flat-unit", "command"
    )
    words = [
        "loop",
        "--bench",
        "bench.toml",
        "--forever",
        "--json",
        "--flat",
        str(newest_first(lab / "flats", ".fits")[0]),
        "--log",
        "run.jsonl",
    ]
    with subprocess.Popen(
        [sys.executable, "-c", SPY, *words],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not (lab / "run.jsonl").exists() or (lab / "run.jsonl").read_bytes().count(b"\n") < 3:
                assert process.poll() is None
                time.sleep(0.02)
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            output, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == status and json.loads(output)["status"] == "interrupted"
    sent = np.fromfile("sent.bin").reshape(-1, 97)
    assert np.abs(sent - flat).max() > 0.1
    np.testing.assert_allclose(sent[-1], flat, atol=1e-12)
    assert list(read_log("run.jsonl"))[-1]["text"] == f"interrupted: {number.name}"
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, 5)[1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("loop --bench missing.toml", "missing.toml"),
        ("loop --steps -1", "--steps"),
        ("loop --gain 7", "gain must be between"),
        ("loop --modes 9-4", "not a list of Noll indices"),
        ("loop --target 5=30", "needs a unit"),
        ("loop --target 300=30nm", "Z300"),
        ("loop --save-flat mine", "needs --folder"),
        ("loop --plot run.txt", ".png"),
        ("loop --publish tcp://0.0.0.0:5556", "not a loopback address"),
        ("loop --from-log missing.jsonl --plot a.png", "missing.jsonl"),
        ("calibrate --import-flat a.txt", "--flat-unit"),
        ("demo --headless --seed -1", "seed"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    output = capsys.readouterr()
    assert not output.out and message in output.err and output.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_plain_subscriber_hears_the_steps():
    with (
        Publisher("tcp://127.0.0.1:*") as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.connect(publisher.address)
        socket.subscribe(b"step")
        while not socket.poll(20):
            publisher.write({"kind": "event", "text": "not subscribed to"})
            publisher.write({"kind": "step", "strehl": 0.9})
        topic, body = socket.recv_multipart()
    assert topic == b"step" and json.loads(body) == {"v": 1, "kind": "step", "strehl": 0.9}
