"""A closed round outside the core: as a record of the history topic, and as the learner's example.

An example comes straight from the core in the library, and through a record in the service. A new field of a closed
round goes into `histories`, `HistoryRecord.example` and `examples`, and a test holds the two ways to the same result.
`contract.events` describes these records for users. They are structs here, which are far quicker.
"""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, cast

import msgspec
from msgspec.structs import replace

from satchel.bus.base import MAX_MESSAGE_BYTES, Message
from satchel.contract.events import MAX_ID_LENGTH, Standing
from satchel.core.budget.ledger import Scope
from satchel.core.rollout.tally import BUCKETS
from satchel.core.rounds import Amendment, ClosedRound, DecisionRecord, EpisodeSums, Receipt
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ActionCosts
from satchel.learning.training.examples import Example

HISTORY_VERSION = 1
AMENDMENT = "amendment"  # in place of what closed the round
MAX_HISTORY_BYTES = MAX_MESSAGE_BYTES - 4 * MAX_ID_LENGTH  # leaves space for the key
_ABSENT = msgspec.Raw()


class _DecisionEvent(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    action: str
    propensity: float
    probabilities: msgspec.Raw  # left unparsed in reading; in writing, anything that encodes as an object
    policy: int
    reason: str
    time: float
    group: str | None = None
    suggested: str | None = None
    explanation: msgspec.Raw = _ABSENT


class _Placement(msgspec.Struct, gc=False):
    share: float
    bucket: int
    trial: int


class _OutcomeSum(msgspec.Struct, omit_defaults=True, gc=False):
    reward: float | None
    cost: dict[str, float]
    closed_by: str
    values: dict[str, float] | None = None


class _Episode(msgspec.Struct, omit_defaults=True, gc=False):
    key: str
    first: str
    whole: EpisodeSums | None = None


class _Amendment(msgspec.Struct, gc=False):
    time: float
    rates: bool
    choice_round: int | None


class HistoryRecord(msgspec.Struct, omit_defaults=True, gc=False):
    version: int
    id: str
    shard: int
    round: int
    turn: int
    context: msgspec.Raw
    decision: _DecisionEvent
    outcome: _OutcomeSum
    terms: ActionCosts | None = None
    accounts: dict[str, str] | None = None
    context_dropped: bool = False
    rollout: _Placement | None = None

    subject: str | None = None
    episode: _Episode | None = None
    amendment: _Amendment | None = None

    def example(self, actions: ActionSet) -> Example | None:
        """None where it teaches nothing by itself. Raises KeyError for an action that the campaign does not have."""
        index, choice = actions.index_and_choice(self.decision.action)
        outcome, whole = self.outcome, self.episode and self.episode.whole
        if amendment := self.amendment:
            if amendment.choice_round is None:
                return None
            reward, times = outcome.reward if amendment.rates else None, (self.decision.time, amendment.time)
            return _revision(self.shard, index, amendment.choice_round, times, reward, outcome.cost, outcome.values)
        if self.episode and not whole:
            return None
        example = Example(
            self.shard,
            index,
            self.round,
            self.turn,
            self.decision.propensity,
            bytes(self.context),
            math.nan if outcome.reward is None else outcome.reward,
            outcome.cost,
            outcome.values,
            self.decision.time,
            self.terms,
            outcome.closed_by == "cancelled" or self.context_dropped,
            choice,
        )
        return _of_episode(example, whole) if whole else example


def _of_episode(first: Example, whole: EpisodeSums) -> Example:
    first.reward = math.nan if whole.reward is None else whole.reward
    first.cost, first.values, first.rounds = whole.cost, whole.values or None, whole.rounds
    return first


def _revision(
    shard: int,
    action: int,
    number: int,
    times: tuple[float, float],
    reward: float | None,
    cost: dict[str, float],
    values: dict[str, float] | None,
) -> Example:
    """`times` are those of the decision and of the amendment."""
    changes = math.nan if reward is None else reward, cost, values or None
    return Example(shard, action, number, 0, 1.0, b"", *changes, times[0], rounds=0, age=times[1] - times[0])


parse_history = msgspec.json.Decoder(HistoryRecord).decode
_encode = msgspec.json.Encoder().encode


def examples(closed: Sequence[ClosedRound], shard: int, amendments: Iterable[Amendment] = ()) -> list[Example]:
    """An episode makes one example, which comes with its first round."""
    made = [
        Example(
            shard,
            d.action,
            d.number,
            c.turn,
            d.propensity,
            d.context,
            math.nan if c.reward is None else c.reward,
            c.cost,
            c.values,
            d.time,
            d.terms.declared,
            c.closed_by == "cancelled" or d.is_trimmed,
            d.choice,
        )
        for c in closed
        for d in (c.decision,)
        if d.episode is None
    ]
    if len(made) < len(closed):
        firsts = [(replace(c, decision=replace(c.decision, episode=None)), c.whole) for c in closed if c.whole]
        made += [_of_episode(examples([first], shard)[0], whole) for first, whole in firsts]
    for each in amendments:
        if each.choice_round is not None:
            action, times = each.receipt.action, (each.receipt.time, each.time)
            made.append(_revision(shard, action, each.choice_round, times, each.reward, each.cost, each.values))
    return made


def _decision_events(decided: Iterable[DecisionRecord], names: tuple[str, ...]) -> list[_DecisionEvent]:
    unpack = struct.Struct(f"<{len(names)}d").unpack
    by_name = _probabilities_type(names)
    return [
        _DecisionEvent(
            decision.id,
            decision.choice or names[decision.action],
            decision.propensity,
            cast(Any, decision.decision(names).probabilities)
            if decision.names
            else by_name(*unpack(decision.probabilities)),
            decision.policy,
            decision.reason,
            decision.time,
            decision.placement.group if decision.placement else None,
            decision.placement.suggested if decision.placement else None,
            msgspec.Raw(decision.explanation) if decision.explanation else _ABSENT,
        )
        for decision in decided
    ]


@lru_cache(maxsize=64)
def _probabilities_type(names: tuple[str, ...]) -> Callable[..., Any]:
    """A type that encodes as a JSON object with these keys. It is a struct, which is quicker to build than a dict."""
    fields = {f"p{index}": name for index, name in enumerate(names)}
    try:
        return msgspec.defstruct("Probabilities", list(fields), rename=fields, gc=False)
    except ValueError:  # a name that JSON must escape
        return lambda *numbers: dict(zip(names, numbers, strict=True))


def decisions(decided: Iterable[DecisionRecord], names: tuple[str, ...]) -> list[Message]:
    return [(event.id.encode(), _encode(event)) for event in _decision_events(decided, names)]


def histories(closed_rounds: Sequence[ClosedRound], shard: int, names: tuple[str, ...]) -> list[Message]:
    messages: list[Message] = []
    decision_events = _decision_events([closed.decision for closed in closed_rounds], names)
    for closed, decision_event in zip(closed_rounds, decision_events, strict=True):
        decision = closed.decision
        context = msgspec.Raw(decision.context)
        outcome = _OutcomeSum(closed.reward, closed.cost, closed.closed_by, closed.values or None)
        event = HistoryRecord(
            HISTORY_VERSION, decision.id, shard, decision.number, closed.turn, context, decision_event, outcome
        )
        if closed.closed_by != "decision":
            event.terms = decision.terms.declared
        event.context_dropped = decision.is_trimmed
        if decision.placement or decision.keys or decision.subject or decision.episode:
            _place(event, decision, closed.scope if closed.closed_by != "decision" else None, closed.whole)
        if len(value := _encode(event)) > MAX_HISTORY_BYTES:  # a context of long ids, each of which is here twice
            decision_event.probabilities = msgspec.Raw(_encode({decision_event.action: decision.propensity}))
            decision_event.explanation = _ABSENT
            value = _encode(event)
        messages.append((decision.id.encode(), value))
    return messages


def _place(event: HistoryRecord, own: DecisionRecord | Receipt, scope: Scope | None, whole: EpisodeSums | None) -> None:
    """Say whom the round is about, and with a `scope`, which accounts it drew on."""
    if (placed := own.placement) and placed.cohort >= 0:
        event.rollout = _Placement(placed.share, placed.cell % BUCKETS, placed.trial)
    if own.keys and scope:
        event.accounts = {cap.limit: key for (cap, _), key in zip(scope.keyed, own.keys, strict=True)}
    event.subject = own.subject or None
    event.episode = _Episode(own.episode.key, own.episode.first, whole) if own.episode else None


def amendment_events(amendments: Iterable[Amendment], shard: int, names: tuple[str, ...]) -> list[Message]:
    """Each has the shape of a round whose context was dropped, so that any reader which adds events up stays right."""
    messages: list[Message] = []
    for each in amendments:
        own, action = each.receipt, each.receipt.choice or names[each.receipt.action]
        chances = msgspec.Raw(_encode({action: own.propensity}))
        decision = _DecisionEvent(each.id, action, own.propensity, chances, own.policy, own.reason, own.time)
        if own.placement:
            decision.group, decision.suggested = own.placement.group, own.placement.suggested
        outcome = _OutcomeSum(each.reward or 0.0, each.cost, AMENDMENT, each.values or None)
        context = msgspec.Raw(_encode({"id": each.id}))
        event = HistoryRecord(HISTORY_VERSION, each.id, shard, own.number, 0, context, decision, outcome)
        event.context_dropped, event.amendment = True, _Amendment(each.time, each.reward is not None, each.choice_round)
        _place(event, own, own.scope, None)
        messages.append((each.id.encode(), _encode(event)))
    return messages


def with_standing(event: Message, standing: Standing) -> Message:
    """Add the field "standing" to an encoded history event, in place of its closing brace, if it fits."""
    key, value = event
    longer = b'%s,"standing":%s}' % ((value or b"")[:-1], standing.model_dump_json().encode())
    return (key, longer) if len(longer) <= MAX_HISTORY_BYTES else event
