"""Warns of event fields that look misspelt. The contract ignores unknown fields, so nothing else would tell."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import feature_value
from satchel.contract.errors import shown
from satchel.contract.events import Context, Outcome
from satchel.contract.spellings import as_flag

INSPECTED_EVENTS = 20  # of each kind after a start, because a producer's mistake shows in its first events
_FIELDS = {"context": Context.model_fields, "outcome": Outcome.model_fields}


def _misplaced_key(context: Mapping[str, Any], campaign: Campaign) -> str | None:
    """Of a feature that the campaign goes by, and that stands beside `features`."""
    keys = [(limit.per, f"all rounds share one account of limits.{name}") for name, limit in campaign.limits.items()]
    keys += [(campaign.subject, "the round has no subject"), (campaign.episode, "the round has no episode")]
    features = own if isinstance(own := context.get("features"), Mapping) else {}
    beside = {name: value for name, value in context.items() if name not in Context.model_fields}
    for name, effect in keys:
        if name and feature_value(features, name) is None and feature_value(beside, name) is not None:
            return f'the field {name!r} is ignored, so {effect}; put it inside "features"'
    for key, name in (("subject", campaign.subject), ("episode", campaign.episode)):
        if name and feature_value(features, name) is None and beside.get(key) is not None:
            return f'the field {key!r} is ignored in a context; give it as {name!r} inside "features"'
    return None


def likely_mistake(kind: str, event: object, campaign: Campaign) -> str | None:
    """Describe what seems wrong with a valid context or outcome, or return None."""
    if not isinstance(event, Mapping):
        return None
    known = _FIELDS[kind]
    ignored = [str(key)[:60] for key in event if key not in known][:50]
    unread = ("subject", "episode", "time") if kind == "outcome" else ()  # beside an id, so no slip can hide one
    absent = [field for field in known if field not in event and not (field in unread and "id" in event)]
    if kind == "context" and (misplaced := _misplaced_key(event, campaign)):
        return misplaced
    for key in ignored:
        if closest := get_close_matches(key.lower(), absent, n=1, cutoff=0.8):
            return f"the field {key!r} is ignored; did you mean {closest[0]!r}?"
        if kind == "outcome" and key in campaign.resources and "cost" not in event:
            return f'the field {key!r} is ignored; amounts belong under "cost"'
    if kind == "outcome" and as_flag(event.get("cancelled")) is None:
        return f"cancelled: {shown(event['cancelled'])} is ignored; only true cancels a round"
    if kind == "outcome" and as_flag(event.get("partial")) is None:
        return f"partial: {shown(event['partial'])} is ignored; only true says that more of the bill is to come"
    if kind == "outcome" and as_flag(event.get("replaces")) is None:
        return f"replaces: {shown(event['replaces'])} is ignored; only true replaces the round's reward or cost"
    described = event.get("action_features") if kind == "context" else None
    places = [event, *described.values()] if isinstance(described, Mapping) else [event]
    if kind == "context" and any(isinstance(place, Mapping) and "max_cost" in place for place in places):
        return (
            'a max_cost there sets no bound; give it with its action, as in "actions": [{"id": ..., "max_cost": ...}]'
        )
    if kind == "context" and ignored and not event.keys() & {"features", "action_features"}:
        if set(ignored) <= Outcome.model_fields.keys() - {"subject", "episode"}:
            return "this looks like an outcome, and is taken as a context"
        return f'the field {ignored[0]!r} is ignored; features belong under "features"'
    return None
