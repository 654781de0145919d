"""Drafts a campaign that fits a table."""

import json
import math
import re
from contextlib import suppress

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION
from satchel.offline.simulation.outcomes import open_table
from satchel.offline.tables.files import FileError, Source
from satchel.offline.tables.table import Table, key

BUDGET_SHARE = 0.5  # of what taking actions at random would cost
MIN_TOTALLED_ROWS = 6


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def _after(prefix: str, column: str) -> str | None:
    found = re.fullmatch(rf"{prefix}[._ :-]+(.+)|(.+?)[._ :-]+{prefix}", column, re.I | re.S)
    return found and (found[1] or found[2])


def _cost_columns(table: Table, actions: list[str]) -> dict[int, tuple[str, str]]:
    """By place: the action and the resource."""
    found = {}
    for column, place in table.names.items():
        if rest := _after("cost", column):
            for action in sorted(actions, key=len):
                if key(rest) == key(action):
                    found[place] = action, "cost"
                elif key(rest).startswith(f"{key(action)} "):
                    found[place] = action, key(rest).removeprefix(f"{key(action)} ").replace(" ", "_")
    return found


def _labels(table: Table, place: int) -> list[str]:
    labels: dict[str, str] = {}
    for _, row in table.rows():
        if place < len(row) and (label := table.cells.name(row[place])):
            labels.setdefault(label.casefold(), label)
        if len(labels) > MAX_ACTIONS:
            raise FileError(f"{table.source}: has over {MAX_ACTIONS:,} labels; is that the right column?")
    return sorted(labels.values())


def _are_totals(last: dict[int, float], sums: dict[int, float]) -> bool:
    """`sums` include the last row. Among rare clicks, a last 1 may equal the sum above it by chance."""
    return any(amount not in (0, 1) for amount in last.values()) and all(
        math.isclose(2 * amount, sums[place], rel_tol=0.01) for place, amount in last.items()
    )


def draft(source: Source, name: str, label: str | None) -> str:
    """As TOML. Cells that cannot be read are passed over here, and named when the table is played."""
    table = open_table(source, label)
    rewards = {place: action for column, place in table.names.items() if (action := _after("reward", column))}
    if label or not rewards:
        if not label and table.find("label") is None:
            raise FileError(
                f"{source}: has no columns named reward_ACTION; add one for each action, or name a column that holds "
                "the right action with --label"
            )
        rewards, actions = {}, _labels(table, table.require("--label", label or "label"))
    else:
        actions = list(rewards.values())
    actions = [action.capitalize() if action == NO_ACTION else action for action in actions]
    costs, rows = _cost_columns(table, actions), 0
    lowest, highest, sums = (dict.fromkeys((*rewards, *costs), start) for start in (math.inf, -math.inf, 0.0))
    for line, row in table.rows():  # noqa: B007
        rows, last = rows + 1, {}
        for place in sums:
            with suppress(ValueError, IndexError):
                if (amount := table.cells.number(row[place])) is not None:
                    lowest[place], highest[place] = min(lowest[place], amount), max(highest[place], amount)
                    sums[place], last[place] = sums[place] + amount, amount
    if not rows:
        raise FileError(f"{source}: holds no rows")
    if rows >= MIN_TOTALLED_ROWS and _are_totals(last, sums):
        raise FileError(f"{table.place(line)}: holds the sums of the rows above it; remove that row")

    least, most = min([0, *map(lowest.__getitem__, rewards)]), max([0, *map(highest.__getitem__, rewards)])
    lines = [f'name = "{name}"', f"horizon = {rows:_}   # the table's rows"]
    lines += [f"min_reward = {least!r}"] * (least < 0) + [f"max_reward = {most if most or least else 1!r}", ""]
    if budgets := dict.fromkeys(resource for _, resource in costs.values()):
        lines.append("[budgets]   # half of what actions taken at random would cost: put your own here")
        for resource in budgets:
            total = sum(sums[place] for place, (_, own) in costs.items() if own == resource)
            lines.append(f"{_quoted(resource)} = {float(f'{BUDGET_SHARE * total / len(actions):.3g}')!r}")
    else:
        lines.append("# The table has no cost_ACTION columns, so there is no budget. To add one, write [budgets] with")
        lines.append("# a line such as usd = 100, and under each action a line such as cost = { usd = 0.01 }.")
    for action in actions:
        lines += ["", f"[actions.{_quoted(action)}]"]
        own = {place: resource for place, (whose, resource) in costs.items() if whose == action and highest[place] > 0}
        for kind, is_fixed in (("cost", True), ("max_cost", False)):
            amounts = [f"{_quoted(own[at])} = {highest[at]!r}" for at in own if (lowest[at] == highest[at]) == is_fixed]
            lines += [f"{kind} = {{ {', '.join(amounts)} }}"] if amounts else []
    return "\n".join(lines) + "\n"
