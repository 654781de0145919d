"""Checks contexts, outcomes and control events against the campaign, or refuses them with the field and the cause.

An event is read by `plain` where it can be, and otherwise by `lenient`. This module then checks what only the campaign
knows: the names of actions, resources and values, and the ranges of rewards and values.
"""

from collections.abc import Iterable, Sequence

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.errors import unknown
from satchel.contract.events import Control, Outcome
from satchel.core.events.lenient import lenient_context, lenient_outcome, validated
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedControl, ParsedOutcome
from satchel.core.events.plain import plain_context, plain_contexts, plain_outcome, plain_outcomes
from satchel.core.events.size_limits import check_limits

_CONTEXTS_AT_ONCE = 1024  # bounds the buffer that holds a huge batch's JSON


class EventParser:
    """Each method takes dicts, the public pydantic models or records' bytes, and raises BadEventError."""

    def __init__(self, campaign: Campaign) -> None:
        self._actions = dict.fromkeys([*campaign.actions, NO_ACTION]).keys()
        self._resources = campaign.limits.keys()
        self._values, self._budgets = campaign.values, campaign.budgets
        self._reward_range = campaign.min_reward, campaign.max_reward

    def context(self, event: object) -> ParsedContext:
        context = plain_context(event) or lenient_context(event)
        check_limits(context.body)
        if context.actions or context.action_features:
            self._check_actions(context)
        return context

    def contexts(self, events: Sequence[object]) -> list[ParsedContext]:
        """The same as `context` for each, but quicker."""
        contexts: list[ParsedContext] = []
        for start in range(0, len(events), _CONTEXTS_AT_ONCE):
            some = events[start : start + _CONTEXTS_AT_ONCE]
            plain = plain_contexts(some)
            for context in plain:
                if context.actions or context.action_features:
                    self._check_actions(context)
            contexts += plain or map(self.context, some)
        return contexts

    def outcome(self, event: object) -> ParsedOutcome:
        outcome = plain_outcome(event) or lenient_outcome(event)
        self._check_outcomes((outcome,))
        return outcome

    def outcomes(self, events: Sequence[object]) -> list[ParsedOutcome]:
        """The same as `outcome` for each, but quicker."""
        outcomes = plain_outcomes(events)
        self._check_outcomes(outcomes)
        return outcomes or list(map(self.outcome, events))

    def control(self, event: object) -> ParsedControl:
        control = validated(event, Control)
        if not control.budgets and control.paused is None:
            raise BadEventError('the event should have "budgets" or "paused"')
        if stray := [resource for resource in control.budgets if resource not in self._budgets]:
            raise BadEventError(f"budgets: {unknown('resource', stray[0], self._budgets)}")
        return ParsedControl(control.budgets, control.paused)

    def _check_actions(self, context: ParsedContext) -> None:
        for field, names in (("actions", context.actions), ("action_features", context.action_features)):
            for name in names or ():
                if name not in self._actions:
                    raise BadEventError(f"{field}: {unknown('action', name, self._actions)}")

    def _check_outcomes(self, outcomes: Iterable[ParsedOutcome]) -> None:
        (lowest, highest), resources = self._reward_range, self._resources
        for outcome in outcomes:
            outcome.source = None  # only Satchel sets it; in an event, it is one more unknown field
            if outcome.reward and not lowest <= outcome.reward <= highest:
                validated({"id": outcome.id, "reward": outcome.reward}, Outcome)  # has a better message for NaN
                raise BadEventError(
                    f"reward: {outcome.reward!r} is outside the campaign's min_reward and max_reward, "
                    f"{lowest:g} to {highest:g}"
                )
            if not outcome.id.isascii() or (outcome.outcome_id and not outcome.outcome_id.isascii()):
                validated({"id": outcome.id, "outcome_id": outcome.outcome_id}, Outcome)  # refuses a lone surrogate
            for resource in outcome.cost or ():
                if resource not in resources:
                    raise BadEventError(f"cost: {unknown('resource', resource, resources)}")
            if outcome.values:
                self._check_values(outcome.values)

    def _check_values(self, values: dict[str, float]) -> None:
        for name, number in values.items():
            if name not in self._values:
                raise BadEventError(f"values: {unknown('value', name, self._values)}")
            lowest, highest = self._values[name]
            if number and not lowest <= number <= highest:
                raise BadEventError(f"values.{name}: {number!r} is outside its range, {lowest:g} to {highest:g}")
