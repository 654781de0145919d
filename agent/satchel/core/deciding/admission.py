"""The guard: which offers fit their accounts, and for how many draws that stays true. Nothing here changes any state.

An offer must also leave the headroom. Under must_act, a round in which none can do so may use the headroom up.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter

import msgspec

from satchel.core.budget.accounts import Account, Book
from satchel.core.rounds import DecisionRecord
from satchel.learning.problem.offers import Mask

# An offer's row, the account that it draws on, the units that must be left there, and the same with the headroom.
Ask = tuple[int, Account, int, int]
Claim = tuple[Book, list[Ask]]  # what one round's offers ask of one budget or limit
Refusal = tuple[int, Book, Account]  # a row, and an account that has no room for it


class Admission(msgspec.Struct, eq=False, gc=False):
    """Of one round, or of several that ask the same."""

    allowed: Mask
    claims: list[Claim]
    refusals: list[Refusal]
    crowded: list[int]  # the rows that need an account which max_accounts leaves no room for


def without(mask: Mask, rows: Sequence[int]) -> Mask:
    kept = bytearray(mask)
    for row in rows:
        kept[row] = 0
    return bytes(kept)


def too_finely_split(admission: Admission) -> list[str]:
    """The limits that refused an offer only because their accounts are split among the shards."""
    return [
        book.cap.limit
        for book, asks in admission.claims
        if any(needs > account.left and book.is_split_finer_than(account, needs) for _, account, needs, _ in asks)
    ]


def admit(offered: Mask, claims: list[Claim], crowded: list[int], must_act: bool) -> Admission:
    if crowded:
        offered = without(offered, crowded)
    refusals = [
        (row, book, account)
        for book, asks in claims
        for row, account, _, wants in asks
        if wants > account.left and offered[row]
    ]
    allowed = without(offered, [each[0] for each in refusals]) if refusals else offered
    if must_act and refusals and 1 not in allowed:
        allowed = without(offered, [row for _, asks in claims for row, own, needs, _ in asks if needs > own.left])
    return Admission(allowed, claims, refusals, crowded)


def _slack(admission: Admission) -> list[tuple[Account, str, int]]:
    """Each campaign-wide account, its resource, and how much can be taken from it before one more offer is refused."""
    slack = []
    for book, asks in admission.claims:
        left = (account := asks[0][1]).left
        if fitting := [units for ask in asks for units in ask[2:] if units <= left]:
            slack.append((account, book.cap.resource, left - max(fitting)))
    return slack


def valid_prefix(admissions: Sequence[Admission], drawn: Sequence[DecisionRecord]) -> int:
    """How many of the draws stand. All were admitted on the opening balances, and none on an account by key.

    A draw stands if the ones before it have left its round the same refusals, so the first always does.
    """
    slacks = {admission: _slack(admission) for admission in set(admissions)}
    taken = {account: 0 for slack in slacks.values() for account, _, _ in slack}
    by_terms = Counter(map(attrgetter("terms"), drawn)).items()
    least = {(account, resource): math.inf for slack in slacks.values() for account, resource, _ in slack}
    for account, resource, units in chain.from_iterable(slacks.values()):
        least[account, resource] = min(least[account, resource], units)
    if all(sum(n * terms.claimed.get(name, 0) for terms, n in by_terms) <= units for (_, name), units in least.items()):
        return len(drawn)  # as is usual, and far quicker to tell
    for count, (admission, decision) in enumerate(zip(admissions, drawn, strict=True)):
        claimed = decision.terms.claimed
        for account, resource, units in slacks[admission]:
            if taken[account] > units:
                return count
            if resource in claimed:
                taken[account] += claimed[resource]
    return len(drawn)
