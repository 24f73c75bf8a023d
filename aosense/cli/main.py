"""The `aosense` command. Each sub-command is a module with `add_arguments`, `run` and `EXAMPLE`."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from aosense import __version__
from aosense.errors import DeviceError, InputError, ServiceError

COMMANDS = {
    "demo": "run the whole system on the simulated bench",
    "estimate": "recover the wavefront from stacks of defocused images",
    "simulate": "write a simulated stack whose header describes it",
    "plan": "choose the defocus and the photon count for a bench",
    "gui": "open the operator's window",
    "devices": "list the drivers, or check a bench file's devices",
    "calibrate": "measure the camera and the mirror's response",
    "loop": "close the loop without a window",
    "host": "let other programs command a bench",
    "send": "send one command to such a bench",
    "serve": "run the estimator service",
    "keys": "make CURVE keys for the service and its clients",
    "line": "recover a one-dimensional field from one trace",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of the chosen command alone: the others stay unimported."""
    parser = _Parser(
        prog="aosense",
        description="A wavefront sensor that needs only the camera on the bench.",
        epilog="example: aosense demo",
    )
    parser.add_argument("--version", action="version", version=f"aosense {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Abbreviated flags would turn ambiguous, and break scripts, when a flag is added.
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name == chosen:
            module = import_module(f"aosense.cli.{name}")
            module.add_arguments(command)
            command.epilog = "example:\n" + "\n".join(f"  {line}" for line in module.EXAMPLE.splitlines())
            command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 a device or the service failed, 2 bad input, 130 interrupted."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        # A legacy Windows console cannot show every file name or unit.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        parser = build_parser(words[0] if words else None)
        parsed = parser.parse_args(words)
        if parsed.command is None:
            parser.print_help()
            return 0
        status = parsed.run(parsed)
        sys.stdout.flush()
        return status
    except (InputError, DeviceError, ServiceError) as error:
        print(f"aosense: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as from `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("aosense: interrupted", file=sys.stderr)
        return 130
