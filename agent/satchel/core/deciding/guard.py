"""A guard masks the actions that do not fit their accounts, and says for how many draws that mask stayed true.

An action must also leave the headroom. Under must_act, a round in which none can do so may use the headroom up.
"""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from satchel.core.budget.ledger import Keys, Ledger
from satchel.core.budget.terms import Terms
from satchel.core.deciding.price_list import Quote
from satchel.core.pacing.headroom import Headroom
from satchel.learning.arrays import Bools, Floats, Ints


class Mask(NamedTuple):
    allowed: Bools  # (rows, rounds), as in `ActionSet`: offered, and with room in every account
    charges: Floats | None = None  # (rows, rounds): each action's forecast cost at the keyed accounts' prices
    crowded: frozenset[int] = frozenset()  # the rounds in which an action was masked for want of a new account


class Guard(Protocol):
    def mask(self, rounds: slice) -> Mask:
        """For these rounds of the batch, as the ledger stands now."""

    def admit(self, rounds: slice, actions: Ints, probabilities: Floats) -> tuple[list[Terms], list[Keys]]:
        """The terms and keys of the first draws, for as long as the last mask held. There is always at least one."""


class SharedGuard:
    """For a batch in which every round has the same terms and accounts. It works by counts, and so is quick."""

    def __init__(
        self,
        ledger: Ledger,
        offered: Bools,
        quotes: list[Quote],
        headroom: Headroom,
        must_act: bool,
        masked: dict[str, int],
    ) -> None:
        self._ledger, self._offered, self._quotes, self._masked = ledger, offered, quotes, masked
        self._bare_needs = self._needs = [needs for _, needs in quotes[:-1]]
        if len(quotes) > 2 and headroom != Headroom():
            self._needs = [dict(needs) for needs in self._bare_needs]
            users: dict[str, list[int]] = {}
            for action, needs in enumerate(self._needs):
                for resource in needs:
                    users.setdefault(resource, []).append(action)
            for resource, actions in users.items():
                spare = headroom.to_leave([quotes[action].terms for action in actions], resource)
                for action, units in zip(actions, spare, strict=True):
                    self._needs[action][resource] += units
        self._must_act = must_act
        self._slack: dict[str, int] = {}  # how much can be used before some action that fits now no longer does

    def mask(self, rounds: slice) -> Mask:
        self._slack, offered = {}, self._offered[:, rounds]
        allowed = offered & self._fitting(self._needs)
        if self._must_act and not (is_served := allowed.any(axis=0)).all():
            allowed |= offered & self._fitting(self._bare_needs) & ~is_served
        return Mask(allowed)

    def _fitting(self, needs_by_action: list[dict[str, int]]) -> Bools:
        """Shape (actions, 1)."""
        left = {name: min(each.left for each in accounts) for name, accounts in self._ledger.scope.shared.items()}
        fits = []
        for needs in needs_by_action:
            fits.append(all(units <= left[resource] for resource, units in needs.items()))
            for resource, units in needs.items() if fits[-1] else ():
                self._slack[resource] = min(left[resource] - units, self._slack.get(resource, left[resource]))
        return np.array(fits)[:, None]

    def admit(self, rounds: slice, actions: Ints, probabilities: Floats) -> tuple[list[Terms], list[Keys]]:
        terms, chosen = [quote.terms for quote in self._quotes], actions.tolist()
        valid = len(chosen)
        if valid > 1:
            used = dict.fromkeys(self._slack, 0)
            for own, count in zip(terms, np.bincount(actions).tolist(), strict=False):
                for resource, units in own.claimed.items() if count else ():
                    used[resource] += units * count
            for resource, slack in self._slack.items():
                if used[resource] > slack:
                    claims = [own.claimed.get(resource, 0) for own in terms]
                    valid = min(valid, bisect_right(list(accumulate(map(claims.__getitem__, chosen))), slack) + 1)
        for name, book in self._ledger.limits.items():
            if any(needs.get(book.cap.resource, 0) > max(book.account().left, 0) for _, needs in self._quotes):
                self._masked[name] = self._masked.get(name, 0) + valid
        return list(map(terms.__getitem__, chosen[:valid])), [()] * valid
