"""A driver's settings as form fields, read from its arguments. Nothing here imports Qt."""

import inspect
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import tomlkit

from aosense.control.config import SIMULATED
from aosense.control.registry import load_driver
from aosense.errors import DeviceError, InputError
from aosense_gui.dialogs.bench_fields import parse_number

# The bench gives a driver these itself.
_FROM_THE_BENCH = ("positions", "camera", "wavelength_m")
Kind = Literal["text", "number", "flag", "file", "folder", "value"]


class DriverField(NamedTuple):
    """kind: a "value" is a list or a table, or of a type that the driver does not state."""

    name: str
    kind: Kind
    needed: bool
    hint: str

    @property
    def title(self) -> str:
        return self.name.replace("_", " ").capitalize()

    def text_of(self, value: Any) -> str:
        if isinstance(value, Mapping):
            (table := tomlkit.inline_table()).update(value)
            return table.as_string()
        return value if isinstance(value, str) and self.kind != "value" else tomlkit.item(value).as_string()

    def parse(self, text: str) -> Any:
        if self.kind == "number":
            return parse_number(text, self.title)
        if self.kind == "flag":
            return text == "true"
        if self.kind != "value":
            return text.strip('"')  # Windows copies a path in quotes
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            if text.startswith(("{", "[")):
                raise InputError(f'{self.title} must look like {{ Gain = 0.0 }} or ["1mm", "2mm"]') from None
            return text


class DriverForm(NamedTuple):
    """takes_more: whether it may take settings beyond `fields`. problem: why its arguments are not known."""

    fields: tuple[DriverField, ...] = ()
    takes_more: bool = False
    about: str = ""
    problem: str = ""


def driver_form(kind: str, name: str, folder: Path | None) -> DriverForm:
    """This imports the driver's module. It opens no device."""
    if name in ("", SIMULATED):
        return DriverForm()
    try:
        driver = load_driver(kind, name, folder)
        arguments = inspect.signature(driver).parameters.values()
    except (InputError, DeviceError, ValueError) as error:
        return DriverForm(takes_more=True, problem=str(error))
    named = (each for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
    return DriverForm(
        tuple(_field(each) for each in named if each.name not in _FROM_THE_BENCH),
        any(each.kind is each.VAR_KEYWORD for each in arguments),
        inspect.getdoc(driver) or "",
    )


def require_settings(kind: str, table: Mapping[str, Any], folder: Path | None) -> None:
    """Refuse a device's table that lacks what its driver cannot do without."""
    for field in driver_form(kind, table["driver"], folder).fields:
        if field.needed and field.name not in table.get("settings", {}):
            raise InputError(f"[{kind}] the {table['driver']} driver needs its {field.title.lower()}")


def _field(argument: inspect.Parameter) -> DriverField:
    needed, default = argument.default is argument.empty, argument.default
    stated = type(default) if argument.annotation is argument.empty else argument.annotation
    types = set(re.findall(r"\w+", str(stated)))
    kind: Kind = "value"
    if types & {"Mapping", "dict", "Sequence", "list", "tuple"}:
        example = (
            "such as { Gain = 0.0 }" if types & {"Mapping", "dict"} else 'a list, such as ["1mm", "2mm"]'
        )
        return DriverField(argument.name, kind, needed, f"{'needed' if needed else 'optional'}: {example}")
    if argument.name.endswith("folder"):
        kind = "folder"
    elif argument.name.endswith("file") or "Path" in types:
        kind = "file"
    elif "bool" in types:
        kind = "flag"
    elif "str" in types:
        kind = "text"
    elif types & {"int", "float"}:
        kind = "number"
    shown = {True: "yes", False: "no"}[default] if isinstance(default, bool) else default
    hint = "needed" if needed else "optional" if shown is None or str(shown) == "" else str(shown)
    return DriverField(argument.name, kind, needed, hint)
