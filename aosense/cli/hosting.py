"""What `host`, `loop` and `gui` share in taking commands."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aosense.cli.running import say
from aosense.errors import InputError

if TYPE_CHECKING:
    from aosense.cli.run_outputs import RunOutputs
    from aosense.control.calibration import Calibration
    from aosense.control.loop import Loop
    from aosense.service.hosting import Host, Requests


def add_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--bind",
        default=default,
        metavar="ADDRESS",
        help=f"take other programs' commands here; port 0 is any free one (default: {default or 'none'})",
    )
    parser.add_argument(
        "--keys", type=Path, metavar="FOLDER", help="encrypt, and let in only the clients listed in FOLDER"
    )


@contextmanager
def bound(args: argparse.Namespace, publish: str | None = None) -> Iterator["Host | None"]:
    """Before the devices are opened, so that an address which is refused costs nothing."""
    if args.bind is None:
        if args.keys is not None:
            raise InputError("--keys goes with --bind")
        yield None
        return
    from aosense.service.hosting import Host

    with Host(args.bind, args.keys, publish) as host:
        yield host


@contextmanager
def serving(host: "Host | None", loop: "Loop", outputs: "RunOutputs") -> Iterator["Requests | None"]:
    """For a bench with no window. It takes no command once the block has ended."""
    if host is None:
        yield None
        return
    from aosense.io.logs import event_record
    from aosense.service.hosting import Requests
    from aosense_calibration import calibrate

    def calibrating(loop: "Loop", progress: Any, quick: bool) -> "Calibration":
        return calibrate(loop, progress, None, quick, outputs.keep_calibration)

    def tell(sentence: str) -> None:
        say(sentence)
        outputs.write(event_record(sentence))

    # The host's thread would otherwise wait Python's usual 5 ms for each of its turns.
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(5e-4)
    try:
        host.start(requests := Requests(loop, calibrating, tell))
        yield requests
    finally:
        host.close()
        sys.setswitchinterval(interval_s)
