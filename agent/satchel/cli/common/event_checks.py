"""Tells the user what the service will make of the events in a file."""

from contextlib import suppress

import orjson
import typer

from satchel.contract.campaign.definition import Campaign
from satchel.contract.misspellings import likely_mistake
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser

MAX_SHOWN = 20
INSPECTED_LINES = 1000


class EventChecker:
    def __init__(self, campaign: Campaign, kind: str) -> None:
        self._parser = EventParser(campaign)
        self._resources = campaign.budgets
        self._kind = kind
        self._warnings: set[str] = set()
        self._lines = self.refused = 0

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
        return event.id
