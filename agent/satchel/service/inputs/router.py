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
from satchel.contract.misspellings import INSPECTED_EVENTS, likely_mistake
from satchel.core.budget.control import ParsedControl
from satchel.core.events.addresses import as_event, read_keys
from satchel.core.events.lenient import lenient_context, lenient_outcome
from satchel.core.events.parsed import ParsedContext, ParsedOutcome, RecordSource
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.sharding.messages import Forwarded, ShardMessage, Translated
from satchel.service.dead_letters import dead_letter
from satchel.service.inputs.owners import Owners
from satchel.service.peers.encoding import ANSWERS_KEY, bundles, encoded
from satchel.service.set_aside import read_each
from satchel.storage.packing import Origin, unpack

log = logging.getLogger("satchel")

REFUSAL_LOG_SECONDS = 10.0
MAX_ROUTES = 2000  # in one message, which episodes' longest keys then still fit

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


def _loosely_read(role: Role, record: InputRecord) -> ParsedContext | ParsedOutcome | None:
    """Enough of a refused record to find its round's shard, or None if no campaign could take it."""
    with suppress(Exception):
        if role == "contexts":
            return lenient_context(record.value)
        if not (outcome := lenient_outcome(record.value)).id:
            read_keys(outcome)
        return outcome if outcome.id or outcome.subject or outcome.episode else None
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
        self.owners = Owners(shard)

    def clear(self) -> None:
        self.dead_letters = []
        self.forwards = defaultdict(list)
        self.context_timestamps_ms = []
        self.owners.clear()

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
        contexts, kept = self._route("contexts", fetched, messages, self.parser.contexts, self.owners.of_contexts)
        self.context_timestamps_ms = [record.timestamp for record in kept]
        for context, timestamp in zip(contexts, self.context_timestamps_ms, strict=True):
            if context.time is None and timestamp > 0:
                context.time = timestamp / 1000
        return contexts

    def outcomes(self, fetched: Sequence[Record], messages: Sequence[ShardMessage]) -> list[ParsedOutcome]:
        outcomes, kept = self._route("outcomes", fetched, messages, self.parser.outcomes, self.owners.of_outcomes)
        for outcome, record in zip(outcomes, kept, strict=True):
            outcome.source = self._source(record)
        return outcomes

    def routes(self, messages: Sequence[ShardMessage]) -> dict[str, int]:
        """This shard's new directory entries, once the batch's contexts are routed. Other shards are sent theirs."""
        own = {address: shard for message in messages for address, shard in message.routes.items()}
        for home, routes in self.owners.routes.items():
            if home == self._shard.number:
                own |= routes
            else:
                entries = list(routes.items())
                parts = (entries[start : start + MAX_ROUTES] for start in range(0, len(entries), MAX_ROUTES))
                self.forwards[home] += (encoded(ShardMessage(routes=dict(part))) for part in parts)
        return own

    def release(self, released: Sequence[tuple[int, ParsedOutcome]]) -> None:
        """Send on the outcomes that had come before their contexts."""
        by_owner: defaultdict[int, list[InputRecord]] = defaultdict(list)
        for owner, outcome in released:
            assert outcome.source is not None
            by_owner[owner].append(Translated(0, as_event(outcome), outcome.source))
        for owner, records in by_owner.items():
            self.forwards[owner] += map(encoded, self._messages("outcomes", records, is_routed=True))

    def _route(
        self,
        role: Role,
        fetched: Sequence[Record],
        messages: Sequence[ShardMessage],
        parse: Parse[Event],
        owners_of: Callable[[list[Event], list[int]], list[int]],
    ) -> tuple[list[Event], list[InputRecord]]:
        """Return the valid events that belong to this shard, and their records. Forward or refuse the others."""
        self._warn_of_misspelling(role, fetched)
        arrived: list[InputRecord] = []
        routed, number = set[int](), self._shard.number
        for message in messages:
            arrived += (records := getattr(message, role) or getattr(message, f"translated_{role}"))
            routed.update(map(id, records if message.is_routed else ()))
        events, valid, invalid = _parse_valid([*arrived, *fetched], parse)
        if self._shard.shards == 1:
            for record, cause in invalid:
                self.refuse(role, self._source(record), cause)
            return events, valid
        misplaced: defaultdict[tuple[int, bool], list[InputRecord]] = defaultdict(list)
        for record, cause in invalid:
            # During a rolling edit, the round's own shard may know an action or a resource that this one does not.
            event = None if id(record) in routed else _loosely_read(role, record)
            if event is not None and (step := self.owners.of_refused(event))[0] != number:
                misplaced[step].append(record)
            else:
                self.refuse(role, self._source(record), cause)
        places = [place for place, record in enumerate(valid) if id(record) not in routed] if routed else None
        loose = events if places is None else [events[place] for place in places]
        homes = self.owners.homes_of(loose)
        owners, gone = homes if self.owners.is_by_id else owners_of(loose, homes), set()
        for place, home, owner in zip(places or range(len(loose)), homes, owners, strict=True):
            if owner != number:
                misplaced[owner, home == number].append(valid[place])
                gone.add(place)
        for (owner, is_routed), to_forward in misplaced.items():
            in_order = sorted(to_forward, key=attrgetter("offset"))
            for _, alike in groupby(in_order, type):
                self.forwards[owner] += map(encoded, self._messages(role, list(alike), is_routed))
        kept = [place for place in range(len(valid)) if place not in gone]
        return [events[place] for place in kept], [valid[place] for place in kept]

    def _messages(self, role: Role, alike: list[InputRecord], is_routed: bool) -> list[ShardMessage]:
        if translated := [record for record in alike if isinstance(record, Translated)]:
            if role == "contexts":
                return [ShardMessage(translated_contexts=each, is_routed=is_routed) for each in bundles(translated)]
            return [ShardMessage(translated_outcomes=each, is_routed=is_routed) for each in bundles(translated)]
        plain = bundles([Forwarded(self._partition(r), r.offset, r.timestamp, r.value or b"") for r in alike])
        if role == "contexts":
            return [ShardMessage(contexts=each, is_routed=is_routed) for each in plain]
        return [ShardMessage(outcomes=each, is_routed=is_routed) for each in plain]

    def _warn_of_misspelling(self, role: Role, fetched: Sequence[Record]) -> None:
        """Inspect the first few events of each kind, and warn at most once."""
        kind = role.removesuffix("s")
        for record in fetched[: max(INSPECTED_EVENTS - self._inspected[kind], 0)]:
            self._inspected[kind] += 1
            with suppress(Exception):  # the parser says what is wrong with such a record
                if misspelling := likely_mistake(kind, orjson.loads(record.value or b""), self._shard.campaign):
                    details = {"kind": kind, "offset": record.offset, "cause": misspelling}
                    log.warning("an event may be misspelt", extra=details)
                    self._inspected[kind] = INSPECTED_EVENTS
                    return

    def _source(self, record: InputRecord) -> RecordSource:
        if type(record) is Translated:
            return record.source
        return RecordSource(self._partition(record), record.offset, record.value)

    def _partition(self, record: InputRecord) -> int:
        return record.partition if type(record) is Forwarded else self._shard.number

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
