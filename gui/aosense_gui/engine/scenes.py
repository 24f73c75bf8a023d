"""Extended scenes: the switch, the region that is fitted, and which frame shows the sample best."""

import numpy as np

from aosense.control.devices import Region
from aosense_gui.engine import settings, stacks, tasks
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.session import Session


def set_scene(session: Session, scene: str) -> None:
    """Of the saved stack that is on show, or else of the bench. scene: "point" or "extended"."""
    if stacks.can_solve_again(session.readings.latest):
        stacks.solve_again(session, scene=scene, region=None, tiles=1, spot=None)
    else:
        settings.change_scene(session, scene)


def set_region(session: Session, region: Region | None) -> None:
    """In pixels of the frames on show. None is all of a saved frame, or the camera's whole sensor."""
    if (reading := session.readings.latest) is None or (origin := reading.region) is None:
        stacks.solve_again(session, region=region)
    else:
        on_sensor = region and region._replace(x=origin.x + region.x, y=origin.y + region.y)
        tasks.move(session, lambda loop: loop.set_region(on_sensor), key="region")


def set_tiles(session: Session, count: int) -> None:
    stacks.solve_again(session, tiles=count)


def in_focus(reading: Reading) -> np.ndarray:
    """The frame that was taken with the least diversity, which is the image that the microscope gives."""
    assert reading.frames is not None
    frames, setup = reading.frames.reshape(-1, *reading.frames.shape[-3:])[0], reading.setup
    if setup is None or len(frames) == 1:
        return frames[0]
    if setup.z is not None:
        return frames[np.abs(setup.z - np.mean(setup.z) * bool(reading.file)).argmin()]
    sizes_m = np.zeros(len(frames)) if setup.defocus is None else np.abs(setup.defocus)
    if setup.diversity is not None:
        sizes_m = sizes_m + np.std(setup.diversity, axis=(1, 2))
    return frames[sizes_m.argmin()]
