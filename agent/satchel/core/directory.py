"""Where the rounds are that their ids do not lead to.

Among several shards, every context first goes to its *home*, the shard of its id's hash. If it has a subject or an
episode, its home passes it on to the shard of that, and notes here where it went. A repeat of the id, or an outcome for
it, then follows it there. An episode with a subject is noted in the same way, at the home of the episode's key.
"""

from collections.abc import Mapping
from zlib import crc32

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.forgetting import pseudonym


def shard_of(campaign: str, key: str, shards: int) -> int:
    """That of a subject or an episode. It goes by the pseudonym, so a forgotten subject's account stays where it is."""
    return crc32(pseudonym(campaign, key).encode()) % shards


class Directory(msgspec.Struct):
    """Shards by address. An entry outlasts its round's window and revisions, and then `memory` later entries."""

    newer: dict[str, int] = {}
    older: dict[str, int] = {}
    turned_at: float = 0.0  # when `newer` was begun
    ripe_size: int | None = None  # how large `newer` was when the rounds of `older` had all ended

    def __bool__(self) -> bool:
        return bool(self.newer or self.older)

    def get(self, address: str) -> int | None:
        return shard if (shard := self.newer.get(address)) is not None else self.older.get(address)

    def add(self, routes: Mapping[str, int], campaign: Campaign, now: float) -> None:
        lifetime = max(campaign.window, campaign.episode_gap if campaign.episode else 0) + (campaign.revise_within or 0)
        self.turned_at = min(self.turned_at, now)  # the clock may be back from a jump
        if self.ripe_size is None and now >= self.turned_at + lifetime:
            self.ripe_size = len(self.newer)
        most = campaign.max_open if self.ripe_size is None else self.ripe_size
        if len(self.newer) >= most + campaign.memory:
            self.newer, self.older, self.turned_at, self.ripe_size = {}, self.newer, now, None
        self.newer.update(routes)
