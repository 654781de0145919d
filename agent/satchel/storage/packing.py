"""Turns the program's structs into stored bytes, and back."""

from functools import reduce
from operator import or_
from typing import TypeVar, cast

from satchel.storage import envelope, migration
from satchel.storage.conversion import Layouts
from satchel.storage.layouts import core, learning
from satchel.storage.migration import Origin
from satchel.storage.records.items import StoredShardMessage

__all__ = ["Origin", "pack", "unpack"]

T = TypeVar("T")

LAYOUTS = Layouts()
learning.declare_policies(LAYOUTS)
learning.declare_learners(LAYOUTS)
core.declare_ledgers(LAYOUTS)
core.declare_rollouts(LAYOUTS)
core.declare_shards(LAYOUTS)
core.declare_items(LAYOUTS)


def pack(value: object) -> bytes:
    stored = LAYOUTS.to_stored(value)
    return envelope.seal(stored, _version_for(stored))


def _version_for(stored: object) -> int:
    """A worker that stands by during an upgrade relays requests to older ones, so every release must read those."""
    if migration.is_same_in_version_1(stored):
        return 1
    is_request = isinstance(stored, StoredShardMessage) and stored == StoredShardMessage(questions=stored.questions)
    return 2 if is_request else envelope.FORMAT_VERSION


def unpack(data: bytes, *kinds: type[T], origin: Origin | None = None) -> T:
    """The data must hold one of these kinds. A batch or a message between shards needs its `origin`.

    Raises StorageError.
    """
    stored_types = [LAYOUTS.stored_types[kind] for kind in kinds]
    if envelope.version_of(data) == 1:
        stored = migration.read_version_1(data, stored_types, origin)
    else:
        stored = envelope.unseal(data, reduce(or_, stored_types))
    return cast(T, LAYOUTS.from_stored(stored))
