"""Finds each action's reward and costs among a table's columns, and reads its rows."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from satchel.contract.campaign.definition import Campaign
from satchel.offline.logs.logged import Unread
from satchel.offline.logs.reading import Faults
from satchel.offline.tables.files import FileError, Source
from satchel.offline.tables.table import Features, Table, key

OUTCOME_COLUMN = re.compile(r"(reward|cost) .+|.+ (reward|cost)")  # as a key


class Row(NamedTuple):
    features: dict[str, Any]
    amounts: list[list[float]]  # by action and quantity


def open_table(source: Source, label: str | None, actions: Sequence[str] = ()) -> Table:
    known = {key(label or "label"), *map(key, actions)}
    return Table(
        source, lambda cell: key(cell) in known or bool(OUTCOME_COLUMN.fullmatch(key(cell)) and len(cell) < 80)
    )


class OutcomeTable:
    """With a label column, the action that it names earns the campaign's max_reward, and the others 0."""

    def __init__(
        self, source: Source, campaign: Campaign, label: str | None, ignored: Sequence[str], faults: Faults
    ) -> None:
        self._table = table = open_table(source, label, list(campaign.actions))
        self._campaign, self._faults, self._was_read = campaign, faults, False
        rewards = [table.find(f"reward {name}", f"{name} reward", name) for name in campaign.actions]
        self._label = table.require("--label", label) if label else None
        if label is None and all(place is None for place in rewards):
            self._label = table.find("label")
        # By action and quantity: a column's place, or else a constant.
        self._cells = [
            [self._reward_cell(name, place), *(self._cell(name, other) for other in campaign.quantities[1:])]
            for name, place in zip(campaign.actions, rewards, strict=True)
        ]
        # Another action's outcome would give the answer away.
        taken = {place for name, place in table.names.items() if OUTCOME_COLUMN.fullmatch(key(name))}
        used = {cell for own in self._cells for cell in own if type(cell) is int}
        left_out = taken - used - {self._label}
        if unused := [name for name, place in table.names.items() if place in left_out]:
            faults.warn(
                f"Left out the columns {', '.join(unused[:5])}{', ...' if unused[5:] else ''}: they are not named "
                "reward_ACTION or cost_ACTION_RESOURCE for this campaign."
            )
        self.features = Features(table, {*taken, *used, self._label, table.find("id")}, ignored)
        self._places = {name.casefold(): place for place, name in enumerate(campaign.actions)}
        self._places |= {name: place for place, name in enumerate(campaign.actions)}
        self._headers = {place: name for name, place in table.names.items()}

    def _reward_cell(self, action: str, place: int | None) -> int | float:
        if self._label is not None:
            return 0.0
        if place is None:
            raise FileError(
                f"{self._table.source}: has no column reward_{action} for the action {action!r}; add one for each "
                "action, or name a column that holds the right action with --label"
            )
        return place

    def _cell(self, action: str, quantity: str) -> int | float:
        terms = self._campaign.actions[action]
        names = [f"{quantity} {action}", f"{action} {quantity}"]
        if quantity in self._campaign.limits:
            names += [f"cost {action} {quantity}", f"cost {quantity} {action}", f"{action} cost {quantity}"]
            if [quantity] in (list(terms.max_cost), list(self._campaign.limits)):
                names += [f"cost {action}", f"{action} cost"]
        if (place := self._table.find(*names)) is not None:
            return place
        if quantity in terms.max_cost:
            raise FileError(
                f"{self._table.source}: has no column cost_{action}_{quantity} for that action's max_cost; "
                "add it, or make it a fixed cost"
            )
        return float(terms.cost.get(quantity, 0))

    def rows(self) -> Iterator[Row]:
        """Faults are named on the first reading only."""
        is_first, self._was_read, good, unmatched = not self._was_read, True, 0, 0
        for line, cells in self._table.rows():
            try:
                self._table.check_width(cells)
                amounts = [[self._amount(cells, cell, q) for q, cell in enumerate(own)] for own in self._cells]
                if self._label is not None:
                    if (label := self._table.cells.name(cells[self._label])) is None:
                        raise ValueError("the label is missing")
                    if (right := self._places.get(label, self._places.get(label.casefold()))) is not None:
                        amounts[right][0] = self._campaign.max_reward
                    unmatched += right is None
                row = Row(self.features.of(cells), amounts)
            except ValueError as error:
                if is_first:
                    self._faults.note(Unread(line, str(error)))
            else:
                good += 1
                yield row
        if is_first:
            self._faults.close(good)
            if unmatched:
                self._faults.warn(f"In {unmatched:,} of {good:,} rows the label is no action, so none of them earns.")

    def _amount(self, cells: Sequence[Any], cell: int | float, quantity: int) -> float:
        if type(cell) is not int:
            return cell
        campaign, name = self._campaign, self._headers[cell]
        try:
            amount = self._table.cells.number(cells[cell])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if amount is None:
            raise ValueError(f"{name}: is missing")
        ranges = [
            (campaign.min_reward, campaign.max_reward),
            *[(0, 1e24)] * len(campaign.limits),
            *campaign.values.values(),
        ]
        lowest, highest = ranges[quantity]
        if amount and not lowest <= amount <= highest:
            raise ValueError(f"{name}: {amount:g} is outside the campaign's range, {lowest:g} to {highest:g}")
        return amount
