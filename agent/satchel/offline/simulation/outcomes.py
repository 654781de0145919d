"""Finds each action's reward and costs among a table's columns, and reads its rows."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from satchel.contract.campaign.definition import Campaign
from satchel.offline.logs.faults import RowFaults
from satchel.offline.logs.logged_round import UnusableRow
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, FeatureColumns, column_key

OUTCOME_COLUMN = re.compile(r"(reward|cost) .+|.+ (reward|cost)")  # matches a column_key


class OutcomeRow(NamedTuple):
    features: dict[str, Any]
    amounts: list[list[float]]  # (actions, quantities)


def open_outcome_table(source: InputFile, label: str | None, actions: Sequence[str] = ()) -> DataTable:
    known = {column_key(label or "label"), *map(column_key, actions)}
    return DataTable(
        source,
        lambda cell: column_key(cell) in known or bool(OUTCOME_COLUMN.fullmatch(column_key(cell)) and len(cell) < 80),
    )


class OutcomeTable:
    """With a label column, the action that it names earns the campaign's max_reward, and the others 0."""

    def __init__(
        self, source: InputFile, campaign: Campaign, label: str | None, ignored: Sequence[str], faults: RowFaults
    ) -> None:
        self._table = table = open_outcome_table(source, label, list(campaign.actions))
        self._campaign = campaign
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
        left_out = outcome_columns - used - {self._label}
        if unused := [name for name, index in table.names.items() if index in left_out]:
            faults.warn(
                f"Left out the columns {', '.join(unused[:5])}{', ...' if unused[5:] else ''}: they are not named "
                "reward_ACTION or cost_ACTION_RESOURCE for this campaign."
            )
        self.features = FeatureColumns(table, {*outcome_columns, *used, self._label, table.find("id")}, ignored)
        self._action_indices = {name.casefold(): index for index, name in enumerate(campaign.actions)}
        self._action_indices |= {name: index for index, name in enumerate(campaign.actions)}
        self._headers = {index: name for name, index in table.names.items()}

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
        definition = self._campaign.actions[action]
        names = [f"{quantity} {action}", f"{action} {quantity}"]
        if quantity in self._campaign.resources:
            names += [f"cost {action} {quantity}", f"cost {quantity} {action}", f"{action} cost {quantity}"]
            # A column may omit the resource's name if only one resource can be meant.
            if [quantity] in (list(definition.max_cost), list(self._campaign.resources)):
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
                if self._label is not None:
                    if (label := self._table.cells.name(cells[self._label])) is None:
                        raise ValueError("the label is missing")
                    correct = self._action_indices.get(label, self._action_indices.get(label.casefold()))
                    if correct is None:
                        unmatched += 1
                    else:
                        amounts[correct][0] = self._campaign.max_reward
                row = OutcomeRow(self.features.of(cells), amounts)
            except ValueError as error:
                if is_first:
                    self._faults.add(UnusableRow(line, str(error)))
            else:
                good += 1
                yield row
        if is_first:
            self._faults.close(good)
            if unmatched:
                self._faults.warn(f"In {unmatched:,} of {good:,} rows the label is no action, so none of them earns.")

    def _amount(self, cells: Sequence[Any], origin: int | float, quantity: int) -> float:
        if type(origin) is not int:
            return origin
        campaign = self._campaign
        name = self._headers[origin]
        try:
            amount = self._table.cells.number(cells[origin])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if amount is None:
            raise ValueError(f"{name}: is missing")
        ranges = [
            (campaign.min_reward, campaign.max_reward),
            *[(0, 1e24)] * len(campaign.resources),
            *campaign.values.values(),
        ]
        lowest, highest = ranges[quantity]
        if amount and not lowest <= amount <= highest:
            raise ValueError(f"{name}: {amount:g} is outside the campaign's range, {lowest:g} to {highest:g}")
        return amount
