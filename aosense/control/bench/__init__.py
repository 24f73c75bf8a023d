"""A bench's open devices, and the stacks that they take."""

from aosense.control.bench.solver import Solver
from aosense.control.bench.solving import Solving
from aosense.control.bench.stacks import Stacks
from aosense.control.config import BenchConfig
from aosense.control.registry import Devices, open_devices

__all__ = ["Bench", "Solver", "open_bench"]


class Bench(Stacks, Solving):
    """Takes frames and stacks, and has them solved. With no `solver`, that happens in this process."""


def open_bench(config: BenchConfig, solver: Solver | None, devices: Devices | None) -> Bench:
    """Open the devices unless they are given. On failure none is left open."""
    devices = devices or open_devices(config)
    try:
        return Bench(config, solver, devices)
    except BaseException:
        devices.close()
        raise
