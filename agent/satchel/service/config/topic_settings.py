"""The settings that Satchel gives the topics that it creates, and those that it requires of any."""

import logging
from collections.abc import Collection, Mapping
from itertools import combinations

from satchel.bus.base import Bus, BusRefusalError, Partition, SettingRefusedError, TopicDescription
from satchel.contract.campaign.definition import Campaign, Topics
from satchel.contract.forgetting import SWEEPS

log = logging.getLogger("satchel")

# The broker's default retention of a week would cost a quiet campaign its ledger and its training data.
_UNLIMITED = {"retention.ms": "-1", "retention.bytes": "-1"}
_SMALL_SEGMENTS = {"segment.bytes": str(128 << 20)}  # so that trimming frees the disk soon
_ESSENTIAL = {"journal": _UNLIMITED}
_PREFERRED = {
    "journal": _SMALL_SEGMENTS,
    "inbox": _UNLIMITED | _SMALL_SEGMENTS,
    "history": {"retention.ms": "-1", "retention.bytes": str(16 << 30)},
}
_AS_GOOD_AS_UNLIMITED = 10**12  # 31 years, or a terabyte of a topic that Satchel trims


def _expiry(role: str, retention: float | None) -> dict[str, str]:
    """Kafka deletes only whole segments, so they must be short. Satchel trims the journal and the inbox itself."""
    if retention is None or role in ("journal", "inbox"):
        return {}
    return {"retention.ms": str(round(1000 * retention)), "segment.ms": str(round(1000 * retention / SWEEPS))}


async def create_topic(bus: Bus, campaign: Campaign, role: str, partitions: int, copies: int | None) -> None:
    """Managed services refuse some settings, each in its own words. So this tries with ever fewer preferred ones."""
    topic, essential = campaign.topic(role), {"cleanup.policy": "delete"} | _ESSENTIAL.get(role, {})
    preferred = _PREFERRED.get(role, {}) | _expiry(role, campaign.retention)
    for kept in (some for count in range(len(preferred), -1, -1) for some in combinations(preferred, count)):
        try:
            await bus.create_topic(topic, partitions, essential | {name: preferred[name] for name in kept}, copies)
        except SettingRefusedError:
            if not kept:
                raise
        else:
            if refused := sorted(preferred.keys() - kept):
                log.warning("created the topic %s without %s, which Kafka refused", topic, " and ".join(refused))
            return


def _is_compacted(description: TopicDescription) -> bool:
    return "compact" in description.settings.get("cleanup.policy", "")


async def compacted_among(bus: Bus, topics: Collection[str]) -> list[str]:
    described = await bus.describe(topics, ["cleanup.policy"])
    return [topic for topic, description in described.items() if _is_compacted(description)]


async def check_settings(bus: Bus, campaign: Campaign, topics: Collection[str], shards: int) -> None:
    """Raise BusRefusalError for a setting that would lose records, and warn of one that may."""
    if not topics:
        return
    described = await bus.describe(topics, ["cleanup.policy", "segment.ms", *_UNLIMITED])
    for topic, description in described.items():
        if _is_compacted(description):
            raise BusRefusalError(
                f"the topic {topic} is compacted, which drops all but one of a round's records; "
                "set its cleanup.policy to delete, or name another under [topics]"
            )
    if (journal := campaign.topic("journal")) in described:
        await _check_retention(bus, journal, described[journal].settings, shards)
    _check_expiry(campaign, described)
    if lone := [topic for topic, description in described.items() if description.has_one_copy]:
        log.warning(
            "the cluster has several brokers, but only one copy of %s, so the loss of one broker stops the campaign "
            "and can lose records; add replicas with kafka-reassign-partitions.sh, and set --replication-factor",
            ", ".join(lone),
        )


def _check_expiry(campaign: Campaign, described: Mapping[str, TopicDescription]) -> None:
    """Satchel changes no topic that exists, as others may read it."""
    for role in Topics.model_fields:
        wanted, found = _expiry(role, campaign.retention), described.get(topic := campaign.topic(role))
        if found and any(not 0 <= int(found.settings.get(name, 0)) <= int(most) for name, most in wanted.items()):
            log.warning(
                "the topic %s keeps records for longer than the campaign's retention; run kafka-configs.sh "
                "--bootstrap-server HOST:PORT --alter --entity-type topics --entity-name %s --add-config %s",
                topic,
                topic,
                ",".join(f"{name}={value}" for name, value in wanted.items()),
            )


async def _check_retention(bus: Bus, journal: str, settings: Mapping[str, str], shards: int) -> None:
    limits = [
        f"{name}={settings[name]}" for name in _UNLIMITED if 0 <= int(settings.get(name, -1)) < _AS_GOOD_AS_UNLIMITED
    ]
    if not limits:
        return
    problem = (
        f"the journal {journal} has {' and '.join(limits)}, so Kafka may delete the only checkpoint of the ledger; "
        f"run kafka-configs.sh --bootstrap-server HOST:PORT --alter --entity-type topics --entity-name {journal} "
        "--add-config retention.ms=-1,retention.bytes=-1"
    )
    if not any((await bus.ends([Partition(journal, number) for number in range(shards)])).values()):
        raise BusRefusalError(problem)
    log.error("%s", problem)  # stopping a campaign that runs would only let its checkpoint grow older
