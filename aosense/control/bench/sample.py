"""The diversity that the mirror makes for sensing on the sample itself."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aosense.control.calibration import Calibration
from aosense.optics.zernike import pupil_coordinates, zernike_map

_DIVERSITY_SAMPLES = 128
_Z4_TO_Z6 = np.eye(5)[2:]  # as Zernikes from Z2


def tame_corners(maps: np.ndarray) -> np.ndarray:
    """Beyond the disc, high orders grow without bound, where no light is."""
    most = 4 * np.abs(maps[..., np.hypot(*pupil_coordinates(maps.shape[-1])) <= 1]).max()
    return np.clip(maps, -most, most)


@dataclass(frozen=True, eq=False)
class Sample:
    """diversity: the mirror's "defocus" or "astigmatism", or the "stage".

    commands: [mode, actuator] for a metre of each of Z4, Z5 and Z6. maps: [mode, y, x] what they make.
    Both are None until there is a calibration.
    """

    diversity: str
    commands: np.ndarray | None = None
    maps: np.ndarray | None = None

    def calibrated(self, calibration: Calibration) -> Self:
        commands = np.array([calibration.reconstructor().command_for(unit) for unit in _Z4_TO_Z6])
        maps = calibration.maps_m(commands @ calibration.response_m.T, _DIVERSITY_SAMPLES)
        return replace(self, commands=commands, maps=maps)

    def _sizes_m(self, defocus_m: np.ndarray) -> np.ndarray:
        """[plane, mode]. Astigmatism of one direction hides some modes, so it turns from plane to plane."""
        if self.diversity == "defocus":
            return np.outer(defocus_m, [1, 0, 0])
        moved = defocus_m != 0
        angles = 2 * np.pi * (np.cumsum(moved) - 1) / max(np.count_nonzero(moved), 3)
        return np.abs(defocus_m)[:, None] * np.column_stack([0 * angles, np.sin(angles), np.cos(angles)])

    def diversity_commands(self, defocus_m: np.ndarray) -> np.ndarray | None:
        """[plane, actuator], for planes of these sizes."""
        if self.diversity == "stage" or self.commands is None:
            return None
        return self._sizes_m(defocus_m) @ self.commands

    def estimator_planes(self, defocus_m: np.ndarray) -> dict[str, Any]:
        """The `Estimator`'s arguments for the planes that the mirror makes."""
        ideal = zernike_map(_Z4_TO_Z6, _DIVERSITY_SAMPLES)
        made_m = np.tensordot(self._sizes_m(defocus_m), ideal if self.maps is None else self.maps, 1)
        defocus_m = defocus_m * (self.diversity == "defocus")
        return {
            "defocus": defocus_m,
            "diversity": tame_corners(made_m - np.multiply.outer(defocus_m, ideal[0])),
        }
