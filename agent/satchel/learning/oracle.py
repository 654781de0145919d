"""The public interface of an arg-max oracle: all that the descent and paper solvers know of a class of policies."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from satchel.contract.campaign import NO_ACTION
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.inputs import Inputs
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation


class Rounds:
    """Contexts for an oracle. In training those that are alike come once, with their number in `counts`."""

    def __init__(
        self, problem: Problem, situations: Sequence[Situation], allowed: Bools, counts: Floats, inputs: Inputs
    ) -> None:
        self.actions: list[str] = [*problem.action_names, NO_ACTION]
        self.allowed: Bools = np.vstack([allowed, np.ones(len(situations), bool)]).T  # rounds by actions
        self.counts = counts
        self._situations, self._inputs = situations, inputs

    def __len__(self) -> int:
        return len(self._situations)

    @cached_property
    def features(self) -> list[Mapping[str, Any]]:
        return [situation.features or {} for situation in self._situations]

    @cached_property
    def action_features(self) -> list[Mapping[str, Any]]:
        return [situation.action_features or {} for situation in self._situations]

    @cached_property
    def _offered(self) -> list[Floats]:
        return [columns.T for columns in self._inputs.offered(self._situations, self.actions[:-1])]

    def columns(self, action: int) -> Floats:
        """The features, and this action's own, as scaled numbers: rounds by columns.

        A policy always acts on the same columns that it was chosen on.
        """
        return self._offered[action % len(self._offered)]


class Oracle(Protocol):
    def best(self, rounds: Rounds, rewards: Floats) -> Any:
        """The policy whose actions have the largest sum of `rewards` (rounds by actions), as plain JSON data."""

    def act(self, policy: Any, rounds: Rounds) -> Sequence[int] | Ints:
        """By round, the place in `rounds.actions` of the policy's action. One not allowed counts as none."""
