"""The models' input columns: a context's features, then one action's features, then the scores of their tokens."""

from collections.abc import Sequence
from itertools import chain

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.encoder import FIRST_VARIANCE, Encoder, fit_encoder
from satchel.learning.features.fields import NO_FEATURES, Row
from satchel.learning.features.scorer import Candidates, Scorer
from satchel.learning.features.tokens import Tokens, category_tokens
from satchel.learning.features.vocabulary import Reading
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ContextView
from satchel.learning.problem.definition import Problem

MAX_PAIRED_TOKENS = 24  # of a candidate. Each meets all of the context's, so the rest only count by themselves


def _context_rows(contexts: Sequence[ContextView]) -> list[Row]:
    return [context.features or NO_FEATURES for context in contexts]


def _action_rows(contexts: Sequence[ContextView], actions: Sequence[Sequence[str]]) -> list[Row]:
    described = (context.action_features or NO_FEATURES for context in contexts)
    return [own.get(name) or NO_FEATURES for own, names in zip(described, actions, strict=True) for name in names]


class Inputs(msgspec.Struct):
    context: Encoder
    action: Encoder
    scorer: Scorer | None = None
    # Whether the scorer sees the plain columns too. It must, to learn which contexts suit an id or a description.
    scores_columns: bool = False

    @property
    def scored(self) -> int:
        """How many of the last columns are scores. See `Scorer.scores`."""
        return len(self.scorer.evidence) + 1 if self.scorer else 0

    @property
    def names(self) -> list[str]:
        """The columns' names. A fit passes its findings on by name, as the next fit's columns may differ."""
        scores = [f"score{number}" for number in range(self.scored)]
        return [*self.context.names, *(f"action{name}" for name in self.action.names), *scores]

    @property
    def is_same_for_all_actions(self) -> bool:
        return not (self.action.names or self.scorer)

    def is_like(self, other: "Inputs") -> bool:
        return self.context.is_like(other.context) and self.action.is_like(other.action) and self.scores_like(other)

    def scores_like(self, other: "Inputs") -> bool:
        """Whether what one's scorer has learned holds for the other's tokens."""
        return (self.scored, self.scores_columns) == (other.scored, other.scores_columns) and all(
            own.hashed == theirs.hashed and (not self.scores_columns or own.has_scales_like(theirs))
            for own, theirs in ((self.context, other.context), (self.action, other.action))
        )

    def misses_features_of(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> bool:
        rows = _action_rows(contexts, [[name] for name in actions])
        return self.context.misses_features_of(_context_rows(contexts)) or self.action.misses_features_of(rows)

    def taken(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> tuple[Floats, Candidates | None]:
        """The plain columns, of shape (columns, rounds), and the tokens, for the one action that each round took."""
        if self.is_same_for_all_actions:
            return self.context.encode(_context_rows(contexts)), None
        context, action, candidates = self._encode(contexts, [[name] for name in actions])
        return np.vstack([context, action]), candidates

    def offered(self, contexts: Sequence[ContextView], actions: ActionSet) -> Floats:
        """Shape (rows, columns, rounds) with the rows of `actions`, or (1, columns, rounds) if they are all alike."""
        if self.is_same_for_all_actions:
            return self.context.encode(_context_rows(contexts))[None]
        names = list(map(actions.candidates, contexts))
        context, action, candidates = self._encode(contexts, names)
        is_candidate = actions.cells(names)
        offered = np.zeros((len(is_candidate), len(context) + len(action) + self.scored, len(contexts)), np.float32)
        offered[:, : len(context)] = context
        if is_candidate.any():
            own = np.vstack([action, self.scorer.scores(candidates)]) if self.scorer and candidates else action
            offered[:, len(context) :].transpose(2, 0, 1)[is_candidate.T] = own.T
        return offered

    def _encode(
        self, contexts: Sequence[ContextView], names: Sequence[Sequence[str]]
    ) -> tuple[Floats, Floats, Candidates | None]:
        """The columns by round, the columns by candidate, and their tokens."""
        context_rows, action_rows = _context_rows(contexts), _action_rows(contexts, names)
        if not self.scorer:
            return self.context.encode(context_rows), self.action.encode(action_rows), None
        context, context_tokens = self.context.encode_with_tokens(context_rows, self.scores_columns)
        action, action_tokens = self.action.encode_with_tokens(action_rows, self.scores_columns)
        ids = category_tokens(range(len(action_rows)), chain.from_iterable(names), "id", self.action.groups)
        own = Tokens.joined([action_tokens[0], ids, *action_tokens[1:]])
        is_paired = np.arange(len(own.owners)) - own.owners.searchsorted(own.owners) < MAX_PAIRED_TOKENS
        rounds = np.arange(len(contexts)).repeat(list(map(len, names)))
        return context, action, Candidates(Tokens.joined(context_tokens), own, is_paired, rounds)

    def with_blank_scorer(self, targets: int) -> "Inputs":
        """The prior variances that a scorer has found still hold."""
        blank = Scorer.blank(targets, self.context.first_variances, [*self.action.first_variances, FIRST_VARIANCE])
        blank.variances = self.scorer.variances.copy() if self.scorer else blank.variances
        return msgspec.structs.replace(self, scorer=blank)


def taken_from(offered: Floats, rounds: Ints, rows: Ints) -> Floats:
    """Shape (columns, rounds): the columns of one row in each of these of the offered rounds."""
    return offered[0][:, rounds] if len(offered) == 1 else offered[rows, :, rounds].T


def fit_inputs(
    contexts: Sequence[ContextView], actions: Sequence[str], problem: Problem | None = None, targets: int = 1
) -> Inputs:
    """Without a `problem` there is no scorer, and the commonest words and categories get columns instead."""
    reading, is_open = (
        Reading.HASHED_WHERE_MANY if problem else Reading.COLUMNS,
        bool(problem and problem.actions.is_open),
    )
    # Columns for every candidate are slow. Only the models of values need them, as the scorer does not forecast those.
    for_actions = Reading.HASHED if problem and is_open and not problem.values else reading
    context = fit_encoder(_context_rows(contexts), reading)
    action = fit_encoder(_action_rows(contexts, [[name] for name in actions]), for_actions)
    inputs = Inputs(context, action, None, is_open or bool(action.hashed or (problem and action.names)))
    return inputs.with_blank_scorer(targets) if inputs.scores_columns or context.hashed else inputs
