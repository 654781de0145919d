"""Keeps the model of every quantity up to date, at a cost in proportion to the rounds.

Most solves only add the new rounds to the heads as they stand. All rounds are fitted afresh when the data has grown by
a fixed factor, so each round is fitted a bounded number of times.
"""

import msgspec
import numpy as np

from satchel.contract.amounts import DECIMALS
from satchel.learning.arrays import Floats
from satchel.learning.features.inputs import Inputs
from satchel.learning.models.head_fitting import Observed
from satchel.learning.models.model import Model
from satchel.learning.models.selection import Selection, select
from satchel.learning.models.targets import REWARD, Plan, Scale, Targets, without_a_freak
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Table

# The data must grow by this factor before a fresh fit, and by its square before the other families are tried again.
PLAIN_GROWTH = 2.0
CURVED_GROWTH = 1.12  # the same for a model with a kernel or trees, whose shape still has much to gain from a fresh fit
LATEST_ROUNDS = 3000  # plain means of the costs are taken over this many


class Fit(msgspec.Struct):
    inputs: Inputs
    plan: Plan
    selections: dict[int, Selection]  # by quantity
    rounds: int  # those that it was fitted on, by how much they counted
    added: int = 0  # the rounds since
    tried_on: int = 0  # the rounds when all families were last tried
    added_since_trial: int = 0

    @property
    def _growth(self) -> float:
        return PLAIN_GROWTH if all(selection.is_plain for selection in self.selections.values()) else CURVED_GROWTH

    def can_take(self, new: Table) -> bool:
        return self.added + len(new.action) < (self._growth - 1) * self.rounds and self.plan.covers(new)

    def add(self, new: Table, counts: Floats, fade: float, random: np.random.Generator) -> None:
        """`fade` is the factor by which the earlier rounds have come to count less."""
        self.added += len(new.action)
        self.added_since_trial += len(new.action)
        for quantity, selection in self.selections.items():
            observed = _observed(new, counts, quantity, self.plan.scales[quantity])
            selection.fitted = selection.fitted.updated(observed, fade, random)

    def is_trial_due(self, new_rounds: int) -> bool:
        return self.added_since_trial + new_rounds >= (self._growth**2 - 1) * self.tried_on

    def model(self, problem: Problem, table: Table, optimism: Floats, slopes: Floats) -> Model:
        latest = table.select(slice(-LATEST_ROUNDS, None))
        heads = {quantity: selection.fitted.head for quantity, selection in self.selections.items()}
        plan, excess = self.plan, _excess(problem, latest)
        sized = [quantity for quantity, scale in plan.scales.items() if scale.part == "size"]
        rest = optimism, slopes, 0 * excess, plan.scales[REWARD].per, sized
        return Model(self.inputs, heads, plan.cost_per_reward, excess, plan.steady_values, *rest)


def _observed(table: Table, counts: Floats, quantity: int, scale: Scale) -> Observed:
    targets = Targets.of(table, quantity, scale)
    clipped = targets._replace(values=targets.values.clip(0, 1))
    return Observed(scale, clipped, table.columns[:, targets.rounds], counts[targets.rounds])


def _score_of(inputs: Inputs, quantity: int, scale: Scale) -> int | None:
    """The column in which the scorer forecasts this quantity. See `Table.scorer_targets`."""
    target = 1 if scale.per is not None else 0 if quantity == REWARD else inputs.scored
    is_scored = target < inputs.scored - 1 and scale.part != "size"
    return len(inputs.names) - inputs.scored + target if is_scored else None


def fit_afresh(
    problem: Problem,
    table: Table,
    counts: Floats,
    inputs: Inputs,
    last: Fit | None,
    last_columns: Floats,
    new_rounds: int,
) -> Fit:
    """`last_columns` are the table's rounds as `last` encoded them."""
    random, plan = np.random.default_rng(len(counts)), Plan.of(problem, table, not inputs.scores_columns)
    rounds = round(counts.sum())
    tries_all = last is None or last.is_trial_due(new_rounds)
    selections = {}
    for quantity, scale in plan.scales.items():
        observed, known = _observed(table, counts, quantity, scale), last.selections.get(quantity) if last else None
        if last and known and last.plan.scales[quantity].part != scale.part:
            known = None
        if (score := _score_of(inputs, quantity, scale)) is not None:
            observed = observed._replace(score=score, is_explained=inputs.scores_columns)
        before = observed.columns if last_columns is table.columns else last_columns[:, observed.targets.rounds]
        selections[quantity] = select(
            observed, inputs.names, inputs.is_same_for_all_actions, known, before, tries_all, random
        )
    if last and not tries_all:
        return Fit(inputs, plan, selections, rounds, 0, last.tried_on, last.added_since_trial + new_rounds)
    return Fit(inputs, plan, selections, rounds, 0, rounds)


def sums_by_action(problem: Problem, table: Table, amounts: Floats) -> Floats:
    """Shape (actions, resources), from `amounts` of shape (resources, rounds)."""
    sums = [np.bincount(table.action, row, problem.actions.count) for row in amounts]
    return np.array(sums, float).reshape(-1, problem.actions.count).T


def _excess(problem: Problem, table: Table) -> Floats:
    """Shape (actions, resources): how far the bills for costs with no max_cost have been from what was declared."""
    is_fixed, costs = table.held == 0, table.outcomes[REWARD + 1 : 1 + len(table.held)]
    excess = np.array([without_a_freak(row, 0) for row in is_fixed * (costs - table.fixed)])
    total = sums_by_action(problem, table, excess)
    return np.round(total / np.maximum(sums_by_action(problem, table, 1.0 * is_fixed), 1), DECIMALS - 1)


def billed_shares(table: Table) -> list[float]:
    """By resource: the latest bills over their max_costs. The first guess counts as one round."""
    held = table.held[:, -LATEST_ROUNDS:]
    billed = np.minimum(table.outcomes[1 : 1 + len(held), -LATEST_ROUNDS:], held).sum(axis=1)
    usual = np.maximum(held.sum(axis=1) / np.maximum((held > 0).sum(axis=1), 1), 1e-100)
    return list(((billed + FIRST_COST_SHARE * usual) / (held.sum(axis=1) + usual)).tolist())
