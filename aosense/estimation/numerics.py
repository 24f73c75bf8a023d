"""The conditions under which the models run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

_ONE_AT_A_TIME = threading.RLock()


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, which is faster on matrices this small. That setting and the caches are shared
    by the process's threads, so they take turns. A trial step may overflow; the descent then backs off."""
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        # By hand, because `ThreadpoolController.limit` costs a tenth of a tracking estimate.
        threaded = [(blas, count) for blas in _blas_libraries() if (count := blas.num_threads or 1) > 1]
        try:
            for blas, _ in threaded:
                blas.set_num_threads(1)
            yield
        finally:
            for blas, count in threaded:
                blas.set_num_threads(count)
