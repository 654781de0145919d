"""Which action each row of an evaluation's arrays stands for. The arrays have the shape (rows, rounds)."""

from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION
from satchel.learning.arrays import Bools, Ints
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.logged_round import LoggedRound


class FixedRows:
    """A row for each of the log's actions."""

    def __init__(self, overview: LogOverview) -> None:
        self._indices = {name: index for index, name in enumerate(overview.actions)}
        # A log that lists none, and in which it has outcomes, treats it as an action like any other.
        self._always_allowed = NO_ACTION if overview.none_is_no_op or not overview.lists_none else None
        self.most = len(self._indices)

    def prepare(self, rounds: Sequence[LoggedRound]) -> None:
        """The rounds can stay as they are."""

    def allowed(self, rounds: Sequence[LoggedRound]) -> Bools:
        allowed, indices = np.ones((self.most, len(rounds)), bool), self._indices
        for column, logged in enumerate(rounds):
            if logged.actions is not None:
                allowed[:, column] = False
                names = (*logged.actions, logged.action, self._always_allowed)
                allowed[[indices[name] for name in names if name in indices], column] = True
        return allowed

    def taken(self, rounds: Sequence[LoggedRound]) -> Ints:
        return np.array([self._indices[logged.action] for logged in rounds])

    def places(self, logged: LoggedRound) -> dict[str, int]:
        return self._indices

    def named(self, name: str, rounds: Sequence[LoggedRound]) -> Bools:
        """Shape (rows, 1)."""
        return np.asarray(np.arange(self.most)[:, None] == self._indices.get(name, -1))


class OpenRows:
    """none, and then a round's own candidates. So no array grows with the number of ids in the log."""

    def __init__(self, overview: LogOverview) -> None:
        self._unlisted = sorted(overview.unlisted - {NO_ACTION})
        self._has_none = NO_ACTION in overview.action_counts or NO_ACTION in overview.actions
        self.most = 1 + max(overview.most_candidates, len(self._unlisted), 1)

    def prepare(self, rounds: Sequence[LoggedRound]) -> None:
        """Make `actions` the candidates, by row. The other methods need that."""
        for logged in rounds:
            listed = logged.candidates()
            logged.actions = self._unlisted if listed is None else listed

    def allowed(self, rounds: Sequence[LoggedRound]) -> Bools:
        counts = np.array([len(logged.actions or ()) for logged in rounds])
        allowed = np.arange(1 + counts.max(initial=1))[:, None] <= counts
        allowed[0] = self._has_none
        return np.asarray(allowed)

    def taken(self, rounds: Sequence[LoggedRound]) -> Ints:
        return np.array([[NO_ACTION, *(logged.actions or ())].index(logged.action) for logged in rounds])

    def places(self, logged: LoggedRound) -> dict[str, int]:
        return {name: row for row, name in enumerate([NO_ACTION, *(logged.actions or ())])}

    def named(self, name: str, rounds: Sequence[LoggedRound]) -> Bools:
        lists = [[NO_ACTION, *(logged.actions or ())] for logged in rounds]
        rows = np.array([names.index(name) if name in names else -1 for names in lists])
        return np.asarray(np.arange(max(2, *map(len, lists)))[:, None] == rows)


Rows = FixedRows | OpenRows
