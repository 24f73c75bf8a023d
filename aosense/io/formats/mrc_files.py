"""MRC through the mrcfile library, and its DeltaVision form through the mrc library."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aosense.io.formats.base import Channel, Header, check_present
from aosense.io.formats.recording import Index, Recording, letters, recording_of
from aosense.io.formats.scales import add_objective, metres, positive, scale_settings

# No light microscope has pixels this small.
_LEAST_PIXEL_M = 2e-9


@contextmanager
def read_mrc(path: Path, dataset: str | None) -> Iterator[Recording]:
    """An image, a stack, or a stack of volumes, which are taken as times."""
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # older programs leave out the format's mark
        file = mrcfile.mmap(path, permissive=True)
    with file:
        if file.data is None:
            raise ValueError("its header does not describe its data")
        with np.errstate(all="ignore"):
            by_axis = file.voxel_size.item()
        order = [int(file.header[name]) for name in ("mapc", "mapr", "maps")]
        sizes = [by_axis[axis - 1] for axis in (order if sorted(order) == [1, 2, 3] else (1, 2, 3))]
        header = Header(scale_settings(*(metres(size, "angstrom", 6) for size in sizes)))
        if 0 < header.settings.get("pixel_size", 0) < _LEAST_PIXEL_M:
            header.settings = {
                name: header.settings[name] for name in header.settings.keys() & {"pixel_aspect"}
            }
            header.notes.append(
                f"The file's pixel size, {sizes[0]:.4g} angstrom, is not one for light, and was not used."
            )
        yield recording_of(file.data, "tzyx"[-file.data.ndim :], header)


@contextmanager
def read_deltavision(path: Path, dataset: str | None) -> Iterator[Recording]:
    """A DeltaVision or Priism file. Its extended header, if any, has the stage's reading for each frame."""
    import mrc
    from mrc.lenses import D as LENSES

    with mrc.DVFile(path) as file:
        given: Any = file.hdr
        check_present(path, 1024 + given.ext_hdr_len + file.data.nbytes)
        header = Header(scale_settings(*(metres(size, "um", 6) for size in (given.dx, given.dy, given.dz))))
        waves = (given.wave1, given.wave2, given.wave3, given.wave4, given.wave5)[: given.nc]
        header.channels = [Channel("", positive(wavelength=metres(nm, "nm"))) for nm in waves]
        lens: Any = LENSES.get(given.lens_num, {})
        add_objective(header, lens.get("lensNA"), immersion=lens.get("immersion"))
        recording = recording_of(file.data, letters(file.axes), header)
        recording.read = lambda index: np.array(file.data[index])  # a copy, which outlives the open file

        def z_m(index: Index) -> float:
            # After its integers, each frame's record has the photosensor, the time, and the stage's x, y, z.
            frame = int(np.ravel_multi_index(index, file.shape[:3]))
            start = 4 * (frame * (given.n_ints + given.n_floats) + given.n_ints + 4)
            if file.ext_hdr is None or given.n_floats < 5 or not 0 <= start <= given.ext_hdr_len - 4:
                return math.nan
            return metres(
                np.frombuffer(file.ext_hdr.buffer, f"{file.dtype.byteorder}f4".replace("|", ""), 1, start)[0],
                "um",
                8,
            )

        recording.z_m = z_m
        yield recording
