"""From frames to the intensities that |U x|^2 should equal.

Frames differ from those by flux, background, noise and the blur of the pixels and the source. Each round
takes these out afresh, with the help of the pupil found so far.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from aosense.estimation.points.fields.setting import PupilField, Setting

_LEAST_PLANE_FLUX = 0.025  # of the mean. A darker frame, once normalised, would be mostly noise.


class Target(NamedTuple):
    """[plane, y, x] in the units of |U x|^2. `level` is smooth, and in proportion to the variance."""

    intensity: np.ndarray
    level: np.ndarray


class Targets:
    """`rows` marks the binned pixels that hold a measurement. The `setting` may get a finer grid."""

    def __init__(self, setting: Setting, mask_spikes: bool) -> None:
        self.setting = setting
        observation = setting.observation
        self._shown = observation.used if mask_spikes else observation.usable
        shown_share = setting.binned(self._shown.astype(np.float32))
        self.rows = (shown_share > 0) & (observation.plane_flux > _LEAST_PLANE_FLUX)[:, None, None]
        self._shown_share = np.maximum(shown_share, 1e-6)
        self._counted = observation.used
        self._smooth = uniform_filter(observation.filled, (1, 3, 3))
        self._flux = observation.plane_flux.astype(np.float32)[:, None, None]
        y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in observation.window.shape), indexing="ij")
        ramps = [np.ones_like(x), x, y] if observation.sloped else [np.ones_like(x)]
        self._ramps = np.array(ramps, np.float32).reshape(len(ramps), -1)

    def plain(self) -> Target:
        """The frames over their flux: all that can be said before there is a wavefront."""
        observation = self.setting.observation
        frames = np.where(self._shown, observation.signal, observation.filled)
        level = np.maximum(self._smooth, 0) + np.float32(observation.floor)
        return self._target(self.setting.binned(frames) / self._flux, level / self._flux)

    def around(self, pupil: PupilField) -> Target:
        """The pupil's own intensities, plus what the frames have and its recorded frames lack."""
        observation, model = self.setting.observation, np.maximum(self.setting.recorded(pupil), 0)
        flux, background = self._light(model)
        level = np.maximum(model, (self._smooth - background) / flux)
        variance = level + np.float32(observation.floor) / flux
        # Where read noise outweighs the light, its negative half would be cut off and bias the wings.
        trust = self._shown * level / variance
        lacking = trust * ((observation.signal - background) / flux - model)
        lacking = self.setting.binned(lacking) / self._shown_share
        return self._target(self.setting.at_centres(pupil) + lacking, variance)

    def learn(self, target: Target, solved: PupilField) -> None:
        """Light that not even the solver's free field explains came from elsewhere: it is not flux."""
        setting, observation = self.setting, self.setting.observation
        noise = np.float32(np.sqrt(observation.floor / observation.flux_e)) / self._flux
        stray = (
            target.intensity * setting.propagation.pixel_share > 5 * setting.at_centres(solved) + 20 * noise
        )
        self._counted = observation.used & ~setting.unbinned(stray)

    def _target(self, intensity: np.ndarray, level: np.ndarray) -> Target:
        share = self.setting.propagation.pixel_share
        return Target(np.maximum(intensity, 0) / share, self.setting.binned(level) / share)

    def _light(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each plane's flux from its sum, and its background from where model and frame are both dark.

        Least squares would not do: a model of the wrong shape would pass the spot off as background.
        """
        observation, flux = self.setting.observation, self._flux
        signal, used, floor = observation.signal, self._counted, np.float32(observation.floor)
        level = np.maximum(model * flux, self._smooth) + floor
        weights = (used * np.square(level.min(axis=(1, 2), keepdims=True) / level)).reshape(len(model), 1, -1)
        weighted = weights * self._ramps
        normal = weighted @ self._ramps.T + 1e-6 * np.eye(len(self._ramps), dtype=np.float32)
        collected = np.maximum(_sums(used * model), 1e-6)
        for _ in range(2):
            rest = (signal - flux * model).reshape(len(model), -1, 1)
            background = (np.linalg.solve(normal, weighted @ rest)[..., 0] @ self._ramps).reshape(model.shape)
            flux = np.clip(_sums(used * (signal - background)) / collected, self._flux / 10, self._flux * 10)
        return flux, background


def _sums(frames: np.ndarray) -> np.ndarray:
    return frames.sum(axis=(1, 2), keepdims=True)
