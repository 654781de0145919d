"""Sorts what a shard reads into its own events, those to forward, and dead letters."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal, TypeVar

import orjson

from satchel.bus.base import Message, Record
from satchel.bus.partitioning import partitions_of
from satchel.contract.misspellings import INSPECTED_EVENTS, likely_slip
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedControl, ParsedOutcome, RecordSource
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.sharding.messages import Forwarded, ShardMessage
from satchel.service import records
from satchel.service.peers.encoding import bundles, encoded
from satchel.storage.envelope import StorageError
from satchel.storage.packing import unpack

log = logging.getLogger("satchel")

REFUSAL_LOG_SECONDS = 10.0

Role = Literal["contexts", "outcomes"]
Event = TypeVar("Event", ParsedContext, ParsedOutcome)
Check = Callable[[Sequence[object]], list[Event]]
Arrived = Record | Forwarded


class InputRouter:
    def __init__(self, shard: Shard, clock: Callable[[], float]) -> None:
        self._shard, self._clock, self._intake = shard, clock, EventParser(shard.campaign)
        self._inspected: Counter[str] = Counter()
        self._refusal_logged_at = -float("inf")
        # Until the worker takes them for its commit:
        self.letters: list[tuple[str, Message]] = []  # after their topic
        self.forwards: defaultdict[int, list[Message]] = defaultdict(list)  # by shard
        self.context_timestamps: list[int] = []

    def clear(self) -> None:
        self.letters, self.forwards, self.context_timestamps = [], defaultdict(list), []

    def mail(self, fetched: Sequence[Record]) -> list[ShardMessage]:
        mail = []
        for record in fetched:
            try:
                mail.append(unpack(record.value or b"", ShardMessage))
            except StorageError as error:
                self.refuse("inbox", self._source(record), f"the record cannot be read, as {error}")
        return mail

    def orders(self, fetched: Sequence[Record]) -> list[ParsedControl]:
        orders = []
        for record in fetched:
            try:
                orders.append(self._intake.control(record.value))
            except BadEventError as error:
                self.refuse("control", self._source(record), str(error))
        return orders

    def requests(self, fetched: Sequence[Record], mail: Sequence[ShardMessage]) -> list[ParsedContext]:
        forwarded = [record for letter in mail for record in letter.contexts]
        requests, kept = self._own("contexts", fetched, forwarded, self._intake.contexts)
        self.context_timestamps = [record.timestamp for record in kept]
        for request, timestamp in zip(requests, self.context_timestamps, strict=True):
            if request.time is None and timestamp > 0:
                request.time = timestamp / 1000
        return requests

    def reports(self, fetched: Sequence[Record], mail: Sequence[ShardMessage]) -> list[ParsedOutcome]:
        forwarded = [record for letter in mail for record in letter.outcomes]
        reports, kept = self._own("outcomes", fetched, forwarded, self._intake.outcomes)
        for report, record in zip(reports, kept, strict=True):
            report.source = self._source(record)
        return reports

    def _own(
        self, role: Role, fetched: Sequence[Record], forwarded: list[Forwarded], check: Check[Event]
    ) -> tuple[list[Event], list[Arrived]]:
        """The valid events that belong to this shard, and their records."""
        self._inspect(role, fetched)
        events, valid = self._checked(role, [*forwarded, *fetched], check)
        number, shards = self._shard.number, self._shard.shards
        if shards == 1:
            return events, valid
        homes = partitions_of([event.id.encode() for event in events], shards)
        strays: defaultdict[int, list[Forwarded]] = defaultdict(list)
        for home, record in zip(homes, valid, strict=True):
            if home != number:
                strays[home].append(Forwarded(number, record.offset, record.timestamp, record.value or b""))
        for home, misplaced in strays.items():
            letters = (
                ShardMessage(contexts=some) if role == "contexts" else ShardMessage(outcomes=some)
                for some in bundles(misplaced)
            )
            self.forwards[home] += [encoded(letter) for letter in letters]
        own = [place for place, home in enumerate(homes) if home == number]
        return [events[place] for place in own], [valid[place] for place in own]

    def _checked(self, role: Role, arrived: list[Arrived], check: Check[Event]) -> tuple[list[Event], list[Arrived]]:
        with suppress(BadEventError):
            return check([record.value for record in arrived]), arrived
        events, valid = list[Event](), []
        for record in arrived:
            try:
                events += check([record.value])
                valid.append(record)
            except BadEventError as error:
                self.refuse(role, self._source(record), str(error))
        return events, valid

    def _inspect(self, role: Role, fetched: Sequence[Record]) -> None:
        kind = role.removesuffix("s")
        for record in fetched[: max(INSPECTED_EVENTS - self._inspected[kind], 0)]:
            self._inspected[kind] += 1
            with suppress(orjson.JSONDecodeError):
                if slip := likely_slip(kind, orjson.loads(record.value or b""), self._shard.campaign.budgets):
                    place = {"kind": kind, "offset": record.offset, "cause": slip}
                    log.warning("an event may be misspelt", extra=place)
                    self._inspected[kind] = INSPECTED_EVENTS
                    return

    def _source(self, record: Arrived) -> RecordSource:
        return RecordSource(
            record.partition if type(record) is Forwarded else self._shard.number, record.offset, record.value
        )

    def refuse(self, role: str, source: RecordSource, cause: str) -> None:
        now, topic = self._clock(), self._shard.campaign.topic(role)
        self.letters.append((topic, records.dead_letter(topic, source, cause, now)))
        if abs(now - self._refusal_logged_at) >= REFUSAL_LOG_SECONDS:
            self._refusal_logged_at = now
            place = {"topic": topic, "partition": source.partition, "offset": source.offset, "cause": cause}
            log.warning("sent an event to the dead letters", extra=place)
