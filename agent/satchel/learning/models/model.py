"""Forecasts of reward, cost and values for every action."""

from functools import cached_property
from typing import NamedTuple, Self, cast

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints, is_among
from satchel.learning.features.inputs import Inputs
from satchel.learning.models.head import Head
from satchel.learning.models.targets import REWARD, SIZE
from satchel.learning.problem.costs import FIRST_COST_SHARE, Bounds, by_action
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers


class Forecast(msgspec.Struct):
    rewards: Floats  # (actions, rounds)
    bonus: Floats  # (actions, rounds): the objective's upper confidence bound, less its mean
    values: Floats  # (values, actions, rounds)
    action: Ints  # (pairs,), as in `Bounds`
    resource: Ints  # (pairs,)
    costs: Floats  # (pairs, rounds)
    held: Floats  # (pairs, rounds), or (pairs, 1) where all rounds are alike

    @classmethod
    def guessed(cls, rewards: Floats, bonus: Floats, values: Floats, bounds: Bounds, shares: Floats | float) -> Self:
        """Each learned cost is a share of its max_cost. `shares` may have the shape (pairs, 1)."""
        costs = np.broadcast_to(bounds.fixed + shares * bounds.held, (len(bounds.action), rewards.shape[1])).copy()
        return cls(rewards, bonus, values, bounds.action, bounds.resource, costs, bounds.held)

    def in_cells(self, cells: Bools) -> "Forecast":
        """From a forecast for open actions, in which each candidate is a round. See `Offers`."""

        def spread(flat: Floats) -> Floats:
            table = np.zeros((len(flat), *cells.shape[::-1]))
            table[:, cells.T] = flat
            return np.ascontiguousarray(table.transpose(0, 2, 1))

        rows, rounds = cells.shape
        costs, held = (spread(each).transpose(1, 0, 2).reshape(-1, rounds) for each in (self.costs, self.held))
        pairs = np.arange(rows).repeat(len(self.resource)), np.tile(self.resource, rows)
        return Forecast(spread(self.rewards)[0], spread(self.bonus)[0], spread(self.values[:, 0]), *pairs, costs, held)

    def without_bonus(self) -> Self:
        return msgspec.structs.replace(self, bonus=np.zeros_like(self.bonus))

    def table(self, by_pair: Floats, resources: int) -> Floats:
        """Shape (resources, actions, rounds)."""
        table = np.zeros((resources, *self.rewards.shape))
        table[self.resource, self.action] = by_pair
        return table

    def outcomes(self, problem: Problem) -> Floats:
        """Shape (quantities, actions, rounds)."""
        return np.concatenate([self.rewards[None], self.table(self.costs, len(problem.resources)), self.values])


class _CostTerms(NamedTuple):
    """A cost that has no head of its own is `constant` plus `per_reward` times the reward."""

    bounds: Bounds
    per_reward: Floats  # shaped like the bounds' amounts, as are the next two
    constant: Floats
    unheld: Floats  # the cost in the rounds that have no max_cost, and 0 in the others
    base: Floats  # what a head's forecast is a share of


class Model(msgspec.Struct, dict=True):
    inputs: Inputs
    heads: dict[int, Head]  # by quantity; a cost's head gives the share of the round's max_cost
    cost_per_reward: Floats  # (actions, resources): see `Plan`
    excess: Floats  # (actions, resources): how far bills have been from a cost that was declared as fixed
    steady_values: Floats  # (values, actions)
    optimism: Floats  # (actions,): how many standard errors the upper confidence bound adds to a logit
    slopes: Floats  # (quantities,): the objective's gradient
    cost_bonus: Floats  # (actions, resources): what each unit of forecast cost adds to the bonus
    reward_per: int | None = None  # see `Scale.per`
    on_success: list[int] = []  # the quantities whose heads give the size of a success. See `Part`

    def forecast(self, problem: Problem, offers: Offers, offered: Floats | None = None) -> Forecast:
        """`offered` saves encoding the offers again."""
        offered = self.inputs.offered(offers) if offered is None else offered
        if not problem.actions.share_a_model:
            return self._forecast(problem, offers, offered)
        if not (cells := offers.allowed).any():
            nothing, values = np.zeros((1, 0)), np.zeros((len(problem.values), 1, 0))
            return Forecast.guessed(nothing, nothing, values, problem.costs.bounds(offers), 0).in_cells(cells)
        return self._forecast(problem, offers, offered.transpose(1, 2, 0)[None, :, cells.T]).in_cells(cells)

    def _cost_terms(self, problem: Problem, offers: Offers) -> _CostTerms:
        """Most contexts bring no costs of their own, so the terms for those are kept."""
        is_usual = offers.candidates is problem.actions.declared
        if is_usual and (kept := self.__dict__.get("usual")) and kept[0] is problem.costs:
            return cast(_CostTerms, kept[1])
        action, resource, _, _ = bounds = problem.costs.bounds(offers, self.excess != 0)
        fixed, held = problem.costs.as_learned(bounds.fixed, bounds.held)
        ratios = self.cost_per_reward[action, resource][:, None]
        unheld = np.where(held > 0, 0, np.maximum(fixed + self.excess[action, resource][:, None], 0))
        terms = _CostTerms(bounds, ratios * (held > 0), unheld + FIRST_COST_SHARE * held * (ratios <= 0), unheld, held)
        if is_usual:
            self.__dict__["usual"] = problem.costs, terms
        return terms

    def _forecast(self, problem: Problem, offers: Offers, offered: Floats) -> Forecast:
        rewards, bonus = self._means_and_bonus(REWARD, offered)
        chances = rewards / self.heads[REWARD].span[:, None] if self.on_success else rewards
        if SIZE in self.heads:
            rewards, bonus = np.array([rewards, bonus]) * self.sizes(offered)
        (action, resource, _, holds), per_reward, constant, unheld, held = self._cost_terms(problem, offers)
        if self.reward_per is not None:
            bounds = held[resource == self.reward_per].sum(axis=0)
            # A max_cost that no reward could match is no bid, and a few such rounds would outweigh all the others.
            rewards, upper = np.minimum(np.array([rewards, rewards + bonus]) * bounds, problem.max_reward)
            bonus = upper - rewards
        costs = per_reward * rewards.take(action, axis=0) + constant
        values = self.steady_values[:, :, None].repeat(offered.shape[2], axis=2)
        for quantity, head in self.heads.items():
            if quantity > len(problem.resources):
                values[quantity - len(problem.resources) - 1, head.actions], more = self._means_and_bonus(
                    quantity, offered
                )
                bonus[head.actions] += more
            elif quantity > REWARD:
                pairs = (resource == quantity - 1) & is_among(action, head.actions)
                shares = head.amounts(head.logits(offered, with_errors=False)[0])
                shares = shares * chances[head.actions] if quantity in self.on_success else shares
                costs[pairs] = held[pairs] * shares[head.actions.searchsorted(action[pairs])] + unheld[pairs]
        forecast = Forecast(rewards, bonus, values, action, resource, costs, holds)
        if np.count_nonzero(self.cost_bonus):
            forecast.bonus += self.bonus_on_costs(forecast)
        return forecast

    def sizes(self, offered: Floats) -> Floats | float:
        """Shape (actions, rounds): what the amounts of the reward's head are multiplied by."""
        head = self.heads.get(SIZE)
        return head.amounts(head.logits(offered, with_errors=False)[0]) if head else 1.0

    def bonus_on_costs(self, forecast: Forecast) -> Floats:
        by_pair = self.cost_bonus[forecast.action, forecast.resource][:, None] * forecast.costs
        return by_action(forecast.action, by_pair, len(self.optimism))

    @cached_property
    def trust_in_scores(self) -> float:
        """The reward's slope along its score. An id that adds nothing to the other features brings no doubt either."""
        head, score = self.heads[REWARD], len(self.inputs.names) - self.inputs.scored + (self.reward_per is not None)
        slopes = head.weights[:, 0, 1 : head.basis.first_rbf][:, head.basis.linear == score] * head.basis.scale[score]
        return float(np.clip(slopes.sum(axis=1).mean(), 0, 1))

    def _means_and_bonus(self, quantity: int, offered: Floats) -> tuple[Floats, Floats]:
        """A head's means and its part of the bonus, each of shape (the head's actions, rounds)."""
        head, slope = self.heads[quantity], self.slopes[quantity]
        logits, errors = head.logits(offered)
        if quantity == REWARD and self.inputs.scorer:
            # New words and ids are worth trying. With more doubt than this, all actions would seem sure to succeed.
            errors = np.hypot(errors, self.trust_in_scores * np.minimum(offered[:, -1], 1))
        errors *= np.copysign(self.optimism.take(head.actions), slope)[:, None]
        means, bounds = head.amounts(np.array([logits, logits + errors]))
        return means, slope * (bounds - means)
