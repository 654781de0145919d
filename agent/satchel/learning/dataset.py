"""The training set as arrays. A round is parsed and encoded once, and again only if the encoding itself changes.

Only the scores are stored. The rest can be made again from the training set.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats, Ints, spread
from satchel.learning.features.inputs import Inputs, fit_inputs, taken_from
from satchel.learning.features.vocabulary import SAMPLE_ROWS
from satchel.learning.outsized import RecentSizes
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, Sampled, Scores, Table, outcome_matrix
from satchel.learning.training.training_set import MAX_CONTEXT_BYTES, TrainingSet, latest_that_fit

SAMPLE_ROUNDS = 1000  # prices are set on this many contexts, whose mean cost is then known to about 3%
MAX_SAMPLE_CELLS = 600_000  # limits actions × quantities × rounds, and so the time that renewing prices takes
MAX_SAMPLE_CANDIDATES = 4000  # the same for open actions, each of which must be encoded and scored
MIN_SAMPLE_ROUNDS = 50  # with open actions: fewer would say too little about the traffic
FREE_CANDIDATES = 80  # a round with no more is always sampled, as even the smallest sample has room for it
PARSED_AT_ONCE = 500  # so that the parsed objects stay in the processor's cache
INSPECTED_ROUNDS = 30  # of each epoch, for new features: enough to find one that a fifth of the rounds have


class Encoded(NamedTuple):
    """Rounds with the columns of every action."""

    examples: list[Example]
    contexts: list[ContextView]
    offered: Floats  # see `Inputs.offered`

    def select(self, rounds: Sequence[int]) -> "Encoded":
        examples, contexts = [self.examples[n] for n in rounds], [self.contexts[n] for n in rounds]
        return Encoded(examples, contexts, self.offered.take(np.array(rounds, int), axis=2))

    def followed_by(self, more: "Encoded") -> "Encoded":
        first, columns = len(self.examples), self.offered.shape[1]
        offered = np.zeros((max(len(self.offered), len(more.offered)), columns, first + len(more.examples)), np.float32)
        offered[: len(self.offered), :, :first], offered[: len(more.offered), :, first:] = self.offered, more.offered
        return Encoded(self.examples + more.examples, self.contexts + more.contexts, offered)


class Dataset:
    def __init__(self, problem: Problem, training: TrainingSet, inputs: Inputs, scores: Scores | None = None) -> None:
        """Without `scores`, the scorer starts again from the kept rounds."""
        self._problem, self._training = problem, training
        self.table = Table.of(problem, training.kept, np.empty((0, len(training.kept)), np.float32))
        self._encode_all(inputs, scores)
        self._offers = RecentSizes(FREE_CANDIDATES, self._counts(self.sample.contexts))

    @property
    def scores(self) -> Scores | None:
        scored = self.inputs.scored
        return Scores(self.table.columns[-scored:], self.sample.offered[:, -scored:]) if scored else None

    def _encode_all(self, inputs: Inputs, scores: Scores | None) -> None:
        self.inputs = inputs.with_blank_scorer(inputs.scored - 1) if inputs.scorer and not scores else inputs
        columns = self._taken(self._training.kept, None if scores else self.table)
        self.table = self.table._replace(columns=np.vstack([columns, scores.kept]) if scores else columns)
        self.sample = self.encode(self._training.recent)
        if scores and len(scores.recent) == len(self.sample.offered):  # an edit may have changed the candidates
            self.sample.offered[:, -inputs.scored :] = scores.recent

    def _taken(self, examples: Sequence[Example], teaching: Table | None = None) -> Floats:
        """With the rounds' table, the scorer learns from them, and their scores are among the columns."""
        parts, scorer = [], self.inputs.scorer
        for first in range(0, len(examples) or 1, PARSED_AT_ONCE):
            rounds = slice(first, first + PARSED_AT_ONCE)
            contexts = parse_contexts(example.context for example in examples[rounds])
            columns, tokens = self.inputs.taken(contexts, _names(self._problem, examples[rounds]))
            if scorer and tokens and teaching:
                targets = teaching.select(rounds).scorer_targets(self._problem)[: self.inputs.scored - 1]
                columns = np.vstack([columns, scorer.learn(tokens, targets)])
            parts.append(columns)
        return np.hstack(parts)

    def encode(self, examples: list[Example]) -> Encoded:
        contexts = parse_contexts(example.context for example in examples)
        return Encoded(examples, contexts, self.inputs.offered(self._problem.actions.offers(contexts)))

    def take_fresh(self) -> tuple[Sampled, Table]:
        """Keep the fresh rounds. Returns a sample of them all, and the table of those that took an action."""
        problem, training, size = self._problem, self._training, self._sample_size()
        fresh = training.fresh
        has_acted = np.array([example.action for example in fresh], int) < problem.actions.count
        # An epoch may end in a clump of one kind of round, so the sample is spread over all of it.
        encoded, is_sampled = self._sampled(fresh, spread(len(fresh), size if self.inputs.scorer else 2 * size))
        acted = np.flatnonzero(has_acted[is_sampled])
        kept, is_encoded = list(compress(fresh, has_acted.tolist())), is_sampled[has_acted]
        kept = [example.without_other_candidates() for example in kept] if problem.actions.share_a_model else kept
        new = Table.of(problem, kept, np.empty((len(self.inputs.names), len(kept)), np.float32))
        rows = self._rows_taken(encoded, acted)
        if self.inputs.scorer:
            self.inputs = msgspec.structs.replace(self.inputs, scorer=self.inputs.scorer.faded(len(kept)))
            new.columns[:] = self._taken(kept, new)
        else:
            new.columns[:, is_encoded] = taken_from(encoded.offered, acted, rows)
            new.columns[:, ~is_encoded] = self._taken(list(compress(kept, (~is_encoded).tolist())))
        training.kept += kept
        training.fresh = []
        self.table = self.table.followed_by(new)

        sample = self.sample.followed_by(encoded.select(spread(len(encoded.examples), size)))
        training.recent = latest_that_fit(sample.examples, size, MAX_CONTEXT_BYTES // 4)
        self.sample = sample.select(range(len(sample.examples) - len(training.recent), len(sample.examples)))
        if problem.actions.share_a_model:  # the round with the most candidates may have left
            most = max([1, *self._counts(self.sample.contexts)])
            self.sample = self.sample._replace(offered=self.sample.offered[:most])
        propensities = np.array([encoded.examples[place].propensity for place in acted.tolist()])
        return Sampled(
            problem.actions.offers(encoded.contexts), encoded.offered, acted, rows, propensities, new.select(is_encoded)
        ), new

    def _sampled(self, fresh: list[Example], places: list[int]) -> tuple[Encoded, Bools]:
        """Evenly spaced rounds, and which they are. A sample is padded to its most candidates, so strays stay out."""
        is_sampled, actions, examples = np.zeros(len(fresh), bool), self._problem.actions, [fresh[n] for n in places]
        contexts, is_sampled[places] = parse_contexts(example.context for example in examples), True
        if actions.share_a_model:
            limit = self._offers.take(counts := self._counts(contexts))
            is_sampled[places] = fits = [count <= limit for count in counts]
            examples, contexts = list(compress(examples, fits)), list(compress(contexts, fits))
        return Encoded(examples, contexts, self.inputs.offered(actions.offers(contexts))), is_sampled

    def _counts(self, contexts: Sequence[ContextView]) -> list[int]:
        return [len(self._problem.actions.row_names(context)) for context in contexts]

    def _sample_size(self) -> int:
        actions = self._problem.actions
        if not actions.share_a_model:
            return min(SAMPLE_ROUNDS, max(MAX_SAMPLE_CELLS // (actions.count * len(self._problem.goal.names)), 100))
        fresh, rows = self._training.fresh, len(self.sample.offered)
        last = max([1, *self._counts(parse_contexts(example.context for example in fresh[-1:]))])
        if last > max(rows, FREE_CANDIDATES):  # a stray will stay out of the sample, so it must not shrink it
            latest = parse_contexts(example.context for example in fresh[-MIN_SAMPLE_ROUNDS:])
            last = last if last <= self._offers.limit_for(self._counts(latest)) else rows
        return min(SAMPLE_ROUNDS, max(MAX_SAMPLE_CANDIDATES // max(rows, last), MIN_SAMPLE_ROUNDS))

    def _rows_taken(self, encoded: Encoded, acted: Ints) -> Ints:
        """An action that has been retired since is no candidate, and stands in the first row."""
        actions, rows = self._problem.actions, []
        for place in acted.tolist():
            example = encoded.examples[place]
            names = actions.row_names(encoded.contexts[place]) if example.choice else []
            rows.append(names.index(example.choice) if example.choice in names else example.action)
        return np.array(rows, int)

    def forget(self, first_positions: dict[int, int]) -> None:
        """Drop the rounds from before a change, and those that there is no room for."""
        if not (keep := self._training.to_keep(first_positions)).all():
            self._training.kept, self.table = list(compress(self._training.kept, keep)), self.table.select(keep)

    def revise(self, places: list[int]) -> tuple[Floats, Floats]:
        """Read these kept rounds' outcomes again. Returns the changes, and the quantities' sums of sizes since."""
        outcomes, revised = self.table.outcomes.copy(), [self._training.kept[place] for place in places]
        outcomes[:, places] = outcome_matrix(self._problem, revised)
        changes = np.nan_to_num(outcomes[:, places]) - np.nan_to_num(self.table.outcomes[:, places])
        self.table = self.table._replace(outcomes=outcomes)
        return changes, np.nansum(np.abs(outcomes), axis=1)

    def relearn(self) -> None:
        """Start the scorer again, from the kept rounds."""
        if self.inputs.scorer:
            self._encode_all(self.inputs, None)

    def has_new_features(self, sampled: Sampled) -> bool:
        places = sampled.acted[:: len(sampled.acted) // INSPECTED_ROUNDS + 1].tolist()
        contexts, rows = (
            [sampled.offers.contexts[place] for place in places],
            sampled.rows[sampled.acted.searchsorted(places)],
        )
        candidates = map(self._problem.actions.row_names, contexts)
        names = [own[row] if own else "" for own, row in zip(candidates, rows.tolist(), strict=True)]
        return self.inputs.misses_features_of(contexts, names)

    def revise_inputs(self) -> bool:
        """Look for new features and scales. Returns whether there were any, as the rounds are then encoded again."""
        inputs = inputs_for(self._problem, self._training.kept)
        if inputs.is_like(self.inputs):
            return False
        if inputs.scores_like(self.inputs):
            self._encode_all(msgspec.structs.replace(inputs, scorer=self.inputs.scorer), self.scores)
        else:
            self._encode_all(inputs, None)
        return True


def _names(problem: Problem, acted: Sequence[Example]) -> list[str]:
    return [example.choice or problem.actions.names[example.action] for example in acted]


def inputs_for(problem: Problem, examples: Sequence[Example]) -> Inputs:
    acted = [examples[n] for n in spread(len(examples), SAMPLE_ROWS - 1) if examples[n].action < problem.actions.count]
    has_bills = problem.costs.max.any() or any(example.declared and example.declared.max_cost for example in acted)
    contexts = parse_contexts(example.context for example in acted)
    return fit_inputs(contexts, _names(problem, acted), problem, 1 + int(has_bills))
