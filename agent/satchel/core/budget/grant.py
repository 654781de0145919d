"""What the bank sends to a shard: money for its accounts, and the pace to spend it at."""

import msgspec

from satchel.core.budget.accounts import Cap


class PageTransfers(msgspec.Struct, frozen=True):
    """A transfer names a total and not a step. One below what the shard has used takes back only the unused rest."""

    cap: Cap
    start: float
    transfers: dict[str, int]  # units by key
    # For a limit by the subject:
    elsewhere: dict[str, int] = {}  # the units that other shards have used, by key
    is_whole: bool = False


class Pace(msgspec.Struct, frozen=True):
    """The shard paces itself as if these were a whole campaign's. Periods go by name, with "" for the horizon."""

    starts: dict[str, float]  # by period: the one that the figures are for
    last_rounds: dict[str, float]  # by period, in the shard's own rounds
    amounts: list[tuple[Cap, float]]  # of the campaign-wide accounts
    final_round: int | None  # by this round of the shard's own, the campaign has surely reached its horizon
    used_elsewhere: list[tuple[Cap, float]] = []  # for shard 0: of the groups' parts, by the other shards


class Grant(msgspec.Struct, frozen=True):
    serial: int
    pages: list[PageTransfers] = []
    pace: Pace | None = None
