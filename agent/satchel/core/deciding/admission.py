"""The guard: which offers fit their accounts, and for how many draws that stays true. Nothing here changes any state.

An offer must also leave the headroom. Under must_act, a round in which none can do so may use the headroom up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from satchel.core.budget.accounts import Account, Book
from satchel.learning.arrays import Bools, Ints, Units


class Claim(NamedTuple):
    """What the offers of some rounds ask of one budget or limit.

    The arrays have the shape (rows, rounds), or a shape that broadcasts to it where rounds or rows are alike.
    """

    book: Book
    accounts: list[Account]
    draws: Bools  # whether the cell draws on an account at all
    places: Ints  # which of `accounts`
    needs: Units  # what must be left
    wants: Units  # the same with the headroom
    takes: Units  # what a decision takes
    holds: Units  # the part of that which is held, and not spent

    def balances(self) -> Units:
        """Shape (accounts, 1)."""
        return np.array([account.left for account in self.accounts], object)[:, None]

    def used_before(self, rows: Ints, amounts: Units) -> Units:
        """Shape (accounts, rounds): the sum of `amounts` over the draws before each round. None has the last row."""
        shape = len(self.needs), len(rows)
        rounds = np.flatnonzero(rows[:-1] < shape[0])
        drawn: list[Any] = [
            np.broadcast_to(each[:, : shape[1]], shape)[rows[rounds], rounds]
            for each in (self.draws, self.places, amounts)
        ]
        draws, places, amounts = drawn
        used = np.zeros((len(self.accounts), len(rows)), object)
        used[places[draws], rounds[draws] + 1] = amounts[draws]
        return used.cumsum(axis=1)

    def exceeds(self, amounts: Units, balances: Units) -> Bools:
        """Where a cell asks for more than its account has. `balances` has a column for each round, or one for all."""
        exceeds: Bools = (amounts > balances[self.places, np.arange(balances.shape[1])]) & self.draws
        return exceeds


class Admission(NamedTuple):
    allowed: Bools  # (rows, rounds)
    refusals: list[tuple[Claim, Bools]]  # each claim, and the offers that it has no room for

    def refused_by(self, row: int, column: int) -> Claim | None:
        return next((claim for claim, cells in self.refusals if cells[row, column]), None)


def admit(offered: Bools, claims: Sequence[Claim], balances: Sequence[Units], must_act: bool) -> Admission:
    """`balances` has those of each claim's accounts."""
    allowed, refusals = offered, []
    for claim, left in zip(claims, balances, strict=True):
        refusals.append((claim, refused := offered & claim.exceeds(claim.wants, left)))
        allowed = allowed & ~refused
    if must_act and claims and not (is_served := allowed.any(axis=0)).all():
        for claim, left in zip(claims, balances, strict=True):
            offered = offered & ~claim.exceeds(claim.needs, left)
        allowed = np.where(is_served, allowed, offered)
    return Admission(allowed, refusals)


def valid_prefix(offered: Bools, opening: Admission, rows: Ints, must_act: bool) -> tuple[int, Admission]:
    """How many of the draws stand, and what each round met once the draws before it had taken their money.

    A draw stands if its round still has the mask that it was drawn under, so the first always does.
    """
    claims = [claim for claim, _ in opening.refusals]
    if not claims or len(rows) == 1 or rows.min() == len(offered):
        return len(rows), opening
    balances = [claim.balances() - claim.used_before(rows, claim.takes) for claim in claims]
    running = admit(offered, claims, balances, must_act)
    changed = np.flatnonzero((running.allowed != opening.allowed).any(axis=0))
    return int(changed[0]) if len(changed) else len(rows), running
