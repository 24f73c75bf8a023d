"""In the place of a vendor's library, so that the example runs with no camera. It always shows one spot."""

import numpy as np


class PretendSdk:
    width, height, bits = 320, 240, 12

    def __init__(self, serial: str) -> None:
        self.exposure_us = 1000

    def set_exposure_us(self, microseconds: int) -> None:
        self.exposure_us = max(microseconds, 20)

    def snap(self) -> np.ndarray:
        y, x = np.ogrid[: self.height, : self.width]
        spot = self.exposure_us * np.exp(-((x - 150) ** 2 + (y - 100) ** 2) / 4)
        return np.minimum(30 + spot, 2**self.bits - 1).astype(np.uint16)

    def close(self) -> None:
        pass
