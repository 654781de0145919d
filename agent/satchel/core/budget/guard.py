"""Which actions fit the budget, and for how much of a batch that stays true."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from satchel.contract.amounts import to_units
from satchel.learning.arrays import Bools, Ints

Needs = Sequence[Mapping[str, int]]  # units, by action and resource


def with_headroom(needs: Needs, headroom: Sequence[Mapping[str, float]]) -> Needs:
    """The units that must be left for each action to fit: its own needs, and what it must leave free for others."""
    return [
        {name: units + to_units(amounts.get(name, 0)) for name, units in own.items()} if amounts else own
        for own, amounts in zip(needs, headroom, strict=True)
    ]


class BudgetGuard:
    """A view of the ledger at one moment. `fits` has the shape (actions,)."""

    def __init__(self, left: Mapping[str, int], needs: Needs, required: Needs) -> None:
        self._needs = needs
        # How much of each resource can be used before some action that fits now no longer does.
        self._slack: dict[str, int] = {}
        slack, fits = self._slack, []
        for own in required:
            for resource, units in own.items():
                if units > left[resource]:
                    fits.append(False)
                    break
            else:
                fits.append(True)
                for resource, units in own.items():
                    if resource not in slack or left[resource] - units < slack[resource]:
                        slack[resource] = left[resource] - units
        self.fits: Bools = np.array(fits)

    def valid_rounds(self, actions: Ints) -> int:
        """How many of these draws, in order, were made while `fits` still held. Always at least one."""
        if len(actions) == 1:
            return 1
        used = dict.fromkeys(self._slack, 0)
        for own, count in zip(self._needs, np.bincount(actions).tolist(), strict=False):
            if count:
                for resource, units in own.items():
                    used[resource] += units * count
        valid = len(actions)
        for resource, slack in self._slack.items():
            if used[resource] > slack:
                needed = [*(own.get(resource, 0) for own in self._needs), 0]
                running = list(accumulate(needed[action] for action in actions.tolist()))
                valid = min(valid, bisect_right(running, slack) + 1)
        return valid
