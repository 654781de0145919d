"""Checks contexts, outcomes and control events against the campaign, or refuses them with the field and the cause.

An event is read by `plain` where it can be, and otherwise by `lenient`. This module then checks what only the campaign
knows: the names of actions, resources and values, and the ranges of rewards and values.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from satchel.contract.campaign.definition import NO_ACTION, OPEN_ACTION, Campaign
from satchel.contract.campaign.limits import account_key
from satchel.contract.errors import shown, unknown
from satchel.contract.events import MAX_ACTION_LENGTH, MAX_CANDIDATES, Control, Outcome
from satchel.contract.spellings import as_text
from satchel.core.budget.control import ParsedControl
from satchel.core.events.addresses import check_address
from satchel.core.events.erasures import erasure_of
from satchel.core.events.lenient import lenient_context, lenient_outcome, validated
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedOutcome, refusing
from satchel.core.events.plain import plain_contexts, plain_outcomes
from satchel.learning.problem.cache import Cache
from satchel.learning.problem.context import Candidate

_CONTEXTS_AT_ONCE = 1024  # bounds the buffer that holds a huge batch's JSON

T = TypeVar("T")


def parsed_in_order(kind: str, events: Sequence[object], parse: Callable[[Sequence[object]], list[T]]) -> list[T]:
    """All the events, or a BadEventError that names the first bad one."""
    try:
        return parse(events)
    except BadEventError:
        for place, event in enumerate(events):
            try:
                parse([event])
            except BadEventError as error:
                event_id = event.get("id") if isinstance(event, Mapping) else getattr(event, "id", None)
                named = "" if event_id is None else f" (id {shown(event_id)})"
                raise BadEventError(f"{kind} {place}{named}: {error}") from None
        raise


def _read(
    events: Sequence[object], plain: Callable[[Sequence[object]], list[T]], lenient: Callable[[object], T]
) -> list[T]:
    """A batch that is not plain is halved, so that one odd event does not slow the others."""
    if (read := plain(events)) or not events:
        return read
    if len(events) == 1:
        return [lenient(events[0])]
    half = len(events) // 2
    return _read(events[:half], plain, lenient) + _read(events[half:], plain, lenient)


class EventParser:
    """Each method takes dicts, the public pydantic models or records' bytes, and raises BadEventError."""

    def __init__(self, campaign: Campaign, resources: Iterable[str] = ()) -> None:
        """`resources` adds those that an edit has removed, since open rounds are still billed for them."""
        self._actions = dict.fromkeys([*campaign.actions, NO_ACTION]).keys()
        self._takes_any_action = campaign.open_actions
        self._checked: Cache[Candidate, str] = Cache(Candidate.cached_size)  # their ids
        self._resources = dict.fromkeys([*campaign.resources, *resources]).keys()
        self._values, self._budgets, self._limits = campaign.values, campaign.budgets, campaign.limits
        self._has_rollout, self._campaign = campaign.rollout is not None, campaign
        self._retired = {name for name, action in campaign.actions.items() if action.retired}
        self._reward_range, self._clips = campaign.accepted_rewards, campaign.clip_reward

    def context(self, event: object) -> ParsedContext:
        return self.contexts([event])[0]

    @refusing
    def contexts(self, events: Sequence[object]) -> list[ParsedContext]:
        contexts = _read(events[:_CONTEXTS_AT_ONCE], plain_contexts, lenient_context)
        for start in range(_CONTEXTS_AT_ONCE, len(events), _CONTEXTS_AT_ONCE):
            contexts += _read(events[start : start + _CONTEXTS_AT_ONCE], plain_contexts, lenient_context)
        for context in contexts:
            if context.candidates or context.action_features:
                self._check_actions(context)
            if context.baseline is not None and self._has_rollout:
                self._check_baseline(context)
        return contexts

    def outcome(self, event: object) -> ParsedOutcome:
        return self.outcomes([event])[0]

    @refusing
    def outcomes(self, events: Sequence[object]) -> list[ParsedOutcome]:
        outcomes = _read(events, plain_outcomes, lenient_outcome)
        self._check_outcomes(outcomes)
        return outcomes

    @refusing
    def control(self, event: object) -> ParsedControl:
        control = validated(event, Control)
        if not (control.budgets or control.limits or control.forget) and control.paused is control.share is None:
            raise BadEventError('the event should have "budgets", "limits", "paused", "share" or "forget"')
        if control.share is not None and not self._has_rollout:
            raise BadEventError("share: the campaign has no [rollout], so there is no baseline for the other subjects")
        if stray := [resource for resource in control.budgets if resource not in self._budgets]:
            raise BadEventError(f"budgets: {unknown('resource', stray[0], self._budgets)}")
        parsed = ParsedControl(control.budgets, control.paused, share=control.share)
        parsed.forget = erasure_of(control.forget, self._campaign) if control.forget else None
        for name, amounts in control.limits.items():
            if name not in self._limits:
                raise BadEventError(f"limits: {unknown('limit', name, self._limits)}")
            if not isinstance(amounts, dict):
                parsed.defaults[name] = amounts
            elif self._limits[name].per is None:
                raise BadEventError(f"limits.{name}: has one account for all, so give it a number and no keys")
            else:
                parsed.amounts[name] = {account_key(key): amount for key, amount in amounts.items()}
        return parsed

    def _check_actions(self, context: ParsedContext) -> None:
        candidates = context.candidates or []
        if self._takes_any_action and len(candidates) > MAX_CANDIDATES:
            raise BadEventError(
                f"actions: there are {len(candidates):,}, and the limit is {MAX_CANDIDATES:,}; send a shortlist"
            )
        offered = self._checked.values(candidates, lambda new: map(self._check_candidate, new))
        if len(distinct := set(offered)) < len(offered):
            counts = Counter(offered)
            if twice := [each.id for each in candidates if counts[each.id] > 1 and each.text.startswith(b"{")]:
                raise BadEventError(f"actions: {shown(twice[0])} is listed twice; keep one")
        for name in context.action_features or ():
            if name not in distinct and name not in self._actions:
                known = sorted(self._actions | distinct) if self._takes_any_action else self._actions
                raise BadEventError(f"action_features: {unknown('action', name, known)}")

    def _check_baseline(self, context: ParsedContext) -> None:
        context.baseline = name = as_text(context.baseline)
        if not isinstance(name, str):
            raise BadEventError(f"baseline: should be an action's name, not {shown(name)}")
        offered = self._actions if context.candidates is None else [each.id for each in context.candidates]
        if name in self._retired:
            raise BadEventError(f"baseline: {shown(name)} is retired, and so is never taken")
        if name in self._actions and name not in offered and name != NO_ACTION:
            raise BadEventError(f"baseline: {shown(name)} is not among this context's actions; add it there")
        if name not in offered and name != NO_ACTION:
            raise BadEventError(f"baseline: {unknown('action', name, offered)}")

    def _check_candidate(self, candidate: Candidate) -> str:
        name, costs = candidate.id, candidate.costs
        if not (self._takes_any_action or name in self._actions):
            raise BadEventError(f"actions: {unknown('action', name, self._actions)}")
        if self._takes_any_action and not 0 < len(name) <= MAX_ACTION_LENGTH:
            raise BadEventError(f"actions: the id {shown(name)} should have 1 to {MAX_ACTION_LENGTH} characters")
        if self._takes_any_action and name == OPEN_ACTION:
            raise BadEventError(f"actions: {OPEN_ACTION} stands for all the actions that are not declared; rename it")
        for resource in (*costs.cost, *costs.max_cost):
            if name == NO_ACTION:
                raise BadEventError(f"actions: {NO_ACTION} always costs nothing")
            if resource not in self._resources:
                raise BadEventError(f"actions: {shown(name)}: {unknown('resource', resource, self._resources)}")
            if resource in costs.cost and resource in costs.max_cost:
                raise BadEventError(f"actions: {shown(name)} has both a cost and a max_cost in {resource}; keep one")
        return name

    def _check_outcomes(self, outcomes: Iterable[ParsedOutcome]) -> None:
        (lowest, highest), resources = self._reward_range, self._resources
        for outcome in outcomes:
            outcome.source = None  # only Satchel sets it; in an event, it is one more unknown field
            if outcome.id:
                outcome.subject = outcome.episode = outcome.time = None
            else:
                check_address(outcome, self._campaign)
            if outcome.reward and not lowest <= outcome.reward <= highest:
                validated({"id": "any", "reward": outcome.reward}, Outcome)  # has a better message for NaN
                if self._clips:
                    raise BadEventError(f"reward: {outcome.reward!r} is beyond any reward, {lowest:g} to {highest:g}")
                raise BadEventError(
                    f"reward: {outcome.reward!r} is outside the campaign's min_reward and max_reward, "
                    f"{lowest:g} to {highest:g}; set clip_reward = true to accept such an outcome, with its cost"
                )
            if not outcome.id.isascii() or (outcome.outcome_id and not outcome.outcome_id.isascii()):
                texts = {"id": outcome.id or "any", "outcome_id": outcome.outcome_id}
                validated(texts, Outcome)  # refuses a lone surrogate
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
