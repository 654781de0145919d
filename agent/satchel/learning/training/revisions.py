"""Applies late rewards, late costs and replacements to the examples that they belong to, where those are still kept."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import chain

from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet


def apply_revisions(training: TrainingSet) -> list[int]:
    """Returns the places in `kept` of the examples that have changed."""
    by_round: defaultdict[tuple[int, int], list[Example]] = defaultdict(list)
    for revision in training.revisions:
        by_round[revision.shard, revision.number].append(revision)
    training.revisions = []
    numbers = {number for _, number in by_round}
    queued = (queue.held for queues in training.queues.values() for queue in queues.values())
    everywhere = chain(training.kept, training.fresh, training.recent, training.in_order, *queued)
    # One object may be in several lists.
    for example in {id(each): each for each in everywhere if each.number in numbers}.values():
        for revision in by_round.get((example.shard, example.number), ()):
            _revise(example, revision)
    return [
        place
        for place, each in enumerate(training.kept)
        if each.number in numbers and (each.shard, each.number) in by_round
    ]


def _revise(example: Example, revision: Example) -> None:
    if not math.isnan(revision.reward):
        example.reward = revision.reward if math.isnan(example.reward) else example.reward + revision.reward
    if revision.cost:
        example.cost = {name: max(amount, 0.0) for name, amount in _sum(example.cost, revision.cost).items()}
    if revision.values:
        example.values = _sum(example.values or {}, revision.values)


def _sum(amounts: Mapping[str, float], changes: Mapping[str, float]) -> dict[str, float]:
    return {**amounts, **{name: amounts.get(name, 0.0) + change for name, change in changes.items()}}
