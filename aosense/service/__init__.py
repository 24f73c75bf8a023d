"""The estimator as a ZeroMQ service, and its Python client. `aosense serve` runs the service."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aosense.service.bench_client import BenchClient
    from aosense.service.client import Client, connect

__all__ = ["BenchClient", "Client", "connect"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: the server shares this package, and starts faster without NumPy.
    if name in __all__:
        module = "bench_client" if name == "BenchClient" else "client"
        return getattr(import_module(f"aosense.service.{module}"), name)
    raise AttributeError(f"module 'aosense.service' has no attribute {name!r}")
