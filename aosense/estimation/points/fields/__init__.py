"""The estimator methods that solve for the pupil's complex field. See docs/copr.md.

A method is a function from its own keyword options to a `Plan`, and one line of `_METHODS`.
"""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aosense.checks import integer_within
from aosense.errors import InputError, unknown_name
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.points.fields.alternating import airls, altmin
from aosense.estimation.points.fields.copr import copr
from aosense.estimation.points.fields.gs import gs
from aosense.estimation.points.fields.lifted import phasecut, phaselift
from aosense.estimation.points.fields.plan import Plan, excess
from aosense.estimation.points.fields.rounds import each_round, run_rounds
from aosense.estimation.points.fields.setting import Setting

__all__ = ["check_size", "field_guesses", "plan_for", "retrieve"]

_METHODS: dict[str, Callable[..., Plan]] = {
    "gs": gs,
    "copr": copr,
    "altmin": altmin,
    "airls": airls,
    "phasecut": phasecut,
    "phaselift": phaselift,
}
_SHARED_OPTIONS = {"rounds": 100, "iterations": 10_000}  # fields of a Plan, with their limits


def retrieve(geometry: Geometry, observation: Observation, bench: Values | None = None) -> Values:
    """The wavefront and the amplitude that the set-up's method finds, from a flat start.

    `bench` has what a field cannot express: the outline, the blur, and where each frame was.
    """
    check_size(geometry, observation)
    return run_rounds(
        Setting(geometry, observation, bench or {}), plan_for(geometry.setup.method, geometry.setup.options)
    )


def check_size(geometry: Geometry, observation: Observation) -> None:
    method, options = geometry.setup.method, geometry.setup.options
    plan, setting = plan_for(method, options), Setting(geometry, observation, {})
    if reason := excess(plan, setting):
        if options and not excess(plan_for(method, {}), setting):
            advice = f"lower or leave out the options {', '.join(options)}"
        else:
            advice = f"use method {'auto' if excess(gs(), setting) else 'gs or auto'}"
        size = " x ".join(map(str, setting.shape))
        raise InputError(
            f"{size} pixels round the spot are too many for method {method} ({reason}): {advice}"
        )


def field_guesses(
    geometry: Geometry, observation: Observation, rounds: Collection[int]
) -> Iterator[np.ndarray]:
    """Gerchberg-Saxton's wavefront after so many rounds, and its last; none for a stack too large for it."""
    setting, unseen = Setting(geometry, observation, {}), None
    for count, values in enumerate(() if excess(gs(), setting) else each_round(setting, gs())):
        unseen = values["wavefront"] if np.isfinite(values["wavefront"]).all() else None
        if count in rounds and unseen is not None:
            yield unseen
            unseen = None
    if unseen is not None:
        yield unseen


def plan_for(method: str, options: Mapping[str, Any]) -> Plan:
    make = _METHODS[method]
    own = inspect.signature(make).parameters
    for name in options:
        if name not in own and name not in _SHARED_OPTIONS:
            raise unknown_name(f"option of {method}", name, [*own, *_SHARED_OPTIONS])
    plan = make(**{name: value for name, value in options.items() if name in own})
    shared: dict[str, Any] = {
        name: integer_within(options[name], name, 1, most)
        for name, most in _SHARED_OPTIONS.items()
        if name in options
    }
    return replace(plan, **shared)
