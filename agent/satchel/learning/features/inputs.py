"""The models' input columns: a context's features, then one action's features, then the scores of their tokens."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.candidates import encode_candidates, rows_of
from satchel.learning.features.encoder import FIRST_VARIANCE, Encoder, fit_encoder
from satchel.learning.features.fields import NO_FEATURES, Row
from satchel.learning.features.scorer import Candidates, Scorer
from satchel.learning.features.tokens import Tokens
from satchel.learning.features.vocabulary import Reading
from satchel.learning.problem.context import Candidate, ContextView
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers


def _context_rows(contexts: Sequence[ContextView]) -> list[Row]:
    return [context.features or NO_FEATURES for context in contexts]


def _taken(contexts: Sequence[ContextView], actions: Sequence[str]) -> list[Candidate]:
    return list(map(ContextView.candidate, contexts, actions))


class Inputs(msgspec.Struct, dict=True):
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
        rows = rows_of(_taken(contexts, actions))
        return self.context.misses_features_of(_context_rows(contexts)) or self.action.misses_features_of(rows)

    def taken(self, contexts: Sequence[ContextView], actions: Sequence[str]) -> tuple[Floats, Candidates | None]:
        """The plain columns, of shape (columns, rounds), and the tokens, for the one action that each round took."""
        if self.is_same_for_all_actions:
            return self.context.encode(_context_rows(contexts)), None
        context, action, candidates = self._encode(contexts, _taken(contexts, actions), np.arange(len(contexts)))
        return np.vstack([context, action]), candidates

    def offered(self, offers: Offers) -> Floats:
        """Shape (rows, columns, rounds), or (1, columns, rounds) if the rows are all alike."""
        contexts = offers.contexts
        if self.is_same_for_all_actions:
            return self.context.encode(_context_rows(contexts))[None]
        is_candidate = offers.listed.T
        listed = list(map(offers.candidates.__getitem__, offers.places.tolist()))
        context, action, candidates = self._encode(contexts, listed, is_candidate.nonzero()[0])
        offered = np.zeros((offers.rows, len(context) + len(action) + self.scored, len(contexts)), np.float32)
        offered[:, : len(context)] = context
        if listed:
            own = np.concatenate([action, self.scorer.scores(candidates)]) if self.scorer and candidates else action
            offered[:, len(context) :].transpose(2, 0, 1)[is_candidate] = own.T
        return offered

    def of_one(self, offers: Offers) -> Floats:
        """Shape (columns, rows): `offered` for one round that has some row."""
        places = offers.by_round[0] if offers.by_round else None
        listed = offers.candidates if places is None else [offers.candidates[place] for place in places]
        context, action, candidates = self._encode(offers.contexts, listed, np.zeros(len(listed), int))
        columns, first = np.empty((len(context) + len(action) + self.scored, len(listed)), np.float32), len(context)
        columns[:first], columns[first : first + len(action)] = context, action
        if self.scorer and candidates:
            columns[first + len(action) :] = self.scorer.scores(candidates)
        return columns

    def _encode(
        self, contexts: Sequence[ContextView], candidates: list[Candidate], rounds: Ints
    ) -> tuple[Floats, Floats, Candidates | None]:
        """The columns by round, the columns by candidate, and their tokens. `rounds` has each candidate's round."""
        if not self.scorer:
            return self.context.encode(_context_rows(contexts)), self.action.encode(rows_of(candidates)), None
        context, context_tokens = self.context.encode_with_tokens(_context_rows(contexts), self.scores_columns)
        last = self.__dict__.get("last")
        if not last or last[0] is not candidates:  # a campaign's own come again and again
            last = candidates, encode_candidates(self.action, candidates, self.scores_columns)
            self.__dict__["last"] = last if len(contexts) == 1 else None
        action, own, is_paired = last[1]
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
    reading, is_shared = (
        Reading.HASHED_WHERE_MANY if problem else Reading.COLUMNS,
        bool(problem and problem.actions.share_a_model),
    )
    # Columns for every candidate are slow. Only the models of values need them, as the scorer does not forecast those.
    for_actions = Reading.HASHED if problem and is_shared and not problem.values else reading
    context = fit_encoder(_context_rows(contexts), reading)
    action = fit_encoder(rows_of(_taken(contexts, actions)), for_actions)
    inputs = Inputs(context, action, None, is_shared or bool(action.hashed or (problem and action.names)))
    return inputs.with_blank_scorer(targets) if inputs.scores_columns or context.hashed else inputs
