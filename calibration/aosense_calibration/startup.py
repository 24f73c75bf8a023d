"""Bring a freshly opened loop to where its bench was left."""

from contextlib import suppress

from aosense.control.loop import Loop
from aosense.errors import InputError
from aosense.io.calibrations import calibration_files, load_calibration
from aosense.io.flats import load_flat
from aosense.io.panel_maps import load_pattern
from aosense_calibration.camera import aim


class Loaded(str):
    """A note that only names a file that was used. Any other note is a warning."""


def prepare(loop: Loop) -> list[str]:
    """Load the bench's flat and calibration, and find the region and exposure that it leaves open.

    Returns sentences for the operator. A file that the bench file names must suit the bench. Of the
    calibrations in its folder, the newest that suits is used.
    """
    config = loop.config
    assert config.camera is not None
    with loop.operation("starting") as bench:
        notes: list[str] = []
        if config.corrector is not None:
            if config.corrector.flat is not None:
                flat = load_flat(config.corrector.flat, bench.identity)
                loop.set_flat(flat.command, flat.correction, flat.lasting)
                notes.append(Loaded(f"Flat: {config.corrector.flat}"))
            notes += _load_calibration(loop)
            if warning := bench.require_mirror().flat_warning():
                notes.append(warning)
            if config.mirror is not None and config.mirror.relax:
                loop.relax()
        if bench.modulator and config.modulator and (path := config.modulator.pattern_file):
            loop.show_pattern(load_pattern(path, bench.modulator.grey_falls))
            notes.append(Loaded(f"Pattern: {path}"))
        if bench.sensing.scene == "extended" and bench.modulator is None:
            return notes  # The calibration's region and exposure are the bead's.
        if (calibration := loop.state.calibration) is not None:
            if (config.camera.region is None or bench.modulator) and calibration.region is not None:
                with suppress(InputError):  # the sensor may be binned now; the search below finds the spot
                    bench.set_region(calibration.region)
            if config.camera.exposure_s is None and calibration.exposure_s:
                bench.set_exposure(calibration.exposure_s)
        if bench.modulator is not None:  # Its spot is where its calibration sends it.
            return notes
        try:
            aim(loop)
        except InputError as error:
            notes.append(f"The region and the exposure were not found: {error}")
        return notes


def _load_calibration(loop: Loop) -> list[str]:
    if (named := loop.config.calibration) is not None:
        loop.use_calibration(load_calibration(named), str(named))
        return [Loaded(f"Calibration: {named}")]
    refusals = []
    for path in calibration_files(loop.config):
        try:
            loop.use_calibration(load_calibration(path), str(path))
        except InputError as error:
            refusals.append(f"Not used: {error}")
        else:
            return [*refusals[:3], Loaded(f"Calibration: {path}")]
    return refusals[:3]
