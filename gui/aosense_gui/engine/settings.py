"""The settings that the operator changes by hand, which come back when the bench is next opened."""

import json
from contextlib import suppress
from typing import Any

from aosense.control.config import BenchConfig, Planes
from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense_gui.engine.session import Session

# By the order in which they are restored. The target and the offsets move the mirror, and are never kept.
_SENSING = {"planes": "planes", "method": "method", "max_noll": "modes measured"}
_SENSING |= {"frames_per_plane": "frames averaged"}
_CONTROL = {"gain": "gain", "leak": "leak", "modes": "modes corrected", "in_focus": "staying in focus"}
_CONTROL |= {"dither_cost": "dither cost", "never_leave_focus": "what a lost lock does"}
_CONTROL |= {"sharpen": "sharpening"}
_TITLES = {
    "scene": "object",
    "diversity": "the sample's planes",
    "exposure_s": "exposure",
    **_SENSING,
    **_CONTROL,
}


def change(session: Session, **changes: Any) -> None:
    """Set `exposure_s`, a scene's `diversity`, or any of `Loop.set_sensing` and `Loop.set_control`."""

    def work(loop: Loop) -> None:
        for name, value in changes.items():
            _apply(loop, name, value)
        session.memory.keep(loop.config, _plain(changes), _in_file(loop.config))

    session.request(work, key=tuple(changes))


def change_scene(session: Session, scene: str) -> None:
    def work(loop: Loop) -> None:
        if scene == loop.state.scene:
            return
        # Staying in focus needs a point, and the window offers sharpening only on a sample.
        changes: dict[str, Any] = {"in_focus": False} if scene == "extended" else {"sharpen": None}
        changes = {"scene": scene, **changes}
        for name, value in changes.items():
            _apply(loop, name, value)
        session.memory.keep(loop.config, changes, _in_file(loop.config))
        session.memory.forget(loop.config, "exposure_s")  # Each kind of scene has its own.
        session.readings.latest = session.readings.before = None
        session.live.forget()

    session.request(work, key="scene")


def restore_scene(session: Session, loop: Loop) -> None:
    """This comes before the start-up, which would search a sample for a spot."""
    with suppress(InputError):  # `restore` says why.
        loop.set_scene(
            session.memory.chosen(loop.config, _in_file(loop.config)).get("scene", loop.state.scene)
        )


def restore(session: Session, loop: Loop) -> None:
    chosen, restored = session.memory.chosen(loop.config, _in_file(loop.config)), []
    for name in (name for name in _TITLES if name in chosen):
        try:
            _apply(loop, name, Planes(**chosen[name]) if name == "planes" else chosen[name])
        except (InputError, TypeError) as error:
            session.memory.forget(loop.config, name)
            session.say(f"Your last {_TITLES[name]} could not be restored: {error}", "warning")
        else:
            restored.append(_TITLES[name])
    if restored:
        # A warning from the start must stay in view.
        tell = session.log if session.message else session.say
        tell(f"Restored from last time: {', '.join(restored)}. File > Forget my settings goes back")


def _apply(loop: Loop, name: str, value: Any) -> None:
    if name == "exposure_s":
        loop.set_exposure(value)
    elif name == "scene":
        loop.set_scene(value)
    elif name == "diversity":
        loop.set_scene(loop.bench.sensing.scene, value)  # `loop.state` lags until the job ends
    elif name in _SENSING:
        loop.set_sensing(**{name: value})
    else:
        loop.set_control(**{name: value})


def _in_file(config: BenchConfig) -> dict[str, Any]:
    parts = vars(config.camera) | vars(config.estimator) | vars(config.loop) | {"planes": config.planes}
    parts["diversity"] = config.scene_diversity
    return _plain({name: parts[name] for name in _TITLES})


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """As they come back from JSON, so that they can be compared with what was stored."""
    return json.loads(json.dumps(values, default=vars))
