"""Finds each action's reward and costs among a table's columns, and reads its rows."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any, NamedTuple

from satchel.contract.campaign.definition import Campaign
from satchel.core.events.parser import EventParser
from satchel.offline.logs.faults import RowFaults
from satchel.offline.logs.logged_round import UnusableRow
from satchel.offline.overrun_warnings import OverrunWarnings
from satchel.offline.simulation.rollout import BaselineColumn
from satchel.offline.simulation.wide_columns import cost_columns, is_outcome, named_after, reward_columns
from satchel.offline.tables.columns import NameMatcher, column_key, listed
from satchel.offline.tables.cost_names import unmatched_costs
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.header import COMPARED_ROWS
from satchel.offline.tables.table import DataTable, FeatureColumns

UNRATED_HINT = '; if that means not rated, set default_reward = "unknown"'


class OutcomeRow(NamedTuple):
    features: dict[str, Any]
    amounts: list[list[float]]  # (actions, quantities). An unrated action's reward is NaN
    candidates: list[dict[str, Any]] | None = None  # the context's actions, unless they are all the campaign's
    baseline: str | None = None

    def context(self, number: int) -> dict[str, Any]:
        listed = {} if self.candidates is None else {"actions": self.candidates}
        own = {} if self.baseline is None else {"baseline": self.baseline}
        return {"id": str(number), "features": self.features, **listed, **own}


def open_outcome_table(
    source: InputFile, label: str | None, actions: Sequence[str] = (), ignored: Sequence[str] = ()
) -> DataTable:
    names = {column_key(label or "label"), "action"}
    known = {*names, "reward", *map(column_key, actions)}
    table = DataTable(
        source,
        lambda cell: column_key(cell) in known or (len(cell) < 80 and is_outcome(cell.strip())),
        {*names, "id", "request", "request id"},
        ignored,
    )
    table.check_ignored()
    return table


def report_columns(
    table: DataTable, roles: Mapping[str, Iterable[int | None]], unused: Set[int | None], forms: str
) -> None:
    """Say what was taken for what. `roles` includes the features, and `forms` are the names that would be used."""
    table.source.tell(table.describe(roles))
    if names := [name for name, index in table.names.items() if index in unused]:
        table.source.warn(f"Left out the columns {listed(names)}: they are not named {forms} for this campaign.")
    features = (table.name_of[index] for role in roles if role.endswith("features") for index in roles[role])
    fix = f"name it as in {forms}, or leave it out with --ignore"
    for warning in unmatched_costs(features, "taken as a feature", fix):
        table.source.warn(warning)


def warn_of_leaks(table: DataTable, features: Mapping[str, int], actions: Iterable[str]) -> None:
    """A model's answer, or the name of the best model, is known only afterwards and would flatter the result."""
    known = NameMatcher(actions := list(actions))
    fix = "leave out what is not known before the decision with --ignore"
    if names := named_after(features, actions):
        verb = (
            "are features, though named after actions"
            if len(names) > 1
            else "is a feature, though named after an action"
        )
        table.source.warn(f"Warning: {listed(names)} {verb}; {fix}.")
    for name, index in features.items():
        cells = [
            cell for cell in table.sample(index)[:COMPARED_ROWS] if type(cell) is str and re.search(r"[^\W\d]", cell)
        ]
        if 2 * sum(len(cell) < 400 and known.close(cell) is not None for cell in cells) > len(cells):
            table.source.warn(f"Warning: {listed([name])} is a feature, though it holds names of actions; {fix}.")


class AmountReader:
    def __init__(self, table: DataTable, campaign: Campaign) -> None:
        self._number = table.cells.number
        self._headers = {index: name for name, index in table.names.items()}
        self._may_be_unrated = campaign.assumed_reward is None
        rewards = campaign.min_reward, campaign.max_reward
        self._ranges = [rewards, *[(0, 1e24)] * len(campaign.resources), *campaign.values.values()]

    def read(self, cells: Sequence[Any], column: int, quantity: int) -> float:
        name = self._headers[column]
        try:
            amount = self._number(cells[column])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if amount is None:
            if quantity == 0 and self._may_be_unrated:
                return math.nan
            raise ValueError(f"{name}: is missing{'' if quantity else UNRATED_HINT}")
        lowest, highest = self._ranges[quantity]
        if amount and not lowest <= amount <= highest:
            raise ValueError(f"{name}: {amount:g} is outside the campaign's range, {lowest:g} to {highest:g}")
        return amount


class OutcomeTable:
    """With a label column, the action that it names earns the campaign's max_reward, and the others 0."""

    def __init__(self, table: DataTable, campaign: Campaign, label: str | None, faults: RowFaults) -> None:
        self._table = table
        self.campaign = campaign
        self._amounts, self._parser = AmountReader(table, campaign), EventParser(campaign)
        self._faults = faults
        self._was_read = False
        self._actions = NameMatcher(campaign.actions)
        self._action_indices = {name: index for index, name in enumerate(campaign.actions)}
        self._costs = {
            owner: at for at, owner in cost_columns(table, list(campaign.actions), list(campaign.resources)).items()
        }
        rewards = self._reward_columns()
        self._label = table.require("--label", label) if label else None
        if label is None and all(index is None for index in rewards):
            self._label = table.find("label")
        # Shape (actions, quantities): where each amount comes from. An int is a column's index, and a float a constant.
        self._origins = [
            [self._reward_origin(name, index), *(self._origin(name, other) for other in campaign.quantities[1:])]
            for name, index in zip(campaign.actions, rewards, strict=True)
        ]
        # No outcome column may become a feature, even an unused one, because it would leak the answer.
        outcomes = {index for name, index in table.names.items() if is_outcome(name)}
        outcomes |= cost_columns(table, list(campaign.actions)).keys()
        columns = [
            [origin for origin in origins if type(origin) is int] for origins in zip(*self._origins, strict=True)
        ]
        used = {self._label, *(index for indices in columns for index in indices)}
        self._baseline = BaselineColumn(table, campaign)
        places = table.features({*outcomes, *used, self._baseline.index, table.find("id")})
        self.features = FeatureColumns(places, table)
        titles = ["rewards", *(f"costs in {name}" for name in campaign.resources), *campaign.values]
        roles: dict[str, Any] = {
            "the label": [self._label],
            **dict(zip(titles, columns, strict=True)),
            "the baseline": [self._baseline.index],
            "features": places.values(),
        }
        report_columns(table, roles, outcomes - used, "reward_ACTION or cost_ACTION_RESOURCE")
        warn_of_leaks(table, places, campaign.actions)
        self._bounds = [  # of the costs that are read from a column
            (index, quantity, name, resource, (action.cost | action.max_cost).get(resource, 0.0))
            for index, (name, action) in enumerate(campaign.actions.items())
            for quantity, resource in enumerate(campaign.resources, 1)
            if type(self._origins[index][quantity]) is int
        ]

    def _reward_columns(self) -> list[int | None]:
        columns = {name: index for index, name in reward_columns(self._table).items()}
        typed = NameMatcher(columns)
        # A loose match must not take the column that another action names exactly.
        matches = {name: typed.loose(name) for name in self.campaign.actions}
        return [
            columns[match] if match and (match == name or match not in matches) else self._table.find(name)
            for name, match in matches.items()
        ]

    @property
    def feature_names(self) -> list[str]:
        return self.features.names

    def _reward_origin(self, action: str, index: int | None) -> int | float:
        if self._label is not None:
            return 0.0
        if index is None:
            raise FileError(
                f"{self._table.source}: has no column reward_{action} for the action {action!r}; add one for each "
                "action, or name a column that holds the right action with --label"
            )
        return index

    def _origin(self, action: str, quantity: str) -> int | float:
        definition = self.campaign.actions[action]
        index = self._costs.get((action, quantity))
        if index is None:
            index = self._table.find(f"{quantity}_{action}", f"{action}_{quantity}")
        # A column may omit the resource's name if only one resource can be meant.
        if index is None and [quantity] in (list(definition.max_cost), list(self.campaign.resources)):
            index = self._costs.get((action, ""))
        if index is not None:
            return index
        if quantity in definition.max_cost:
            raise FileError(
                f"{self._table.source}: has no column cost_{action}_{quantity} for that action's max_cost; "
                "add it, or make it a fixed cost"
            )
        return float(definition.cost.get(quantity, 0))

    def rows(self) -> Iterator[OutcomeRow]:
        """Yield the usable rows. Only the first pass lists faults."""
        is_first = not self._was_read
        self._was_read = True
        good = unmatched = 0
        overruns = OverrunWarnings()
        for line, cells in self._table.rows():
            try:
                self._table.check_width(cells)
                amounts = [
                    [self._amount(cells, origin, quantity) for quantity, origin in enumerate(origins)]
                    for origins in self._origins
                ]
                is_matched = self._label is None or self._reward_the_label(cells[self._label], amounts)
                row = OutcomeRow(self.features.of(cells), amounts, None, self._baseline.of(cells))
                self._parser.context(row.context(0))
            except ValueError as error:
                if is_first:
                    self._faults.add(UnusableRow(line, str(error)))
            else:
                good, unmatched = good + 1, unmatched + (not is_matched)
                for index, quantity, action, resource, bound in self._bounds if is_first else ():
                    overruns.check(line, action, resource, amounts[index][quantity], bound)
                yield row
        if is_first:
            self._faults.close(good)
            overruns.close(self._table.source, self._faults.warn)
            if unmatched:
                self._faults.warn(f"In {unmatched:,} of {good:,} rows the label is no action, so none of them earns.")

    def _reward_the_label(self, cell: object, amounts: list[list[float]]) -> bool:
        """Returns false if the label is no action."""
        if (label := self._table.cells.name(cell)) is None:
            if self.campaign.assumed_reward is not None:
                raise ValueError(f"the label is missing{UNRATED_HINT}")
            for own in amounts:
                own[0] = math.nan
            return True
        if (correct := self._actions.close(label)) is not None:
            amounts[self._action_indices[correct]][0] = self.campaign.max_reward
        return correct is not None

    def _amount(self, cells: Sequence[Any], origin: int | float, quantity: int) -> float:
        return self._amounts.read(cells, origin, quantity) if type(origin) is int else origin
