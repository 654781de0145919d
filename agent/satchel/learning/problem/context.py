"""The part of a context that a policy may use."""

from collections.abc import Iterable
from typing import Any

import msgspec
import orjson


class ContextView(msgspec.Struct, gc=False):
    features: dict[str, Any] | None = None
    actions: list[str] | None = None
    action_features: dict[str, dict[str, Any] | None] | None = None


def parse_contexts(contexts: Iterable[bytes]) -> list[ContextView]:
    """Use the parser that accepted the events, as another could read a repeated key differently."""
    return msgspec.convert(list(map(orjson.loads, contexts)), list[ContextView])
