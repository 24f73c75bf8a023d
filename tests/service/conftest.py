import numpy as np
import pytest

import aosense
from tests.reference import DEFOCUS_M, F_NUMBER, PIXEL_M, WAVELENGTH_M, reference_case
from tests.service.harness import Service


@pytest.fixture(scope="package")
def service():
    with Service("--workers", 2, "--queue", 4) as running:
        yield running


@pytest.fixture(scope="package")
def case():
    electrons, truth_nm = reference_case(3, photons=5e5)
    return np.round(electrons + 100).astype("<u2"), truth_nm


@pytest.fixture
def frames(case):
    return case[0]


@pytest.fixture
def estimator():
    return aosense.Estimator(aosense.Optics(WAVELENGTH_M, F_NUMBER, PIXEL_M), DEFOCUS_M)


@pytest.fixture(autouse=True)
def no_key_from_the_environment(monkeypatch):
    monkeypatch.delenv("AOSENSE_KEY", raising=False)
