"""Which actions fit the budget, and for how much of a batch that stays true."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from satchel.contract.amounts import to_units
from satchel.core.ledger import Ledger
from satchel.learning.arrays import Bools, Ints


def requirements(ledger: Ledger, room: Sequence[Mapping[str, float]]) -> list[dict[str, int]]:
    """The units that must be left for each action to fit. `room` is what it must leave free beyond its own needs."""
    required = [terms.needed for terms in ledger.terms[:-1]]
    for action, amounts in enumerate(room):
        if amounts:
            required[action] = {
                name: units + to_units(amounts.get(name, 0)) for name, units in required[action].items()
            }
    return required


class Guard:
    """A view of the ledger at one moment."""

    def __init__(self, ledger: Ledger, required: Sequence[Mapping[str, int]]) -> None:
        self._terms = ledger.terms
        # How much of each resource can go before some action that fits now no longer does.
        self._slack: dict[str, int] = {}
        left, slack, fits = ledger.left(), self._slack, []
        for needs in required:
            for resource, units in needs.items():
                if units > left[resource]:
                    fits.append(False)
                    break
            else:
                fits.append(True)
                for resource, units in needs.items():
                    if resource not in slack or left[resource] - units < slack[resource]:
                        slack[resource] = left[resource] - units
        self.fits: Bools = np.array(fits)

    def valid_rounds(self, actions: Ints) -> int:
        """How many of these draws, in order, were made while `fits` still held. Always at least one."""
        if len(actions) == 1:
            return 1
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
