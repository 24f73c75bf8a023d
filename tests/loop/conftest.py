from contextlib import ExitStack, suppress

import pytest

from aosense import DeviceError
from tests.loop.doubles import Rig, bench


@pytest.fixture
def rig():
    def end(loop):
        with suppress(DeviceError):
            loop.shut_down()

    with ExitStack() as stack:

        def make(config=None, **arguments):
            made = Rig(config or bench(), **arguments)
            stack.callback(end, made.loop)
            return made

        yield make
