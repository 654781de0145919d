"""Satchel beside Vowpal Wabbit: python -m benchmarks.vowpal_wabbit [reward|speed]."""

import argparse
from importlib.metadata import version

from benchmarks.vowpal_wabbit import reward, speed

COMPARISONS = {"reward": reward.main, "speed": speed.main}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparison", nargs="?", choices=list(COMPARISONS), help="both, if left out")
    chosen = parser.parse_args().comparison
    print(f"Vowpal Wabbit {version('vowpalwabbit')}")
    for name in [chosen] if chosen else COMPARISONS:
        COMPARISONS[name]()
