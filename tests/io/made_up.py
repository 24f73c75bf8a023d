"""A result whose every number is known, for tests of what stores and shows one."""

import numpy as np

from aosense import Detector, Optics, Result
from aosense.estimation.setup import Setup

SETUP = Setup(Optics(635e-9, 20, 5.86e-6, obscuration=0.15), [-150e-9, 0, 150e-9], detector=Detector(2, 3))
_RAMP = np.arange(64, dtype=np.float32).reshape(8, 8)
RESULT = Result(
    status="ok",
    warnings=[],
    method="auto",
    zernike_nm={noll: 10.0 * noll for noll in range(2, 12)},
    zernike_sigma_nm=dict.fromkeys(range(2, 12), 0.5),
    rms_nm=127.0,
    strehl=0.25,
    residual=0.02,
    seconds=0.01,
    wavelength_m=635e-9,
    fitted={"f_number": 20.5},
    corner=(3, 4),
    opd_m=_RAMP * np.float32(1e-9),
    amplitude=np.ones((8, 8), np.float32),
    measured=np.stack([np.where(_RAMP == 5, np.nan, _RAMP + 1)] * 3),
    model=np.stack([_RAMP] * 3),
    state=np.arange(5.0),
)
