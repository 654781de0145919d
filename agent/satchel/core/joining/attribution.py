"""Finds the rounds of an outcome that names a subject or an episode, and no id.

A reward goes to the subject's latest round that can still take it, or to the first round of the episode. Each cost goes
to the latest round that holds its resource. If none does any more, the money was still spent, so it goes to the latest
that could have cost any.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from hashlib import blake2b
from itertools import chain

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.events import Final
from satchel.contract.forgetting import pseudonym
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.joining.dedupe import dedupe_key
from satchel.core.joining.episodes import Episodes
from satchel.core.joining.index import Indexes
from satchel.core.joining.totals import JoinTotals
from satchel.core.rounds import DecisionRecord, DedupeKey, OpenRound, Receipt, Receipts

MAX_SEARCHED = 1000  # of a subject's rounds, back from an outcome's time, so that a busy one cannot slow the join

Known = OpenRound | Receipt


def facts_of(known: Known) -> DecisionRecord | Receipt:
    return known.decision if isinstance(known, OpenRound) else known


def _digest(key: object) -> int:
    return int.from_bytes(blake2b(msgspec.msgpack.encode(key), digest_size=8).digest())


class SeenOutcomes(msgspec.Struct):
    """Hashes of the latest outcomes without an id. A repeat might find another round, so no round can recognise it."""

    newer: dict[int, None] = {}
    older: dict[int, None] = {}

    def __contains__(self, digest: int) -> bool:
        return digest in self.newer or digest in self.older

    def is_repeat(self, key: object, capacity: int) -> bool:
        if (digest := _digest(key)) in self:
            return True
        self.newer[digest] = None
        if len(self.newer) >= capacity:
            self.newer, self.older = {}, self.newer
        return False


class Attribution:
    def __init__(
        self,
        campaign: Campaign,
        rounds: tuple[Mapping[str, OpenRound], Mapping[str, OpenRound], Receipts],
        episodes: Episodes,
        seen: SeenOutcomes,
        totals: JoinTotals,
    ) -> None:
        """`rounds` are the join's own: the open, the parked and the closed ones."""
        self._open, self._parked, self._receipts = rounds
        self._episodes, self.seen, self._totals = episodes, seen, totals
        self._campaign_name = campaign.name
        self._memory, self._none = campaign.memory, len(campaign.indexed_actions)
        self._indexes, self._receipts.on_drop = Indexes(), None
        if campaign.subject or campaign.episode:
            self._receipts.on_drop = self._indexes.drop
            unclosed = ((round_id, own.decision) for round_id, own in chain(self._open.items(), self._parked.items()))
            known: Iterable[tuple[str, DecisionRecord | Receipt]] = chain(
                self._receipts.older.items(), self._receipts.newer.items(), unclosed
            )
            for round_id, own in sorted(known, key=lambda each: each[1].number):
                self._indexes.add(round_id, own)

    def add(self, decisions: Iterable[DecisionRecord]) -> None:
        for decision in decisions:
            self._indexes.add(decision.id, decision)

    def find(self, round_id: str) -> Known | None:
        return self._open.get(round_id) or self._parked.get(round_id) or self._receipts.get(round_id)

    def parts(
        self, outcome: ParsedOutcome, key: DedupeKey | None, takes_reward: Callable[[Known], bool], now: float
    ) -> list[ParsedOutcome] | None:
        """An outcome with an id for each round that it concerns. None if its episode has not begun."""
        if outcome.episode:
            return self._for_episode(outcome, key)
        if outcome.outcome_id is None and outcome.time is None:  # an equal one may well be for the next visit
            key = None
        if self._is_repeat(key, outcome.subject, None if outcome.outcome_id else outcome.time):
            return []
        rounds_of = self._indexes.by_subject.of  # a subject that was forgotten may still be billed
        ids = rounds_of(outcome.subject) or rounds_of(pseudonym(self._campaign_name, outcome.subject))
        has_reward = outcome.reward is not None or outcome.values
        payers = self._payers(outcome, ids)
        if has_reward or not outcome.cost:
            fits = takes_reward if has_reward else lambda known: isinstance(known, OpenRound)
            main = next((round_id for round_id, known in self._latest(ids, outcome.time) if fits(known)), None)
            if main is None and outcome.reward:
                latest = next(self._latest(ids, outcome.time), None)
                if latest and facts_of(latest[1]).action == self._none:
                    self._totals.streaks.note_reward_on_none(now)
        else:
            main = next(filter(None, payers.values()), None)
        return self._counted(outcome, main, payers, is_lost=main is None and bool(has_reward or not outcome.cost))

    def _for_episode(self, outcome: ParsedOutcome, key: DedupeKey | None) -> list[ParsedOutcome] | None:
        firsts = self._latest(self._indexes.by_episode.of(outcome.episode), outcome.time)
        own = ((round_id, facts_of(known)) for round_id, known in firsts)
        if (found := next((each for each in own if outcome.subject in (None, each[1].subject)), None)) is None:
            return None
        first, episode = found[0], self._episodes.of(found[1])
        if self._is_repeat(key, outcome.episode, outcome.subject if outcome.outcome_id else [first]):
            return []
        later = list(episode.open) if episode else []
        *others, main = self._counted(outcome, first, self._payers(outcome, [first, *later]), is_lost=False)
        if outcome.final or outcome.cancelled:
            others += [ParsedOutcome(each, final=outcome.final, cancelled=outcome.cancelled) for each in later]
        return [*others, main]

    def has_seen(self, outcome: ParsedOutcome) -> bool:
        """For an outcome by episode with an outcome_id."""
        return _digest((outcome.episode, outcome.subject, outcome.outcome_id and dedupe_key(outcome))) in self.seen

    def _is_repeat(self, key: DedupeKey | None, *scope: object) -> bool:
        is_repeat = key is not None and self.seen.is_repeat((*scope, key), self._memory)
        self._totals.repeated_outcomes += is_repeat
        return is_repeat

    def _payers(self, outcome: ParsedOutcome, ids: Sequence[str]) -> dict[str, str | None]:
        fallback = ids[0] if outcome.episode else None
        return {
            resource: _payer(self._latest(ids, outcome.time), resource, outcome.replaces) or fallback
            for resource in outcome.cost or ()
        }

    def _counted(
        self, outcome: ParsedOutcome, main: str | None, payers: Mapping[str, str | None], is_lost: bool
    ) -> list[ParsedOutcome]:
        parts = _parts_of(outcome, main, payers)
        is_unpaid = any(amount and not payers[resource] for resource, amount in (outcome.cost or {}).items())
        self._totals.outcomes += bool(parts)
        self._totals.unattributed += is_lost or is_unpaid or not parts
        return parts

    def _latest(self, ids: Sequence[str], time: float | None) -> Iterator[tuple[str, Known]]:
        """The rounds that were decided by `time`, with the latest first."""

        def decided_at(round_id: str) -> float:
            return facts_of(known).time if (known := self.find(round_id)) else 0.0

        end = len(ids) if time is None or len(ids) <= MAX_SEARCHED else bisect_right(ids, time, key=decided_at)
        for place in range(end - 1, max(end - MAX_SEARCHED, 0) - 1, -1):
            if (known := self.find(ids[place])) and (time is None or facts_of(known).time <= time):
                yield ids[place], known


def _payer(rounds: Iterable[tuple[str, Known]], resource: str, replaces: bool) -> str | None:
    """The id of the round that a cost goes to. A correction is for one that has had a bill."""
    fallback = None
    for round_id, known in rounds:
        terms = facts_of(known).terms
        if resource not in terms.claimed:
            continue
        if replaces:
            is_meant = resource in (known.reported or ())
        else:
            is_open = isinstance(known, OpenRound) and not known.cost_closed
            is_meant = is_open and _billed(known, resource) < terms.bound.get(resource, 0)
        if is_meant:
            return round_id
        fallback = fallback or round_id
    return fallback


def _billed(known: Known, resource: str) -> int:
    return known.reported.get(resource, 0) if isinstance(known, OpenRound) and known.reported else 0


def _parts_of(outcome: ParsedOutcome, main: str | None, payers: Mapping[str, str | None]) -> list[ParsedOutcome]:
    """An outcome for each round. `main` takes all but the costs of others, and comes last, as it may close things."""
    costs: dict[str, dict[str, float]] = {}
    for resource, amount in (outcome.cost or {}).items():
        if round_id := payers[resource]:
            costs.setdefault(round_id, {})[resource] = amount
    final: Final = "cost" if outcome.final in (True, "cost") else False
    parts = [
        ParsedOutcome(round_id, cost=cost, final=final, partial=outcome.partial, replaces=outcome.replaces)
        for round_id, cost in costs.items()
        if round_id != main
    ]
    return [*parts, msgspec.structs.replace(outcome, id=main, cost=costs.get(main))] if main else parts
