"""Satchel beside Vowpal Wabbit: python -m benchmarks.vowpal_wabbit [reward|speed|listings] [--tune]."""

import argparse
from importlib.metadata import version

from benchmarks.vowpal_wabbit import listings, reward, speed

COMPARISONS = {"reward": reward.main, "speed": speed.main, "listings": listings.main}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparison", nargs="?", choices=list(COMPARISONS), help="all, if left out")
    parser.add_argument("--tune", action="store_true", help=f"first search the settings in {reward.TUNED.name} again")
    options = parser.parse_args()
    print(f"Vowpal Wabbit {version('vowpalwabbit')}")
    if options.tune:
        reward.tune_all()
    for name in [options.comparison] if options.comparison else COMPARISONS:
        COMPARISONS[name]()
