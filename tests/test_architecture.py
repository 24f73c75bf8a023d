"""Imports run one way, and start-up stays light."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from aosense.cli.main import COMMANDS, build_parser

ROOT = Path(__file__).parent.parent
PACKAGES = ("aosense", "drivers/aosense_drivers", "calibration/aosense_calibration", "gui/aosense_gui")
BASE = {"errors", "units", "checks"}
MAY_IMPORT = {
    "errors": set(),
    "units": {"errors"},
    "checks": {"errors", "units"},
    "optics": BASE,
    "solvers": BASE,
    "line": BASE | {"solvers"},
    "estimation": BASE | {"optics", "solvers"},
    "control": BASE | {"optics", "estimation"},
    "io": BASE | {"optics", "estimation", "control", "line"},
    "reports": BASE | {"optics", "estimation", "control", "line", "io"},
    "batch": BASE | {"optics", "estimation", "io", "reports"},
    "service": BASE | {"estimation", "control", "io", "line"},
    "aosense_drivers": BASE | {"control", "io"},
    "aosense_calibration": BASE | {"optics", "estimation", "control", "io", "reports"},
    "aosense_gui": BASE
    | {"optics", "estimation", "control", "io", "reports", "batch", "service", "aosense_calibration"},
}
SDKS = "pypylon", "pymmcore", "harvesters", "genicam", "bmc", "microscope", "Pyro4"
ONLY_IN = {
    "PySide6": {"aosense_gui"},
    "pyqtgraph": {"aosense_gui"},
    **{name: {"aosense_drivers"} for name in (*SDKS, "poppy", "slmsuite", "pyshmem", "pyrtc")},
}
SOURCES = [(path, (ROOT / package).parent) for package in PACKAGES for path in (ROOT / package).rglob("*.py")]


def part_of(module):
    names = module.split(".")
    return names[1] if names[0] == "aosense" and len(names) > 1 else names[0]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for path, top in SOURCES:
        part = part_of(".".join(path.relative_to(top).with_suffix("").parts))
        for module in imports_of(path):
            imported = part_of(module)
            ours = (
                module.startswith("aosense") and imported not in (part, "__version__") and part in MAY_IMPORT
            )
            if (ours and imported not in MAY_IMPORT[part]) or part not in ONLY_IN.get(imported, {part}):
                wrong.append(f"{path.relative_to(ROOT)} imports {imported}")
    assert wrong == []


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(top).with_suffix("").parts).removesuffix(".__init__"): path
        for path, top in SOURCES
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_of(path)} - {module}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)  # a circle raises, and is named


def test_a_frame_goes_through_the_estimators_stages_one_way():
    stages = ["frames", "blocks", "model", "inference", "verdict", "points", "beads", "scene", "focus"]
    for place, stage in enumerate(stages):
        paths = list((ROOT / "aosense" / "estimation" / stage).rglob("*.py"))
        later = tuple(f"aosense.estimation.{name}." for name in (*stages[place + 1 :], "estimator"))
        assert paths and not [
            module for path in paths for module in imports_of(path) if module.startswith(later)
        ]


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    return {name.split(".")[0] for name in output.split()}


def test_the_library_loads_no_qt_poppy_or_matplotlib():
    loaded = loaded_by("import aosense, aosense.service; aosense.Estimator, aosense.solvers")
    assert not loaded & {"PySide6", "pyqtgraph", "poppy", "matplotlib", "aosense_drivers", "aosense_gui"}


def test_help_loads_nothing_heavy():
    loaded = loaded_by("from aosense.cli.main import *\nfor name in COMMANDS: build_parser(name)")
    assert not loaded & {"numpy", "scipy", "astropy", "zmq", "PySide6"}


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    assert f"aosense {command}" in capsys.readouterr().out.split("example:")[1]
