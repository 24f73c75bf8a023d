"""The reference optics in focus, rendered by poppy, behind a perfect mirror of Z2 to Z66."""

import numpy as np

from tests import reference as ref


class Beam:
    """`wavefront_m` is the truth, from Z2."""

    def __init__(self, rms_rad, seed=0, photons=1e5, **render_options):
        self._rng, self.photons, self._options = np.random.default_rng(seed), photons, render_options
        self.wavefront_m = np.zeros(65)
        self.knock(rms_rad)

    def knock(self, rms_rad):
        self.wavefront_m[2:36] += 1e-9 * np.array(list(ref.draw_aberration(self._rng, rms_rad).values()))[2:]

    def add(self, change_m):
        self.wavefront_m[: len(change_m)] += change_m

    def frame(self):
        opd_m = ref.opd_map_m(dict(enumerate(1e9 * self.wavefront_m, 2)))
        electrons = ref.add_noise(self._rng, ref.render(opd_m, **self._options), self.photons)
        return np.round(electrons + 100).clip(0).astype("<u2")
