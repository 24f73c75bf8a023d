"""Recorded stacks, played back as a camera and its stage."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aosense.checks import integer_within
from aosense.control.devices import Region
from aosense.errors import DeviceError, InputError
from aosense.io.folders import frame_order
from aosense.io.settings import make_optics
from aosense.io.stacks import read_stack
from aosense.units import format_length, parse_length, parse_time
from aosense_drivers.base import CameraDriver, StageDriver
from aosense_drivers.sdk import check_flag


class ReplayCamera(CameraDriver):
    """Alone, it plays every frame in turn. With a `ReplayStage`, it shows the plane where that stands.

    file: a stack, or a pattern such as `run/*.fits`. repeat: start again after the last stack.
    exposure: what the frames were taken with. It cannot be changed.
    """

    plays_back = True

    def __init__(
        self, file: str | Path, bit_depth: int | None = None, repeat: bool = True, exposure: str = "10ms"
    ) -> None:
        path = Path(file)
        found = [path] if path.exists() else list(path.parent.glob(path.name))
        if not found:
            raise InputError(f"there is no stack to replay at {file}")
        self.name = f"replay of {path.name}"
        self._paths = frame_order(found, "natural") if len(found) > 1 else found
        self._repeat = check_flag(repeat, "repeat")
        first = read_stack(self._paths[0])
        self.header = first.settings
        self._frames = first.frames.reshape(-1, *first.frames.shape[-3:])
        _, self.planes, height, width = self._frames.shape
        self.sensor_shape, self.region = (height, width), Region(0, 0, width, height)
        self.exposure_s = parse_time(exposure, "exposure")
        if bit_depth is not None:
            self.saturation = 2 ** integer_within(bit_depth, "bit_depth", 1, 32) - 1
        elif "saturation" in self.header:
            self.saturation = int(self.header["saturation"])
        else:
            raise InputError(f"{self._paths[0]} does not say where its camera saturates: give bit_depth")
        self._plane: int | None = None
        self._wanted = self._loaded = 0
        self._played = np.zeros(self.planes, int)

    def show_plane(self, plane: int) -> None:
        """The first move after every plane has been seen begins the next stack."""
        self._plane = plane
        if self._played.all():
            self._next_stack()

    def _next_stack(self) -> None:
        self._wanted += 1
        self._played[:] = 0

    def _set_exposure(self, seconds: float) -> None:
        pass

    def _set_region(self, region: Region) -> None:
        self.region = region

    def _grab(self) -> np.ndarray:
        if self._plane is None and self._played.min() == len(self._frames):
            self._next_stack()
        if self._wanted >= len(self._paths) and not self._repeat:
            raise DeviceError(f"the {self.name} has reached its end")
        self._load(self._wanted % len(self._paths))
        plane = int(self._played.argmin()) if self._plane is None else self._plane
        frame = self._frames[self._played[plane] % len(self._frames), plane]
        self._played[plane] += 1
        x, y, width, height = self.region
        return frame[y : y + height, x : x + width]

    def _load(self, index: int) -> None:
        if index != self._loaded:
            frames = read_stack(self._paths[index]).frames
            if frames.shape[-3:] != self._frames.shape[1:]:
                raise InputError(f"{self._paths[index]} differs in size from {self._paths[0]}")
            self._frames, self._loaded = frames.reshape(-1, *frames.shape[-3:]), index


class ReplayStage(StageDriver):
    """Stands only where a plane was recorded, or at zero. z: the planes, if the stack does not say."""

    name = "replay stage"

    def __init__(self, z: Sequence[str] | None = None, camera: object = None) -> None:
        if not isinstance(camera, ReplayCamera):
            raise InputError("the replay stage works only with the replay camera")
        self._camera, header = camera, camera.header
        if z is not None:
            self._z_m = np.array(
                [parse_length(item, "z") for item in (z.split(",") if isinstance(z, str) else z)]
            )
        elif "z" in header:
            self._z_m = np.array(header["z"])
        elif "defocus" in header:
            self._z_m = np.array(header["defocus"]) / make_optics(header).defocus_per_z
        elif "z_step" in header:
            self._z_m = (np.arange(camera.planes) - (camera.planes - 1) / 2) * header["z_step"]
        else:
            raise InputError(f"the {camera.name} does not say where its planes lie: give the stage's z")
        if len(self._z_m) != camera.planes:
            raise InputError(f"z has {len(self._z_m)} positions, but the stack has {camera.planes} planes")
        self._move_to(0.0)

    def _move_to(self, position_m: float) -> None:
        distances = np.abs(self._z_m - position_m)
        # Zero is where a bench parks its stage between stacks.
        if position_m != 0 and distances.min() > 1e-3 * np.ptp(self._z_m):
            wanted, *recorded = (format_length(float(f"{z:.4g}")) for z in (position_m, *self._z_m))
            raise DeviceError(f"no plane was recorded at z = {wanted}, only at {', '.join(recorded)}")
        self._camera.show_plane(int(distances.argmin()))
        self.position_m = position_m
