"""Parses a shard's input records, and sorts them into its own events, events to forward, and dead letters."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from typing import Literal, TypeVar

import orjson

from satchel.bus.base import Message, Record
from satchel.bus.partitioning import partitions_of
from satchel.contract.misspellings import INSPECTED_EVENTS, likely_mistake
from satchel.core.budget.control import ParsedControl
from satchel.core.events.lenient import lenient_context, lenient_outcome
from satchel.core.events.parsed import ParsedContext, ParsedOutcome, RecordSource
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.sharding.messages import Forwarded, ShardMessage, Translated
from satchel.service.dead_letters import dead_letter
from satchel.service.peers.encoding import ANSWERS_KEY, bundles, encoded
from satchel.service.set_aside import read_each
from satchel.storage.packing import Origin, unpack

log = logging.getLogger("satchel")

REFUSAL_LOG_SECONDS = 10.0

Role = Literal["contexts", "outcomes"]
Event = TypeVar("Event", ParsedContext, ParsedOutcome)
Parse = Callable[[Sequence[object]], list[Event]]
InputRecord = Record | Forwarded | Translated


def _parse_valid(
    arrived: list[InputRecord], parse: Parse[Event]
) -> tuple[list[Event], list[InputRecord], list[tuple[InputRecord, str]]]:
    """The events, their records, and the other records with what is wrong with each.

    The whole batch is parsed at once, which is fast. Only if that fails is it parsed one by one.
    """
    with suppress(Exception):
        return parse([record.value for record in arrived]), arrived, []
    invalid: list[tuple[InputRecord, str]] = []
    valid = list(read_each(arrived, lambda record: parse([record.value])[0], lambda *fault: invalid.append(fault)))
    return [event for _, event in valid], [record for record, _ in valid], invalid


def _owner(role: Role, record: InputRecord, shards: int) -> int | None:
    """The shard of the record's round, or None if no campaign could take the record."""
    with suppress(Exception):
        event = lenient_context(record.value) if role == "contexts" else lenient_outcome(record.value)
        return partitions_of([event.id.encode()], shards)[0]
    return None


class InputRouter:
    def __init__(self, shard: Shard, clock: Callable[[], float]) -> None:
        self._shard, self._clock, self.parser = shard, clock, EventParser(shard.campaign, shard.ledger.budgets)
        self._inspected: Counter[str] = Counter()
        self._refusal_logged_at = -float("inf")
        # These collect during a batch. The worker clears them after its commit.
        self.dead_letters: list[tuple[str, Message]] = []  # (source topic, dead letter)
        self.forwards: defaultdict[int, list[Message]] = defaultdict(list)  # by the shard that they go to
        self.context_timestamps_ms: list[int] = []

    def clear(self) -> None:
        self.dead_letters = []
        self.forwards = defaultdict(list)
        self.context_timestamps_ms = []

    def shard_messages(self, fetched: Sequence[Record]) -> list[tuple[Record, ShardMessage]]:
        origin = Origin(self._shard.campaign, self._shard.shards)
        return list(
            read_each(
                (record for record in fetched if not (record.key or b"").startswith(ANSWERS_KEY)),
                lambda record: unpack(record.value or b"", ShardMessage, origin=origin),
                lambda record, why: self.refuse("inbox", self._source(record), f"the record cannot be read, as {why}"),
            )
        )

    def controls(self, fetched: Sequence[Record]) -> list[ParsedControl]:
        read = read_each(
            fetched,
            lambda record: self.parser.control(record.value),
            lambda record, cause: self.refuse("control", self._source(record), cause),
        )
        return [control for _, control in read]

    def contexts(self, fetched: Sequence[Record], messages: Sequence[ShardMessage]) -> list[ParsedContext]:
        forwarded = [record for each in messages for record in each.contexts or each.translated_contexts]
        contexts, kept = self._route("contexts", fetched, forwarded, self.parser.contexts)
        self.context_timestamps_ms = [record.timestamp for record in kept]
        for context, timestamp in zip(contexts, self.context_timestamps_ms, strict=True):
            if context.time is None and timestamp > 0:
                context.time = timestamp / 1000
        return contexts

    def outcomes(self, fetched: Sequence[Record], messages: Sequence[ShardMessage]) -> list[ParsedOutcome]:
        forwarded = [record for each in messages for record in each.outcomes or each.translated_outcomes]
        outcomes, kept = self._route("outcomes", fetched, forwarded, self.parser.outcomes)
        for outcome, record in zip(outcomes, kept, strict=True):
            outcome.source = self._source(record)
        return outcomes

    def _route(
        self, role: Role, fetched: Sequence[Record], forwarded: Sequence[InputRecord], parse: Parse[Event]
    ) -> tuple[list[Event], list[InputRecord]]:
        """Return the valid events that belong to this shard, and their records. Forward or refuse the others."""
        self._warn_of_misspelling(role, fetched)
        events, valid, invalid = _parse_valid([*forwarded, *fetched], parse)
        number, shards = self._shard.number, self._shard.shards
        misplaced: defaultdict[int, list[InputRecord]] = defaultdict(list)
        for record, cause in invalid:
            # During a rolling edit, the round's own shard may know an action or a resource that this one does not.
            if shards > 1 and (owner := _owner(role, record, shards)) is not None and owner != number:
                misplaced[owner].append(record)
            else:
                self.refuse(role, self._source(record), cause)
        if shards == 1:
            return events, valid
        owners = partitions_of([event.id.encode() for event in events], shards)
        for owner, record in zip(owners, valid, strict=True):
            if owner != number:
                misplaced[owner].append(record)
        for owner, to_forward in misplaced.items():
            self._forward(role, owner, to_forward)
        kept = [index for index, owner in enumerate(owners) if owner == number]
        return [events[index] for index in kept], [valid[index] for index in kept]

    def _forward(self, role: Role, owner: int, misplaced: list[InputRecord]) -> None:
        in_order = sorted(misplaced, key=attrgetter("offset"))
        for _, alike in groupby(in_order, type):
            self.forwards[owner] += map(encoded, self._messages(role, list(alike)))

    def _messages(self, role: Role, alike: list[InputRecord]) -> list[ShardMessage]:
        if translated := [record for record in alike if isinstance(record, Translated)]:
            if role == "contexts":
                return [ShardMessage(translated_contexts=bundle) for bundle in bundles(translated)]
            return [ShardMessage(translated_outcomes=bundle) for bundle in bundles(translated)]
        plain = bundles([Forwarded(self._shard.number, r.offset, r.timestamp, r.value or b"") for r in alike])
        return [ShardMessage(contexts=each) if role == "contexts" else ShardMessage(outcomes=each) for each in plain]

    def _warn_of_misspelling(self, role: Role, fetched: Sequence[Record]) -> None:
        """Inspect the first few events of each kind, and warn at most once."""
        kind = role.removesuffix("s")
        for record in fetched[: max(INSPECTED_EVENTS - self._inspected[kind], 0)]:
            self._inspected[kind] += 1
            with suppress(Exception):  # the parser says what is wrong with such a record
                if misspelling := likely_mistake(kind, orjson.loads(record.value or b""), self._shard.campaign.budgets):
                    details = {"kind": kind, "offset": record.offset, "cause": misspelling}
                    log.warning("an event may be misspelt", extra=details)
                    self._inspected[kind] = INSPECTED_EVENTS
                    return

    def _source(self, record: InputRecord) -> RecordSource:
        if type(record) is Translated:
            return record.source
        partition = record.partition if type(record) is Forwarded else self._shard.number
        return RecordSource(partition, record.offset, record.value)

    def refuse_orphan(self, source: RecordSource) -> None:
        taken_by = self._shard.campaign.sources.get(source.name)
        if taken_by is None or taken_by.orphans == "keep":
            self.refuse("outcomes", source, "id: no decision with this id is known (an orphan)")

    def refuse(self, role: str, source: RecordSource, cause: str) -> None:
        now, topic = self._clock(), source.topic or self._shard.campaign.topic(role)
        self.dead_letters.append((topic, dead_letter(topic, source, cause, now)))
        if abs(now - self._refusal_logged_at) >= REFUSAL_LOG_SECONDS:
            self._refusal_logged_at = now
            details = {"topic": topic, "partition": source.partition, "offset": source.offset, "cause": cause}
            log.warning("sent an event to the dead letters", extra=details)
