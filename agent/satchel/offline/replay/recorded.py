"""Replays a recording, and finds the decisions that differ.

Each shard is run twice, side by side. One copy books the recorded decisions, and the other decides again.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.edits import with_retired
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.shard_budget import changes_by_edit
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.rounds import DecisionRecord
from satchel.core.shard import Shard, ShardState
from satchel.core.sharding.report import keyed_pages, report_of
from satchel.core.status import Status, status_of
from satchel.offline.recording import RecordingError, unpacked
from satchel.offline.replay.result import Difference, Replay
from satchel.storage.items import Checkpoint
from satchel.storage.packing import pack, unpack

_GRANTED_KEYS = ("budgets", "limits", "horizon")
_PLAIN_INSTEAD = "replay the plain contexts and outcomes instead"


def replay_recording(campaign: Campaign, items: Callable[[], Iterable[bytes]], source: object) -> Replay:
    """`items` is called twice, because the recording is read twice. `source` names it in error messages."""
    is_as_recorded = _is_as_recorded(campaign, items(), source)
    pairs: dict[int, tuple[Shard, Shard]] = {}  # the recorded and the replayed copy, by shard number
    decisions = []
    first_difference = None
    changes: Counter[tuple[str, str]] = Counter()
    diverged: set[str] = set()  # ids of rounds that took another action, so their recorded outcomes do not apply
    for item in unpacked(items(), source):
        if isinstance(item, Checkpoint):
            pairs[item.shard.number] = _shard_pair(campaign, item, is_as_recorded)
            continue
        if item.shard not in pairs:
            raise RecordingError(f"{source} cannot be replayed: it does not begin with a checkpoint")
        recorded, replayed = pairs[item.shard]
        item.begin(recorded)
        item.begin(replayed)
        parser = EventParser(recorded.campaign, recorded.ledger.budgets)
        contexts = [parser.context(record.context) for record in item.decisions]
        for context, time in zip(contexts, item.context_times, strict=True):
            context.time = time
        replayed_batch = msgspec.structs.replace(
            item, outcomes=[outcome for outcome in item.outcomes if outcome.id not in diverged]
        )
        replayed_batch.run(replayed, contexts)
        replayed.join.drain()
        item.redo(recorded)
        originals = {record.id: record for record in item.decisions}
        for record in replayed_batch.decisions:
            before = originals[record.id].decision(recorded.names)
            after = record.decision(replayed.names)
            decisions.append(after)
            if before != after and first_difference is None:
                first_difference = Difference(record.number, before, after)
            if before.action != after.action:
                changes[before.action, after.action] += 1
                diverged.add(record.id)
                _close_with_expected_outcome(replayed, record)
    if not pairs:
        raise RecordingError(f"{source} holds no run to replay")
    recorded_shards, replayed_shards = zip(*(pairs[number] for number in sorted(pairs)), strict=True)
    return Replay(_status(replayed_shards), decisions, first_difference, dict(changes), _status(recorded_shards))


def _status(shards: Sequence[Shard]) -> Status:
    return status_of(
        shards[0], [report_of(shard) for shard in shards], [page for shard in shards for page in keyed_pages(shard)]
    )


def _is_as_recorded(campaign: Campaign, items: Iterable[bytes], source: object) -> bool:
    """Whether the run ended with this campaign. If so, it is replayed with the edits that were recorded."""
    last = None  # the latest campaign, as JSON
    was_edited = False
    for item in unpacked(items, source):
        if isinstance(item, Checkpoint):
            last = last or item.shard.campaign
        elif item.campaign:
            last = item.campaign
            was_edited = True
    if last:
        final = Campaign.model_validate_json(last)
        if final == campaign.model_copy(update={"actions": with_retired(final, campaign)}):
            return True
    if was_edited:
        raise RecordingError(f"the campaign was edited during this run, so it needs its last form; {_PLAIN_INSTEAD}")
    return False


def _shard_pair(campaign: Campaign, checkpoint: Checkpoint, is_as_recorded: bool) -> tuple[Shard, Shard]:
    """Restore the shard twice: as it was recorded, and under the given campaign."""
    state = checkpoint.shard
    recorded = Shard.restore(unpack(pack(state), ShardState), campaign)  # a deep copy, so the two share nothing
    if is_as_recorded:
        return recorded, Shard.restore(state, campaign)
    original = recorded.campaign
    campaign = campaign.model_copy(update={"actions": with_retired(original, campaign)})
    if campaign.shape != original.shape or (campaign.period, campaign.time_zone) != (
        original.period,
        original.time_zone,
    ):
        raise RecordingError(
            "the recorded policies fit only a campaign with no new action, and the same resources, period, goals and "
            f"learner; {_PLAIN_INSTEAD}"
        )
    if recorded.shards > 1 and any(getattr(campaign, key) != getattr(original, key) for key in _GRANTED_KEYS):
        raise RecordingError(
            "a run on several partitions replays with its recorded grants, so its budgets, limits and horizon "
            f"cannot change; {_PLAIN_INSTEAD}"
        )
    replayed = Shard.restore(msgspec.structs.replace(state, campaign=campaign.model_dump_json()), campaign)
    if (changes := changes_by_edit(original, campaign)) != ParsedControl():
        replayed.apply_control(changes)
    return recorded, replayed


def _close_with_expected_outcome(shard: Shard, record: DecisionRecord) -> None:
    """The outcome of another action was never observed, so its round closes at the mean cost and default reward."""
    if record.id in shard.join.open:
        shares = dict(zip(shard.policy.resources, shard.policy.billed_shares, strict=True))
        cost = {name: shares.get(name, 1) * bound for name, bound in record.terms.declared.max_cost.items()}
        shard.join.observe([ParsedOutcome(record.id, None, cost, None, True)], shard.now)
