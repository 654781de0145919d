"""Estimates of what every action would have yielded in the rounds that were played."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.models.model import Model
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

MAX_WEIGHT = 20.0  # importance weights are clipped to this, in doubly robust estimates only
PARSE_ROUNDS = 5000  # parsed together, so that few are parsed in vain


class Estimates(NamedTuple):
    """A policy's estimated mean outcome is the sum, over the contexts, of its actions' `outcomes`."""

    contexts: list[ContextView]  # without repeats
    counts: Floats  # (contexts,): how often each occurred
    outcomes: Floats  # (quantities, actions + 1, contexts), with none last


def _latest_distinct(examples: Sequence[Example], limit: int) -> tuple[list[ContextView], list[int]]:
    """The latest distinct contexts, up to `limit`, and the index among them of each round that they cover."""
    index_by_key: dict[bytes, int] = {}
    contexts: list[ContextView] = []
    indices: list[int] = []
    for end in range(len(examples), 0, -PARSE_ROUNDS):
        for context in reversed(parse_contexts(e.context for e in examples[max(end - PARSE_ROUNDS, 0) : end])):
            offered = None if context.candidates is None else [(each.id, each.costs) for each in context.candidates]
            key = msgspec.json.encode((context.features, offered, context.features_by_action()))
            if key not in index_by_key:
                if len(index_by_key) == limit:
                    return contexts, indices[::-1]
                index_by_key[key] = len(index_by_key)
                contexts.append(context)
            indices.append(index_by_key[key])
    return contexts, indices[::-1]


def estimate(problem: Problem, examples: Sequence[Example], max_contexts: int, model: Model | None) -> Estimates:
    """Estimate by inverse propensity weighting, or doubly robustly if there is a model."""
    contexts, indices = _latest_distinct(examples, max_contexts)
    examples = examples[len(examples) - len(indices) :]
    actions = np.array([example.action for example in examples])
    counts = np.bincount(indices).astype(float)
    weights = 1 / np.array([example.propensity for example in examples])
    expected = np.zeros((len(problem.goal.names), problem.actions.count + 1, len(contexts)))
    if model:
        expected[:, :-1] = model.forecast(problem, problem.actions.offers(contexts)).outcomes(problem)
        weights = np.minimum(weights, MAX_WEIGHT)
    acted = actions < problem.actions.count
    weighted_residuals = (outcome_matrix(problem, examples) - expected[:, actions, indices]) * weights * acted
    totals = expected * counts
    for total, residuals in zip(totals, weighted_residuals, strict=True):
        np.add.at(total, (actions, np.array(indices)), residuals)
    return Estimates(contexts, counts, totals / len(examples))
