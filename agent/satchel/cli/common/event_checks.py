"""Tells the user what the service will make of the events in a file."""

from collections import Counter
from contextlib import suppress
from typing import Any

import orjson

from satchel.cli.common.set_aside import MAX_SHOWN, SetAside
from satchel.cli.common.terminal import warn
from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import feature_value
from satchel.contract.misspellings import likely_mistake
from satchel.core.events.addresses import routing_key
from satchel.core.events.parsed import ParsedContext
from satchel.core.events.parser import EventParser
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import NO_COSTS

INSPECTED_LINES = 1000
SAMPLE_BYTES = 8 << 20


class EventChecker:
    def __init__(self, campaign: Campaign, kind: str) -> None:
        self._parser = EventParser(campaign)
        self._campaign, self._resources = campaign, campaign.resources
        self._kind = kind
        self._warnings: set[str] = set()
        self._lines, self.set_aside = 0, SetAside()
        self._actions = ActionSet.of(campaign)
        self.sample: list[dict[str, Any]] = []  # the features of the first contexts
        self._sample_bytes = 0
        # Counts of contexts:
        self.keyless: Counter[str] = Counter()  # by limit: with an action that would draw on it with no key
        self.actionless = 0  # with no candidate in a campaign that has open actions
        self.costless = 0  # with an undeclared candidate that names no cost, although there are resources

    @property
    def refused(self) -> int:
        return self.set_aside.count

    def check(self, location: str, line: bytes) -> str | None:
        """Print what is wrong with the event, if anything. Returns its key, or None if it will be refused."""
        self._lines += 1
        read = self.set_aside.read([(location, line)], lambda _: self._id_of(location, line))
        return next((event_id for _, event_id in read), None)

    def _id_of(self, location: str, line: bytes) -> str:
        event = self._parser.context(line) if self._kind == "context" else self._parser.outcome(line)
        if self._lines <= INSPECTED_LINES and len(self._warnings) < MAX_SHOWN:
            with suppress(orjson.JSONDecodeError):
                warning = likely_mistake(self._kind, orjson.loads(line), self._campaign)
                if warning and warning not in self._warnings:
                    self._warnings.add(warning)
                    warn(f"{location}: warning: {warning}")
        if isinstance(event, ParsedContext):
            self._inspect(event)
        return routing_key(event)

    def _inspect(self, context: ParsedContext) -> None:
        campaign = self._campaign
        if len(self.sample) < INSPECTED_LINES and self._sample_bytes < SAMPLE_BYTES:
            self.sample.append(context.features or {})
            self._sample_bytes += len(context.body)
        keyed = {name: limit for name, limit in campaign.limits.items() if limit.per}
        if not (keyed or campaign.open_actions):
            return
        offers = self._actions.offers([context])
        offered = [offers.candidates[place] for place in offers.places[offers.allowed.T[offers.listed.T]].tolist()]
        if campaign.open_actions:
            self.actionless += not offered
            is_unpriced = any(each.costs is NO_COSTS and each.id not in campaign.actions for each in offered)
            self.costless += bool(is_unpriced and self._resources)
        for name, limit in keyed.items():
            if limit.per and feature_value(context.features or {}, limit.per) is None:
                drawing = (each for each in offered if (each.costs.cost | each.costs.max_cost).get(limit.resource))
                if any(feature_value(each.features or {}, limit.per) is None for each in drawing):
                    self.keyless[name] += 1
