"""Which quantities need a model, and the scale on which each one lies between 0 and 1."""

from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints, is_among
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Table

REWARD = 0  # the reward's index among the quantities
SIZE = -1  # stands among them for the size of a success, where the reward's own head gives only its chance
STEADY_ROUNDS = 100  # a value that has not varied in this many of an action's rounds needs no model
_ROUNDING = 1e-6  # amounts that have been through single precision still count as equal

# A success is a reward above 0. Its chance is learned from all rounds, and an amount's size from the successes alone.
Part = Literal["whole", "chance", "size"]


class Scale(msgspec.Struct):
    """An action's amount is low + span · target."""

    actions: Ints  # (actions,): their indices in the campaign
    low: float
    span: Floats  # (actions,)
    is_binary: bool  # whether each action yields one fixed amount or nothing, as with a click or a sale at a set price
    per: int | None = None  # a resource, where the amount is a share of the round's max_cost in it
    part: Part = "whole"


class Targets(NamedTuple):
    """One quantity's rounds, grouped by action."""

    rounds: Ints  # their places in the table
    rows: list[slice]  # by action
    sizes: Ints  # (actions,)
    values: Floats  # (rounds,)

    @classmethod
    def of(cls, table: Table, quantity: int, scale: Scale) -> "Targets":
        amounts, is_known = amounts_of(table, quantity, scale.per, scale.part)
        rounds = np.flatnonzero(is_known & is_among(table.action, scale.actions))
        action = table.action[rounds]
        rounds = rounds[action.astype(np.min_scalar_type(scale.actions[-1])).argsort(kind="stable")]  # a radix sort
        sizes = np.bincount(action, minlength=scale.actions[-1] + 1)[scale.actions]
        rows = [slice(*ends) for ends in pairwise(accumulate(sizes.tolist(), initial=0))]
        return cls(rounds, rows, sizes, (amounts[rounds] - scale.low) / np.repeat(scale.span, sizes))

    def fit(self, scale: Scale) -> bool:
        """Whether they are what the scale expects."""
        if scale.is_binary:
            return bool((np.minimum(np.abs(self.values), np.abs(self.values - 1)) <= _ROUNDING).all())
        return bool((np.abs(self.values - 0.5) <= 0.5 + _ROUNDING).all())


def amounts_of(table: Table, quantity: int, per: int | None, part: Part) -> tuple[Floats, Bools]:
    """Each round's amount, and whether it has one."""
    amounts = table.outcomes[REWARD if quantity == SIZE else quantity]
    is_known = table.outcomes[REWARD] > 0 if part == "size" else ~np.isnan(amounts)
    if per is None:
        return 1.0 * (amounts > 0) if part == "chance" else amounts, is_known
    shares = (is_held := table.held[per] > 0) * amounts / np.where(is_held, table.held[per], 1)
    return shares if quantity == REWARD else without_a_freak(shares, 1), is_held & is_known


def without_a_freak(bills: Floats, ordinary: float) -> Floats:
    """The ledger makes room for one bill far above the rest. In a forecast it could price an action out for good."""
    if bills.max(initial=0) <= ordinary:
        return bills
    return np.asarray(np.minimum(bills, np.sort(bills)[:-1].max(initial=ordinary)))


def _scale(
    table: Table, quantity: int, actions: Ints, low: float, high: float, per: int | None = None, part: Part = "whole"
) -> Scale:
    """Amounts may add up past the declared range, which then widens."""
    amounts, is_known = amounts_of(table, quantity, per, part)
    low = min(low, float(amounts[is_known].min(initial=low)))
    gains, place = amounts[is_known & (amounts > low)] - low, table.action[is_known & (amounts > low)]
    largest, smallest = np.zeros(actions.max() + 1), np.full(actions.max() + 1, np.inf)
    np.maximum.at(largest, place[place < len(largest)], gains[place < len(largest)])
    np.minimum.at(smallest, place[place < len(largest)], gains[place < len(largest)])
    largest, smallest = largest[actions], smallest[actions]
    # Where no round has yielded nothing, one amount seen so far is no sign that it is the only one.
    is_binary = len(gains) < np.count_nonzero(is_known) and bool((largest <= smallest * (1 + _ROUNDING)).all())
    # In a range far wider than the amounts, an action that has yielded nothing would promise too much.
    unseen = min(high - low, 10 * float(largest.max()) or np.inf) if per is None else high - low
    span = np.where(largest > 0, largest, unseen) if is_binary else np.maximum(largest, high - low)
    return Scale(actions, low, span, bool(is_binary), per, part)


def _earns_its_bid(problem: Problem, table: Table, resource: int) -> bool:
    """Whether the rewards vary less as shares of their max_cost than as they are. A few odd rounds do not count."""
    rewards = table.outcomes[REWARD]
    if not (won := rewards > 0).any():
        return len(rewards) > 0
    logs = np.log([rewards[won] / table.held[resource, won], rewards[won]])
    shares, plain = np.ptp(np.quantile(logs, (0.1, 0.9), axis=1), axis=0)
    return bool(shares <= plain and rewards.max() <= problem.max_reward)


def _bills_only_successes(table: Table, resource: int) -> bool:
    return not table.outcomes[1 + resource, (table.held[resource] > 0) & (table.outcomes[REWARD] == 0)].any()


class Plan(msgspec.Struct):
    """How each quantity is forecast."""

    scales: dict[int, Scale]  # by quantity, for those that need a model
    cost_per_reward: Floats  # (actions, resources), where a click both earns and costs; 0 where it does not apply
    steady_values: Floats  # (values, actions): for the actions under which a value has no model

    @classmethod
    def of(cls, problem: Problem, table: Table, may_split: bool) -> "Plan":
        """`may_split` lets the reward be a chance times a size."""
        every = np.arange(problem.actions.count)
        # The range starts at the lowest reward seen. In a much wider one, differences are too small for the priors.
        lowest = max(problem.min_reward, float(np.nanmin(table.outcomes[REWARD], initial=0)))
        plan = cls(
            {REWARD: _scale(table, REWARD, every, lowest, problem.max_reward)},
            np.zeros_like(problem.costs.max),
            np.zeros((len(problem.values), len(every))),
        )
        # Where most rounds earn nothing, the scatter of the sizes would hide what moves the chance.
        is_sparse = lowest == 0 and 0 < 2 * np.count_nonzero(table.outcomes[REWARD] > 0) < table.is_rated.sum()
        if may_split and is_sparse and not plan.scales[REWARD].is_binary:
            plan.scales[SIZE] = _scale(table, SIZE, every, 0.0, problem.max_reward, part="size")
            plan.scales[REWARD] = Scale(every, 0.0, np.ones(len(every)), True, part="chance")
        for resource in range(len(problem.resources)):
            plan._plan_cost(problem, table, resource)
        for value in range(len(problem.values)):
            plan._plan_value(problem, table, value)
        return plan

    def _plan_cost(self, problem: Problem, table: Table, resource: int) -> None:
        is_held, count = table.held[resource] > 0, problem.actions.count
        action, costs = table.action[is_held], table.outcomes[1 + resource, is_held]
        actions = np.union1d(np.flatnonzero(problem.costs.max[:, resource]), action)
        earned = np.bincount(action, np.nan_to_num(table.outcomes[REWARD, is_held]), count)
        guess = problem.costs.max[:, resource] / self.scales.get(SIZE, self.scales[REWARD]).span  # until it earns
        ratios = np.divide(np.bincount(action, costs, count), earned, out=guess, where=earned > 0)
        self.cost_per_reward[actions, resource] = ratios[actions]
        if len(actions) and (
            problem.min_reward != 0 or problem.has_unrated or not self._is_proportional(table, resource)
        ):
            self.cost_per_reward[:, resource] = 0
            shares_chance = self.scales[REWARD].is_binary and problem.min_reward == 0 and not problem.has_unrated
            part: Part = "size" if shares_chance and _bills_only_successes(table, resource) and costs.any() else "whole"
            self.scales[1 + resource] = scale = _scale(table, 1 + resource, actions, 0.0, 1.0, resource, part)
            # An action that bills far below its max_cost gets a scale of its own, or its bills would pass for noise.
            largest = np.zeros(count)
            np.maximum.at(largest, action, amounts_of(table, 1 + resource, resource, part)[0][is_held])
            scale.span = np.where(largest[actions] > 0, np.minimum(scale.span, 10 * largest[actions]), scale.span)
        elif problem.actions.share_a_model and is_held.all() and _earns_its_bid(problem, table, resource):
            # A click earns its bid. Its chance is the thing to learn, as the bid is known and differs by candidate.
            self.scales[REWARD] = _scale(table, REWARD, actions, 0.0, 1 / ratios[0], resource)

    def _is_proportional(self, table: Table, resource: int) -> bool:
        is_held = table.held[resource] > 0
        ratios = self.cost_per_reward[table.action[is_held], resource]
        costs, rewards = table.outcomes[1 + resource, is_held], table.outcomes[REWARD, is_held]
        return bool((ratios > 0).all() and (np.abs(costs - ratios * rewards) <= _ROUNDING * costs).all())

    def _plan_value(self, problem: Problem, table: Table, value: int) -> None:
        quantity, count, goal = 1 + len(problem.resources) + value, problem.actions.count, problem.goal
        amounts = table.outcomes[quantity]
        self.steady_values[value, table.action] = amounts
        has_varied = np.bincount(table.action, amounts != self.steady_values[value, table.action], count) > 0
        # Assume that an action causes no unwanted value until it has caused one. A forecast just above a tight bound
        # would bar the action, which could then never prove the forecast wrong.
        is_unwanted = goal.capped[quantity] and goal.slopes(table.select(table.is_rated).outcomes)[quantity] <= 0
        is_presumed = is_unwanted & (self.steady_values[value] == 0)
        is_unsure = (np.bincount(table.action, minlength=count) < STEADY_ROUNDS) & ~is_presumed
        if len(actions := np.flatnonzero(has_varied | is_unsure)):
            # In a range far wider than the values, an action that has yielded nothing would promise too much.
            seen = 10 * float(np.abs(amounts).max(initial=0)) or np.inf
            low, high = max(float(goal.lowest[quantity]), -seen), min(float(goal.highest[quantity]), seen)
            self.scales[quantity] = _scale(table, quantity, actions, low, high)

    def covers(self, table: Table) -> bool:
        """Whether new rounds leave the plan as it is."""
        resources = len(table.held)
        for quantity, each in self.scales.items():
            if not Targets.of(table, quantity, each).fit(each):
                return False
            if quantity == REWARD and each.per is not None and not table.held[each.per].all():
                return False
            if each.part == "chance" and (table.outcomes[REWARD] < 0).any():
                return False
            if each.part == "size" and each.per is not None and not _bills_only_successes(table, each.per):
                return False
        for quantity, amounts in enumerate(table.outcomes):
            scale = self.scales.get(quantity)
            others = ~is_among(table.action, scale.actions) if scale else np.ones(len(amounts), bool)
            if quantity > resources:
                if (amounts != self.steady_values[quantity - resources - 1, table.action])[others].any():
                    return False
            elif quantity != REWARD and not self._is_proportional(
                table.select(others) if scale else table, quantity - 1
            ):
                return False
        return True
