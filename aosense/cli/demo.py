"""`aosense demo`: the whole system on the simulated ordinary bench."""

import argparse
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from aosense.cli import running
from aosense.errors import InputError

if TYPE_CHECKING:
    from aosense.control.config import BenchConfig

EXAMPLE = """aosense demo
aosense demo --modulator
aosense demo --scene
aosense demo --headless --seed 3 --plot demo.png"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--headless", action="store_true", help="stay in the terminal, and write a picture")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--modulator",
        action="store_true",
        help="correct with a spatial light modulator, in place of a mirror",
    )
    kind.add_argument(
        "--scene",
        nargs="?",
        const="extended",
        choices=("point", "extended"),
        help="calibrate on a bead, and then sense and correct on a sample of cells",
    )
    running.add_common(parser)
    parser.add_argument(
        "--steps",
        type=running.whole_number,
        metavar="N",
        help="corrections to make without a window (default 8, or 3 on a scene)",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE.png",
        help="the before-and-after picture (default: aosense-demo.png)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that picture if it exists")


def run(args: argparse.Namespace) -> int:
    from aosense.io.bench_file import load_bench

    config = (
        load_bench("modulator") if args.modulator else load_bench("ordinary").with_simulation(max_strehl=0.25)
    )
    config = running.with_scene(running.seeded(config, args.seed), args.scene, None)
    if not (args.headless or args.json or args.plot):
        from aosense.cli.gui import window_problem

        problem = window_problem()
        if problem is None:
            from aosense_gui import run_demo

            return run_demo(config, args.service)
        running.say(f"{problem}\nCarrying on without a window.")
    return running.exit_on_signal(lambda: _headless(config, args))


def _headless(config: "BenchConfig", args: argparse.Namespace) -> int:
    from aosense.cli.closed_run import ClosedRun
    from aosense.io.atomic import check_writable
    from aosense.reports.loop_pictures import before_and_after_figure, save_figure
    from aosense.reports.panel_pictures import panel_figure
    from aosense.reports.pictures import picture_format

    if args.plot is not None:
        picture_format(check_writable(args.plot, args.overwrite))
    running.say("An ordinary bench, simulated. Only the simulator knows its aberration and its flaws.")
    with running.open_loop(config, args.service) as loop:
        calibration = running.calibrate_with_progress(loop, quick=True)
        usual_steps = 8 if loop.state.scene == "point" else 3
        closed = ClosedRun(loop, usual_steps if args.steps is None else args.steps, args.json)
        closed.run()
    if closed.ends and closed.truth:
        positions = loop.bench.require_mirror().positions
        first, last = closed.ends
        if calibration.panel is not None:
            figure = panel_figure(calibration, last.command, closed.records)
        else:
            figure = before_and_after_figure(
                first, last, positions, closed.records, closed.truth.best_strehl()
            )
        path = args.plot or _default_picture(args.overwrite)
        try:
            save_figure(figure, path, args.overwrite)
            closed.outputs.files["picture"] = str(path)
        except InputError as error:
            # A folder that cannot be written to is no reason to withhold the result.
            running.say(f"No picture was written: {error}")
    closed.report()
    return 0


def _default_picture(overwrite: bool) -> Path:
    paths = (Path("aosense-demo.png" if number == 1 else f"aosense-demo-{number}.png") for number in count(1))
    return next(path for path in paths if overwrite or not path.exists())
