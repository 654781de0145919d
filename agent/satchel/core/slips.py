"""Mistakes in a campaign or its events that raise no error. Each is a cause in `Status.stuck`, and names its cure."""

from collections.abc import Iterator, Sequence

from satchel.contract.periods import DAY
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport

KEYLESS_ROUNDS = 500  # in a row, as many may rightly lack a key: anonymous visitors do
STRAY_SHARE = 0.01  # of the rewards: fewer for none change no decision
SPLIT_SECONDS = 600


def slips(shard: Shard, reports: Sequence[ShardReport]) -> Iterator[tuple[str, str]]:
    campaign, streaks = shard.campaign, [report.streaks for report in reports]
    stray = sum(each.on_none for each in streaks if shard.now - each.on_none_at < DAY)
    if stray > STRAY_SHARE * sum(each.rewards for each in streaks):
        facts = f"{stray:,} reward{'s' * (stray > 1)} came for none, which is a refusal and always earns 0"
        cure = "declare a free action, such as [actions.nothing], and set must_act = true"
        yield "rewards_on_none", f"{facts}, so Satchel credits its actions with what would have come anyway; {cure}."
    split = {name for each in reports for name, at in each.split.items() if shard.now - at < SPLIT_SECONDS}
    for name, limit in campaign.limits.items():
        if name in split:
            facts = f"limits.{name} is split over {shard.shards} partitions, where a part is too small for a round"
            cure = f'set subject = "{limit.per}", raise the amount, or use fewer partitions'
            if limit.per == campaign.routed_by:
                cure = f"give every worker this campaign, and every context {limit.per!r} in its own features"
            yield "account_split", f"{facts}; {cure}."
    for key, (feature, effect) in _keys(shard).items():
        if (rounds := len(streaks) * min(each.keyless.get(key, 0) for each in streaks)) >= KEYLESS_ROUNDS:
            cure = f"put it inside features, or correct the key {key}"
            yield "key_missing", f"The last {rounds:,} rounds had no feature {feature!r}, so {effect}; {cure}."
            return


def _keys(shard: Shard) -> dict[str, tuple[str, str]]:
    """By the campaign's key: its feature, and what comes of lacking it."""
    campaign, keys = shard.campaign, {}
    for name, limit in campaign.limits.items():
        if limit.per:
            keys[f"limits.{name}.per"] = limit.per, "all rounds share one account"
    if campaign.subject and not campaign.rollout:  # a rollout tells of it sooner
        keys["subject"] = campaign.subject, "outcomes by subject find no round"
    return keys | ({"episode": (campaign.episode, "no round keeps its action")} if campaign.episode else {})
