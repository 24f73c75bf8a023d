"""`aosense host`: a bench that takes commands from other programs."""

import argparse
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from aosense.cli import hosting, running
from aosense.errors import DeviceError, InputError, ServiceError

if TYPE_CHECKING:
    from aosense.cli.run_outputs import RunOutputs
    from aosense.control.config import BenchConfig
    from aosense.control.loop import Loop

EXAMPLE = """aosense host --bench sim
aosense host --bench bench.toml --bind tcp://0.0.0.0:5556 --keys keys"""
_IDLE_S = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    running.add_bench(parser)
    hosting.add_arguments(parser, default="tcp://127.0.0.1:5556")
    parser.add_argument(
        "--publish", metavar="ADDRESS", help="of the PUB socket for the loop's records (default: a free port)"
    )
    parser.add_argument(
        "--log", type=Path, metavar="FILE.jsonl", help="default: a dated one in the bench's folder"
    )


def run(args: argparse.Namespace) -> int:
    config = running.chosen_bench(args, needs_corrector=False)
    return running.exit_on_signal(lambda: _host(config, args))


def _host(config: "BenchConfig", args: argparse.Namespace) -> int:
    from aosense.cli.run_outputs import RunOutputs
    from aosense.control.records import Step
    from aosense.io.logs import step_record

    with hosting.bound(args, args.publish) as host, RunOutputs() as outputs:
        outputs.open(config, args.log)
        with (
            running.open_loop(config, args.service) as loop,
            hosting.serving(host, loop, outputs) as requests,
        ):
            assert host is not None and requests is not None
            loop.listen(lambda event: outputs.write(step_record(event)) if isinstance(event, Step) else None)
            addresses = {"address": host.address, "publish": host.publish_address, "pid": os.getpid()}
            words = f"The bench {config.name} takes commands on {host.address}. Ctrl-C ends it."
            print(json.dumps(addresses) if args.json else words, flush=True)
            while True:
                requests.serve(0.0 if loop.state.closed else _IDLE_S)
                if loop.state.closed:
                    _step(loop, outputs)


def _step(loop: "Loop", outputs: "RunOutputs") -> None:
    """A fault opens the loop, and the bench goes on taking commands: `state` says what happened."""
    from aosense.control.records import Stopped
    from aosense.io.logs import event_record

    with suppress(Stopped, InputError, DeviceError, ServiceError):
        loop.tick()
    if not loop.state.closed and loop.state.reason:
        running.say(f"The loop opened itself: {loop.state.reason}")
        outputs.write(event_record(f"opened: {loop.state.reason}"))
