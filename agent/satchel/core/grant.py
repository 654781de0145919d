"""What a shard may spend of a campaign that it shares with others."""

import msgspec

from satchel.contract.amounts import Units


class Grant(msgspec.Struct, frozen=True):
    """A limit below what the shard has used takes back only the rest; its next tally says how much that was."""

    serial: int
    whole: dict[str, float]  # the campaign's budgets
    paused: bool
    period: float  # the start of the one that the rest is for
    limit: Units
    # The shard paces itself as if these were a whole campaign's.
    budgets: list[float]
    horizon: float | None
    last_round: int | None  # by this round of its own, the campaign has surely reached its horizon


def opening(budgets: dict[str, int], shards: int) -> dict[str, int]:
    """What a shard holds before its first grant of a period. Half is kept back, to go to where the traffic is."""
    return {resource: units // (2 * shards) if shards > 1 else units for resource, units in budgets.items()}
