"""`aosense keys`: CURVE keys for a service that faces the network."""

import argparse
import json
from pathlib import Path

EXAMPLE = """\
aosense keys keys --client bench --client analysis
aosense serve --bind tcp://0.0.0.0:5555 --keys keys"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="the service's key folder; made if it is missing")
    parser.add_argument(
        "--client",
        action="append",
        metavar="NAME",
        help="a client to make a key for and to allow; may be repeated (default: one, named client)",
    )
    parser.add_argument("--json", action="store_true", help="print the new files' paths as JSON")


def run(args: argparse.Namespace) -> int:
    from aosense.service.keys import ALLOWED_FOLDER, SERVER_FILE, make_keys

    written = make_keys(args.folder, args.client or ["client"])
    if args.json:
        print(json.dumps({"files": [str(path) for path in written]}))
        return 0
    for path in written:
        if path.name == SERVER_FILE:
            print(f"{path}: the service's secret. Use it with: aosense serve --keys {args.folder}")
        elif path.parent == args.folder / ALLOWED_FOLDER:
            print(f"{path}: lets that client in. Delete it to shut the client out.")
        else:
            print(f"{path}: move it to the client's machine, and set AOSENSE_KEY there to its path.")
    return 0
