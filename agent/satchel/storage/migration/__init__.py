"""Reads format version 1, by turning its records into the present ones. Only `packing` knows of this package."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import Any

from satchel.storage import envelope
from satchel.storage.migration import items, learning
from satchel.storage.migration.origin import Origin
from satchel.storage.records.items import StoredAgent, StoredBatch, StoredCheckpoint, StoredShardMessage
from satchel.storage.records.learner import StoredTrainingSet
from satchel.storage.v1 import items as old_items
from satchel.storage.v1 import learner as old_learner

__all__ = ["Origin", "is_same_in_version_1", "read_version_1"]

_OLD_TYPES: dict[type, type] = {
    StoredAgent: old_items.StoredAgent,
    StoredCheckpoint: old_items.StoredCheckpoint,
    StoredTrainingSet: old_learner.StoredTrainingSet,
    StoredBatch: old_items.StoredBatch,
    StoredShardMessage: old_items.StoredShardMessage,
}
_WHOLE: dict[type, Callable[[Any], object]] = {
    old_items.StoredAgent: items.agent,
    old_items.StoredCheckpoint: items.checkpoint,
    old_learner.StoredTrainingSet: learning.training_set,
}


def read_version_1(data: bytes, kinds: Sequence[type], origin: Origin | None) -> object:
    if not _OLD_TYPES.keys() >= set(kinds):
        raise envelope.StorageError("it holds something else")
    old = envelope.unseal(data, reduce(or_, (_OLD_TYPES[kind] for kind in kinds)))
    if migrate := _WHOLE.get(type(old)):
        return migrate(old)
    if origin is None:
        raise envelope.StorageError("it does not begin with a checkpoint")
    return items.batch(old, origin) if isinstance(old, old_items.StoredBatch) else items.message(old, origin)


def is_same_in_version_1(stored: object) -> bool:
    """Forwarded events keep their old version, so that a worker which has not been upgraded yet loses none."""
    return isinstance(stored, StoredShardMessage) and stored == StoredShardMessage(stored.contexts, stored.outcomes)
