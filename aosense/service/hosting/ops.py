"""What each op asks of the loop, and the loop's state as JSON. No op names a file or changes a limit."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from aosense.control.loop import Loop
from aosense.control.records import LoopState, Step
from aosense.estimation.result import ARRAY_NAMES
from aosense.io.calibrations import calibration_document
from aosense.service import wire
from aosense.service.correction import modes_m, numbered
from aosense.service.hosting.owner import Answer, Command, Owner

CONTROL_KEYS = (
    *("gain", "leak", "modes", "regularisation", "target_nm"),
    *("in_focus", "dither_cost", "never_leave_focus", "sharpen"),
)
_MAP_NAMES = tuple(name for name in ARRAY_NAMES if name != "state")
_PLAIN: dict[str, tuple[str, Callable[[Loop], None]]] = {
    "close_loop": ("closed the loop", Loop.close_loop),
    "open_loop": ("opened the loop", Loop.open_loop),
    "go_flat": ("went to the flat", Loop.go_flat),
    "reconnect": ("reconnected what was lost", Loop.reconnect),
}


def command_of(request: wire.Request, owner: Owner) -> Command:
    if request.op in _PLAIN:
        return Command(request.op, *_PLAIN[request.op])
    return Command(request.op, *_WITH_FIELDS[request.op](request.header, owner))


Work = tuple[str, Callable[[Loop], Answer | None]]


def _measure(header: Mapping[str, Any], owner: Owner) -> Work:
    names = header.get("reply_arrays") or []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise wire.Refusal(f"reply_arrays must be a list of names from {', '.join(_MAP_NAMES)}, frames")
    wire.check_keys(dict.fromkeys(names), (*_MAP_NAMES, "frames"), "reply array")

    def work(loop: Loop) -> Answer:
        step = owner.measure(loop)
        assert step.result is not None
        arrays = {name: getattr(step if name == "frames" else step.result, name) for name in names}
        return Answer({"result": step.result.to_dict()}, {name: a for name, a in arrays.items() if a.size})

    return "measured the wavefront", work


def _calibrate(header: Mapping[str, Any], owner: Owner) -> Work:
    if not isinstance(quick := header.get("quick", False), bool):
        raise wire.Refusal("quick must be true or false")
    return "calibrated the bench", lambda loop: Answer(
        {"calibration": calibration_document(owner.calibrate(loop, quick))}
    )


def _set_control(header: Mapping[str, Any], owner: Owner) -> Work:
    if not isinstance(control := header.get("control"), dict):
        raise wire.Refusal('set_control needs a JSON object named control, such as {"gain": 0.5}')
    wire.check_keys(control, CONTROL_KEYS, "control key")
    changes = {key: value for key, value in control.items() if key != "target_nm"}
    if "target_nm" in control:
        changes["target_m"] = modes_m(_or_empty(control["target_nm"]), "target_nm")
    return f"set {_in_words(control)}", lambda loop: loop.set_control(**changes)


def _set_offsets(header: Mapping[str, Any], owner: Owner) -> Work:
    given = {key: _or_empty(header[key]) for key in wire.BENCH_OPS["set_offsets"] if key in header}
    if not given:
        raise wire.Refusal('set_offsets needs zernike_nm or pokes, such as "zernike_nm": {"5": 40}')
    zernike_m = modes_m(given["zernike_nm"], "zernike_nm") if "zernike_nm" in given else None
    pokes = numbered(given["pokes"], "pokes", "actuators to commands") if "pokes" in given else None
    return f"set the offsets' {_in_words(given)}", lambda loop: loop.set_offsets(zernike_m, pokes)


_WITH_FIELDS: dict[str, Callable[[Mapping[str, Any], Owner], Work]] = {
    "measure": _measure,
    "calibrate": _calibrate,
    "set_control": _set_control,
    "set_offsets": _set_offsets,
}


def _or_empty(table: Any) -> Any:
    """MATLAB and some other languages write an empty table as [] or null."""
    return {} if table is None or table == [] else table


def _in_words(fields: Mapping[str, Any]) -> str:
    texts = (f"{key} to {wire.encode_header(value).decode():.80}" for key, value in fields.items())
    return " and ".join(texts) or "nothing"


def state_document(state: LoopState, newest: Step | None) -> dict[str, Any]:
    control = {key: getattr(state.settings, key, None) for key in CONTROL_KEYS}
    return {
        "closed": state.closed,
        "activity": state.activity,
        "reason": state.reason,
        "fault": state.fault.name if state.fault else None,
        "lost": dict(state.lost),
        "calibrated": state.calibration is not None,
        "cannot_measure": state.cannot_measure,
        "cannot_correct": state.cannot_correct,
        "control": control | {"target_nm": _in_nm(state.settings.target_m)},
        "zernike_nm": _in_nm(state.zernike_offsets_m),
        "pokes": {str(actuator): size for actuator, size in state.pokes.items()},
        "command": state.command,
        "limits": state.limits and asdict(state.limits),
        "step": newest and newest.to_dict(),
    }


def _in_nm(sizes_m: Mapping[int, float]) -> dict[str, float]:
    return {str(noll): round(1e9 * size_m, 9) for noll, size_m in sizes_m.items()}
