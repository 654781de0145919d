"""Tells the user what the service will make of the events in a file."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import orjson
import typer

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import feature_value
from satchel.contract.misspellings import likely_mistake
from satchel.core.events.parsed import BadEventError, ParsedContext
from satchel.core.events.parser import EventParser

MAX_SHOWN = 20
INSPECTED_LINES = 1000


class EventChecker:
    def __init__(self, campaign: Campaign, kind: str) -> None:
        self._parser = EventParser(campaign)
        self._campaign, self._resources = campaign, campaign.resources
        self._kind = kind
        self._warnings: set[str] = set()
        self._lines = self.refused = 0
        self.keyless: Counter[str] = (
            Counter()
        )  # by limit: the contexts with an action that would draw on it with no key

    def check(self, location: str, line: bytes) -> str | None:
        """Print what is wrong with the event, if anything. Returns its id, or None if it will be refused."""
        self._lines += 1
        try:
            event = self._parser.context(line) if self._kind == "context" else self._parser.outcome(line)
        except BadEventError as error:
            self.refused += 1
            if self.refused <= MAX_SHOWN:
                typer.echo(f"{location}: {error}", err=True)
            return None
        if self._lines <= INSPECTED_LINES and len(self._warnings) < MAX_SHOWN:
            with suppress(orjson.JSONDecodeError):
                warning = likely_mistake(self._kind, orjson.loads(line), self._resources)
                if warning and warning not in self._warnings:
                    self._warnings.add(warning)
                    typer.echo(f"{location}: warning: {warning}", err=True)
        if isinstance(event, ParsedContext):
            self._count_keyless(event)
        return event.id

    def _count_keyless(self, context: ParsedContext) -> None:
        for name, limit in self._campaign.limits.items():
            if limit.per and feature_value(context.features or {}, limit.per) is None:
                described = (context.action_features or {}).get
                drawing = self._actions_using(limit.resource, context)
                if any(feature_value(described(action) or {}, limit.per) is None for action in drawing):
                    self.keyless[name] += 1

    def _actions_using(self, resource: str, context: ParsedContext) -> Iterator[str]:
        for name, action in self._campaign.actions.items():
            own = (context.costs or {}).get(name, action)
            is_offered = not action.retired and (context.actions is None or name in context.actions)
            if is_offered and (action.cost | action.max_cost | own.cost | own.max_cost).get(resource):
                yield name
