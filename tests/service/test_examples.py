import configparser
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zmq

from aosense.cli.main import build_parser
from aosense.control.config import LoopConfig
from aosense.estimation import setup
from aosense.service import correction, wire
from tests.focus.beam import Beam
from tests.service.harness import estimate_message, message

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=100).stdout


def test_the_pyzmq_client(service, case, tmp_path):
    np.save(tmp_path / "stack.npy", case[0])
    printed = output_of(
        sys.executable, EXAMPLES / "service_client.py", service.address, tmp_path / "stack.npy"
    )
    focus_nm = [float(value) for value in re.findall(r"status ok, Z4 (\S+) nm", printed)]
    assert focus_nm == pytest.approx([case[1][4]] * 2, abs=0.5)


def test_the_pyzmq_client_holds_a_beam_in_focus(service):
    client = runpy.run_path(str(EXAMPLES / "service_client.py"))
    beam = Beam(0.6)
    with service.socket(zmq.REQ) as socket:
        client["hold_in_focus"](socket, beam.frame, beam.add, 8)
    assert np.linalg.norm(beam.wavefront_m[2:]) < 4e-9


def test_the_matlab_client_holds_a_beam_in_focus_under_octave(service):
    if shutil.which("octave-cli") is None:
        pytest.skip("Octave is not installed")
    octave = ["octave-cli", "--norc", "--no-history", "--path", EXAMPLES / "matlab", "--eval"]
    if subprocess.run([*octave, "pkg load instrument-control"], capture_output=True).returncode:
        pytest.skip("Octave's package instrument-control is not installed")
    place = "'127.0.0.1', " + service.address.rpartition(":")[2]
    bad_request = f"aosense_request(aosense_connect({place}), struct('op', 'no'), struct())"
    refusal = f"try {bad_request}; catch e; disp(e.identifier); end"
    printed = output_of(*octave, f"hold_in_focus({place}); {refusal}")
    assert re.findall(r"frame \d+: (\w+)", printed) == ["capturing"] * 2 + ["ok"] * 8
    ends_nm = re.search(r"Z5 at (\S+) nm and Z8 at (\S+) nm", printed).groups()
    assert [float(nm) for nm in ends_nm] == pytest.approx([-60, 40], abs=3)
    assert printed.endswith("aosense:unknown_op\n")


def test_the_c_client(service, case, tmp_path):
    compiler = shutil.which("cc")
    if compiler is None:
        pytest.skip("there is no C compiler")
    if subprocess.run([compiler, "-E", "-"], input=b"#include <zmq.h>\n", capture_output=True).returncode:
        pytest.skip("libzmq's header is not installed (libzmq3-dev)")
    program = tmp_path / "client"
    output_of(compiler, "-Wall", "-Wextra", "-Werror", EXAMPLES / "service_client.c", "-o", program, "-lzmq")
    case[0].tofile(tmp_path / "stack.raw")
    result = json.loads(output_of(program, service.address, tmp_path / "stack.raw"))["result"]
    assert result["status"] == "ok"
    assert result["zernike_nm"]["4"] == pytest.approx(case[1][4], abs=0.5)

    beam, changes_m = Beam(0.3), np.zeros((3, 65))
    changes_m[1, 2], changes_m[2, 2:4] = 40e-9, -40e-9
    np.array([beam.add(change_m) or beam.frame() for change_m in changes_m]).tofile(tmp_path / "frames.raw")
    changes_m.tofile(tmp_path / "changes.raw")
    replies = output_of(program, service.address, tmp_path / "frames.raw", tmp_path / "changes.raw")
    result = json.loads(replies.splitlines()[-1])["result"]
    assert result["status"] == "ok"
    assert result["zernike_nm"]["5"] == pytest.approx(1e9 * beam.wavefront_m[3], abs=2)


def test_the_systemd_unit_runs_a_command_that_parses():
    unit = configparser.ConfigParser()
    unit.read(EXAMPLES / "aosense.service", encoding="utf-8")
    arguments = build_parser("serve").parse_args(shlex.split(unit["Service"]["ExecStart"])[1:])
    assert arguments.bind == "tcp://127.0.0.1:5555"


def test_the_protocol_page_has_every_name_and_the_loop_s_defaults(service, frames):
    page = (EXAMPLES.parent / "docs" / "protocol.md").read_text(encoding="utf-8")
    ping, _ = service.ask(message(op="ping"))
    names = [*ping, *ping["limits"], *service.status(), *service.ask(estimate_message(frames))[0]["result"]]
    names += [*setup.SETUP_KEYS, *setup.SETUP_ARRAYS, *setup.METHODS, *setup.FIT_TERMS]
    names += [*wire.OPS, *wire.INPUT_CODES, *correction.CONTROL_ARRAYS]
    assert [name for name in names if f"`{name}`" not in page] == []
    for name in ("gain", "leak", "regularisation"):
        assert f"| `{name}` | {getattr(LoopConfig, name):g} |" in page
