"""The public interface of an arg-max oracle: all that the descent and paper solvers know of a class of policies."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.features.inputs import Inputs
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem


class Rounds:
    """Contexts for an oracle.

    In training, identical contexts appear once, and `counts` says how often each occurred.
    """

    def __init__(
        self, problem: Problem, contexts: Sequence[ContextView], allowed: Bools, counts: Floats, inputs: Inputs
    ) -> None:
        self.actions: list[str] = [*problem.actions.names, NO_ACTION]
        self.allowed: Bools = np.vstack([allowed, np.ones(len(contexts), bool)]).T  # (rounds, actions)
        self.counts = counts
        self._contexts, self._inputs, self._actions = contexts, inputs, problem.actions

    def __len__(self) -> int:
        return len(self._contexts)

    @cached_property
    def features(self) -> list[Mapping[str, Any]]:
        return [context.features or {} for context in self._contexts]

    @cached_property
    def action_features(self) -> list[Mapping[str, Any]]:
        return [context.features_by_action() for context in self._contexts]

    @cached_property
    def _offered(self) -> list[Floats]:
        return [columns.T for columns in self._inputs.offered(self._actions.offers(self._contexts))]

    def columns(self, action: int) -> Floats:
        """The context's features and this action's, as scaled numbers. Shape (rounds, columns).

        A policy always acts on the same columns that it was chosen on.
        """
        return self._offered[action % len(self._offered)]


class Oracle(Protocol):
    def best(self, rounds: Rounds, rewards: Floats) -> Any:
        """The policy, as plain JSON data, whose actions earn most of `rewards`, of shape (rounds, actions)."""

    def act(self, policy: Any, rounds: Rounds) -> Sequence[int] | Ints:
        """For each round, the index in `rounds.actions` of the policy's action. One not allowed counts as none."""
