"""Reads a table that has a row for each request and candidate. A request's rows follow one another."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION, Action, Campaign
from satchel.contract.errors import shown, unknown
from satchel.core.events.parser import EventParser
from satchel.offline.logs.faults import RowFaults
from satchel.offline.logs.logged_round import UnusableRow
from satchel.offline.logs.spellings import Spellings
from satchel.offline.overrun_warnings import OverrunWarnings
from satchel.offline.simulation.outcomes import AmountReader, OutcomeRow, report_columns
from satchel.offline.simulation.rollout import BaselineColumn
from satchel.offline.simulation.wide_columns import is_outcome, reward_columns
from satchel.offline.tables.columns import NameMatcher, column_key, trimmed
from satchel.offline.tables.cost_names import around, logged_resource, resource_name
from satchel.offline.tables.files import MAX_LINE, FileError, NumberedRow
from satchel.offline.tables.table import DataTable, FeatureColumns, holds_words

REMEMBERED_REQUESTS = 100_000  # a table in another order shows it long before
MAX_REQUEST_ROWS = 2 * MAX_ACTIONS  # a request that is only somewhat too large is a bad row like any other
_FREE = Action()


def has_candidate_rows(table: DataTable, label: str | None) -> bool:
    keys = set(map(column_key, table.names))
    is_wide = label or "label" in keys or reward_columns(table)
    return not is_wide and keys >= {"action", "reward"}


class CandidateSurvey:
    """What a first pass finds, with no campaign. Columns go by their index. Unreadable cells are ignored here."""

    def __init__(self, table: DataTable, resources: Sequence[str] = ()) -> None:
        self.table = table
        self.action, self.reward = table.require("action", "action"), table.require("reward", "reward")
        if (request := table.named("request", "request id", "id")) is None:
            raise FileError(f"{table.source}: has no column named request, to say which rows are one request's")
        self.request = request
        # By resource as its column_key, which is "" in a column that names none.
        self.costs: dict[str, int] = {}
        self.bounds: dict[str, int] = {}
        for name, index in table.names.items():
            before, after = around("cost", name) or ("", "")
            is_bound = before.lower() == "max"
            resource = resource_name(after) if is_bound else logged_resource(name, resources)
            if resource is not None and not holds_words(table.sample(index), table.cells):
                (self.bounds if is_bound else self.costs).setdefault(resource and column_key(resource), index)
        amounts = [self.reward, *self.costs.values(), *self.bounds.values()]
        self.lowest, self.highest = dict.fromkeys(amounts, 0.0), dict.fromkeys(amounts, 0.0)
        self.at_random = dict.fromkeys(amounts, 0.0)  # the total of taking a random candidate of each request
        self.has_unrated = False
        self.varying: set[int] = set()  # the columns that differ within some request, and so describe a candidate
        self.count = 0
        self._survey()

    def requests(self) -> Iterator[tuple[str | None, list[NumberedRow]]]:
        def request_of(row: NumberedRow) -> str | None:
            with suppress(ValueError, IndexError):
                return trimmed(self.table.cells.name(row[1][self.request]) or "") or None
            return None

        for request, group in groupby(self.table.rows(), request_of):
            rows, characters = [], 0
            for row in group:
                rows.append(row)
                characters += sum(len(cell) for cell in row[1] if type(cell) is str)
                if len(rows) > MAX_REQUEST_ROWS or characters > 8 * MAX_LINE:
                    raise FileError(
                        f"{self.table.location(rows[0][0])}: the request {shown(request)} has too many or too long "
                        f"rows; a request can offer {MAX_ACTIONS:,} candidates"
                    )
            yield request, rows

    def _survey(self) -> None:
        seen, most = set[str | None](), 0
        for request, rows in self.requests():
            if request and request in seen:
                raise FileError(
                    f"{self.table.location(rows[0][0])}: the rows of the request {shown(request)} are not together; "
                    "sort the table by request"
                )
            if len(seen) < REMEMBERED_REQUESTS:
                seen.add(request)
            self.count, most = self.count + 1, max(most, len(rows))
            for _, cells in rows:
                self._note_amounts(cells, 1 / len(rows))
                for index, (first, own) in enumerate(zip(rows[0][1], cells, strict=False)):
                    if own != first and own not in (None, "") and own == own:  # NaN differs from itself
                        self.varying.add(index)
        if most < 2:
            raise FileError(
                f"{self.table.source}: no request has a row for a second action; "
                "for a log of the actions that were taken, use `satchel evaluate`"
            )

    def _note_amounts(self, cells: Sequence[Any], share: float) -> None:
        for index in self.highest:
            with suppress(ValueError, IndexError):
                if (amount := self.table.cells.number(cells[index])) is None:
                    self.has_unrated |= index == self.reward
                elif math.isfinite(amount):
                    self.lowest[index] = min(self.lowest[index], amount)
                    self.highest[index] = max(self.highest[index], amount)
                    self.at_random[index] += share * amount


class CandidateTable:
    def __init__(self, table: DataTable, campaign: Campaign, faults: RowFaults) -> None:
        self._survey = survey = CandidateSurvey(table, list(campaign.resources))
        self._table, self.campaign, self._faults = table, campaign, faults
        self._amounts, self._parser = AmountReader(table, campaign), EventParser(campaign)
        self._was_read = False

        def column(columns: dict[str, int], resource: str) -> int | None:
            return columns.get(column_key(resource), columns.get("") if len(campaign.resources) == 1 else None)

        self._costs = {name: (column(survey.costs, name), column(survey.bounds, name)) for name in campaign.resources}
        self._values = [table.find(name) for name in campaign.values]
        used = {survey.reward, *self._values, *(index for pair in self._costs.values() for index in pair)}
        outcomes = {index for name, index in table.names.items() if is_outcome(name)}
        outcomes |= {*survey.costs.values(), *survey.bounds.values()}
        self._baseline = BaselineColumn(table, campaign)
        places = table.features(
            {*outcomes, *used, self._baseline.index, survey.request, survey.action, table.find("id")}
        )
        shared = {name: index for name, index in places.items() if index not in survey.varying}
        own = {name: index for name, index in places.items() if index in survey.varying}
        self.features, self.action_features = FeatureColumns(shared, table), FeatureColumns(own, table)
        self._declared, self._overruns = NameMatcher(campaign.actions), OverrunWarnings()
        roles: dict[str, Any] = {
            "the request": [survey.request],
            "the action": [survey.action],
            "the reward": [survey.reward],
        }
        for name, (cost, bound) in self._costs.items():
            roles |= {f"the cost in {name}": [cost], f"the bound in {name}": [bound]}
        roles["the baseline"] = [self._baseline.index]
        roles |= {"values": self._values, "features": shared.values(), "the candidates' features": own.values()}
        report_columns(table, roles, outcomes - used, "cost_RESOURCE or max_cost_RESOURCE")

    @property
    def feature_names(self) -> list[str]:
        return self.features.names + self.action_features.names

    def rows(self) -> Iterator[OutcomeRow]:
        """Yield one for each request, with its usable candidates. Only the first pass lists faults."""
        is_first = not self._was_read
        self._was_read = True
        good, spellings = 0, Spellings()
        for request, rows in self._survey.requests():
            bad, candidates, amounts = [], [], []
            for line, cells in rows:
                try:
                    self._table.check_width(cells)
                    if request is None:
                        raise ValueError("the request is missing")
                    candidate, own = self._candidate(line, cells)
                except ValueError as error:
                    bad.append(UnusableRow(line, str(error)))
                else:
                    candidates.append(candidate)
                    amounts.append(own)
            if candidates:
                if is_first:
                    spellings.add_candidates([candidate["id"] for candidate in candidates])
                try:
                    self._table.check_width(rows[0][1])
                    row = OutcomeRow(self.features.of(rows[0][1]), amounts, candidates, self._baseline.of(rows[0][1]))
                    self._parser.context(row.context(0))
                except ValueError as error:
                    bad.append(UnusableRow(rows[0][0], f"the request {shown(request)}: {error}"))
                else:
                    good += len(candidates)
                    yield row
            for fault in bad if is_first else ():
                self._faults.add(fault)
        if is_first:
            self._faults.close(good)
            spellings.settle((), are_ids=True, warn=self._faults.warn)
            self._overruns.close(self._table.source, self._faults.warn)

    def _candidate(self, line: int, cells: Sequence[Any]) -> tuple[dict[str, Any], list[float]]:
        """Its entry in the context's actions, and its amount of each quantity."""
        campaign, read = self.campaign, self._amounts.read
        if not (name := self._table.cells.name(cells[self._survey.action])) or not trimmed(name):
            raise ValueError("the action is missing")
        name = name if name in campaign.actions else trimmed(name)
        if name == NO_ACTION:
            raise ValueError(f"{NO_ACTION} is always a candidate, and earns and costs nothing; remove or rename it")
        if not campaign.open_actions:
            name = self._declared.close(name) or name
        if name not in campaign.actions and not campaign.open_actions:
            raise ValueError(f"{unknown('action', name, campaign.actions)} (or set open_actions = true)")
        declared = campaign.actions.get(name, _FREE)
        amounts, bounds = [read(cells, self._survey.reward, 0)], {}
        for quantity, (resource, (cost, bound)) in enumerate(self._costs.items(), 1):
            is_declared = resource in declared.cost or resource in declared.max_cost
            if bound is not None:
                bounds[resource] = read(cells, bound, quantity)
            elif cost is not None and not is_declared:
                # The row's own cost would tell the agent what it learns only afterwards, such as a click.
                bounds[resource] = self._survey.highest[cost]
            elif cost is None and resource in declared.max_cost:
                raise ValueError(f"the table has no column cost_{resource} for the max_cost of {shown(name)}")
            assumed = bounds.get(resource, declared.cost.get(resource, 0.0))
            amounts.append(assumed if cost is None else read(cells, cost, quantity))
            self._overruns.check(
                line,
                name,
                resource,
                amounts[-1],
                declared.max_cost.get(resource, assumed) if bound is None else assumed,
            )
        for quantity, index in enumerate(self._values, len(amounts)):
            amounts.append(0.0 if index is None else read(cells, index, quantity))
        return {"id": name, "features": self.action_features.of(cells), "max_cost": bounds}, amounts
