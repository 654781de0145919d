"""The difference between the groups' means, with an interval that holds however often one looks.

It is the asymptotic confidence sequence of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024). Its standard error
is a jackknife over the buckets, so that a subject's rounds do not pass for independent ones.
"""

import math
from collections.abc import Mapping

import numpy as np

from satchel.contract.events import Lift
from satchel.core.rollout.tally import BUCKETS, IDLE, REWARD, ROUNDS, UNRATED, Tally
from satchel.learning.arrays import Floats

ALPHA = 0.05
TIGHTEST_AT = 5000  # rounds. The width changes only slowly on either side
MIN_BUCKETS = 30  # with an outcome, in each group: fewer say too little of the variance
# Where the subjects are few and come often, as tenants do, more rounds bring no more buckets.
MIN_FULL_BUCKETS = 8
FULL_ROUNDS = 30  # in a bucket, on average
_TOO_EARLY = "It is too early to tell"


def lift_of(tally: Tally, name: str) -> Lift:
    """`name` is one of the tally's columns."""
    rounds, amounts = _table(tally, ROUNDS), _table(tally, name)
    parts = [amounts, rounds, *(_table(tally, each) * (name == REWARD) for each in (IDLE, UNRATED))]
    totals = [part.sum(axis=1, keepdims=True) for part in parts]
    if not np.isfinite(means := _means(*totals)[:, 0]).all():
        return Lift()
    ours, theirs = means.tolist()
    error = _standard_error(tally, parts, totals, means)
    if error is None:
        return Lift(satchel=ours, baseline=theirs, difference=ours - theirs)
    x = sum(tally.rounds) / TIGHTEST_AT * (-2 * math.log(ALPHA) + math.log(1 - 2 * math.log(ALPHA)))
    margin, difference = error * math.sqrt((1 + 1 / x) * math.log((1 + x) / ALPHA**2)), ours - theirs
    return Lift(satchel=ours, baseline=theirs, difference=difference, low=difference - margin, high=difference + margin)


def subjects_in(tally: Tally) -> list[int]:
    """By group: the buckets with a round. While they are few, each is about one subject."""
    return [int(count) for count in np.count_nonzero(_table(tally, ROUNDS), axis=1)]


def _table(tally: Tally, name: str) -> Floats:
    """Shape (groups, buckets)."""
    table, cells = np.zeros(2 * BUCKETS), tally.sums.get(name, {})
    table[list(cells)] = list(cells.values())
    return table.reshape(2, BUCKETS)


def _means(amounts: Floats, rounds: Floats, idle: Floats, unrated: Floats) -> Floats:
    """An unrated round counts as the mean of those that took an action and were rated. NaN where there are none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        acted, rated = rounds - idle, rounds - idle - unrated
        scale = np.where(unrated > 0, acted / np.where(rated > 1e-9 * acted, rated, np.nan), 1)
        return np.asarray(amounts * scale / rounds)


def _standard_error(tally: Tally, parts: list[Floats], totals: list[Floats], means: Floats) -> float | None:
    amounts, rounds, _, unrated = parts
    buckets, counts = np.count_nonzero(rounds, axis=1), np.array(tally.rounds)
    with_outcome, is_few = np.count_nonzero(amounts, axis=1), buckets < MIN_BUCKETS
    effective = totals[1][:, 0] ** 2 / (rounds**2).sum(axis=1)  # a few large buckets leave the rest no say
    is_full = (counts >= FULL_ROUNDS * buckets) & (with_outcome == buckets) & (effective >= MIN_FULL_BUCKETS)
    if (is_few & ~is_full).any():
        return None
    without = _means(*(total - part for total, part in zip(totals, parts, strict=True)))
    variances = ((without - means[:, None]) ** 2).sum(axis=1)
    variances[is_few] *= (effective[is_few] - 1) / (effective[is_few] - 3)  # that of Student's t
    seen = (with_outcome >= MIN_BUCKETS) | is_full
    # A group with few outcomes is known well enough once it would have had twice as many at the other's rate.
    rated = counts * (1 - unrated.sum(axis=1) / totals[1][:, 0])
    is_rare = (means**2)[::-1] * rated >= 2 * MIN_BUCKETS * (variances * rated)[::-1]
    if not (np.isfinite(variances).all() and (seen | (seen[::-1] & is_rare)).all()):
        return None
    # A small group that has missed its rare large outcomes looks steadier than it is. The pooled variance is a floor.
    sizes = totals[1][:, 0] ** 2 / tally.squared_weights
    variance = max(variances.sum(), (variances * sizes) @ counts / counts.sum() * (1 / sizes).sum())
    # Where the money sets a group's total, its mean varies with the number of rounds that chance gave it.
    shares = rounds / totals[1]
    variance += (tally.rationed / counts.sum() * np.abs(means).mean()) ** 2 * ((shares[0] - shares[1]) ** 2).sum()
    return math.sqrt(variance)


def lift_sentence(lift: Mapping[str, Lift], resources: list[str], share: float) -> str:
    """The lift in the words of `satchel status`."""
    reward = lift[REWARD]
    spending = [_clause("spends", _floored(lift[name]), f" {name}") for name in resources if lift[name].low is not None]
    sure = [clause for clause, is_sure in spending if is_sure]
    if reward.low is None:
        if not 0 < share < 1:
            cause = "shadow mode cannot show a gain" if share == 0 else "no subject is left to compare with"
            return f"At a share of {share:.0%}, {cause}."
        return f"Satchel {' and '.join(sure)}; it is too early to tell what it earns." if sure else _TOO_EARLY + "."
    earning, is_sure = _clause("earns", reward, " a round")
    return f"Satchel {' and '.join([earning, *sure])}." if is_sure or sure else f"{_TOO_EARLY}: Satchel {earning}."


def _floored(spend: Lift) -> Lift:
    """No saving is above the whole of the baseline's spend."""
    return spend.model_copy(update={"low": max(spend.low or 0, -(spend.baseline or 0))})


def _clause(verb: str, lift: Lift, what: str) -> tuple[str, bool]:
    """The words, and whether the interval leaves out 0."""
    assert lift.low is not None
    assert lift.high is not None

    def size(amount: float) -> str:
        percent = 100 * amount / abs(lift.baseline) if lift.baseline else None
        return f"{amount:.3g}" if percent is None else f"{percent:,.{int(abs(percent) < 9.95)}f}%".replace(".0%", "%")

    middle = (lift.low + lift.high) / 2 if lift.difference is None else lift.difference
    if lift.low > 0:
        return f"{verb} {size(middle)} more{what} ({size(lift.low)} to {size(lift.high)})", True
    if lift.high < 0:
        return f"{verb} {size(-middle)} less{what} ({size(-lift.high)} to {size(-lift.low)})", True
    return f"{verb} between {size(abs(lift.low))} less and {size(lift.high)} more{what}", False
