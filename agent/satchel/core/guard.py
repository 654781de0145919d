"""Which actions fit the budget, and for how much of a batch that stays true."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from satchel.contract.amounts import to_units
from satchel.core.ledger import Ledger
from satchel.learning.arrays import Bools, Ints


class Guard:
    """A view of the ledger at one moment. `room` is what each action must leave free beyond its own needs."""

    def __init__(self, ledger: Ledger, room: Sequence[Mapping[str, float]]) -> None:
        required = [terms.needed for terms in ledger.terms[:-1]]
        for action, amounts in enumerate(room):
            if amounts:
                required[action] = {
                    name: units + to_units(amounts.get(name, 0)) for name, units in required[action].items()
                }
        self._terms = ledger.terms
        left = ledger.left()
        fits = [all(units <= left[resource] for resource, units in needs.items()) for needs in required]
        self.fits: Bools = np.array(fits)
        # How much of each resource can go before some action that fits now no longer does.
        self._slack: dict[str, int] = {}
        for needs in (needs for needs, fit in zip(required, fits, strict=True) if fit):
            for resource, units in needs.items():
                self._slack[resource] = min(self._slack.get(resource, left[resource]), left[resource] - units)

    def valid_rounds(self, actions: Ints) -> int:
        """How many of these draws, in order, were made while `fits` still held. Always at least one."""
        used = dict.fromkeys(self._slack, 0)
        for terms, count in zip(self._terms, np.bincount(actions).tolist(), strict=False):
            if count:
                for resource, units in terms.needed.items():
                    used[resource] += units * count
        valid = len(actions)
        for resource, slack in self._slack.items():
            if used[resource] > slack:
                needed = [terms.needed.get(resource, 0) for terms in self._terms]
                running = list(accumulate(needed[action] for action in actions.tolist()))
                valid = min(valid, bisect_right(running, slack) + 1)
        return valid
