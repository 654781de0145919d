"""Masks the actions that a context may not get, and draws one of the rest.

A whole batch is drawn at once. If the budget runs out inside it, only the draws made before the mask changed are kept,
and the caller asks again for the rest. A round's random number depends on nothing but the seed, the shard and the
round's number, so the result is the same as deciding one round at a time.
"""

from collections.abc import Sequence
from itertools import count, repeat
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.events import Reason
from satchel.core.budget.guard import BudgetGuard
from satchel.core.deciding.sampling import RandomStream, draw
from satchel.core.deciding.served import ServedPolicy
from satchel.core.events.parsed import ParsedContext
from satchel.core.events.rounds import DecisionRecord
from satchel.learning.arrays import Bools
from satchel.learning.policy import Duals
from satchel.learning.problem.actions import ActionSet


class DecisionCounts(msgspec.Struct):
    repeated_contexts: int = 0
    idle: int = 0  # rounds while paused or past the horizon, which could earn nothing
    exploring: int = 0  # rounds whose action was not the most probable


class Conditions(NamedTuple):
    """How the shard stands at the first round to be drawn."""

    now: float
    first_round: int
    policy: ServedPolicy
    duals: Duals
    guard: BudgetGuard
    halted_by: Reason | None  # if set, every context gets none for this reason


class Chooser:
    def __init__(self, campaign: Campaign, actions: ActionSet, random: RandomStream) -> None:
        self._campaign, self._actions, self._random = campaign, actions, random

    def choose(
        self, contexts: Sequence[ParsedContext], conditions: Conditions, counts: DecisionCounts
    ) -> list[DecisionRecord]:
        """Decisions for the first of these contexts, and for as many more as the guard's mask stays true."""
        now, first_round, policy, duals, guard, halted_by = conditions
        allowed, reasons = self._mask(contexts, conditions)
        probabilities = policy.probabilities(contexts, allowed, duals)
        actions = draw(probabilities, self._random.uniforms(first_round, len(contexts)))
        actions = actions[: guard.valid_rounds(actions)]
        propensities = probabilities[actions, np.arange(len(actions))]
        counts.exploring += int(np.count_nonzero(propensities < probabilities.max(axis=0)[: len(actions)]))
        if halted_by in (Reason.HORIZON_REACHED, Reason.PAUSED):
            counts.idle += len(actions)
        packed_rows = np.ascontiguousarray(probabilities.T, "<f8").view(f"V{8 * len(probabilities)}")
        return list(
            map(
                DecisionRecord,
                [context.id for context in contexts],
                count(first_round),
                actions.tolist(),
                propensities.tolist(),
                packed_rows.ravel().tolist(),
                repeat(policy.number),
                reasons,
                repeat(now),
                [context.body for context in contexts],
            )
        )

    def _mask(self, contexts: Sequence[ParsedContext], conditions: Conditions) -> tuple[Bools, list[str]]:
        """The actions that each context may get, in the shape (actions, rounds), and each decision's reason."""
        allowed = self._actions.allowed(contexts)
        if conditions.halted_by:
            return np.zeros_like(allowed), [conditions.halted_by.value] * len(contexts)
        reasons = [Reason.POLICY.value] * len(contexts)
        allowed &= conditions.guard.fits[:, None]
        for index in np.nonzero(~allowed.any(axis=0))[0].tolist():
            reasons[index] = self._why_nothing_is_allowed(contexts[index]).value
        if (max_age := self._campaign.max_age) is not None:
            for index, context in enumerate(contexts):
                if context.time is not None and conditions.now - context.time > max_age:
                    allowed[:, index], reasons[index] = False, Reason.EXPIRED.value
        return allowed, reasons

    def _why_nothing_is_allowed(self, context: ParsedContext) -> Reason:
        offers_an_action = context.actions is None or any(
            name != NO_ACTION and not self._campaign.actions[name].retired for name in context.actions
        )
        return Reason.BUDGET_EXHAUSTED if offers_an_action else Reason.NO_ACTION_ALLOWED
