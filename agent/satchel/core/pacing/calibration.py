"""Compares what the prices were meant to spend with what they do spend.

Prices are solved on a sample of past contexts. That knows nothing of accounts by key, and the model has been fitted to
it, so live traffic can take much less. Pacing alone would make up for that too late, and leave money at the end.
"""

import math

import msgspec

MEMORY = 400  # sampled rounds
MAX_GAP = 13  # the gaps between them vary up to this, so that traffic which comes in turns is sampled fairly
SAMPLES_AN_INTERVAL = 100  # in heavy traffic the gaps grow, so that sampling costs next to nothing
STANDARD_ERRORS = 2.0  # a smaller shortfall may be chance
MIN_SHARE = 0.02  # so that the price is not gone when accounts that were all full renew

Plan = tuple[float, float]  # the mean and the variance of a round's expected cost


class Calibration(msgspec.Struct):
    next_round: int = 0  # to be sampled
    sums: dict[str, tuple[float, float, float]] = {}  # by resource: the plans' two, and the rounds' expected costs

    def sampled(self, first: int, end: int, interval: int) -> list[int]:
        """Which of these rounds to sample. `interval` is that of the prices' renewals."""
        numbers, widest = [], max(MAX_GAP, interval // SAMPLES_AN_INTERVAL * 2)
        while (number := max(self.next_round, first)) < end:
            numbers.append(number)
            self.next_round = number + 1 + (number * 2654435761 >> 16) % widest
        return numbers

    def note(self, resource: str, plan: Plan, costs: list[float]) -> None:
        """`costs` has the expected cost of each sampled round."""
        kept, (mean, variance, total) = 1 - 1 / MEMORY, self.sums.get(resource, (0.0, 0.0, 0.0))
        for cost in costs:
            mean, variance, total = kept * mean + plan[0], kept * kept * variance + plan[1], kept * total + cost
        self.sums[resource] = mean, variance, total

    def share(self, resource: str) -> float:
        """Of the planned spending, what comes about. It is shrunk towards 1, as by James and Stein."""
        mean, variance, costs = self.sums.get(resource, (0.0, 0.0, 0.0))
        noise, shortfall = STANDARD_ERRORS * math.sqrt(variance), mean - costs
        return max(1 - (shortfall - noise * noise / shortfall) / mean, MIN_SHARE) if shortfall > noise else 1.0
