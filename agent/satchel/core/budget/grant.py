"""What a shard may spend of a campaign that it shares with others."""

import msgspec

from satchel.contract.amounts import Units


class Grant(msgspec.Struct, frozen=True):
    """From the bank to one shard.

    A limit below what the shard has already used takes back only the unused rest. The shard's next report tells the
    bank how much that was.
    """

    serial: int
    campaign_budgets: dict[str, float]
    paused: bool
    period: float  # the start of the period that the fields below are for
    limit: Units
    # The shard paces itself as if these two were a whole campaign's.
    paced_budgets: list[float]
    paced_horizon: float | None
    last_round: int | None  # by this round of the shard's own, the campaign has surely reached its horizon


def opening_limits(budgets: dict[str, int], shards: int) -> dict[str, int]:
    """What a shard may spend before its first grant of a period. Half is kept back, to go to where the traffic is."""
    return {resource: units // (2 * shards) if shards > 1 else units for resource, units in budgets.items()}
