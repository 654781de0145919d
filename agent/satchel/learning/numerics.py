"""Settings of the process that make fitting faster."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def fast_numerics() -> Iterator[None]:
    """Pause the garbage collector and limit BLAS to one thread.

    Fitting makes no reference cycles and its matrices are small, so both would only slow it down.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        # Some BLAS kernels raise the invalid flag on lanes that they discard. `fit_policy` checks for a real NaN.
        with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(invalid="ignore"):
            yield
    finally:
        if was_collecting:
            gc.enable()
