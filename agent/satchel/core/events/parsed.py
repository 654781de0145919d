"""Events that have been checked. Fields keep their public names, as plain JSON is read straight into them."""

from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, ParamSpec, TypeVar

import msgspec

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.errors import shown
from satchel.contract.events import MAX_ID_LENGTH, Final
from satchel.contract.times import MAX_EPOCH_SECONDS
from satchel.learning.problem.context import ContextView

_Id = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_LENGTH)]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BadEventError(ValueError):
    """The message names the field and the cause."""


def refusing(read: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that reads events and changes nothing. Whatever goes wrong in it refuses the event."""

    @wraps(read)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return read(*arguments, **keywords)
        except BadEventError:
            raise
        except Exception as error:
            raise BadEventError(f"the event cannot be read: {shown(error)}") from None

    return guarded


class ParsedContext(ContextView, kw_only=True, gc=False):
    features: Any = None  # a dict or None, checked separately, since msgspec would copy a field typed as a dict
    candidates: Any = msgspec.field(default=None, name="actions")  # as given, until the parser has read them
    id: _Id
    time: Annotated[float, msgspec.Meta(ge=0, lt=MAX_EPOCH_SECONDS)] | None = None
    baseline: Any = None  # as given. In a rollout, the parser makes it an action's name
    # The event as JSON, which stays the same if the caller changes its own objects.
    body: bytes = msgspec.field(default=b"", name="satchel:body")


class RecordSource(msgspec.Struct, array_like=True, gc=False):
    """Where a record came from, kept in case it ends up among the dead letters."""

    partition: int
    offset: int
    value: bytes | None
    topic: str = ""  # empty for a plain event on the campaign's own topic
    name: str = ""  # of the campaign's source that took it
    is_cut: bool = False  # `value` is only its beginning


class ParsedOutcome(msgspec.Struct, gc=False):
    id: _Id = ""  # empty where it goes by its subject or its episode
    reward: float | None = None
    cost: dict[str, Annotated[float, msgspec.Meta(ge=0, le=MAX_AMOUNT)]] | None = None
    outcome_id: _Id | None = None
    final: Final = False
    values: dict[str, float] | None = None
    source: RecordSource | None = msgspec.field(default=None, name="satchel:source")
    cancelled: bool = False
    partial: bool = False
    replaces: bool = False
    # As given. The parser makes them keys and epoch seconds, or None where the outcome has an id.
    subject: Any = None
    episode: Any = None
    time: Any = None
