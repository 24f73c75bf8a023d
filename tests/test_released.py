"""Programs written against release 0.1.0 keep working: its names, arguments, flags and JSON keys all stay.

`released-0.1.0.json` lists what that release had, and is never edited to make a test pass. In it, `=` follows
an argument that has a default or a flag that takes a value, and `*` precedes the keyword-only arguments.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import aosense
from aosense.cli.main import build_parser, main

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "released-0.1.0.json").read_text(encoding="utf-8"))


def faults_of_call(function, released):
    """Why a call that suited the `released` arguments would now fail, or put a value in the wrong place."""
    signature = inspect.signature(function)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
    signature = signature.replace(parameters=parameters)
    by_position = released.partition("*")[0].replace("=", "").split()
    words = released.replace("*", "").split()
    try:
        signature.bind(**{word.rstrip("="): None for word in words})
        signature.bind(**{word: None for word in words if not word.endswith("=")})
        placed = signature.bind_partial(*by_position).arguments
    except TypeError as error:
        return [str(error)]
    return [f"{name} has moved" for name in by_position if placed.get(name) != name]


def test_a_changed_signature_is_noticed():
    assert faults_of_call(lambda a, b=1, new=2, *, c=3: None, "a b= * c=") == []
    assert faults_of_call(lambda a, new=2, b=1, *, c=3: None, "a b= * c=") == ["b has moved"]
    assert faults_of_call(lambda a, b, *, c=3: None, "a b= * c=")
    assert faults_of_call(lambda a, b=1: None, "a b= * c=")


def test_every_name_imports_and_takes_its_arguments():
    faults = {}
    for name, released in RELEASED["arguments"].items():
        try:
            found = resolve_name(name)
        except (ImportError, AttributeError) as error:
            faults[name] = [str(error)]
        else:
            if released is not None and (wrong := faults_of_call(found, released)):
                faults[name] = wrong
    assert faults == {}


def test_a_star_import_brings_the_same_names():
    missing = []
    for name in RELEASED["arguments"]:
        module, _, member = name.partition(":")
        offered = getattr(resolve_name(module), "__all__", None)
        if offered is not None and member.isidentifier() and member not in [*offered, "__version__"]:
            missing.append(name)
    assert missing == []


def test_every_class_keeps_its_attributes():
    missing = []
    for name, released in RELEASED["attributes"].items():
        found = resolve_name(name)
        present = {*dir(found), *(field for base in found.__mro__ for field in inspect.get_annotations(base))}
        missing += [f"{name}.{attribute}" for attribute in released.split() if attribute not in present]
    assert missing == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_command_keeps_its_flags(command):
    actions = build_parser(command)._subparsers._group_actions[0].choices[command]._actions
    present = {name: action for action in actions for name in action.option_strings or [action.dest]}
    for word in RELEASED["flags"][command].split():
        name, takes_value, choices = word.partition("=")
        assert name in present
        if name.startswith("-"):
            assert present[name].nargs in ((None, "?") if takes_value else (0, "?")), name
        if choices and present[name].choices:
            assert set(choices.split("|")) <= set(present[name].choices), name


def holds(document, path):
    """Whether the keys of `path` lead somewhere. A list stands for its last entry."""
    for key in path.split("."):
        document = document[-1] if isinstance(document, list) else document
        if key not in (document or ()):
            return False
        document = document[key]
    return True


def test_every_command_keeps_its_json_keys(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("trace.csv", np.abs(np.fft.fft(np.r_[60, np.ones(8)], 64)) ** 2)
    missing = []
    for command, released in RELEASED["json_keys"].items():  # in order, since some read another's files
        assert main([*command.split(), "--json"]) == 0
        document = json.loads(capsys.readouterr().out)
        missing += [f"{command}: {path}" for path in released.split() if not holds(document, path)]
    assert missing == []


def test_the_citation_names_this_version():
    citation = (HERE.parent / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^version: (.+)", citation, re.MULTILINE) == [aosense.__version__]
