"""Replays a recording, and finds the decisions that differ.

Each shard is run twice, side by side. One copy books the recorded decisions, and the other decides again.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

import msgspec
import orjson

from satchel.contract.campaign.definition import NO_ACTION, OPEN_ACTION, Campaign
from satchel.core.budget.control import ParsedControl
from satchel.core.budget.shard_budget import changes_by_edit
from satchel.core.decision import Decision
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.events.parser import EventParser
from satchel.core.rounds import DecisionRecord
from satchel.core.shard import Shard, ShardState
from satchel.core.sharding.report import keyed_pages, report_of
from satchel.core.status import Status, status_of
from satchel.core.step import Step
from satchel.offline.recording import RecordingError, unpacked
from satchel.offline.replay.result import Difference, Replay
from satchel.offline.replay.what_if import WhatIf
from satchel.service.set_aside import read_each
from satchel.storage.build import this_build
from satchel.storage.items import Checkpoint
from satchel.storage.packing import pack, unpack

ROUNDING = 1e-6  # probabilities this close are equal: builds and processors add up in different orders
_exact_fields = attrgetter("action", "policy", "reason", "time", "group", "suggested")


def replay_recording(campaign: Campaign, items: Callable[[], Iterable[bytes]], source: object) -> Replay:
    """`items` is called twice, because the recording is read twice. `source` names it in error messages."""
    what_if = WhatIf(campaign, unpacked(items(), source))
    pairs: dict[int, tuple[Shard, Shard]] = {}  # the recorded and the replayed copy, by shard number
    decisions, refused = [], list[str]()
    first_difference, by_another_build = None, False
    changes: Counter[tuple[str, str]] = Counter()
    diverged: set[str] = set()  # ids of rounds that took another action, so their recorded outcomes do not apply
    for item in unpacked(items(), source):
        if isinstance(item, Checkpoint):
            pairs[item.shard.number] = _shard_pair(item, what_if)
            continue
        if item.shard not in pairs:
            raise RecordingError(f"{source} cannot be replayed: it does not begin with a checkpoint")
        recorded, replayed = pairs[item.shard]
        item.begin(recorded)
        edit = item.campaign and what_if.in_place_of(recorded.campaign, recorded.shards).model_dump_json()
        outcomes = [outcome for outcome in item.outcomes if outcome.id not in diverged]
        replayed_batch = msgspec.structs.replace(item, campaign=edit, outcomes=outcomes)
        replayed_batch.begin(replayed)
        parser = EventParser(recorded.campaign, recorded.ledger.budgets)
        contexts = _contexts(parser, item.decisions, refused)
        for context, time in zip(contexts, item.context_times, strict=True):
            context.time = time
        replayed_batch.run(replayed, contexts)
        item.redo(recorded)
        if item.decisions and first_difference is None:  # later builds cannot explain that difference
            by_another_build |= item.build != this_build()
        originals = {record.id: record for record in item.decisions}
        for record in replayed_batch.decisions:
            before = originals[record.id].decision(recorded.names)
            after = record.decision(replayed.names)
            decisions.append(after)
            if first_difference is None and before != after and not _is_alike(before, after):
                first_difference = Difference(record.number, before, after)
            if before.action != after.action:
                changes[_label(recorded.campaign, before.action), _label(replayed.campaign, after.action)] += 1
                diverged.add(record.id)
                _close_with_expected_outcome(replayed, record)
    if not pairs:
        raise RecordingError(f"{source} holds no run to replay")
    recorded_shards, replayed_shards = zip(*(pairs[number] for number in sorted(pairs)), strict=True)
    status, recorded_status = _status(replayed_shards), _status(recorded_shards)
    return Replay(status, decisions, first_difference, dict(changes), recorded_status, refused, by_another_build)


def _contexts(parser: EventParser, records: Sequence[DecisionRecord], refused: list[str]) -> list[ParsedContext]:
    """An older release may have decided a context that is refused now. Its round stays, as later draws count on it."""

    def note(record: DecisionRecord, cause: str) -> None:
        refused.append(f"round {record.number:,}, id {record.id!r}: {cause}; its round is replayed all the same")
        # Written again, it has only the last copy of a repeated key, which is the one that was decided on.
        rewritten = read_each([record.context], lambda body: parser.context(orjson.dumps(orjson.loads(body))))
        bare = ParsedContext(id=record.id, body=orjson.dumps({"id": record.id}))
        contexts[record.id] = next((context for _, context in rewritten), bare)

    contexts: dict[str, ParsedContext] = {}
    for record, context in read_each(records, lambda record: parser.context(record.context), note):
        contexts[record.id] = context
    return list(contexts.values())


def _label(campaign: Campaign, action: str) -> str:
    """Open ids seldom repeat, so counts by id would say nothing."""
    return action if action == NO_ACTION or action in campaign.actions else OPEN_ACTION


def _is_alike(one: Decision, other: Decision) -> bool:
    if _exact_fields(one) != _exact_fields(other):
        return False
    ones, others = one.probabilities, other.probabilities
    return all(abs(ones.get(name, 0) - others.get(name, 0)) <= ROUNDING for name in ones | others)


def _status(shards: Sequence[Shard]) -> Status:
    return status_of(
        shards[0], [report_of(shard) for shard in shards], [page for shard in shards for page in keyed_pages(shard)]
    )


def _shard_pair(checkpoint: Checkpoint, what_if: WhatIf) -> tuple[Shard, Shard]:
    """Restore the shard twice: as it was recorded, and under the given campaign."""
    state = checkpoint.shard
    recorded = Shard.restore(unpack(pack(state), ShardState), what_if.given)  # a deep copy, so the two share nothing
    campaign = what_if.in_place_of(recorded.campaign, recorded.shards)
    replayed = Shard.restore(msgspec.structs.replace(state, campaign=campaign.model_dump_json()), what_if.given)
    if (changes := changes_by_edit(recorded.campaign, campaign)) != ParsedControl():
        replayed.apply(Step(controls=[changes]))
    return recorded, replayed


def _close_with_expected_outcome(shard: Shard, record: DecisionRecord) -> None:
    """The outcome of another action was never observed, so its round closes at the mean cost and default reward."""
    if record.id in shard.join.open:
        shares = dict(zip(shard.policy.resources, shard.policy.billed_shares, strict=True))
        cost = {name: shares.get(name, 1) * bound for name, bound in record.terms.declared.max_cost.items()}
        shard.apply(Step(outcomes=[ParsedOutcome(record.id, None, cost, None, True)]))
