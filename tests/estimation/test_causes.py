"""Each cause, given to each sensor that can meet it, gets the same status and the same words."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest

import aosense
from aosense.estimation.focus.estimator import InFocusEstimator
from tests import reference as ref
from tests.scenes import pictures

TRUTH_NM = ref.draw_aberration(np.random.default_rng(5), 0.5)
SPOTS = ("point", "beads", "in focus")
ALL = (*SPOTS, "scene")
BEADS_PX = [(10, 14), (24, 110), (112, 20), (104, 118)]


@dataclass(frozen=True, eq=False)
class Fault:
    """light, counts: change the frames before and after the noise. render: changes the optics.

    band: the wavelengths, over the given one. unnamed_by: a sensor whose frames show too little of it.
    """

    status: str
    words: str
    sensors: tuple[str, ...]
    light: object = None
    counts: object = None
    render: dict = field(default_factory=dict)
    band: tuple[float, ...] = (1.0,)
    photons: float = 3e5
    moves: bool = True
    unnamed_by: str = ""


def with_ghost(brightness):
    return lambda frames: frames + brightness * np.roll(frames, (6, 9), (-2, -1))


def overexposed(counts):
    """Clipped so that a spot loses five sixths of its light, and a scene its brighter parts."""
    ordered = np.sort(counts, axis=None)
    return np.minimum(
        counts, max(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 6)], 1.2 * ordered.mean())
    )


FAULTS = {
    "none": Fault("ok", "", ALL),
    "saturation": Fault(
        "saturated",
        "saturated pixels",
        ALL,
        counts=overexposed,
        photons=3e6,
    ),
    "binning": Fault("wrong_sampling", "fit a sampling of 1.6", SPOTS, render={"sampling": 1.65}),
    "f-number": Fault("ok", "fit a sampling of 2.2", ALL, render={"sampling": 2.26}),
    "bright ghost": Fault("second_source", "% as bright, lies 11 pixels", SPOTS, light=with_ghost(0.15)),
    "faint ghost": Fault("ok", "% as bright, lies 11 pixels", SPOTS, light=with_ghost(0.04)),
    "gamma": Fault(
        "nonlinear", "gamma of about 2", SPOTS, counts=lambda f: 9 * f.clip(0) ** 0.47, photons=1e7
    ),
    "central stop": Fault(
        "wrong_pupil", "of the pupil is dark", SPOTS, render={"amplitude": ref.disc() - ref.disc(0.55)}
    ),
    "band": Fault(
        "ok",
        "fits a band about 1",
        SPOTS,
        band=tuple(np.linspace(0.91, 1.09, 10)),
        photons=1e6,
        unnamed_by="in focus",
    ),
    "stuck": Fault("no_diversity", "", ALL, moves=False),
}


@cache
def spot(fault, extra_nm=(), size=64):
    """`extra_nm` is from Z2, and is lost on a stage or mirror that does not move."""
    added = {noll: nm * fault.moves for noll, nm in enumerate(extra_nm, 2)}
    opd_m, band_m = ref.opd_map_m(TRUTH_NM) + ref.opd_map_m(added), np.multiply(fault.band, ref.WAVELENGTH_M)
    frame = np.mean([ref.render(opd_m, size=size, wavelength_m=each, **fault.render) for each in band_m], 0)
    return fault.light(frame) if fault.light else frame


def stack(fault, size=64):
    return np.array([spot(fault, (0, 0, 1e9 * each), size) for each in ref.DEFOCUS_M])


def recorded(fault, light, seed=0):
    counts = ref.add_noise(np.random.default_rng(seed), light, fault.photons)
    return fault.counts(counts) if fault.counts else counts


def point(fault):
    return aosense.Estimator(pictures.OPTICS, ref.DEFOCUS_M).estimate(recorded(fault, stack(fault)))


def field_of_beads(fault):
    light = np.zeros((3, 200, 200))
    for row, column in BEADS_PX:
        light[:, row : row + 64, column : column + 64] += stack(fault)
    return recorded(fault, light)


def beads(fault):
    result = aosense.Estimator(pictures.OPTICS, ref.DEFOCUS_M).estimate(field_of_beads(fault))
    assert result.fitted["beads_used"] > 1
    return result


def scene(fault):
    light = pictures.blurred(pictures.picture("gravel"), stack(fault, pictures.SPOT_PIXELS), 160, 0.02)
    return pictures.estimator().estimate(recorded(fault, light))


def in_focus(fault):
    """The fourth frame of a dither, with no correction."""
    estimator, result, dither_m, change_m = (
        InFocusEstimator(pictures.OPTICS, max_noll=37),
        None,
        np.zeros(36),
        None,
    )
    for seed in range(4):
        result = estimator.estimate(
            recorded(fault, spot(fault, tuple(1e9 * dither_m)), seed), change_m, result
        )
        change_m, dither_m = result.dither_m - dither_m, result.dither_m
    return result


SENSORS = {"point": point, "beads": beads, "scene": scene, "in focus": in_focus}


@pytest.mark.parametrize(
    ("name", "sensor"), [(name, each) for name in FAULTS for each in FAULTS[name].sensors]
)
def test_every_sensor_names_a_cause_alike(name, sensor):
    fault = FAULTS[name]
    result = SENSORS[sensor](fault)
    assert result.status == fault.status, result.warnings
    if name == "none" or sensor == fault.unnamed_by:
        assert result.warnings == []
    else:
        assert fault.words in result.warnings[0]


@pytest.mark.parametrize("image", ["dark", "flat", "bad_pixels"])
@pytest.mark.parametrize("sensor", ALL)
def test_a_detectors_image_of_another_size_is_refused(sensor, image):
    settings = {"detector": aosense.Detector(**{image: np.ones((32, 32))})}
    frames = np.tile(stack(FAULTS["none"]), (1, 3, 3)) if sensor != "point" else stack(FAULTS["none"])
    with pytest.raises(aosense.InputError, match=f"the {image} frame has shape"):
        if sensor == "in focus":
            InFocusEstimator(pictures.OPTICS, **settings).estimate(frames[1])
        else:
            kind = "extended" if sensor == "scene" else "point"
            aosense.Estimator(pictures.OPTICS, ref.DEFOCUS_M, scene=kind, **settings).estimate(frames)
