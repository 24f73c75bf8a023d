import configparser
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aosense.cli.main import build_parser
from aosense.control.config import LoopConfig
from aosense.estimation import setup
from aosense.service import correction, wire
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
