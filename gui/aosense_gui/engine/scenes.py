"""Extended scenes: the switch, the region that is fitted, and which frame shows the sample best."""

import numpy as np

from aosense.control.devices import Region
from aosense_gui.engine import stacks
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.session import Session


def set_scene(session: Session, scene: str) -> None:
    """scene: "point" or "extended"."""
    stacks.solve_again(session, scene=scene, region=None, tiles=1, spot=None)


def set_region(session: Session, region: Region | None) -> None:
    """In pixels of the frames. None leaves it to the estimator."""
    stacks.solve_again(session, region=region)


def set_tiles(session: Session, count: int) -> None:
    stacks.solve_again(session, tiles=count)


def sharpest(frames: np.ndarray) -> int:
    """The plane with the most contrast between neighbouring pixels."""
    relative = frames / np.maximum(np.abs(frames.mean(axis=(1, 2), keepdims=True)), 1e-30)
    return int(np.argmax(np.diff(relative, axis=1).std(axis=(1, 2))))


def in_focus(reading: Reading) -> np.ndarray:
    """The frame that was taken with the least diversity, which is the image that the microscope gives."""
    assert reading.frames is not None and reading.setup is not None
    frames, setup = reading.frames.reshape(-1, *reading.frames.shape[-3:])[0], reading.setup
    if setup.defocus is not None:
        return frames[np.abs(setup.defocus).argmin()]
    if setup.z is not None:
        return frames[np.abs(setup.z - np.mean(setup.z) * bool(reading.file)).argmin()]
    return frames[np.std(setup.diversity, axis=(1, 2)).argmin()]
