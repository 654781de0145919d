"""Saved agents, checkpoints, batches and the messages between shards."""

from satchel.contract.amounts import from_units
from satchel.contract.campaign.definition import Campaign
from satchel.storage.migration import learning, shards
from satchel.storage.migration.origin import Origin
from satchel.storage.records import items as new
from satchel.storage.records.ledger import StoredControl, StoredGrant, StoredPageTransfers
from satchel.storage.v1 import items as old_items
from satchel.storage.v1.shard import StoredGrant as OldGrant

_UNREPORTED = new.StoredAccountLine("0", "0", "0", "0", 0, 1.0)


def agent(old: old_items.StoredAgent) -> new.StoredAgent:
    return new.StoredAgent(shards.shard(old.shard), learning.learner(old.learner, shards.origin_of(old.shard).campaign))


def checkpoint(old: old_items.StoredCheckpoint) -> new.StoredCheckpoint:
    bank = _bank(old.bank, shards.origin_of(old.shard), old.shard.mandate.budgets) if old.bank else None
    return new.StoredCheckpoint(shards.shard(old.shard), old.positions, bank, old.warm)


def batch(old: old_items.StoredBatch, origin: Origin) -> new.StoredBatch:
    if old.campaign:
        origin = Origin(Campaign.model_validate_json(old.campaign), origin.shards)
    controls = [StoredControl(control.budgets, control.paused) for control in old.orders]
    return new.StoredBatch(
        shard=old.shard,
        positions=old.positions,
        now=old.now,
        contexts_watermark=old.contexts_watermark,
        outcomes_watermark=old.outcomes_watermark,
        outcomes=list(map(shards.outcome, old.reports)),
        policy=learning.policy(old.policy, origin.campaign) if old.policy else None,
        campaign=old.campaign,
        controls=[*controls, _control_in(old.grant)] if old.grant else controls,
        received=[_grant(old.grant, origin)] if old.grant else [],
        reports=[_report(report, origin) for report in old.tallies],
        grants={shard: _grant(grant, origin) for shard, grant in old.grants.items()},
        decisions=list(map(shards.decision, old.choices)),
        context_times=old.context_times,
        pacer=shards.pacer(old.pace, origin) if old.pace else None,
        counts=shards.counts(old.counts) if old.counts else None,
        prices=[],
        terms=origin.terms,
    )


def message(old: old_items.StoredShardMessage, origin: Origin) -> new.StoredShardMessage:
    """A policy that was on its way is dropped. The bank sends it again."""
    return new.StoredShardMessage(
        old.contexts,
        old.outcomes,
        report=_report(old.tally, origin) if old.tally else None,
        grant=_grant(old.grant, origin) if old.grant else None,
        control=_control_in(old.grant) if old.grant else None,
    )


def _control_in(grant: OldGrant) -> StoredControl:
    return StoredControl(grant.whole, grant.paused)


def _grant(old: OldGrant, origin: Origin) -> StoredGrant:
    pages = [
        StoredPageTransfers(origin.cap(resource), old.period, {"": origin.transfer(limit, resource, old.whole)})
        for resource, limit in old.limit.items()
    ]
    return StoredGrant(old.serial, pages, shards.pace(old, origin))


def _line(old: old_items.StoredShardReport, resource: str) -> new.StoredAccountLine:
    transfer = int(old.limit[resource]) - int(old.opening[resource])
    held, expected = from_units(int(old.reserved[resource])), old.expected[list(old.spent).index(resource)]
    share = min(expected / held, 1) if held else 1.0
    return new.StoredAccountLine(old.spent[resource], old.reserved[resource], str(transfer), "0", 0, share)


def _report(old: old_items.StoredShardReport, origin: Origin) -> new.StoredShardReport:
    return new.StoredShardReport(
        shard=old.shard,
        grant_serial=old.grant,
        policy=old.policy,
        policy_offered=old.policy,
        period=old.period,
        pages=[new.StoredPageReport(origin.cap(name), old.period, {"": _line(old, name)}) for name in old.spent],
        previous_spent=old.previous_spent,
        total_spent=old.total_spent,
        prices=dict(zip(old.spent, old.prices, strict=True)),
        burn=dict(zip(old.spent, old.burn, strict=True)),
        progress=old.progress,
        rounds=old.rounds,
        scored_rounds=old.in_horizon,
        closed_sums=dict(zip(["reward", *old.spent, *origin.campaign.values], old.closed_sums, strict=True)),
        reward=old.reward,
        overruns=old.overruns,
        decisions=old.decisions,
        masked={},
        counts=old.counts | {"cancelled": 0, "too_many_accounts": 0},
        changed=[],
    )


def _ceiling(known: old_items.StoredAllocation, resource: str, origin: Origin, budgets: dict[str, float]) -> str:
    """A shard that has not heard of a raise measures its transfer from a lower base share, and will keep it."""
    ceiling = known.ceiling[resource]
    return str(max(int(origin.transfer(ceiling, resource, budgets)), int(ceiling) - int(known.opening[resource])))


def _bank(old: old_items.StoredBank, origin: Origin, budgets: dict[str, float]) -> new.StoredBank:
    members, pages = [], []
    for known in old.accounts:
        serial = known.grant.serial if known.grant else 0
        report, pace = (
            _report(known.tally, origin) if known.tally else None,
            shards.pace(known.grant, origin) if known.grant else None,
        )
        members.append(new.StoredMember(known.traffic, report, serial, pace, serial))
    for resource in origin.campaign.resources:
        account = {
            shard: new.StoredHolding(
                _line(known.tally, resource) if known.tally and known.tally.period == old.period else _UNREPORTED,
                _ceiling(known, resource, origin, budgets),
                members[shard].serial,
            )
            for shard, known in enumerate(old.accounts)
        }
        pages.append(new.StoredSharedPage(origin.cap(resource), old.period, {"": account}))
    return new.StoredBank(members, pages, old.noted_at, shards.traffic(old.traffic))
