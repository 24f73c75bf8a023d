"""Nikon ND2, through the nd2 library."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import Channel, Header, needs_extra
from aosense.io.formats.recording import Index, Recording, letters
from aosense.io.formats.scales import add_objective, metres, mode_notes, positive, scale_settings


@contextmanager
def read(path: Path, dataset: str | None) -> Iterator[Recording]:
    """The file's loops as axes. One stored frame holds all the channels."""
    with needs_extra("Nikon ND2"):
        import nd2

    with path.open("rb") as raw, nd2.ND2File(raw) as file:
        sizes = dict(file.sizes)
        loops = [name for name in sizes if name not in "CYXS"]
        names = [*loops, *(name for name in "CYXS" if name in sizes)]
        shape = tuple(sizes[name] for name in names)
        if math.prod(shape[: len(loops)]) > file.attributes.sequenceCount:
            raise InputError("it is truncated: the acquisition stopped before its last frame")

        def number_of(index: Index) -> int:
            return int(np.ravel_multi_index(index[: len(loops)], shape[: len(loops)])) if loops else 0

        def frame(index: Index) -> np.ndarray:
            # A copy, since the library's array is a view of the open file.
            return np.array(
                file.read_frame(number_of(index)).reshape(shape[len(loops) :])[index[len(loops) :]]
            )

        recording = Recording(letters(names, "P"), shape, file.dtype, names.index("Y"), frame, _header(file))
        # The loop comes first: the frames' own readings may be those of a drive that did not make the steps.
        if steps_m := _loop_z_m(file):
            recording.z_m = lambda index: steps_m[recording.place(index, "z")]
        else:
            recording.z_m = lambda index: _stage_z_m(file, number_of(index))
        yield recording


def _loop_z_m(file: Any) -> list[float]:
    for loop in file.experiment:
        if loop.type == "ZStackLoop" and loop.parameters.stepUm:
            step_um = abs(loop.parameters.stepUm) * (1 if loop.parameters.bottomToTop else -1)
            return [metres((z - (loop.count - 1) / 2) * step_um, "um") for z in range(loop.count)]
    return []


def _stage_z_m(file: Any, frame: int) -> float:
    channels = getattr(file.frame_metadata(frame), "channels", None)
    return metres(channels[0].position.stagePositionUm.z, "um") if channels else math.nan


def _header(file: Any) -> Header:
    header = Header(bits=file.attributes.bitsPerComponentSignificant)
    channels = getattr(file.metadata, "channels", None) or []
    header.channels = [
        Channel(
            each.channel.name,
            positive(wavelength=metres(each.channel.emissionLambdaNm, "nm")),
            notes=mode_notes(each.microscope.modalityFlags),
        )
        for each in channels
    ]
    if channels:
        volume, microscope = channels[0].volume, channels[0].microscope
        sizes = zip(volume.axesCalibration[:2], volume.axesCalibrated[:2], strict=True)
        header.settings = scale_settings(
            *(metres(size, "um") if known else math.nan for size, known in sizes)
        )
        add_objective(header, microscope.objectiveNumericalAperture, microscope.immersionRefractiveIndex)
    return header
