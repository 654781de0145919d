"""Finds each action's reward and costs among a table's columns, and reads its rows."""

import math
import re
from collections.abc import Iterator, Sequence, Set
from typing import Any, NamedTuple

from satchel.contract.campaign.definition import Campaign
from satchel.core.events.parser import EventParser
from satchel.offline.logs.faults import RowFaults
from satchel.offline.logs.logged_round import UnusableRow
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, FeatureColumns, column_key

OUTCOME_COLUMN = re.compile(r"(reward|cost) .+|.+ (reward|cost)")  # matches a column_key
UNRATED_HINT = '; if that means not rated, set default_reward = "unknown"'


class OutcomeRow(NamedTuple):
    features: dict[str, Any]
    amounts: list[list[float]]  # (actions, quantities). An unrated action's reward is NaN
    candidates: list[dict[str, Any]] | None = None  # the context's actions, unless they are all the campaign's

    def context(self, number: int) -> dict[str, Any]:
        listed = {} if self.candidates is None else {"actions": self.candidates}
        return {"id": str(number), "features": self.features, **listed}


def open_outcome_table(source: InputFile, label: str | None, actions: Sequence[str] = ()) -> DataTable:
    known = {column_key(label or "label"), "action", "reward", *map(column_key, actions)}
    return DataTable(
        source,
        lambda cell: column_key(cell) in known or bool(OUTCOME_COLUMN.fullmatch(column_key(cell)) and len(cell) < 80),
    )


def warn_of_unused(table: DataTable, columns: Set[int | None], forms: str, faults: RowFaults) -> None:
    if unused := [name for name, index in table.names.items() if index in columns]:
        faults.warn(
            f"Left out the columns {', '.join(unused[:5])}{', ...' if unused[5:] else ''}: they are not named "
            f"{forms} for this campaign."
        )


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

    def __init__(
        self, table: DataTable, campaign: Campaign, label: str | None, ignored: Sequence[str], faults: RowFaults
    ) -> None:
        self._table = table
        self.campaign = campaign
        self._amounts, self._parser = AmountReader(table, campaign), EventParser(campaign)
        self._faults = faults
        self._was_read = False
        rewards = [table.find(f"reward {name}", f"{name} reward", name) for name in campaign.actions]
        self._label = table.require("--label", label) if label else None
        if label is None and all(index is None for index in rewards):
            self._label = table.find("label")
        # Shape (actions, quantities): where each amount comes from. An int is a column's index, and a float a constant.
        self._origins = [
            [self._reward_origin(name, index), *(self._origin(name, other) for other in campaign.quantities[1:])]
            for name, index in zip(campaign.actions, rewards, strict=True)
        ]
        # No outcome column may become a feature, even an unused one, because it would leak the answer.
        outcome_columns = {index for name, index in table.names.items() if OUTCOME_COLUMN.fullmatch(column_key(name))}
        used = {origin for origins in self._origins for origin in origins if type(origin) is int}
        warn_of_unused(table, outcome_columns - used - {self._label}, "reward_ACTION or cost_ACTION_RESOURCE", faults)
        self.features = FeatureColumns(table, {*outcome_columns, *used, self._label, table.find("id")}, ignored)
        self._action_indices = {name.casefold(): index for index, name in enumerate(campaign.actions)}
        self._action_indices |= {name: index for index, name in enumerate(campaign.actions)}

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
        names = [f"{quantity} {action}", f"{action} {quantity}"]
        if quantity in self.campaign.resources:
            names += [f"cost {action} {quantity}", f"cost {quantity} {action}", f"{action} cost {quantity}"]
            # A column may omit the resource's name if only one resource can be meant.
            if [quantity] in (list(definition.max_cost), list(self.campaign.resources)):
                names += [f"cost {action}", f"{action} cost"]
        if (index := self._table.find(*names)) is not None:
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
        for line, cells in self._table.rows():
            try:
                self._table.check_width(cells)
                amounts = [
                    [self._amount(cells, origin, quantity) for quantity, origin in enumerate(origins)]
                    for origins in self._origins
                ]
                is_matched = self._label is None or self._reward_the_label(cells[self._label], amounts)
                row = OutcomeRow(self.features.of(cells), amounts)
                self._parser.context(row.context(0))
            except ValueError as error:
                if is_first:
                    self._faults.add(UnusableRow(line, str(error)))
            else:
                good, unmatched = good + 1, unmatched + (not is_matched)
                yield row
        if is_first:
            self._faults.close(good)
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
        if (correct := self._action_indices.get(label, self._action_indices.get(label.casefold()))) is not None:
            amounts[correct][0] = self.campaign.max_reward
        return correct is not None

    def _amount(self, cells: Sequence[Any], origin: int | float, quantity: int) -> float:
        return self._amounts.read(cells, origin, quantity) if type(origin) is int else origin
