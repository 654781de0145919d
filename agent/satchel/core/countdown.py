"""A second forecast of a period's rounds: its usual total, less those that have come.

Traffic that comes in bursts, as from a nightly job, misleads a forecast by the clock, which takes a burst for the rate.
So both are scored when a period ends, and this one takes over while it is far the better.
"""

import math

import msgspec

# An error is the root mean square, over a period's rounds, of the log of the forecast total over the true one.
HANDICAP_FACTOR, HANDICAP = 2.0, 0.1
MAX_LEAD = 0.5  # from one period
MEMORY_PERIODS = 3


class _Totals(msgspec.Struct, frozen=True, array_like=True):
    """The sums, over a period's rounds, of the log of its forecast total and of that log's square."""

    logs: float = 0.0
    squares: float = 0.0

    def after(self, rounds: int, total: float) -> "_Totals":
        log = math.log(max(total, 1))
        return _Totals(self.logs + rounds * log, self.squares + rounds * log**2)

    def error(self, rounds: int) -> float:
        truth = math.log(rounds)
        return math.sqrt(max((self.squares - 2 * truth * self.logs) / rounds + truth**2, 0))


class Countdown(msgspec.Struct, frozen=True):
    end: float = 0.0  # of the period
    usual: float = 0.0
    lead: float = 0.0  # above 0 while it is the forecast to use
    came: int = 0
    own: _Totals = _Totals()
    clocks: _Totals = _Totals()

    @property
    def left(self) -> float:
        return max(self.usual - self.came, 0)

    def after(self, rounds: int, left_by_the_clock: float) -> "Countdown":
        came = self.came + rounds
        own, clocks = self.own.after(rounds, max(self.usual, came)), self.clocks.after(rounds, came + left_by_the_clock)
        return Countdown(self.end, self.usual, self.lead, came, own, clocks)

    def next_period(self, end: float, usual: float) -> "Countdown":
        if not (self.came and self.usual):
            return Countdown(end, usual, self.lead)
        lead = self.clocks.error(self.came) - HANDICAP_FACTOR * self.own.error(self.came) - HANDICAP
        return Countdown(end, usual, self.lead + (min(max(lead, -MAX_LEAD), MAX_LEAD) - self.lead) / MEMORY_PERIODS)
