"""`aosense plan`: which defocus, and how many photons?"""

import argparse
import json

from aosense.cli import options

EXAMPLE = """aosense plan --wavelength 635nm --f-number 20 --pixel 5.86um --target 2nm --plot plan.png
aosense plan --bench bench.toml"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bench", metavar="FILE", help="take the optics and the read noise from a bench file, or `sim`")
    add(
        "--target",
        type=options.length,
        default=1e-9,
        metavar="LENGTH",
        help="RMS error to reach (default 1nm)",
    )
    add("--aberration", type=options.length, metavar="LENGTH", help="RMS to expect (default one radian)")
    add("--planes", type=int, default=3, metavar="N", help="planes in a stack (default 3)")
    add("--max-noll", type=int, default=37, metavar="N", help="highest Zernike mode (default 37)")
    add("--frame", type=int, metavar="PIXELS", help="side of the frames (default: enough for the spot)")
    add("--read-noise", type=float, metavar="R", help="electrons RMS (default 3)")
    add("--background", type=float, default=0.0, metavar="E", help="stray light, in electrons a pixel")
    add("--plot", metavar="FILE", help="write the table as a picture: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace the picture if it exists")
    add("--json", action="store_true", help="print one JSON document")
    options.add_optics(parser)


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import Progress

    from aosense.estimation.planning import make_plan
    from aosense.io.atomic import check_writable
    from aosense.io.bench_file import load_bench
    from aosense.io.settings import SCALES, make_optics, settings_of
    from aosense.reports.pictures import picture_format
    from aosense.reports.plans import plan_text, write_plan_picture

    settings = options.given(args)
    if args.bench:
        bench = load_bench(args.bench)
        rescaled = any(name in settings for name in SCALES)
        from_bench = settings_of(bench.optics, bench.detector).items()
        settings = {name: value for name, value in from_bench if not (rescaled and name in SCALES)} | settings
    optics = make_optics(settings)
    if args.plot:
        picture_format(args.plot)
        check_writable(args.plot, args.overwrite)

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Computing bounds")
        plan = make_plan(
            optics,
            planes=args.planes,
            max_noll=args.max_noll,
            target_m=args.target,
            aberration_m=args.aberration,
            read_noise=settings.get("read_noise", 3.0),
            background=args.background,
            frame_px=args.frame,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    if args.plot:
        write_plan_picture(args.plot, plan, args.overwrite)
    print(json.dumps(plan.to_dict()) if args.json else plan_text(plan))
    return 0
