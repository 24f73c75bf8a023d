"""Maps on a panel's own pixels: a correction for other software, and a user's pattern."""

from collections.abc import Callable
from io import BytesIO
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosense import __version__
from aosense.control.calibration import Calibration
from aosense.errors import InputError
from aosense.io.atomic import PathLike, atomic_write, check_writable
from aosense.io.stored import write_stored

VERSION = 1
_MOST_SUPERPIXELS = 160  # along the longer side


class _Maps(NamedTuple):
    phase_rad: np.ndarray
    amplitude: np.ndarray
    grey_falls: bool
    facts: dict[str, Any]


def check_export(path: PathLike, overwrite: bool = False) -> None:
    """Refuse now what `export_correction` would refuse after the work was done."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"cannot export to {path}: its name must end in one of {', '.join(_WRITERS)}")
    check_writable(path, overwrite)


def export_correction(
    calibration: Calibration, path: PathLike, command: np.ndarray | None = None, overwrite: bool = False
) -> None:
    """Write a modulator's correction, without the carrier, and its beam. The extension picks the form.

    command: a shape that the loop held. By default, the one that calibration found.
    """
    check_export(path, overwrite)
    if (panel := calibration.panel) is None:
        raise InputError("only a modulator's correction can be exported: a mirror's is its flat")
    facts = {
        "modulator": calibration.identity.mirror,
        "wavelength_m": calibration.identity.wavelength_m,
        "pitch_m": panel.pitch_m,
        "phase_depth": panel.response.depth,
        "calibrated": calibration.created,
    }
    phase_rad = panel.correction_rad(calibration.raw["working_point"] if command is None else command)
    maps = _Maps(phase_rad, panel.amplitude_on_panel(), panel.grey_falls, facts)
    _WRITERS[Path(path).suffix.lower()](maps, Path(path), overwrite)


def _write_fits(maps: _Maps, path: Path, overwrite: bool) -> None:
    arrays = {"correction_rad": maps.phase_rad, "amplitude": maps.amplitude}
    cards = {"WAVELEN": (maps.facts["wavelength_m"], "m"), "PITCH": (maps.facts["pitch_m"], "m")}
    write_stored(
        path,
        "correction",
        VERSION,
        maps.facts,
        arrays,
        units={"correction_rad": "rad"},
        cards=cards,
        overwrite=overwrite,
    )


def _write_picture(maps: _Maps, path: Path, overwrite: bool) -> None:
    from PIL import Image

    levels = np.rint(maps.phase_rad * (256 / (2 * np.pi))).astype(np.int64) % 256
    with atomic_write(path, overwrite) as file:
        Image.fromarray((255 - levels if maps.grey_falls else levels).astype(np.uint8)).save(
            file, path.suffix[1:]
        )


def _write_slmsuite(maps: _Maps, path: Path, overwrite: bool) -> None:
    """slmsuite's record of a wavefront calibration that found nothing to add to an earlier correction: ours.

    It takes the amplitude from each superpixel's power. `source` has both maps as they are.
    """
    import h5py

    side = ceil(max(maps.amplitude.shape) / _MOST_SUPERPIXELS)
    rows, columns = (ceil(length / side) for length in maps.amplitude.shape)
    padded = np.pad(maps.amplitude, [(0, -length % side) for length in maps.amplitude.shape], mode="edge")
    power = np.mean(padded.reshape(rows, side, columns, side) ** 2, axis=(1, 3), dtype=float)
    entries = {
        "__version__": "0.0.1",  # of the layout that slmsuite reads with the least else
        "aosense_version": __version__,
        "aosense_format": VERSION,
        "NX": columns,
        "NY": rows,
        "nxref": columns // 2,
        "nyref": rows // 2,
        "superpixel_size": side,
        "power": power,
        **dict.fromkeys(("normalization", "r2_fit"), np.ones_like(power)),
        **dict.fromkeys(("background", "phase", "kx", "ky"), np.zeros_like(power)),
        "previous_phase_correction": maps.phase_rad,
        "source/phase": maps.phase_rad,
        "source/amplitude": maps.amplitude,
    }
    with atomic_write(path, overwrite) as file:
        buffer = BytesIO()  # HDF5 reads back what it writes.
        with h5py.File(buffer, "w") as stored:
            for name, value in entries.items():
                stored[name] = value
        file.write(buffer.getbuffer())


_WRITERS: dict[str, Callable[[_Maps, Path, bool], None]] = {
    ".fits": _write_fits,
    ".png": _write_picture,
    ".bmp": _write_picture,
    ".h5": _write_slmsuite,
}


def load_pattern(path: PathLike, grey_falls: bool = False) -> np.ndarray:
    """A phase [row, column] in radians, from floats, or from an 8-bit picture whose 256 levels are a wave."""
    from aosense.io.stacks import read_image

    image = read_image(path)
    if image.dtype == np.uint8:
        return (255 - image if grey_falls else image) * (2 * np.pi / 256)
    if image.dtype.kind != "f":
        raise InputError(
            f"{path} holds {8 * image.itemsize}-bit integers: give an 8-bit picture, or radians as floats"
        )
    return image
