"""What `demo`, `loop` and `calibrate` share: their flags, opening the bench, and progress."""

import argparse
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from aosense.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from aosense.control.calibration import Calibration
    from aosense.control.config import BenchConfig
    from aosense.control.loop import Loop


def add_common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=int, metavar="N", help="of the simulated bench's hidden aberration and faults"
    )
    parser.add_argument(
        "--service", metavar="ADDRESS", help="a running service to use, in place of a private one"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document and nothing else")


def add_bench(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bench",
        default="sim",
        metavar="FILE.toml",
        help="a bench file, or a simulated bench: sim (default), modulator, ordinary, or one of its variants",
    )
    parser.add_argument(
        "--diversity",
        choices=("stage", "mirror", "astigmatism"),
        help="what makes the planes: the stage, the mirror's defocus or, on a scene, its astigmatism",
    )
    parser.add_argument(
        "--scene",
        nargs="?",
        const="extended",
        choices=("point", "extended"),
        help="sense on an extended scene, such as the sample itself, or on a point",
    )
    parser.add_argument(
        "--folder", type=Path, help="for calibrations, flats and logs (default: the bench file's)"
    )
    parser.add_argument("--flat", type=Path, metavar="FILE.fits", help="a saved flat to start from")
    parser.add_argument(
        "--relax", action="store_true", help="shake out the mirror's hysteresis before it goes to its flat"
    )
    add_common(parser)


def add_export(parser: "argparse._ActionsContainer", what: str) -> None:
    parser.add_argument(
        "--export",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=f"write a modulator's {what} as .fits, as .png or .bmp, or for slmsuite as .h5; may be repeated",
    )


def check_exports(args: argparse.Namespace, config: "BenchConfig | None") -> None:
    from aosense.io.panel_maps import check_export

    if args.export and config is not None and config.modulator is None:
        raise InputError("--export is for a modulator: a mirror's correction is kept with --save-flat")
    for path in args.export:
        check_export(path, args.overwrite)


def export(
    args: argparse.Namespace, calibration: "Calibration", command: "np.ndarray | None" = None
) -> dict[str, str]:
    """Returns the files, by what they are."""
    from aosense.io.panel_maps import export_correction

    for path in dict.fromkeys(args.export):
        export_correction(calibration, path, command, args.overwrite)
    return {f"export {path.suffix[1:].lower()}": str(path) for path in args.export}


def whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def seeded(config: "BenchConfig", seed: int | None) -> "BenchConfig":
    if seed is not None and not config.simulated:
        raise InputError("--seed is for a simulated bench")
    return config if seed is None else config.with_simulation(seed=seed)


def chosen_bench(args: argparse.Namespace, needs_corrector: bool = True) -> "BenchConfig":
    """The bench file, as the flags of `add_bench` change it."""
    from aosense.control.bench.sensing import planes_of
    from aosense.io.bench_file import load_bench

    config = seeded(load_bench(args.bench), args.seed)
    if config.mirror is not None:
        relax = args.relax or config.mirror.relax
        config = replace(
            config, mirror=replace(config.mirror, flat=args.flat or config.mirror.flat, relax=relax)
        )
    elif config.modulator is None:
        if needs_corrector or args.flat or args.relax:
            raise InputError(f"the bench {config.name!r} has no [mirror] or [modulator]")
    elif args.relax:
        raise InputError("--relax is for a mirror: a modulator has no hysteresis")
    else:
        config = replace(config, modulator=replace(config.modulator, flat=args.flat or config.modulator.flat))
    config = with_scene(config, args.scene, args.diversity)
    if args.diversity in ("stage", "mirror"):
        config = replace(config, planes=replace(planes_of(config), source=args.diversity))
    return config if args.folder is None else replace(config, folder=args.folder)


def with_scene(config: "BenchConfig", scene: str | None, diversity: str | None) -> "BenchConfig":
    """As --scene and --diversity change the bench file's [estimator]."""
    estimator = replace(config.estimator, scene=scene or config.estimator.scene)
    if diversity == "astigmatism" and estimator.scene == "point":
        raise InputError("--diversity astigmatism is for an extended scene: add --scene")
    if diversity is not None:
        estimator = replace(estimator, diversity="defocus" if diversity == "mirror" else diversity)
    return replace(config, estimator=estimator)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def exit_on_signal(work: Callable[[], int]) -> int:
    """Run `work`. SIGTERM and its like unwind it as Ctrl-C does, and give the shell's usual status."""
    from aosense.control.signals import Terminated, signals_as_interrupts

    try:
        with signals_as_interrupts():
            return work()
    except Terminated as error:
        if error.number == signal.SIGINT:
            raise
        say(f"aosense: ended by {error}")
        return 128 + error.number


@contextmanager
def open_loop(config: "BenchConfig", service: str | None) -> Iterator["Loop"]:
    from aosense.service import connect

    # A private service starts in the background while the rest is imported and the devices open.
    with connect(service) as client:
        from aosense.control.loop import Loop
        from aosense_calibration import prepare

        if service is not None:
            client.ping()
        with Loop(config, client) as loop:
            for note in prepare(loop):
                say(note)
            yield loop


def calibrate_with_progress(
    loop: "Loop", quick: bool, dark: bool = True, keep: "Callable[[Calibration], object] | None" = None
) -> "Calibration":
    """A bar on a terminal, and a line for each stage anywhere else. keep: see `calibrate`."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    from aosense.cli.waiting import is_terminal
    from aosense_calibration import calibrate
    from aosense_calibration.camera import OptionalRequest

    console = Console(stderr=True)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}"))
    # A manual stage asks its questions on this terminal, and a bar would draw over them.
    manual = loop.config.stage is not None and loop.config.stage.driver == "manual"
    if manual and loop.state.planes.source == "stage":
        say("This takes hundreds of stage moves. With --diversity mirror it takes none.")
    plain = manual or not console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=plain, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1.0)

        def show(text: str, share: float) -> None:
            if plain and share < 1 and f"Calibrating: {text}" != bar.tasks[0].description:
                say(f"Calibrating: {text}")
            bar.update(task, description=f"Calibrating: {text}", completed=share)

        def ask(request: str) -> bool:
            if not plain:
                bar.stop()
            skip = ", or s and Enter to skip" if isinstance(request, OptionalRequest) else ""
            say(f"{request} Then press Enter{skip}.")
            answer = sys.stdin.readline()
            bar.start()
            return bool(answer) and answer.strip().lower() != "s"  # The end of the input is nobody's word.

        attended = dark and is_terminal(sys.stdin)
        return calibrate(loop, show, ask if attended else None, quick, keep)
