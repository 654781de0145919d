"""The ids of each subject's rounds, or of each episode's first ones, for as long as the join remembers those rounds."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from satchel.core.rounds import DecisionRecord, Receipt


class RoundIndex:
    """It follows from the rounds, and so is never stored."""

    def __init__(self) -> None:
        self._ids: dict[str, str | list[str]] = {}  # most keys have one round, and a list would double their size

    def add(self, key: str, round_id: str) -> None:
        if (known := self._ids.get(key)) is None:
            self._ids[key] = round_id
        elif isinstance(known, str):
            self._ids[key] = [known, round_id]
        else:
            known.append(round_id)

    def of(self, key: str) -> Sequence[str]:
        """In the order of their decisions."""
        known = self._ids.get(key, ())
        return (known,) if isinstance(known, str) else known

    def drop(self, rounds: Iterable[tuple[str, str]]) -> None:
        """Each is a key and an id."""
        from_lists: defaultdict[str, set[str]] = defaultdict(set)
        for key, round_id in rounds:
            if (known := self._ids.get(key)) == round_id:
                del self._ids[key]
            elif isinstance(known, list):
                from_lists[key].add(round_id)
        for key, dropped in from_lists.items():
            if left := [round_id for round_id in self._ids[key] if round_id not in dropped]:
                self._ids[key] = left if len(left) > 1 else left[0]
            else:
                del self._ids[key]


class Indexes:
    def __init__(self) -> None:
        self.by_subject, self.by_episode = RoundIndex(), RoundIndex()

    def add(self, round_id: str, own: DecisionRecord | Receipt) -> None:
        if own.subject:
            self.by_subject.add(own.subject, round_id)
        if own.episode and own.episode.number == own.number:
            self.by_episode.add(own.episode.key, round_id)

    def drop(self, receipts: Mapping[str, Receipt]) -> None:
        self.by_subject.drop((own.subject, round_id) for round_id, own in receipts.items() if own.subject)
        self.by_episode.drop((own.episode.key, round_id) for round_id, own in receipts.items() if own.episode)
