"""The training set as arrays. A round is parsed and encoded once, and again only if the encoding itself changes.

Nothing here is stored: it can all be made again from the training set.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features.inputs import Inputs, fit_inputs, taken_from
from satchel.learning.features.vocabulary import SAMPLE_ROWS
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, Sampled, Table
from satchel.learning.training.training_set import MAX_CONTEXT_BYTES, TrainingSet, latest_that_fit

SAMPLE_ROUNDS = 1000  # prices are set on this many contexts
MAX_SAMPLE_CELLS = 600_000  # limits actions × quantities × rounds, and so the time that renewing prices takes
PARSED_AT_ONCE = 500  # so that the parsed objects stay in the processor's cache


class Encoded(NamedTuple):
    """Rounds with the columns of every action."""

    examples: list[Example]
    contexts: list[ContextView]
    offered: Floats  # see `Inputs.offered`

    def select(self, rounds: slice) -> "Encoded":
        return Encoded(self.examples[rounds], self.contexts[rounds], np.ascontiguousarray(self.offered[:, :, rounds]))

    def followed_by(self, more: "Encoded") -> "Encoded":
        offered = np.concatenate([self.offered, more.offered], axis=2)
        return Encoded(self.examples + more.examples, self.contexts + more.contexts, offered)


class Dataset:
    def __init__(self, problem: Problem, training: TrainingSet, inputs: Inputs) -> None:
        self._problem, self._training, self.inputs = problem, training, inputs
        self.table = Table.of(problem, training.kept, self._taken(training.kept))
        self.sample = self.encode(training.recent)

    def _taken(self, examples: Sequence[Example]) -> Floats:
        parts, names = [], self._problem.actions.names
        for first in range(0, len(examples) or 1, PARSED_AT_ONCE):
            some = examples[first : first + PARSED_AT_ONCE]
            contexts = parse_contexts(example.context for example in some)
            parts.append(self.inputs.taken(contexts, [names[example.action] for example in some]))
        return np.hstack(parts)

    def encode(self, examples: list[Example]) -> Encoded:
        contexts = parse_contexts(example.context for example in examples)
        return Encoded(examples, contexts, self.inputs.offered(contexts, self._problem.actions.names))

    def take_fresh(self) -> tuple[Sampled, Table]:
        """Keep the fresh rounds. Returns a sample of them all, and the table of those that took an action."""
        training, size = self._training, sample_size(self._problem)
        fresh, training.fresh = training.fresh, []
        has_acted = np.array([example.action for example in fresh], int) < self._problem.actions.count
        # An epoch may end in a clump of one kind of round, so the sample is spread over all of it.
        stride = len(fresh) // (2 * size) + 1
        encoded, acted = self.encode(fresh[::stride]), np.flatnonzero(has_acted[::stride])
        kept, is_encoded = list(compress(fresh, has_acted.tolist())), np.flatnonzero(has_acted) % stride == 0
        new = Table.of(self._problem, kept, np.empty((len(self.inputs.names), len(kept)), np.float32))
        new.columns[:, is_encoded] = taken_from(encoded.offered, acted, new.action[is_encoded])
        new.columns[:, ~is_encoded] = self._taken(list(compress(kept, (~is_encoded).tolist())))
        training.kept += kept
        self.table = self.table.followed_by(new)

        sample = self.sample.followed_by(encoded.select(slice(None, None, len(encoded.examples) // (size + 1) + 1)))
        training.recent = latest_that_fit(sample.examples, size, MAX_CONTEXT_BYTES // 4)
        self.sample = sample.select(slice(len(sample.examples) - len(training.recent), None))
        propensities = np.array([encoded.examples[place].propensity for place in acted.tolist()])
        return Sampled(encoded.contexts, encoded.offered, acted, propensities, new.select(is_encoded)), new

    def forget(self, first_positions: dict[int, int]) -> None:
        """Drop the rounds from before a change, and those that there is no room for."""
        if not (keep := self._training.to_keep(first_positions)).all():
            self._training.kept, self.table = list(compress(self._training.kept, keep)), self.table.select(keep)

    def revise_inputs(self) -> None:
        """Look for new features and scales. The rounds are encoded again only if there are any."""
        inputs = inputs_for(self._problem, self._training.kept)
        if not inputs.is_like(self.inputs):
            self.inputs = inputs
            self.table = self.table._replace(columns=self._taken(self._training.kept))
            self.sample = self.sample._replace(
                offered=inputs.offered(self.sample.contexts, self._problem.actions.names)
            )


def sample_size(problem: Problem) -> int:
    return min(SAMPLE_ROUNDS, max(MAX_SAMPLE_CELLS // (problem.actions.count * len(problem.goal.names)), 100))


def inputs_for(problem: Problem, examples: Sequence[Example]) -> Inputs:
    acted = [
        example for example in examples[:: len(examples) // SAMPLE_ROWS + 1] if example.action < problem.actions.count
    ]
    contexts = parse_contexts(example.context for example in acted)
    return fit_inputs(contexts, [problem.actions.names[example.action] for example in acted])
