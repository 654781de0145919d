"""One shard's figures, in a form that adds up over shards exactly."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec

from satchel.contract.amounts import from_units
from satchel.contract.campaign.definition import OPEN_ACTION
from satchel.contract.campaign.limits import NO_KEY
from satchel.contract.campaign.rollout import SATCHEL
from satchel.core.budget.accounts import Account, Book, Cap, Page
from satchel.core.joining.streaks import Streaks
from satchel.core.rollout.groups import GroupCounts
from satchel.core.rollout.tally import Tally
from satchel.core.shard import Shard
from satchel.core.sharding.money_notes import MoneyNotes, money_notes


class AccountLine(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One shard's part of one account, in units."""

    spent: int = 0
    hold: int = 0
    transfer: int = 0
    need: int = 0  # less than this is of no use to the shard
    offers: int = 0  # on a keyed account: the rounds that have asked for it
    billed_share: float = 1.0  # of the hold


class PageReport(msgspec.Struct, frozen=True):
    cap: Cap
    start: float
    lines: dict[str, AccountLine]  # by key
    is_spent: bool = False  # the shard has dropped these accounts, so the lines do not show what it used
    is_handed_over: bool = False  # see `gathering`
    is_whole: bool = False


class RolloutReport(msgspec.Struct, frozen=True):
    trial: int
    tally: Tally
    counts: GroupCounts
    waiting: int = 0  # the rounds that wait for the end of the period


class ShardReport(msgspec.Struct, frozen=True):
    shard: int
    grant_serial: int  # of the last grant received
    policy: int  # the number of the one being served
    policy_offered: int
    period: float  # its start
    pages: list[PageReport]  # the current one of each cap; those of keyed caps have no lines
    previous_spent: dict[str, int]  # units by resource
    total_spent: dict[str, int]
    prices: dict[str, float]
    burn: dict[str, float]
    progress: float
    rounds: int
    scored_rounds: int  # the closed rounds, less the cancelled, the idle, a baseline's and episodes' later turns
    closed_sums: dict[str, float]  # by quantity
    reward: float
    overruns: dict[str, int]
    decisions: dict[str, int]
    masked: dict[str, int]  # by limit
    counts: dict[str, int]  # by their names in Status
    streaks: Streaks
    changed: list[PageReport] = []  # only on the way to the bank: the keyed accounts that have changed
    rollout: RolloutReport | None = None
    corrected: dict[str, int] = {}  # by resource: the overruns that a corrected bill has taken back
    split: dict[str, float] = {}  # see `DecisionCounts`
    money: MoneyNotes = MoneyNotes()


class Spending(NamedTuple):
    """By resource, over the shards, in the current period. The fields are those of `Status`."""

    spent: dict[str, float]
    reserved: dict[str, float]
    even_pace: dict[str, float]
    prices: dict[str, float]
    burn_ratio: dict[str, float]


def page_report(shard: Shard, book: Book, page: Page, accounts: Iterable[Account]) -> PageReport:
    resource, policy = book.cap.resource, shard.policy
    share = policy.billed_shares[policy.resources.index(resource)] if resource in policy.resources else 1.0
    # Near an account's end, the bank gives a few shards enough for any action rather than all of them too little.
    need = 0 if book.cap.per else shard.price_list.declared().most.get(resource, 0)
    lines = {
        account.key: AccountLine(
            account.spent,
            account.hold,
            account.transfer,
            account.need or need,
            account.price.offers if account.price else 0,
            share if account.billed_share is None else account.billed_share,
        )
        for account in accounts
    }
    return PageReport(book.cap, page.start, lines, page.is_spent, book.is_handed_over, page.is_whole)


def keyed_pages(shard: Shard) -> list[PageReport]:
    """Every keyed account of the current periods. The accounts are copied first, as another thread may ask."""
    return [page_report(shard, book, book.page, list(book.page.accounts.values())) for book in shard.ledger.keyed]


def take_changes(shard: Shard, most: int) -> list[PageReport]:
    """Up to `most` of the keyed accounts that have changed since they were last taken."""
    reports = []
    for book in shard.ledger.keyed:
        page = book.page
        if keys := sorted(page.changed)[:most]:
            page.changed.difference_update(keys)
            most -= len(keys)
            reports.append(page_report(shard, book, page, (page.accounts.get(key) or Account(key) for key in keys)))
    return reports


def report_of(shard: Shard) -> ShardReport:
    join, ledger, totals, pacer = shard.join, shard.ledger, shard.join.totals, shard.pacer
    counts = {
        "open_windows": join.open_count,
        "expired_windows": totals.expired_windows,
        "outcomes": totals.outcomes,
        "waiting_outcomes": join.early.count,
        "repeated_contexts": shard.counts.repeated_contexts,
        "exploring_decisions": shard.counts.exploring,
        "repeated_outcomes": totals.repeated_outcomes,
        "late_rewards": totals.late_rewards,
        "late_costs": totals.late_costs,
        "orphan_outcomes": totals.orphans,
        "cancelled": totals.cancelled,
        "unrated": max(totals.unrated - join.episodes.left_out.unrated, 0),
        "unattributed_outcomes": totals.unattributed,
        "revised_rewards": totals.revised,
        "dropped_contexts": totals.dropped_contexts,
        "too_many_accounts": shard.counts.crowded,
    }
    period, quantities = ledger.periods.page, shard.problem.goal.names
    last_round = pacer.last_rounds.get(shard.campaign.schedule or "", 0)
    trial, groups = join.trial.state, shard.counts.groups or GroupCounts()
    others = trial.baseline
    earlier = {resource: book.previous for resource, book in ledger.budgets.items()}
    return ShardReport(
        shard=shard.number,
        grant_serial=shard.budget.state.grant_serial,
        policy=shard.policy.number,
        policy_offered=shard.policy_offered,
        period=period.start,
        pages=[
            page_report(shard, book, book.page, [] if book.cap.per else [book.account()])
            for book in (*ledger.shared, *ledger.keyed)
        ],
        previous_spent={name: page.accounts[NO_KEY].spent if page else 0 for name, page in earlier.items()},
        total_spent={resource: ledger.total_spent.get(resource, 0) for resource in ledger.budgets},
        prices=dict(zip(pacer.resources, pacer.duals.prices, strict=True)),
        burn=dict(zip(pacer.resources, pacer.burn, strict=True)),
        progress=min(max(pacer.renewed_at - period.first_round, 0) / max(last_round - period.first_round, 1), 1),
        rounds=shard.rounds,
        scored_rounds=shard.rounds
        - shard.counts.idle
        - totals.cancelled
        - join.open_count
        - join.episodes.left_out.rounds
        - others.closed
        + others.cancelled,
        closed_sums=dict(zip(quantities, join.closed_outcomes(quantities).tolist(), strict=True)),
        reward=totals.earned,
        overruns={resource: ledger.overruns.get(resource, 0) for resource in ledger.budgets},
        decisions=_decisions_by_name(shard),
        masked={name: shard.counts.masked.get(name, 0) for name in ledger.limits},
        counts=counts,
        corrected=dict(totals.corrected),
        split=dict(shard.counts.split),
        money=money_notes(shard),
        streaks=msgspec.structs.replace(totals.streaks),
        rollout=RolloutReport(trial.number, trial.counted.copy(), groups.copy(), sum(trial.waiting.rounds))
        if shard.campaign.rollout
        else None,
    )


def _decisions_by_name(shard: Shard) -> dict[str, int]:
    totals = shard.join.totals
    counts = dict(zip(shard.names, totals.decisions, strict=True))
    if shard.campaign.open_actions:
        counts[OPEN_ACTION] -= sum(totals.declared.values())
        return dict.fromkeys(shard.campaign.actions, 0) | totals.declared | counts
    return counts


def summed(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for more in counts:
        total.update(more)
    return dict(total)


def summed_amounts(by_shard: Iterable[Mapping[str, int]]) -> dict[str, float]:
    return {resource: from_units(units) for resource, units in summed(by_shard).items()}


def spending_of(shard: Shard, reports: Sequence[ShardReport], group: str = "") -> Spending:
    """Of the whole budgets, or of one group's part of them."""
    campaign, budgets = shard.campaign, shard.budget.budgets_of(group if shard.ledger.caps_baseline else SATCHEL)
    period, played = max(report.period for report in reports), sum(report.rounds for report in reports)
    weighted = [(report.rounds / played if played else 1 / len(reports), report) for report in reports]
    pages = [page for report in reports if report.period == period for page in report.pages]
    lines = [
        (page.cap.resource, page.lines[NO_KEY]) for page in pages if not page.cap.limit and page.cap.group == group
    ]
    progress = min(played / campaign.horizon, 1) if campaign.horizon else sum(w * r.progress for w, r in weighted)
    priced = [*budgets, *(limit.resource for limit in campaign.limits.values())]
    return Spending(
        spent=summed_amounts({resource: line.spent} for resource, line in lines),
        reserved=summed_amounts({resource: line.hold} for resource, line in lines),
        even_pace={name: progress * budget for name, budget in budgets.items()},
        prices={name: sum(w * report.prices.get(name, 0.0) for w, report in weighted) for name in priced},
        burn_ratio={name: sum(w * report.burn.get(name, 0.0) for w, report in weighted) for name in priced},
    )
