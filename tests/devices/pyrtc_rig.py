"""pyRTC's own loop, closed on its own synthetic Shack-Hartmann sensor and corrector, with a bridge to it."""

import time
import uuid

import numpy as np
import pytest

from aosense_drivers.pyrtc_bridge import PyrtcBridge

SCALE = 0.5


class Pyrtc:
    """Its 12 actuators are driven through `modes` random mixtures, so that no mode is an actuator."""

    def __init__(self, folder, modes=9, settle_steps=40, launched=lambda component: component):
        pyrtc = pytest.importorskip("pyrtc", reason="pyrtcao is not installed (the emulators extra)")
        from pyrtc.hardware import synthetic_systems as synthetic

        prefix = f"aosense_test_{uuid.uuid4().hex[:8]}"
        self.streams = {
            key: f"{prefix}_{key}" for key in ("wfs", "wfs_raw", "wfc", "wfc_2d", "signal", "signal_2d")
        }
        named = {"input_streams": self.streams, "output_streams": self.streams}
        self.modes = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0][:, :modes]
        np.save(folder / "m2c.npy", self.modes)
        mirror = {
            "name": "mirror",
            "num_actuators": 12,
            "num_modes": modes,
            "m2c_file": str(folder / "m2c.npy"),
        }
        self.wfc = synthetic.SyntheticWFC(named | mirror | {"functions": ["send_to_hardware"]})
        grid = {"sub_ap_spacing": 8, "sub_ap_offset_x": 0, "sub_ap_offset_y": 0}
        sensor = {"width": 32, "height": 32, "num_modes": modes, "frame_rate_hz": 400, "read_noise": 0}
        self.wfs = synthetic.SyntheticSHWFS(
            named
            | grid
            | sensor
            | {"disturbance_amplitude": 0, "background_level": 0, "functions": ["expose"]}
        )
        self.slopes = pyrtc.SlopesProcess(
            named | grid | {"type": "SHWFS", "signal_type": "slopes", "functions": ["compute_signal"]}
        )
        self.loop = pyrtc.Loop(
            named
            | {"gain": 0.3, "poke_amp": 0.2, "num_iters_im": 1, "im_settle_frames": 3}
            | {"functions": ["standard_integrator"]}
        )
        self.parts = self.loop, self.slopes, self.wfs, self.wfc
        for part in self.parts[1:]:
            part.start()
        self.loop.compute_im()
        self.loop.flatten()
        # A reference that is not zero, as on any bench.
        self.reference = 0.02 * np.random.default_rng(1).normal(size=self.slopes.ref_slopes.shape).astype(
            "f4"
        )
        self.slopes.set_ref_slopes(self.reference)
        self.loop.start()
        self.bridge = PyrtcBridge(
            launched(self.slopes), launched(self.loop), self.wfc, SCALE, settle_steps, port=0
        )

    def shape(self):
        """pyRTC's own mirror, in our units."""
        return np.array(self.wfc.current_shape) / SCALE

    def asked_for(self):
        offset = (self.slopes.ref_slopes - self.reference)[self.slopes.valid_sub_aps]
        return self.modes @ np.linalg.lstsq(self.loop.im, offset)[0] / SCALE

    def is_restored(self, patience_s=0):
        give_up = time.monotonic() + patience_s
        while not np.array_equal(self.slopes.ref_slopes, self.reference) and time.monotonic() < give_up:
            time.sleep(0.01)
        return np.array_equal(self.slopes.ref_slopes, self.reference)

    def close(self):
        import pyshmem

        self.bridge.close()
        for part in self.parts:
            part.close()
        for name in self.streams.values():
            pyshmem.unlink_quiet(name)
