"""Takes what has been forgotten out of a shard's state. No sum changes, and an open round is still billed."""

from itertools import chain

import msgspec

from satchel.contract.campaign.limits import account_key
from satchel.contract.forgetting import Forgotten, pseudonym
from satchel.core.budget.accounts import BookState
from satchel.core.budget.ledger import LedgerState, Scope
from satchel.core.budget.overruns import Overruns
from satchel.core.directory import Directory
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.joining.join import JoinState
from satchel.core.joining.open_contexts import without_context
from satchel.core.pacing.thrift import Thrift
from satchel.core.rounds import DecisionRecord, Receipt


def erase(join: JoinState, ledger: LedgerState, news: Forgotten) -> None:
    """The shard must then be built again from its state."""
    for current in chain(join.open, join.parked):
        decision = current.decision
        if news.covers(decision.time, decision.subject, decision.context):
            current.decision = without_context(decision)
            _hide_subject(current.decision, current.scope, news)
    if not news.subjects:
        return
    for receipt in chain(join.receipts.newer.values(), join.receipts.older.values()):
        _hide_subject(receipt, receipt.scope, news)
    for episode in join.episodes.going:
        if (shown := news.shown(episode.subject)) in news.subjects:
            episode.subject, episode.key = shown, pseudonym(news.campaign, episode.key)
    for waiting in join.waiting.values():
        waiting.outcomes = [_hidden_outcome(outcome, news) for outcome in waiting.outcomes]
    for book in ledger.books:
        if book.cap.per in news.features:
            _hide_accounts(book, news)


def hide_keys(overruns: Overruns, thrift: Thrift, news: Forgotten) -> None:
    """Those that are kept outside the ledger."""
    for bill in (bill for known in overruns.by_action.values() for each in known.values() for bill in each.bills):
        bill.accounts = bill.accounts and [
            (cap, start, news.shown(key) if cap.per in news.features else key) for cap, start, key in bill.accounts
        ]
    thrift.keys = {limit: own for limit, own in thrift.keys.items() if news.shown(own[0]) == own[0]}


def expire(join: JoinState, directory: Directory, earlier: float, before: float, retention: float) -> None:
    """Closed rounds are no longer remembered by id. `earlier` was the last sweep's `before`."""
    receipts, seen = join.receipts, join.seen
    receipts.newer, receipts.older = (
        {round_id: own for round_id, own in half.items() if own.time >= before}
        for half in (receipts.newer, receipts.older)
    )
    if earlier // retention != before // retention:  # these have no times, so they last from one retention to two
        seen.newer, seen.older = {}, seen.newer
        directory.newer, directory.older, directory.ripe_size = {}, directory.newer, None
        directory.turned_at = before + retention


def _hide_subject(own: DecisionRecord | Receipt, scope: Scope, news: Forgotten) -> None:
    if own.keys:
        pairs = zip(scope.keyed, own.keys, strict=False)
        own.keys = tuple(news.shown(key) if cap.per in news.features else key for (cap, _), key in pairs)
    if own.subject and (shown := news.shown(own.subject)) in news.subjects:
        own.subject = shown
        if own.episode:
            own.episode = msgspec.structs.replace(own.episode, key=pseudonym(news.campaign, own.episode.key))


def _hidden_outcome(outcome: ParsedOutcome, news: Forgotten) -> ParsedOutcome:
    """One that came before its round keeps its amounts, but not the record that it came in."""
    if (shown := news.shown(account_key(outcome.subject))) not in news.subjects:
        return outcome
    episode = None if outcome.id else pseudonym(news.campaign, outcome.episode or "")
    source = outcome.source and msgspec.structs.replace(outcome.source, value=None)
    return msgspec.structs.replace(outcome, subject=shown, episode=episode, source=source)


def _hide_accounts(book: BookState, news: Forgotten) -> None:
    for page in book.pages:
        for key in [key for key in page.accounts if news.shown(key) != key]:
            account = page.accounts.pop(key)
            account.key = news.shown(key)
            page.accounts[account.key] = account
            page.changed = page.changed - {key} | {account.key}
