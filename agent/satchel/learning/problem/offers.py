"""A batch as one table of offers. The policy and the ledger both read a candidate from here, declared or open."""

from collections.abc import Sequence

import msgspec

from satchel.learning.arrays import Bools, Ints
from satchel.learning.problem.context import Candidate, ContextView


class Offers(msgspec.Struct, gc=False):
    """The table has a column for each round. A row is a declared action, or a place in a round's own list of open ones.

    What is known of a candidate is worked out once for `candidates`, and then spread over the table through `cells`.
    """

    contexts: Sequence[ContextView]
    candidates: list[Candidate]  # each once, with the campaign's costs filled in
    cells: Ints  # (rows, rounds): places in `candidates`. It is (rows, 1) where all rounds have the campaign's own
    allowed: Bools  # (rows, rounds): whether the round offers it
    names: list[tuple[str, ...]] | None = None  # by round, where its rows are its own: their ids, and then none

    @property
    def listed(self) -> Bools:
        """Shape (rows, rounds): the cells that have a candidate. A declared action has its row, offered or not."""
        return self.allowed if self.names else self.allowed | True

    def cells_of(self, rounds: slice) -> Ints:
        return self.cells if self.cells.shape[1] == 1 else self.cells[:, rounds]

    def taken(self, start: int, rows: list[int]) -> list[int]:
        """The places in `candidates` of one row in each round from `start`. None comes after all rows and places."""
        if self.cells.shape == (len(self.candidates), 1) and not self.names:
            return rows
        cells, none = self.cells.item, len(self.cells)
        return [len(self.candidates) if row == none else cells(row, column) for column, row in enumerate(rows, start)]

    def places(self, cells: Bools) -> Ints:
        """The places in `candidates` of these cells, round by round."""
        table = self.cells if self.cells.shape == cells.shape else self.cells.repeat(cells.shape[1], axis=1)
        places: Ints = table.T[cells.T]
        return places
