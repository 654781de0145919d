"""A shard's state."""

import msgspec

from satchel.contract.amounts import to_units
from satchel.contract.campaign.definition import Campaign
from satchel.core.pacing.traffic import TrafficForecast
from satchel.storage.migration import learning
from satchel.storage.migration.origin import Origin
from satchel.storage.records import ledger, rounds
from satchel.storage.records import shard as new
from satchel.storage.v1 import rounds as old_rounds
from satchel.storage.v1 import shard as old_shard

CURRENT, PREVIOUS, EARLIER = range(3)  # the scopes, which match version 1's three ledgers


def origin_of(old: old_shard.StoredShard) -> Origin:
    return Origin(Campaign.model_validate_json(old.campaign), old.shards)


def shard(old: old_shard.StoredShard) -> new.StoredShard:
    origin, budget = origin_of(old), old.mandate
    return new.StoredShard(
        campaign=old.campaign,
        seed=old.seed,
        number=old.number,
        shards=old.shards,
        now=old.now,
        counts=counts(old.counts),
        budget=new.StoredBudgetState(
            paused=budget.paused,
            grant_serial=budget.serial,
            pace=pace(budget.grant, origin) if budget.grant else None,
            traffic=traffic(budget.traffic),
            overruns=ledger.StoredOverruns({}),
            postponed=ledger.StoredControl(),
        ),
        policy=learning.policy(old.policy, origin.campaign),
        pacer=pacer(old.pace, origin, budget.first_round),
        ledger=_ledger(old, origin),
        join=_join(old, origin),
    )


def counts(old: old_shard.StoredDecisionCounts) -> new.StoredDecisionCounts:
    return new.StoredDecisionCounts(old.repeated_contexts, old.idle, old.exploring, {}, 0)


def traffic(old: old_shard.StoredTraffic) -> new.StoredTraffic:
    return new.StoredTraffic(**msgspec.structs.asdict(TrafficForecast.from_usual_day(old.usual, old.days)))


def pacer(old: old_shard.StoredPacer, origin: Origin, first_round: int = 0) -> new.StoredPacer:
    last_round = first_round + (old.renewed_at - first_round) / old.progress if old.progress else 0
    return new.StoredPacer(
        resources=list(origin.campaign.resources),
        duals=old.steering,
        burn=old.burn,
        used=old.used,
        hold_rounds=old.delay,
        due_at=old.due_at,
        stale_at=old.stale_at,
        last_rounds={origin.campaign.period or "": last_round} if last_round else {},
        headroom=new.StoredHeadroom(0.0, {}),
        renewed_at=old.renewed_at,
        released_holds=old.released,
        held_rounds=old.held_rounds,
    )


def pace(old: old_shard.StoredGrant, origin: Origin) -> ledger.StoredPace:
    period = origin.campaign.period
    return ledger.StoredPace(
        starts={period: old.period} if period else {},
        last_rounds={} if old.horizon is None else {period or "": old.horizon},
        amounts=[(origin.cap(resource), amount) for resource, amount in zip(old.limit, old.budgets, strict=True)],
        final_round=old.last_round,
    )


def decision(old: old_rounds.StoredDecision) -> rounds.StoredDecision:
    return rounds.StoredDecision(*msgspec.structs.astuple(old), old.action, (), None)  # type: ignore[call-arg]


def outcome(old: old_rounds.StoredOutcome) -> rounds.StoredOutcome:
    fields = msgspec.structs.asdict(old)
    fields["source"] = rounds.StoredRecordSource(*msgspec.structs.astuple(old.source)) if old.source else None
    return rounds.StoredOutcome(**fields)


def _scope(old: old_shard.StoredShard, time: float) -> int:
    return CURRENT if time >= old.books[CURRENT].start else PREVIOUS if time >= old.books[PREVIOUS].start else EARLIER


def _ledger(old: old_shard.StoredShard, origin: Origin) -> ledger.StoredLedger:
    campaign, budget, (current, previous, _) = origin.campaign, old.mandate, old.books
    unheld = _unheld_rests(old, origin)
    spans = {PREVIOUS: (previous.start, current.start)} if previous.start < current.start else {}
    spans[CURRENT] = current.start, budget.period_end

    def book(resource: str, amount: float) -> ledger.StoredBook:
        pages = []
        for scope, (start, end) in spans.items():
            accounts = []
            if resource:
                stored = old.books[scope]
                reserved = str(int(stored.reserved[resource]) + unheld.get((scope, resource), 0))
                transfer = (
                    origin.transfer(stored.limit[resource], resource, budget.budgets) if scope == CURRENT else "0"
                )
                accounts.append(ledger.StoredAccount("", stored.spent[resource], reserved, transfer, "0", None, None))
            # What a shard was granted of an earlier period is not known, so nothing more may be spent in it.
            pages.append(ledger.StoredPage(start, end, budget.first_round, scope != CURRENT, accounts))
        granted = [(pages[0].start, budget.period_end)] if campaign.period and budget.period_end else []
        return ledger.StoredBook(origin.cap(resource), ledger.StoredAmounts(amount, {}), pages, granted)

    books = [book("", 0), *(book(name, amount) for name, amount in (campaign.resources | budget.budgets).items())]
    places = [list(spans).index(scope) if scope in spans else None for scope in (CURRENT, PREVIOUS, EARLIER)]
    return ledger.StoredLedger(
        books=books,
        scopes=[[(index, place) for index in range(1, len(books))] for place in places],
        total_spent={name: str(sum(int(each.spent[name]) for each in old.books)) for name in current.spent},
        overruns={name: sum(each.overruns[name] for each in old.books) for name in current.spent},
    )


def _unheld_rests(old: old_shard.StoredShard, origin: Origin) -> dict[tuple[int, str], int]:
    """By scope and resource. Version 1 freed the rest of a fixed cost that was reported in part; version 2 holds it."""
    rests: dict[tuple[int, str], int] = {}
    terms = origin.terms
    for current in old.join.open:
        reported = old.join.reported.get(current.choice.id, {})
        for resource, amount in terms[current.choice.action].cost.items():
            if resource in reported and not current.cost_closed:
                key = _scope(old, current.choice.time), resource
                rests[key] = rests.get(key, 0) + max(to_units(amount) - int(reported[resource]), 0)
    return rests


def _join(old: old_shard.StoredShard, origin: Origin) -> rounds.StoredJoin:
    """The delays of bills are learned afresh, as version 1 did not keep them by action."""
    join = old.join
    open_rounds = [
        rounds.StoredOpenRound(
            decision(r.choice), r.turn, _scope(old, r.choice.time), r.choice.time, r.reward,
            join.reported.get(r.choice.id), r.marks, r.reward_closed, r.cost_closed, r.has_outcomes, r.values,
        )
        for r in join.open
    ]  # fmt: skip
    newer, older = (
        {
            round_id: rounds.StoredReceipt(
                r.action, r.propensity, r.policy, r.time, r.marks, r.reported, r.action, _scope(old, r.time), ()
            )
            for round_id, r in receipts.items()
        }
        for receipts in (join.receipts.newer, join.receipts.older)
    )
    waiting = {
        round_id: rounds.StoredWaiting(each.since, list(map(outcome, each.reports)))
        for round_id, each in join.waiting.items()
    }
    totals = rounds.StoredJoinTotals(*msgspec.structs.astuple(join.totals), 0)  # type: ignore[call-arg]
    return rounds.StoredJoin(totals, origin.terms, open_rounds, newer, older, waiting, None)
