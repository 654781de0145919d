"""Reads the subject, the episode and the time of an outcome that has no id."""

from collections.abc import Sequence
from hashlib import blake2b

import msgspec
import orjson

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import account_key
from satchel.contract.errors import shown
from satchel.contract.times import MAX_EPOCH_SECONDS, parse_timestamp
from satchel.core.events.lenient import as_json_value
from satchel.core.events.parsed import BadEventError, ParsedContext, ParsedOutcome

_EPISODE = "\0episode "  # keeps an episode's key apart from the ids


def episode_address(key: str) -> str:
    """It is a hash, as the shard that keeps it cannot tell whose episode it is when a subject is forgotten."""
    return _EPISODE + blake2b(key.encode(), digest_size=12).hexdigest()


def address_of(outcome: ParsedOutcome) -> str:
    """What an outcome waits under, if it comes before its round. One for a subject has none, as it never waits."""
    return outcome.id or (episode_address(outcome.episode) if outcome.episode else "")


def routing_key(event: ParsedContext | ParsedOutcome) -> str:
    """What its record should have as a key."""
    return event.id if event.id or isinstance(event, ParsedContext) else str(event.subject or event.episode)


def as_event(outcome: ParsedOutcome) -> bytes:
    """JSON that is read as this outcome again."""
    fields = {name: value for name, value in msgspec.structs.asdict(outcome).items() if value is not None}
    return orjson.dumps({name: value for name, value in fields.items() if name != "source" and value != ""})


def check_address(outcome: ParsedOutcome, campaign: Campaign) -> None:
    """For an outcome without an id. A field that the campaign has no feature for is ignored."""
    given = [name for name in ("subject", "episode") if getattr(outcome, name) is not None]
    outcome.subject = key_of("subject", outcome.subject) if campaign.subject else None
    outcome.episode = key_of("episode", outcome.episode) if campaign.episode else None
    if not (outcome.subject or outcome.episode):
        raise BadEventError(f"id: is missing{_why_needed(campaign, given)}")
    if outcome.time is not None:
        outcome.time = _time(outcome.time)


def read_keys(outcome: ParsedOutcome) -> None:
    """The same, for whatever campaign may take the outcome."""
    outcome.subject, outcome.episode = key_of("subject", outcome.subject), key_of("episode", outcome.episode)


def _why_needed(campaign: Campaign, given: Sequence[str]) -> str:
    if empty := [name for name in given if getattr(campaign, name)]:
        return f", and the {empty[0]} is empty"
    return f"; to send outcomes by {given[0]}, give the campaign the key {given[0]}" if given else ""


def key_of(field: str, value: object) -> str | None:
    """The same text as for a context's feature of that value."""
    if type(value) is str and value.isascii():
        return account_key(value) or None
    try:
        return account_key(orjson.loads(orjson.dumps(as_json_value(value, f".{field}", 1)))) or None
    except orjson.JSONEncodeError:
        raise BadEventError(f"{field}: JSON cannot carry {shown(value)}") from None


def _time(value: object) -> float | None:
    try:
        time = parse_timestamp(plain := as_json_value(value, ".time", 1))
    except ValueError as error:
        raise BadEventError(f"time: {error}") from None
    if plain is None:
        return None
    if isinstance(time, bool) or not isinstance(time, float) or not 0 <= time < MAX_EPOCH_SECONDS:
        raise BadEventError(f"time: {shown(value)} is not a time; write epoch seconds, epoch milliseconds or ISO 8601")
    return time
