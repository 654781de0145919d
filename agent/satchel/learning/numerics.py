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
def paused_collector() -> Iterator[None]:
    """For work that makes many objects and no reference cycles. The garbage collector would only slow it down."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@contextmanager
def fast_numerics() -> Iterator[None]:
    """A fit's matrices are small, so BLAS gets one thread."""
    # Some BLAS kernels raise the invalid flag on lanes that they discard. `fit_policy` checks for a real NaN.
    with paused_collector(), _thread_pools().limit(limits=1, user_api="blas"), np.errstate(invalid="ignore"):
        yield
