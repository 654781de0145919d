"""Reward on easy problems, as a share of the optimum and beside a table of counts: make bench-easy."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.learning.players import CountTable, Satchel, share_of_optimum
from benchmarks.learning.problems import EasyProblem, Settings

COLLAPSE = 0.25  # of the optimum: this far behind the table is a collapse
MAX_COLLAPSED_SHARE = 0.02  # with rare rewards, luck alone sometimes puts one player that far ahead


class Result(NamedTuple):
    settings: Settings
    satchel: float
    table: float

    @property
    def is_collapse(self) -> bool:
        return self.satchel < self.table - COLLAPSE


def compare(seed: int) -> Result:
    problem = EasyProblem(seed)
    return Result(problem.settings, *(share_of_optimum(problem, player(problem)) for player in (Satchel, CountTable)))


def faults(results: Sequence[Result]) -> list[str]:
    found, collapses = [], sum(result.is_collapse for result in results)
    if collapses > MAX_COLLAPSED_SHARE * len(results):
        found.append(f"Satchel collapsed on {collapses} of {len(results)} problems.")
    if sum(result.satchel - result.table for result in results) < 0:
        found.append("Satchel's mean is behind the table's.")
    return found


def _show(title: str, results: Sequence[Result]) -> None:
    satchel, table = np.mean([(result.satchel, result.table) for result in results], axis=0)
    print(f"{title:<20}{len(results):>9}{satchel:>9.3f}{table:>9.3f}{sum(each.is_collapse for each in results):>11}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=200)
    arguments, results = parser.parse_args(), []
    if arguments.first < 0 or arguments.count < 1:
        parser.error("first must be at least 0, and count at least 1")
    for seed in range(arguments.first, arguments.first + arguments.count):
        results.append(result := compare(seed))
        if result.is_collapse or arguments.count == 1:
            print(f"seed {seed}: {result.satchel:.3f}, the table {result.table:.3f}; {result.settings}", flush=True)
    print(f"{'':<20}{'problems':>9}{'Satchel':>9}{'table':>9}{'collapses':>11}")
    for field in ("rewards", "budget", "event"):
        for value in sorted({getattr(result.settings, field) for result in results}):
            _show(f"{field}: {value}", [result for result in results if getattr(result.settings, field) == value])
    _show("all", results)
    if found := faults(results):
        raise SystemExit(" ".join(found))


if __name__ == "__main__":
    main()
