"""Drafts a campaign that fits a table."""

import json
import math
import re
from contextlib import suppress
from typing import NamedTuple

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION
from satchel.offline.simulation.outcomes import open_outcome_table
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, column_key

BUDGET_SHARE = 0.5  # of what taking actions at random would cost
MIN_TOTALLED_ROWS = 6  # in a shorter table, a last row could equal the totals by chance

CostColumns = dict[int, tuple[str, str]]  # the action and the resource, by the column's index


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def _without_word(word: str, column: str) -> str | None:
    """The rest of a column's name if it begins or ends with the word, and otherwise None."""
    found = re.fullmatch(rf"{word}[._ :-]+(.+)|(.+?)[._ :-]+{word}", column, re.I | re.S)
    return found and (found[1] or found[2])


def _cost_columns(table: DataTable, actions: list[str]) -> CostColumns:
    found = {}
    for column, index in table.names.items():
        if rest := _without_word("cost", column):
            for action in sorted(actions, key=len):
                if column_key(rest) == column_key(action):
                    found[index] = action, "cost"
                elif column_key(rest).startswith(f"{column_key(action)} "):
                    found[index] = action, column_key(rest).removeprefix(f"{column_key(action)} ").replace(" ", "_")
    return found


def _labels(table: DataTable, index: int) -> list[str]:
    labels: dict[str, str] = {}
    for _, row in table.rows():
        if index < len(row) and (label := table.cells.name(row[index])):
            labels.setdefault(label.casefold(), label)
        if len(labels) > MAX_ACTIONS:
            raise FileError(f"{table.source}: has over {MAX_ACTIONS:,} labels; is that the right column?")
    return sorted(labels.values())


def _are_totals(last: dict[int, float], sums: dict[int, float]) -> bool:
    """Whether the last row holds the totals of the rows above it. `sums` include that row.

    A row of only 0 and 1 never counts, because with rare clicks a final 1 may equal the sum above it by chance.
    """
    return any(amount not in (0, 1) for amount in last.values()) and all(
        math.isclose(2 * amount, sums[index], rel_tol=0.01) for index, amount in last.items()
    )


class _ColumnSummary(NamedTuple):
    """The dictionaries are keyed by a column's index."""

    rows: int
    lowest: dict[int, float]
    highest: dict[int, float]
    sums: dict[int, float]


def _summarise(table: DataTable, columns: list[int]) -> _ColumnSummary:
    """Unreadable cells are ignored here. The simulation lists them."""
    lowest = dict.fromkeys(columns, math.inf)
    highest = dict.fromkeys(columns, -math.inf)
    sums = dict.fromkeys(columns, 0.0)
    rows = 0
    for line, row in table.rows():  # noqa: B007
        rows += 1
        last = {}
        for index in sums:
            with suppress(ValueError, IndexError):
                if (amount := table.cells.number(row[index])) is not None:
                    lowest[index] = min(lowest[index], amount)
                    highest[index] = max(highest[index], amount)
                    sums[index] += amount
                    last[index] = amount
    if not rows:
        raise FileError(f"{table.source}: holds no rows")
    if rows >= MIN_TOTALLED_ROWS and _are_totals(last, sums):
        raise FileError(f"{table.location(line)}: holds the sums of the rows above it; remove that row")
    return _ColumnSummary(rows, lowest, highest, sums)


def _budget_lines(costs: CostColumns, summary: _ColumnSummary, actions: int) -> list[str]:
    if not costs:
        return [
            "# The table has no cost_ACTION columns, so there is no budget. To add one, write [budgets] with",
            "# a line such as usd = 100, and under each action a line such as cost = { usd = 0.01 }.",
        ]
    totals: dict[str, float] = {}
    for index, (_, resource) in costs.items():
        totals[resource] = totals.get(resource, 0) + summary.sums[index]
    lines = ["[budgets]   # half of what actions taken at random would cost: put your own here"]
    for resource, total in totals.items():
        budget = float(f"{BUDGET_SHARE * total / actions:.3g}")
        lines.append(f"{_quoted(resource)} = {budget!r}")
    return lines


def _action_lines(action: str, costs: CostColumns, summary: _ColumnSummary) -> list[str]:
    """A cost that never varies becomes a `cost`, and any other a `max_cost`."""
    entries: dict[str, list[str]] = {"cost": [], "max_cost": []}
    for index, (owner, resource) in costs.items():
        highest = summary.highest[index]
        if owner == action and highest > 0:
            kind = "cost" if summary.lowest[index] == highest else "max_cost"
            entries[kind].append(f"{_quoted(resource)} = {highest!r}")
    lines = [f"{kind} = {{ {', '.join(amounts)} }}" for kind, amounts in entries.items() if amounts]
    return [f"[actions.{_quoted(action)}]", *lines]


def draft(source: InputFile, name: str, label: str | None) -> str:
    """Returns the campaign as TOML."""
    table = open_outcome_table(source, label)
    rewards = {index: action for column, index in table.names.items() if (action := _without_word("reward", column))}
    if label or not rewards:
        if not label and table.find("label") is None:
            raise FileError(
                f"{source}: has no columns named reward_ACTION; add one for each action, or name a column that holds "
                "the right action with --label"
            )
        rewards = {}
        actions = _labels(table, table.require("--label", label or "label"))
    else:
        actions = list(rewards.values())
    actions = [action.capitalize() if action == NO_ACTION else action for action in actions]  # none is reserved
    costs = _cost_columns(table, actions)
    summary = _summarise(table, [*rewards, *costs])

    min_reward = min([0, *(summary.lowest[index] for index in rewards)])
    max_reward = max([0, *(summary.highest[index] for index in rewards)])
    if min_reward == max_reward == 0:
        max_reward = 1
    lines = [f'name = "{name}"', f"horizon = {summary.rows:_}   # the table's rows"]
    if min_reward < 0:
        lines.append(f"min_reward = {min_reward!r}")
    lines += [f"max_reward = {max_reward!r}", "", *_budget_lines(costs, summary, len(actions))]
    for action in actions:
        lines += ["", *_action_lines(action, costs, summary)]
    return "\n".join(lines) + "\n"
