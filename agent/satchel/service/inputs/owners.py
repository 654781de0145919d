"""Tells which shard an event goes to next. `core/directory.py` describes the way that an event takes.

Only a context's home chooses its shard, and that choice is final. So shards that are halfway through an edit of
`subject` can neither decide a round twice nor pass it back and forth.
"""

from collections import defaultdict
from collections.abc import Sequence

from satchel.bus.partitioning import partitions_of
from satchel.core.directory import shard_of
from satchel.core.events.addresses import address_of, episode_address, routing_key
from satchel.core.events.parsed import ParsedContext, ParsedOutcome
from satchel.core.rollout.groups import keys_of
from satchel.core.shard import Shard


class Owners:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self.clear()

    def clear(self) -> None:
        """Call it after each batch."""
        self.routes: defaultdict[int, dict[str, int]] = defaultdict(dict)  # for the directories, by their shard
        self._kept: set[str] = set()  # the ids that this shard is about to decide

    @property
    def is_by_id(self) -> bool:
        """Whether every round is at its home."""
        shard = self._shard
        return shard.shards == 1 or not (shard.campaign.subject or shard.campaign.episode or shard.directory)

    def homes_of(self, events: Sequence[ParsedContext | ParsedOutcome]) -> list[int]:
        homes = partitions_of([event.id.encode() for event in events], self._shard.shards)
        for place, event in enumerate(events):
            if not event.id:
                homes[place] = self._shard_of(routing_key(event))
        return homes

    def of_contexts(self, contexts: Sequence[ParsedContext], homes: list[int]) -> list[int]:
        owners, shard, routes = homes.copy(), self._shard, self.routes[self._shard.number]
        places = [place for place, home in enumerate(owners) if home == shard.number]
        at_home = [contexts[place] for place in places]
        decided = shard.join.known([context.id for context in at_home])
        chosen, episodes = self._chosen(at_home)
        for place, context, owner, (episode, home) in zip(places, at_home, chosen, episodes, strict=True):
            if context.id in decided or context.id in self._kept:
                continue
            if (known := routes.get(context.id, shard.directory.get(context.id))) is not None:
                owners[place] = known
                continue
            owners[place] = owner
            if owner == shard.number:
                self._kept.add(context.id)
            else:
                routes[context.id] = owner
            if episode:
                self.routes[home][episode_address(episode)] = owner
        return owners

    def of_queries(self, contexts: Sequence[ParsedContext]) -> list[int]:
        """For contexts that are only explained. One with no subject or episode stays where it is."""
        return self._chosen(contexts)[0]

    def of_refused(self, event: ParsedContext | ParsedOutcome) -> tuple[int, bool]:
        """Where an event goes that this shard cannot take, and whether that is its last stop."""
        if (home := self.homes_of([event])[0]) != self._shard.number:
            return home, False
        return self.of_outcomes([event], [home])[0] if isinstance(event, ParsedOutcome) else home, True

    def of_outcomes(self, outcomes: Sequence[ParsedOutcome], homes: list[int]) -> list[int]:
        owners, shard = homes.copy(), self._shard
        for place, outcome in enumerate(outcomes if shard.directory else ()):
            if owners[place] == shard.number and (outcome.id or not outcome.subject):
                is_repeat = not outcome.id and shard.join.has_seen(outcome)  # from before the episode moved
                known = None if is_repeat else shard.directory.get(address_of(outcome))
                owners[place] = shard.number if known is None else known
        return owners

    def _chosen(self, contexts: Sequence[ParsedContext]) -> tuple[list[int], list[tuple[str, int]]]:
        """Each context's shard. Then its episode and that one's home, where the episode needs an entry there."""
        campaign, blank = self._shard.campaign, [""] * len(contexts)
        subjects, episodes = (keys_of(feature, contexts) or blank for feature in (campaign.subject, campaign.episode))
        chosen = [self._shard_of(subject or episode) for subject, episode in zip(subjects, episodes, strict=True)]
        return chosen, [(episode, self._shard_of(episode)) for episode in (episodes if campaign.subject else blank)]

    def _shard_of(self, key: str) -> int:
        shard = self._shard
        return shard_of(shard.campaign.name, key, shard.shards) if key else shard.number
