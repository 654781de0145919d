"""Estimates how many rounds a budget period brings, from the rate at which recent rounds arrived.

A sample is a time and the number of rounds up to that time.
"""

from satchel.contract.periods import DAY
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

SPAN_PERIODS = 7  # the rate is measured over this many periods, or over a day if that is longer
SAMPLES_PER_SPAN = 100  # bounds the list, and moves the span in steps of 1%


def record_arrivals(samples: list[tuple[float, int]], problem: Problem, training: TrainingSet) -> None:
    """Add a sample for the arrivals, which must not have been admitted yet, and drop the samples that are too old."""
    if not (problem.budgets.period_seconds and training.arrivals):
        return
    span = max(SPAN_PERIODS * problem.budgets.period_seconds, DAY)
    latest = max(example.time for example in training.arrivals)
    if not samples:
        samples.append((min(example.time for example in training.arrivals), training.rounds))
    if len(samples) > 2 and samples[-1][0] - samples[-2][0] < span / SAMPLES_PER_SPAN:
        samples.pop()
    samples.append((max(latest, samples[-1][0]), training.rounds + len(training.arrivals)))
    while len(samples) > 2 and samples[1][0] <= latest - span:
        del samples[0]


def with_expected_volume(problem: Problem, samples: list[tuple[float, int]], rounds: int) -> Problem:
    """The problem with each period's budgets spread over the rounds that a period is expected to bring."""
    if not problem.budgets.period_seconds:
        return problem
    volume: float = 2 * rounds  # a guess, until the samples span some time
    if samples:
        (start, rounds_at_start), (end, rounds_at_end) = samples[0], samples[-1]
        if end > start:
            volume = (rounds_at_end - rounds_at_start) / (end - start) * problem.budgets.period_seconds
    return problem.expecting(max(volume, 1))
