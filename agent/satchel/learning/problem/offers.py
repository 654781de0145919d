"""A batch as one table of offers. The policy and the ledger both read a candidate from here, declared or open."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Ints
from satchel.learning.problem.context import Candidate, ContextView

Mask = bytes  # by row of one round: 1 or 0


def mask_table(masks: Sequence[Mask], rows: int) -> Bools:
    """Shape (rows, rounds)."""
    if len(flat := b"".join(masks)) < rows * len(masks):
        flat = b"".join([mask.ljust(rows, b"\0") for mask in masks])
    return np.frombuffer(flat, bool).reshape(len(masks), rows).T.copy()


class Offers(msgspec.Struct, dict=True):
    """The table has a column for each round. A row is a declared action, or a place in a round's own list of open ones.

    What is known of a candidate is worked out once for `candidates`, and then spread over the table. The core reads the
    table round by round, and the models read it as arrays, in which the shorter rounds are padded.
    """

    contexts: Sequence[ContextView]
    candidates: list[Candidate]  # each once, with the campaign's costs filled in
    rows: int  # of the arrays
    masks: list[Mask]  # by round: the rows that it offers. None's row comes after them all
    by_round: list[list[int]] | None = None  # each row's place in `candidates`, unless that is always the row itself
    names: list[tuple[str, ...]] | None = None  # by round, where its rows are its own: their ids, and then none

    @cached_property
    def allowed(self) -> Bools:
        """Shape (rows, rounds)."""
        return mask_table(self.masks, self.rows)

    @property
    def listed(self) -> Bools:
        """Shape (rows, rounds): the cells that have a candidate. A declared action has its row, offered or not."""
        return self.allowed if self.names else self.allowed | True

    @cached_property
    def places(self) -> Ints:
        """The places in `candidates` of the listed cells, round by round."""
        if self.by_round is None:
            return np.arange(self.rows * len(self.masks)) % self.rows
        return np.fromiter(chain.from_iterable(self.by_round), int)
