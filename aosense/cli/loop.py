"""`aosense loop`: close the loop without a window."""

import argparse
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from aosense.cli import hosting, running
from aosense.cli.options import duration, flag_type
from aosense.errors import InputError
from aosense.units import parse_length

if TYPE_CHECKING:
    from aosense.cli.closed_run import ClosedRun
    from aosense.cli.run_outputs import RunOutputs
    from aosense.control.config import BenchConfig
    from aosense.control.loop import Loop

EXAMPLE = """aosense loop --bench sim --steps 10
aosense loop --bench bench.toml --steps 20 --save-flat morning
aosense loop --bench bench.toml --forever --interval 1s --target 5=30nm
aosense loop --bench bench.toml --in-focus --forever --dither-cost 0.01
aosense loop --bench bench.toml --scene --diversity astigmatism --steps 4
aosense loop --bench bench.toml --scene --sharpen brightness --steps 2
aosense loop --from-log logs/loop-20260301T141500Z.jsonl --plot night.png"""


def _modes(text: str) -> list[int]:
    from aosense.optics.mode_lists import parse_modes

    return list(parse_modes(text))


def _target(text: str) -> dict[int, float]:
    matches = [re.fullmatch(r"[Zz]?(\d{1,3})\s*=(.*)", part.strip()) for part in text.split(",")]
    if not all(matches):
        raise InputError(f"{text!r} is not a list of Noll indices and sizes, such as 5=30nm,11=-10nm")
    return {int(match[1]): parse_length(match[2], "the target") for match in matches if match}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    running.add_bench(parser)
    parser.add_argument(
        "--calibration", type=Path, metavar="FILE.fits", help="default: the bench's newest, or a new one"
    )
    parser.add_argument(
        "--pattern", type=Path, metavar="FILE", help="for a modulator to show, with the correction added"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--steps",
        type=running.whole_number,
        default=10,
        metavar="N",
        help="corrections to make, each from a stack or, in focus, from one frame (default 10)",
    )
    length.add_argument(
        "--forever", action="store_true", help="go on until Ctrl-C, or until the loop opens itself"
    )
    parser.add_argument(
        "--interval", type=duration, default=0.0, metavar="TIME", help="the least time from step to step"
    )
    control = parser.add_argument_group("control, in place of the bench file's [loop]")
    control.add_argument("--gain", type=float, help="the share of the error that a step corrects")
    control.add_argument("--leak", type=float, help="the share of the correction that a step forgets")
    control.add_argument("--modes", type=flag_type(_modes), metavar="4-11,22", help="Noll indices to correct")
    control.add_argument(
        "--target", type=flag_type(_target), metavar="5=30nm,...", help="a wavefront to hold"
    )
    control.add_argument(
        "--in-focus",
        action=argparse.BooleanOptionalAction,
        help="take one frame a step, with a small dither in place of the defocus",
    )
    control.add_argument(
        "--dither-cost",
        type=float,
        metavar="SHARE",
        help="in focus: the most of the Strehl ratio that the dither may cost (default 0.02)",
    )
    control.add_argument(
        "--never-leave-focus",
        action=argparse.BooleanOptionalAction,
        help="in focus: take no stack when the lock is lost",
    )
    control.add_argument(
        "--sharpen",
        nargs="?",
        const="contrast",
        choices=("contrast", "brightness"),
        help="measure no wavefront: in each step, try every mode at a few sizes and keep the best image",
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "--log", type=Path, metavar="FILE.jsonl", help="default: a dated one in the bench's folder"
    )
    output.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the run's history")
    output.add_argument("--from-log", type=Path, metavar="FILE.jsonl", help="only --plot this earlier log")
    output.add_argument("--overwrite", action="store_true", help="replace the plot or an export if it exists")
    output.add_argument("--save-flat", metavar="NAME", help="keep the best shape as a named, dated flat")
    running.add_export(output, "best correction")
    output.add_argument(
        "--record",
        type=Path,
        metavar="FOLDER",
        help="keep every step's frames and result in this new folder, to replay",
    )
    output.add_argument("--publish", metavar="ADDRESS", help="send each step to a ZeroMQ PUB socket")
    output.add_argument(
        "--insecure", action="store_true", help="let --publish use an address beyond loopback"
    )
    hosting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from aosense.io.atomic import check_writable
    from aosense.reports.pictures import picture_format

    if args.plot is not None:
        picture_format(check_writable(args.plot, args.overwrite))
    if args.from_log is not None:
        return _plot_log(args)
    config = _with_flags(
        running.chosen_bench(args, needs_corrector=bool(args.save_flat or args.calibration)), args
    )
    return running.exit_on_signal(lambda: _close_loop(config, args))


def _plot_log(args: argparse.Namespace) -> int:
    from aosense.io.logs import read_log
    from aosense.reports.loop_pictures import history_figure, save_figure

    if args.plot is None:
        raise InputError("--from-log needs --plot FILE.png")
    try:
        figure = history_figure(read_log(args.from_log), args.from_log.name)
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{args.from_log} holds a damaged record ({error})") from None
    save_figure(figure, args.plot, args.overwrite)
    print(json.dumps({"files": {"plot": str(args.plot)}}) if args.json else f"Plot: {args.plot}")
    return 0


def _with_flags(config: "BenchConfig", args: argparse.Namespace) -> "BenchConfig":
    from aosense.io.archive import bench_folder

    flags = {"gain": args.gain, "leak": args.leak, "modes": args.modes, "target_m": args.target}
    flags |= {
        name: getattr(args, name) for name in ("in_focus", "dither_cost", "never_leave_focus", "sharpen")
    }
    settings = replace(config.loop, **{name: value for name, value in flags.items() if value is not None})
    if not settings.in_focus and (args.never_leave_focus or args.dither_cost is not None):
        raise InputError("--dither-cost and --never-leave-focus need --in-focus")
    if args.save_flat is not None and bench_folder(config) is None:
        raise InputError("--save-flat needs --folder on this bench, which has none of its own")
    if not 0 <= args.interval <= 86_400:
        raise InputError("--interval must be from 0s to a day")
    running.check_exports(args, config)
    if args.pattern is not None:
        if config.modulator is None:
            raise InputError("--pattern is for a modulator")
        config = replace(config, modulator=replace(config.modulator, pattern_file=args.pattern))
    return replace(config, loop=settings, calibration=args.calibration or config.calibration)


def _close_loop(config: "BenchConfig", args: argparse.Namespace) -> int:
    from aosense.cli.closed_run import ClosedRun
    from aosense.cli.run_outputs import RunOutputs

    closed = None
    try:
        with hosting.bound(args) as host, RunOutputs() as outputs:
            if args.publish is not None:
                outputs.publish(args.publish, args.insecure)
            outputs.open(config, args.log, args.record)
            with running.open_loop(config, args.service) as loop:
                _calibrate_if_needed(loop, outputs)
                if outputs.recording is not None:
                    loop.listen(outputs.recording)
                closed = ClosedRun(loop, None if args.forever else args.steps, args.json, outputs)
                with hosting.serving(host, loop, outputs) as requests:
                    if host is not None:
                        running.say(f"Taking commands on {host.address}")
                    closed.run(args.interval, requests)
    finally:
        # The mirror is safe by now. What was gained before an interruption or a fault is still kept.
        if closed is not None:
            try:
                _save(closed, loop, args)
            except InputError as error:
                outputs.warnings.append(str(error))
                raise
            finally:
                closed.report()
    return 0


def _calibrate_if_needed(loop: "Loop", outputs: "RunOutputs") -> None:
    from aosense.io.archive import bench_folder

    bench, folder = loop.bench, bench_folder(loop.config)
    if loop.state.calibration or not bench.mirror or (loop.config.loop.sharpen and not bench.modulator):
        return
    if loop.state.scene == "extended" and not bench.can_change_sample:
        raise InputError("the bench is not calibrated: put one bead in view, and run aosense calibrate")

    # A calibration that nothing will keep need not be the thorough one.
    calibration = running.calibrate_with_progress(loop, folder is None, False, outputs.keep_calibration)
    for warning in calibration.warnings:
        running.say(f"Warning: {warning}")


def _save(closed: "ClosedRun", loop: "Loop", args: argparse.Namespace) -> None:
    from aosense.io.archive import bench_folder
    from aosense.io.flats import flat_of
    from aosense.reports.loop_pictures import history_figure, save_figure, store_flat

    if args.save_flat is not None and (folder := bench_folder(loop.config)) is not None:
        if loop.state.best is None:
            closed.outputs.warn(f"No flat was saved: {closed.reason or 'no estimate was ok.'}")
        else:
            closed.outputs.files["flat"] = str(store_flat(flat_of(loop, args.save_flat, best=True), folder))
    if args.export and (calibration := loop.state.calibration) is not None:
        if loop.state.best is None:
            closed.outputs.warn(f"Nothing was exported: {closed.reason or 'no estimate was ok.'}")
        else:
            closed.outputs.files |= running.export(args, calibration, loop.state.best.command)
    if args.plot is not None:
        title = "\n".join(filter(None, [f"Loop on {loop.config.name}", closed.reason]))
        save_figure(history_figure(closed.records, title), args.plot, args.overwrite)
        closed.outputs.files["plot"] = str(args.plot)
