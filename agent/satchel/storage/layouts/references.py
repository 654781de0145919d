"""Many rounds share one `Terms` and one `Scope`. Each is stored once, in a table that the rounds refer to by index."""

from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from sys import intern

import msgspec

from satchel.core.batch import Batch
from satchel.core.budget.accounts import BookState, Page
from satchel.core.budget.ledger import LedgerState, Scope
from satchel.core.budget.terms import Terms
from satchel.core.joining.attribution import SeenOutcomes
from satchel.core.joining.episodes import EpisodesState
from satchel.core.joining.join import JoinState
from satchel.core.rollout.trial import TrialState
from satchel.core.rounds import Bills, DecisionRecord, EpisodeRef, OpenRound, Placement, Receipt, Receipts
from satchel.core.shard import ShardState
from satchel.learning.problem.context import ActionCosts
from satchel.storage.conversion import Layouts, units_as_text, units_from_text
from satchel.storage.records.items import StoredBatch
from satchel.storage.records.ledger import StoredLedger, StoredScope
from satchel.storage.records.rollout import StoredPlacement
from satchel.storage.records.rounds import StoredDecision, StoredJoin, StoredOpenRound, StoredReceipt, StoredTerms
from satchel.storage.records.shard import StoredShard
from satchel.storage.records.subjects import StoredEpisodeRef

_MAX_PACKED = 2**63
_BATCH_FIELDS = [name for name in Batch.__struct_fields__ if name != "decisions"]
_SHARD_FIELDS = [name for name in ShardState.__struct_fields__ if name not in ("ledger", "join")]


class _TermsIndex(dict[Terms, int]):
    """Equal terms share an entry, so that the bytes do not depend on whether the shard has been restarted."""

    def __init__(self) -> None:
        self.table: list[StoredTerms] = []
        self._by_value: dict[bytes, int] = {}

    def __missing__(self, terms: Terms) -> int:
        stored = StoredTerms(terms.declared.cost, terms.declared.max_cost, terms.margin)
        self[terms] = index = self._by_value.setdefault(msgspec.msgpack.encode(stored), len(self.table))
        if index == len(self.table):
            self.table.append(stored)
        return index


class _ScopeIndex(dict[Scope, int]):
    def __missing__(self, scope: Scope) -> int:
        self[scope] = len(self)
        return self[scope]


def _store_placement(p: Placement | None) -> StoredPlacement | None:
    return None if p is None else StoredPlacement(p.group, p.cell, p.share, p.trial, p.cohort, p.suggested)


def _load_placement(p: StoredPlacement | None) -> Placement | None:
    return None if p is None else Placement(intern(p.group), p.cell, p.share, p.trial, p.cohort, p.suggested)


def _store_episode(own: EpisodeRef) -> StoredEpisodeRef:
    return StoredEpisodeRef(own.key, own.first, own.number)


def _load_episode(own: StoredEpisodeRef) -> EpisodeRef:
    return EpisodeRef(own.key, own.first, own.number)


def _store_decisions(decisions: Iterable[DecisionRecord], terms: _TermsIndex) -> list[StoredDecision]:
    return [
        StoredDecision(
            d.id, d.number, d.action, d.propensity, d.probabilities, d.policy, d.reason, d.time, d.context,
            terms[d.terms], d.keys, d.forecast, d.names, d.choice, d.is_trimmed,
            _store_placement(d.placement), d.explanation, d.subject, _store_episode(d.episode) if d.episode else None,
        )
        for d in decisions
    ]  # fmt: skip


def _load_decisions(decisions: Iterable[StoredDecision], terms: Sequence[Terms]) -> list[DecisionRecord]:
    return [
        DecisionRecord(
            d.id, d.number, d.action, d.propensity, d.probabilities, d.policy, d.reason, d.time, d.context,
            terms[d.terms], d.keys, d.forecast, d.names, d.choice, d.is_trimmed,
            _load_placement(d.placement), d.explanation, d.subject, _load_episode(d.episode) if d.episode else None,
        )
        for d in decisions
    ]  # fmt: skip


def _load_terms(table: Iterable[StoredTerms]) -> list[Terms]:
    return [Terms(ActionCosts(each.cost, each.max_cost), each.margin) for each in table]


def store_batch(layouts: Layouts, batch: Batch) -> StoredBatch:
    terms = _TermsIndex()
    fields = {name: layouts.to_stored(getattr(batch, name)) for name in _BATCH_FIELDS}
    return StoredBatch(**fields, decisions=_store_decisions(batch.decisions, terms), terms=terms.table)


def load_batch(layouts: Layouts, stored: StoredBatch) -> Batch:
    fields = {name: layouts.from_stored(getattr(stored, name)) for name in _BATCH_FIELDS}
    return Batch(**fields, decisions=_load_decisions(stored.decisions, _load_terms(stored.terms)))


def store_shard(layouts: Layouts, state: ShardState) -> StoredShard:
    ledger, scopes = state.ledger, _ScopeIndex({state.ledger.scope: 0})
    baseline_scope = None if ledger.baseline_scope is None else scopes[ledger.baseline_scope]
    join = _store_join(layouts, state.join, scopes)
    books = {book.cap: index for index, book in enumerate(ledger.books)}
    pages = {page: index for book in ledger.books for index, page in enumerate(book.pages)}
    stored_scopes = [[(books[cap], pages.get(page)) for cap, page in scope.pages] for scope in scopes]
    total_spent = units_as_text(dict(sorted(ledger.total_spent.items())))
    return StoredShard(
        **{name: layouts.to_stored(getattr(state, name)) for name in _SHARD_FIELDS},
        ledger=StoredLedger(
            layouts.to_stored(ledger.books),
            stored_scopes,
            total_spent,
            ledger.overruns,
            baseline_scope,
            ledger.routed_by,
        ),
        join=join,
    )


def load_shard(layouts: Layouts, stored: StoredShard) -> ShardState:
    books = layouts.from_stored(stored.ledger.books)
    scopes = [_load_scope(scope, books) for scope in stored.ledger.scopes]
    baseline_scope = None if (index := stored.ledger.baseline_scope) is None else scopes[index]
    return ShardState(
        **{name: layouts.from_stored(getattr(stored, name)) for name in _SHARD_FIELDS},
        ledger=LedgerState(
            books,
            scopes[0],
            units_from_text(stored.ledger.total_spent),
            stored.ledger.overruns,
            baseline_scope,
            stored.ledger.routed_by,
        ),
        join=_load_join(layouts, stored.join, scopes),
    )


def _load_scope(stored: StoredScope, books: Sequence[BookState]) -> Scope:
    return Scope(
        [(books[book].cap, Page(0, 0, 0) if page is None else books[book].pages[page]) for book, page in stored]
    )


def _store_open(rounds: Sequence[OpenRound], terms: _TermsIndex, scopes: _ScopeIndex) -> list[StoredOpenRound]:
    return [
        StoredOpenRound(
            decision, r.turn, scopes[r.scope], r.opened_at, r.reward, units_as_text(r.reported) if r.reported else None,
            r.dedupe_keys, r.reward_closed, r.cost_closed, r.has_outcomes, r.values, r.unfinished, r.episode_reward,
        )
        for r, decision in zip(rounds, _store_decisions((r.decision for r in rounds), terms), strict=True)
    ]  # fmt: skip


def _load_open(rounds: Sequence[StoredOpenRound], terms: Sequence[Terms], scopes: Sequence[Scope]) -> list[OpenRound]:
    return [
        OpenRound(
            decision, r.turn, scopes[r.scope], r.opened_at, r.reward,
            units_from_text(r.reported) if r.reported else None,
            r.dedupe_keys, r.reward_closed, r.cost_closed, r.has_outcomes, r.values, r.unfinished, r.episode_reward,
        )
        for r, decision in zip(rounds, _load_decisions((r.decision for r in rounds), terms), strict=True)
    ]  # fmt: skip


def _store_units(bills: Bills) -> tuple[int | str, ...]:
    units = bills[1::2]
    return units if max(units) < _MAX_PACKED else tuple(map(str, units))


def _load_bills(r: StoredReceipt) -> Bills:
    """An earlier release kept only the resources' names."""
    return tuple(chain.from_iterable(zip_longest(map(intern, r.reported), map(int, r.billed), fillvalue=0)))


def _store_receipts(receipts: dict[str, Receipt], terms: _TermsIndex, scopes: _ScopeIndex) -> dict[str, StoredReceipt]:
    return {
        round_id: StoredReceipt(
            r.action, r.propensity, r.policy, r.time, r.dedupe_keys, r.reported[::2], terms[r.terms], scopes[r.scope],
            r.keys, r.choice, _store_placement(r.placement) if r.placement else None, r.unfinished or None,
            r.reported and _store_units(r.reported), r.number, r.reason, r.subject,
            _store_episode(r.episode) if r.episode else None, r.is_cancelled, r.revisable_until, r.is_rated,
            r.reward, r.values, r.episode_reward,
        )
        for round_id, r in receipts.items()
    }  # fmt: skip


def _load_receipts(
    receipts: dict[str, StoredReceipt], terms: Sequence[Terms], scopes: Sequence[Scope]
) -> dict[str, Receipt]:
    return {
        round_id: Receipt(
            r.action, r.propensity, r.policy, r.time, r.dedupe_keys, r.reported and _load_bills(r), terms[r.terms],
            scopes[r.scope], r.keys, r.choice, _load_placement(r.placement) if r.placement else None, r.number,
            intern(r.reason), r.subject, _load_episode(r.episode) if r.episode else None, r.unfinished or (),
            r.is_cancelled, r.revisable_until, r.is_rated, r.reward, r.values, r.episode_reward,
        )
        for round_id, r in receipts.items()
    }  # fmt: skip


def _store_join(layouts: Layouts, join: JoinState, scopes: _ScopeIndex) -> StoredJoin:
    terms = _TermsIndex()
    open_rounds, parked = (_store_open(rounds, terms, scopes) for rounds in (join.open, join.parked))
    newer, older = (_store_receipts(each, terms, scopes) for each in (join.receipts.newer, join.receipts.older))
    totals, waiting, review, trial, episodes, seen = map(
        layouts.to_stored, (join.totals, join.waiting, join.review, join.trial, join.episodes, join.seen)
    )
    return StoredJoin(
        totals, terms.table, open_rounds, newer, older, waiting, review, trial, parked, episodes, seen, join.watermark,
        join.older_revisable_until,
    )  # fmt: skip


def _load_join(layouts: Layouts, stored: StoredJoin, scopes: Sequence[Scope]) -> JoinState:
    terms = _load_terms(stored.terms)
    open_rounds, parked = (_load_open(rounds, terms, scopes) for rounds in (stored.open, stored.parked))
    newer, older = (_load_receipts(each, terms, scopes) for each in (stored.newer_receipts, stored.older_receipts))
    totals, waiting, review, trial, episodes, seen = map(
        layouts.from_stored, (stored.totals, stored.waiting, stored.review, stored.trial, stored.episodes, stored.seen)
    )
    return JoinState(
        totals, open_rounds, Receipts(0, newer, older), waiting, review, trial or TrialState(), parked,
        episodes or EpisodesState(), seen or SeenOutcomes(), stored.watermark, stored.older_revisable_until,
    )  # fmt: skip
