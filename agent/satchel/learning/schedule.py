"""When a solve or a check for a change is due. Only rounds count, never time."""

from typing import NamedTuple

from satchel.learning.problem.definition import Problem

# An epoch's length is a share of the history before it. The share starts small, while solves are cheap and teach most.
EARLY_GROWTH = 0.06
EARLY_ROUNDS = 3000
LATER_GROWTH = 0.14
DESCENT_GROWTH = 0.15
MIN_EPOCH_ROUNDS = 20
MAX_EPOCH_ROUNDS = 50_000
CHECK_SHARE = 0.5  # the share of an epoch that passes between two checks for a change
MIN_CHECK_ROUNDS = 200


class Epoch(NamedTuple):
    """The rounds between two solves."""

    start: int
    length: int

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def check_interval(self) -> float:
        """The number of rounds between two checks for a change."""
        return max(CHECK_SHARE * self.length, MIN_CHECK_ROUNDS)

    def arrivals_needed(self, admitted_rounds: int) -> float:
        """Admitting arrivals is costly, so it waits until they could end the epoch or make a check due."""
        remaining = self.end - admitted_rounds
        min_batch = min(self.length // 4, 2000)
        if remaining > self.check_interval + min_batch:
            return self.check_interval
        return max(remaining, min_batch)


def current_epoch(problem: Problem, solved_at: int, changed_at: int) -> Epoch:
    """The history is counted from the last change in the world, so epochs are short again after one."""
    return Epoch(solved_at, _epoch_length(problem, max(solved_at - changed_at, 0)))


def _epoch_length(problem: Problem, history_rounds: int) -> int:
    if problem.learner.solver == "paper":  # the epoch ends at the next T₀ + 2^m
        opening = problem.paper.opening
        return opening + int(2 ** max(history_rounds - opening, 1).bit_length()) - history_rounds
    if problem.learner.solver == "descent":
        length = int(DESCENT_GROWTH * history_rounds)
    else:
        length = int(max(EARLY_GROWTH * history_rounds, LATER_GROWTH * (history_rounds - EARLY_ROUNDS)))
    return min(max(length, MIN_EPOCH_ROUNDS), MAX_EPOCH_ROUNDS)
