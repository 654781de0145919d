"""Turns the program's structs into stored bytes, and back."""

from functools import reduce
from operator import or_
from typing import TypeVar, cast

from satchel.storage import envelope
from satchel.storage.conversion import Layouts
from satchel.storage.layouts import core, learning

T = TypeVar("T")

LAYOUTS = Layouts()
learning.declare_policies(LAYOUTS)
learning.declare_learners(LAYOUTS)
core.declare_rounds(LAYOUTS)
core.declare_shards(LAYOUTS)
core.declare_items(LAYOUTS)


def pack(value: object) -> bytes:
    return envelope.seal(LAYOUTS.to_stored(value))


def unpack(data: bytes, *kinds: type[T]) -> T:
    """The data must hold one of these kinds. Raises StorageError."""
    stored_type = reduce(or_, (LAYOUTS.stored_types[kind] for kind in kinds))
    return cast(T, LAYOUTS.from_stored(envelope.unseal(data, stored_type)))
