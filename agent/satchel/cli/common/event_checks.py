"""Tells the user what the service will make of the events in a file."""

from contextlib import suppress

import orjson
import typer

from satchel.contract.campaign.definition import Campaign
from satchel.contract.misspellings import likely_slip
from satchel.core.events.parsed import BadEventError
from satchel.core.events.parser import EventParser

MAX_SHOWN = 20
INSPECTED_LINES = 1000


class Vetting:
    def __init__(self, campaign: Campaign, kind: str) -> None:
        self._intake, self._resources, self._kind = EventParser(campaign), campaign.budgets, kind
        self._slips: set[str] = set()
        self._lines = self.faults = 0

    def id_of(self, place: str, line: bytes) -> str | None:
        """None for an event that will be refused."""
        self._lines += 1
        try:
            event = self._intake.context(line) if self._kind == "context" else self._intake.outcome(line)
        except BadEventError as error:
            self.faults += 1
            if self.faults <= MAX_SHOWN:
                typer.echo(f"{place}: {error}", err=True)
            return None
        if self._lines <= INSPECTED_LINES and len(self._slips) < MAX_SHOWN:
            with suppress(orjson.JSONDecodeError):
                slip = likely_slip(self._kind, orjson.loads(line), self._resources)
                if slip and slip not in self._slips:
                    self._slips.add(slip)
                    typer.echo(f"{place}: warning: {slip}", err=True)
        return event.id
