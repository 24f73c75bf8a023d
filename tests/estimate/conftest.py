import json
from typing import NamedTuple

import numpy as np
import pytest

from aosense import Detector, Optics
from aosense.cli.main import main
from aosense.estimation.setup import Setup
from aosense.io.stacks import write_stack
from aosense.service import connect
from tests.reference import DEFOCUS_M, F_NUMBER, PIXEL_M, WAVELENGTH_M, reference_case


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def estimate(tmp_path, monkeypatch, capsys):
    """Runs `aosense estimate` in an empty folder. Text is split at spaces; other arguments stay whole."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [
            word for item in arguments for word in (item.split() if isinstance(item, str) else [str(item)])
        ]
        return Ran(main(["estimate", *words]), *capsys.readouterr())

    return run


@pytest.fixture(scope="package")
def case():
    """Counts from poppy, and the true coefficients."""
    electrons, truth_nm = reference_case(5, photons=5e5)
    return np.round(electrons + 100).astype(np.uint16), truth_nm


@pytest.fixture
def save_stack(tmp_path, case):
    """Writes a stack whose header describes it."""

    def save(name, frames=case[0]):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        setup = Setup(Optics(WAVELENGTH_M, F_NUMBER, PIXEL_M), DEFOCUS_M, detector=Detector(1, 3))
        write_stack(path, frames, setup, overwrite=True)
        return path

    return save


@pytest.fixture(scope="package")
def service():
    with connect() as client:
        yield client
