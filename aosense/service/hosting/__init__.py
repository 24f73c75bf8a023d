"""A bench that takes commands over ZeroMQ. See docs/host.md."""

from aosense.service.hosting.host import Host
from aosense.service.hosting.owner import Command, Requests

__all__ = ["Command", "Host", "Requests"]
