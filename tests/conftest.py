import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Once another test has started Qt, pymmcore-plus would want Qt's signals.
os.environ.setdefault("PYMM_SIGNALS_BACKEND", "psygnal")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured_data():
    folder = os.environ.get("AOSENSE_DATA")
    if not folder:
        pytest.skip("AOSENSE_DATA does not name a folder of measured stacks")
    return Path(folder)
