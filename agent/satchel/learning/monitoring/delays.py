"""How much of its reward, costs and values is still to come for a round of some age, under revise_within.

Young rounds lack their late rewards. Taken as they are, they would pass for a change in the world, and an action whose
rewards are slow would seem worse than it is. So each action has a life table: the revisions that came at each age, over
the rounds that have reached that age.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, Table

AGES = np.r_[0, np.geomspace(2.0**-15, 1, 31)]  # the bins' edges, as shares of revise_within
REWARD = ""  # among the names of the resources and values
COHORTS = 32  # in one revise_within. Twice as many are kept, so the table follows a drift
PRIOR_ROUNDS = 20  # an action's own revisions outweigh those of all actions once so many of its rounds are that old
MAX_FACTOR = 20.0  # where next to nothing has come yet, the rounds cannot say which contexts the rest is for


class Cohort(msgspec.Struct):
    """The rounds that were decided between two times."""

    first: float
    last: float
    rounds: dict[int, int] = {}  # by action
    late: dict[str, dict[int, list[float]]] = {}  # the sums of the revisions, by quantity, action and bin of age


class Delays(msgspec.Struct):
    span: float = 0.0  # revise_within
    now: float = 0.0
    cohorts: dict[int, Cohort] = {}

    def note(self, examples: Sequence[Example], actions: int, span: float) -> None:
        """`examples` are closed rounds and revisions, in the order in which they came."""
        if span != self.span:
            self.span, self.cohorts = span, {}
        width, edges = span / COHORTS, AGES[1:-1] * span
        for each in examples:
            if each.action >= actions or each.is_void:
                continue
            cohort = self.cohorts.get(index := int(each.time // width))
            if each.rounds:
                cohort = cohort or self.cohorts.setdefault(index, Cohort(each.time, each.time))
                cohort.first, cohort.last = min(cohort.first, each.time), max(cohort.last, each.time)
                cohort.rounds[each.action] = cohort.rounds.get(each.action, 0) + 1
            elif cohort:
                place = int(edges.searchsorted(each.age))
                for name, change in (each.cost | (each.values or {}) | {REWARD: each.reward}).items():
                    if change and not math.isnan(change):
                        late = cohort.late.setdefault(name, {}).setdefault(each.action, [0.0] * (len(AGES) - 1))
                        late[place] += change
        if examples:  # by the latest arrivals alone, so that a clock's jump ahead is forgotten once it is put right
            self.now = max(each.time + each.age for each in examples)
            kept = range(int(self.now // width) - 2 * COHORTS, int(self.now // width) + COHORTS)
            self.cohorts = {index: cohort for index, cohort in self.cohorts.items() if index in kept}

    def _pending(self, name: str, actions: int) -> Floats | None:
        """Shape (actions, AGES): the mean amount still to come at each age. None if no revision has come."""
        if not any(name in cohort.late for cohort in self.cohorts.values()):
            return None
        late, reached, edges = *np.zeros((2, actions, len(AGES) - 1)), AGES * self.span
        for cohort in self.cohorts.values():
            ages = self.now - (cohort.first + (cohort.last - cohort.first) * (np.arange(8)[:, None] + 0.5) / 8)
            passed = ((ages - edges[:-1]) / np.diff(edges)).clip(0, 1).mean(axis=0)
            for action, rounds in cohort.rounds.items():
                reached[action] += rounds * passed
            for action, sums in cohort.late.get(name, {}).items():
                late[action] += sums
        usual = late.sum(axis=0) / (reached.sum(axis=0) + PRIOR_ROUNDS)
        by_bin = (late + PRIOR_ROUNDS * usual) / (reached + PRIOR_ROUNDS)
        return np.asarray(np.c_[by_bin[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(actions)])

    def lacking(self, problem: Problem, table: Table, examples: Sequence[Example]) -> dict[int, "Lacking"]:
        """By quantity, for those that have had revisions. `table` is that of the examples."""
        if not problem.revise_within:
            return {}
        names = enumerate([REWARD, *problem.resources, *problem.values])
        tables = {n: own for n, name in names if (own := self._pending(name, problem.actions.count)) is not None}
        if problem.has_unrated:  # a late rating is one more round to learn from, and no part of a sum
            tables.pop(0, None)
        ages = (self.now - np.array([example.time for example in examples] if tables else [])) / (self.span or 1)
        place, action = np.interp(ages, AGES, np.arange(len(AGES))), table.action
        lower = np.minimum(place.astype(int), len(AGES) - 2)
        return {
            quantity: Lacking(own[action, lower] + (place - lower) * np.diff(own)[action, lower], own[action, 0])
            for quantity, own in tables.items()
        }


class Lacking(NamedTuple):
    """By round: what is still to come of one quantity, and what was when it had just been decided."""

    now: Floats
    at_first: Floats

    def growth(self, action: Ints, gains: Floats, counts: Floats, actions: int) -> Floats:
        """Shape (actions,): the factor by which `gains`, the amounts above the lowest, will still grow."""
        come, more = (np.bincount(action, counts * each, actions) for each in (gains, self.now))
        return np.asarray((1 + np.divide(more, come, out=np.zeros(actions), where=come > 0)).clip(0, MAX_FACTOR))

    def beyond_usual(self, action: Ints, gains: Floats, counts: Floats) -> Floats:
        """By round: how much more it lacks than its action's rounds do on average, as a share of their mean gain."""
        rounds, come, more = (np.bincount(action, counts * each)[action] for each in (1, gains, self.now))
        return np.asarray(np.divide(self.now * rounds - more, come, out=np.zeros(len(action)), where=come > 0))
