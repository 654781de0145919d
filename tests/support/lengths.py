"""The statistical tests play fewer seeds in `make test` than in `make test-long`."""

import os

IS_LONG = bool(os.environ.get("LONG"))


def seeds(quick, long):
    return range(long if IS_LONG else quick)
