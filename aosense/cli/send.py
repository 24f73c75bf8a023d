"""`aosense send`: one command to a bench that takes them."""

import argparse
import json
from typing import Any

from aosense.cli.options import duration
from aosense.errors import InputError

EXAMPLE = """aosense send calibrate quick=true
aosense send close_loop
aosense send set_control gain=0.5 target_nm.5=40
aosense send stop --to tcp://127.0.0.1:5556"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    from aosense.service.wire import BENCH_OPS

    add = parser.add_argument
    add("op", choices=BENCH_OPS, metavar="OP", help=", ".join(BENCH_OPS))
    add(
        "fields",
        nargs="*",
        metavar="KEY=VALUE",
        help="a value is JSON or a word; a.b=1 sets b in the table a",
    )
    add("--to", default="tcp://127.0.0.1:5556", metavar="ADDRESS", help="the bench (default: %(default)s)")
    add("--timeout", type=duration, default=3600.0, metavar="TIME", help="the longest wait for the reply")
    add("--json", action="store_true", help="print the whole reply")


def fields_of(words: list[str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for word in words:
        path, equals, text = word.partition("=")
        if not (path and equals):
            raise InputError(f"{word!r:.60} is not a setting such as gain=0.5")
        *tables, key = path.split(".")
        table = fields
        for name in tables:
            if not isinstance(table := table.setdefault(name, {}), dict):
                raise InputError(f"{name} is given both a value and entries")
        try:
            table[key] = json.loads(text)
        except (ValueError, RecursionError):
            table[key] = text
    return fields


def run(args: argparse.Namespace) -> int:
    from aosense.service import BenchClient

    fields = fields_of(args.fields)
    if args.op == "set_control":
        fields = {"control": fields}
    with BenchClient(args.to, args.timeout) as bench:
        reply = bench.request({**fields, "op": args.op})[0]
    print(json.dumps(reply) if args.json else "\n".join(_lines(reply)))
    return 0


def _lines(reply: dict[str, Any]) -> list[str]:
    if (state := reply.get("state")) is None:
        return [f"aosense {reply['version']}, with the bench {reply['bench']}"]
    lines = [f"The loop is {'closed' if state['closed'] else 'open'}."]
    lines += [f"It opened itself: {state['reason']}"] if state.get("reason") else []
    if progress := state["progress"]:
        lines.append(f"Calibrating, {progress['fraction']:.0%} done: {progress['doing']}")
    if calibration := reply.get("calibration"):
        quality = calibration["quality"]
        lines += ["Calibrated" + ("." if quality is None else f", with a quality of {quality:.0%}.")]
        lines += calibration["warnings"]
    elif step := state["step"]:
        figures = f", Strehl {step['strehl']:.3f}, {step['rms_nm']:.1f} nm RMS" if "strehl" in step else ""
        lines += [
            f"Step {step['step']}: {step['status']}{figures * (step['status'] == 'ok')}",
            *step["warnings"],
        ]
    return lines
