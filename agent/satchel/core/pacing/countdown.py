"""A second forecast of a period's rounds: its usual total, less the rounds that have arrived.

Traffic that comes in bursts, as from a nightly job, misleads the forecast by the clock, which takes a burst for the
rate. So both forecasts are scored when a period ends, and the countdown is used while its error is much the smaller.
"""

import math

import msgspec

# An error is the root mean square, over a period's rounds, of the log of the forecast total over the true one.
# The countdown's error is multiplied by the first of these and raised by the second, so that the clock wins near ties.
PENALTY_FACTOR, PENALTY = 2.0, 0.1
MAX_LEAD = 0.5  # the most that one period adds to the lead, or takes from it
MEMORY_PERIODS = 3


class LogSums(msgspec.Struct, frozen=True, array_like=True):
    """The sums, over a period's rounds, of the log of its forecast total and of that log's square."""

    logs: float = 0.0
    squares: float = 0.0

    def after(self, rounds: int, total: float) -> "LogSums":
        log = math.log(max(total, 1))
        return LogSums(self.logs + rounds * log, self.squares + rounds * log**2)

    def error(self, rounds: int) -> float:
        truth = math.log(rounds)
        return math.sqrt(max((self.squares - 2 * truth * self.logs) / rounds + truth**2, 0))


class Countdown(msgspec.Struct, frozen=True):
    end: float = 0.0  # of the period
    usual: float = 0.0  # the period's expected rounds
    lead: float = 0.0  # the clock's error less the countdown's, smoothed; above 0, the countdown is used
    arrived: int = 0
    by_countdown: LogSums = LogSums()
    by_clock: LogSums = LogSums()

    @property
    def left(self) -> float:
        return max(self.usual - self.arrived, 0)

    def after(self, rounds: int, left_by_the_clock: float) -> "Countdown":
        arrived = self.arrived + rounds
        by_countdown, by_clock = (
            self.by_countdown.after(rounds, max(self.usual, arrived)),
            self.by_clock.after(rounds, arrived + left_by_the_clock),
        )
        return Countdown(self.end, self.usual, self.lead, arrived, by_countdown, by_clock)

    def next_period(self, end: float, usual: float) -> "Countdown":
        if not (self.arrived and self.usual):
            return Countdown(end, usual, self.lead)
        lead = self.by_clock.error(self.arrived) - PENALTY_FACTOR * self.by_countdown.error(self.arrived) - PENALTY
        return Countdown(end, usual, self.lead + (min(max(lead, -MAX_LEAD), MAX_LEAD) - self.lead) / MEMORY_PERIODS)
