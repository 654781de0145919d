"""Estimates of what every action would have yielded in the rounds that were played."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson

from satchel.learning.arrays import Floats
from satchel.learning.models.model import Model
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

MAX_WEIGHT = 20.0  # for doubly robust estimates only
PARSE_ROUNDS = 5000


class Estimates(NamedTuple):
    """A policy's estimated mean outcome is the sum, over the situations, of its actions' `outcomes`."""

    contexts: list[ContextView]  # each once
    counts: Floats
    outcomes: Floats  # quantities by (the actions, then none) by situations


def _latest_distinct(examples: Sequence[Example], most: int) -> tuple[list[ContextView], list[int]]:
    """Going back from the latest round until there are `most`: the situations, and each round's place among them."""
    places: dict[bytes, int] = {}
    contexts, found = list[ContextView](), list[int]()
    for end in range(len(examples), 0, -PARSE_ROUNDS):
        for context in reversed(parse_contexts(e.context for e in examples[max(end - PARSE_ROUNDS, 0) : end])):
            key = bytes(memoryview(orjson.dumps((context.features, context.actions, context.action_features))))
            if key not in places:
                if len(places) == most:
                    return contexts, found[::-1]
                places[key] = len(places)
                contexts.append(context)
            found.append(places[key])
    return contexts, found[::-1]


def estimate(problem: Problem, examples: Sequence[Example], most_situations: int, model: Model | None) -> Estimates:
    """By inverse propensities, or doubly robust where there is a model."""
    contexts, places = _latest_distinct(examples, most_situations)
    examples = examples[len(examples) - len(places) :]
    actions, counts = np.array([example.action for example in examples]), np.bincount(places).astype(float)
    weights = 1 / np.array([example.propensity for example in examples])
    expected = np.zeros((len(problem.goal.names), problem.actions.count + 1, len(contexts)))
    if model:
        expected[:, :-1], weights = (
            model.forecast(problem, contexts).outcomes(problem),
            np.minimum(weights, MAX_WEIGHT),
        )
    surprises = (
        (outcome_matrix(problem, examples) - expected[:, actions, places]) * weights * (actions < problem.actions.count)
    )
    totals = expected * counts
    for total, surprise in zip(totals, surprises, strict=True):
        np.add.at(total, (actions, np.array(places)), surprise)
    return Estimates(contexts, counts, totals / len(examples))
