"""A fit of a scene's frames, with what the verdict and the report ask of any fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.findings import Finding, note, saturation
from aosense.estimation.frames.window import Window
from aosense.estimation.inference.fit import Fit, Images, relative_residuals
from aosense.estimation.scene.fitting import Trial, diversity_modes_rad
from aosense.estimation.scene.picture import Picture
from aosense.estimation.scene.restore import Restored
from aosense.estimation.verdict.judge import Wording

_SLIGHT = 0.01  # of the detail. So small a misfit is not why a wavefront is uncertain.
_STRIPED = 0.12  # the detail across a scene's main direction, over that along it
_MIRROR_ERROR = 0.2  # the share by which a mirror's defocus and astigmatism may be off
_RARE = 2.5  # minus the log of a chance
_USUAL_REACH = 1.4  # in error bars, of an error that is spread over some twenty modes


@dataclass(frozen=True, eq=False)
class SceneFit(Fit):
    """Its weights allow for its misfit, so its covariance does too.

    restored: the object, and the frames that it would give. bias: the counts of no light.
    alike: the frames do not differ as their diversity must make them. confirmed: as in a `Posterior`.
    """

    trial: Trial
    restored: Restored
    bias: float
    alike: bool
    confirmed: bool

    @property
    def picture(self) -> Picture:
        return self.trial.likelihood.spectra.picture

    @property
    def window(self) -> Window:
        return self.picture.window

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.picture.frame_shape

    @property
    def unexplained_rad(self) -> float:
        return self.trial.weights.misfit**0.5

    @property
    def chi_square(self) -> float:
        return self.trial.weights.dispersion

    @property
    def dispersion(self) -> float:
        return 1.0

    @property
    def is_evidence(self) -> bool:
        """The object takes up much of a wrong wavefront's misfit, so a small one proves little."""
        precise = self.noise_rad < 2 * thresholds.MOST_ERROR_RAD
        return self.confirmed and precise and self.unexplained_rad < thresholds.FAIR_FIT_RAD

    @property
    def flexible_rad(self) -> float:
        """A mirror's diversity that is a little too large, or turned, makes no wrong wavefront fit."""
        if "air" not in self.values or self.geometry.setup.diversity is None:
            return super().flexible_rad
        own = self.values["air"].reshape(self.geometry.planes, -1)
        given = np.linalg.norm(diversity_modes_rad(self.geometry)[:, :3], axis=1)
        excess = np.linalg.norm(own[:, :3], axis=1) - _MIRROR_ERROR * given
        own_rad = (
            np.hypot(np.linalg.norm(own[:, 3:]), np.linalg.norm(np.maximum(excess, 0))) / len(own) ** 0.5
        )
        return float(np.hypot(own_rad, 0.7 * self.amplitude_ripple))

    def images(self) -> Images:
        picture, frames = self.picture, self.restored.frames
        used = picture.usable & self.trial.likelihood.spectra.counted
        darkest = np.float32(np.quantile(frames[:, ::4, ::4], 0.01))
        noise = float(np.diag(picture.noise).mean()) * np.count_nonzero(used)
        residuals = relative_residuals((picture.counts - darkest) * used, (frames - darkest) * used, noise)
        measured = np.where(picture.usable, picture.counts - np.float32(self.bias), np.float32(np.nan))
        return Images(measured, frames - np.float32(self.bias), *residuals)

    def camera_report(self) -> dict[str, Any]:
        """Each frame's drift and brightness, beside those of the first."""
        tilts = self.values.get("jitter", np.zeros(2 * self.geometry.planes)).reshape(-1, 2)
        drift_px = self.picture.shifts[:, ::-1] - 2 / np.pi * tilts * self.geometry.samplings[::-1]
        return {
            "scene": "extended",
            "region_px": self.window.region_px,
            "drift_px": (drift_px - drift_px[0]).tolist(),
            "brightness": np.exp(self.values["flux"] - self.values["flux"][0]).tolist(),
        }

    def frames_alike(self, planes: np.ndarray) -> bool:
        return self.alike

    def data_findings(self) -> list[Finding | None]:
        return [self._saturation(), _motion(self.trial)]

    def _saturation(self) -> Finding | None:
        picture = self.picture
        if (count := np.count_nonzero(picture.clipped & picture.holes)) < 4 * len(picture.counts):
            return None
        lost = float(np.mean(picture.depth < self.trial.likelihood.spectra.blur_radius + 2))
        return saturation(
            lost, f"{count} saturated pixels were left out, and with them {lost:.0%} of the scene"
        )

    def why_imprecise(self, error_rad: float, spoilt: bool) -> Finding | None:
        if not spoilt:
            return None
        uncertain = f"the wavefront is uncertain by {error_rad * self.geometry.nm_per_rad:.0f} nm RMS"
        if self.unexplained_rad < thresholds.FAIR_FIT_RAD and BLOCKS["air"].cause(self):
            sentence = "The frames do not differ quite as their diversity says"
            return Finding("poor_fit", False, f"{sentence}, so {uncertain}.")
        if self.chi_square < thresholds.MISFITTING or self.unexplained_rad < _SLIGHT:
            return Finding("no_detail", False, _lack_of_detail(self.trial, uncertain))
        sentence = f"The model leaves {min(self.unexplained_rad, 1):.0%} of {WORDING.data} unexplained"
        return Finding("poor_fit", False, f"{sentence}, so {uncertain}. {WORDING.unknown}")


WORDING = Wording(
    "the scene's detail",
    "the aberration may be too strong, the sample may be thick or may have moved, or the optics or the "
    "planes may not be as given",
    "more diversity, more planes or more light",
)


def tail_of(fit: Fit) -> float:
    """How much further the error's rare values reach than if it were spread over many modes.

    The bound on a sum of squares is that of Laurent and Massart (Annals of Statistics 28, 2000).
    """
    modes = fit.unknowns.places("wavefront")[2:]
    shares = np.linalg.eigvalsh(fit.covariance[np.ix_(modes, modes)])
    shares /= shares.sum()
    reach = np.sqrt(1 + 2 * np.sqrt(_RARE * shares @ shares) + 2 * _RARE * shares[-1])
    return max(float(reach) / _USUAL_REACH, 1.0)


def _lack_of_detail(trial: Trial, uncertain: str) -> str:
    spectra, sums = trial.likelihood.spectra, np.maximum(trial.weights.telling, 0)
    if np.count_nonzero(trial.weights.signal > 1) < 8:
        return "The frames show no detail above their noise: find the sample, focus it, or use more light."
    frequencies = np.array(np.meshgrid(spectra.cell_fx, spectra.cell_fy)).reshape(2, -1)
    across, along = np.linalg.eigvalsh((frequencies * sums.ravel()) @ frequencies.T)
    if across < _STRIPED * along:
        return f"The scene's detail runs in one direction, so {uncertain}: choose another region."
    return (
        f"The scene has too little fine detail above the noise, so {uncertain}: use more light, a larger "
        "region, or one with finer structure."
    )


def _motion(trial: Trial) -> Finding | None:
    spectra = trial.likelihood.spectra
    inside = spectra.whole_mask * spectra.local_noise > 0.5
    if (share := np.sum(inside & (spectra.mask < 0.5 * spectra.whole_mask)) / max(inside.sum(), 1)) < 0.01:
        return None
    return note(f"{share:.0%} of the scene was left out, since it changes between the frames.")
