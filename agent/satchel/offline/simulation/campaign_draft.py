"""Drafts a campaign that fits a table, or the actions that an open campaign leaves to the table."""

import json
import math
import re
from contextlib import suppress
from typing import NamedTuple

from pydantic import ValidationError

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION, Campaign
from satchel.contract.errors import explain
from satchel.offline.simulation.candidates import CandidateSurvey, has_candidate_rows
from satchel.offline.simulation.outcomes import open_outcome_table
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable, column_key

BUDGET_SHARE = 0.5  # of what taking actions at random would cost
MIN_TOTALLED_ROWS = 6  # in a shorter table, a last row could equal the totals by chance
_NO_BUDGET = [
    "# The table has no cost_ACTION columns, so there is no budget. To add one, write [budgets] with",
    "# a line such as usd = 100, and under each action a line such as cost = { usd = 0.01 }.",
]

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
    with_gaps: set[int]


def _summarise(table: DataTable, columns: list[int]) -> _ColumnSummary:
    """Unreadable cells are ignored here. The simulation lists them."""
    lowest = dict.fromkeys(columns, math.inf)
    highest = dict.fromkeys(columns, -math.inf)
    sums = dict.fromkeys(columns, 0.0)
    rows, with_gaps = 0, set()
    for line, row in table.rows():  # noqa: B007
        rows += 1
        last = {}
        for index in sums:
            with suppress(ValueError, IndexError):
                if (amount := table.cells.number(row[index])) is None:
                    with_gaps.add(index)
                else:
                    lowest[index] = min(lowest[index], amount)
                    highest[index] = max(highest[index], amount)
                    sums[index] += amount
                    last[index] = amount
    if not rows:
        raise FileError(f"{table.source}: holds no rows")
    if rows >= MIN_TOTALLED_ROWS and _are_totals(last, sums):
        raise FileError(f"{table.location(line)}: holds the sums of the rows above it; remove that row")
    return _ColumnSummary(rows, lowest, highest, sums, with_gaps)


def _terms(action: str, costs: CostColumns, summary: _ColumnSummary) -> dict[str, dict[str, float]]:
    """A cost that never varies becomes a `cost`, and any other a `max_cost`."""
    terms: dict[str, dict[str, float]] = {"cost": {}, "max_cost": {}}
    for index, (owner, resource) in costs.items():
        highest = summary.highest[index]
        if owner == action and highest > 0:
            terms["cost" if summary.lowest[index] == highest else "max_cost"][resource] = highest
    return terms


def _actions(table: DataTable, label: str | None) -> tuple[list[str], list[int]]:
    """The names of the table's actions, and their reward columns unless a label takes their place."""
    rewards = {index: action for column, index in table.names.items() if (action := _without_word("reward", column))}
    if label or (not rewards and table.find("label") is not None):
        rewards = {}
        actions = _labels(table, table.require("--label", label or "label"))
    else:
        actions = list(rewards.values())
    return [action.capitalize() if action == NO_ACTION else action for action in actions], list(rewards)  # reserved


def _no_actions(table: DataTable) -> FileError:
    return FileError(
        f"{table.source}: has no columns named reward_ACTION; add one for each action, name a column that holds the "
        "right action with --label, or give each candidate a row with the columns request, action and reward"
    )


def with_actions_of(table: DataTable, label: str | None, campaign: Campaign) -> Campaign:
    """An open campaign, with those of the table's actions that it does not declare, as a draft would have them."""
    declared = set(map(column_key, campaign.actions))
    actions, _ = _actions(table, label)
    if not (actions or declared):
        raise _no_actions(table)
    resources = {column_key(name): name for name in campaign.resources}
    if len(resources) == 1:
        resources["cost"] = next(iter(campaign.resources))
    costs = {
        index: (action, resources[column_key(resource)])
        for index, (action, resource) in _cost_columns(table, actions).items()
        if column_key(resource) in resources
    }
    summary = _summarise(table, list(costs))
    more = {action: _terms(action, costs, summary) for action in actions if column_key(action) not in declared}
    try:
        return Campaign.model_validate(dict(campaign) | {"actions": {**campaign.actions, **more}})
    except ValidationError as error:
        raise FileError(f"{table.source}: {'; '.join(explain(error))}") from None


def _head_lines(name: str, horizon: str, rewards: list[float], has_unrated: bool) -> list[str]:
    min_reward, max_reward = min([0, *rewards]), max([0, *rewards])
    if min_reward == max_reward == 0:
        max_reward = 1
    lines = [f'name = "{name}"', f"horizon = {horizon}"]
    if min_reward < 0:
        lines.append(f"min_reward = {min_reward!r}")
    lines.append(f"max_reward = {max_reward!r}")
    if has_unrated:
        lines.append('default_reward = "unknown"   # the table has empty rewards, which are taken as not rated')
    return [*lines, "# must_act = true   # if every request must get an action"]


def _budget_lines(at_random: dict[str, float]) -> list[str]:
    lines = ["[budgets]   # half of what actions taken at random would cost: put your own here"]
    return lines + [f"{_quoted(name)} = {float(f'{BUDGET_SHARE * total:.3g}')!r}" for name, total in at_random.items()]


def _open_lines(table: DataTable, name: str) -> list[str]:
    survey = CandidateSurvey(table)
    rewards = [survey.lowest[survey.reward], survey.highest[survey.reward]]
    lines = _head_lines(name, f"{survey.count:_}   # the table's requests", rewards, survey.has_unrated)
    lines += ["open_actions = true   # each request brings its own candidates", ""]
    columns = (survey.bounds | survey.costs).items()
    if totals := {resource.replace(" ", "_") or "cost": survey.at_random[index] for resource, index in columns}:
        return lines + _budget_lines(totals)
    return [*lines, "# The table has no cost_RESOURCE column, so there is no budget."]


def _declared_lines(table: DataTable, name: str, label: str | None) -> list[str]:
    actions, rewards = _actions(table, label)
    if not actions:
        raise _no_actions(table)
    costs = _cost_columns(table, actions)
    summary = _summarise(table, [*rewards, *costs])
    ends = [end[index] for index in rewards for end in (summary.lowest, summary.highest) if math.isfinite(end[index])]
    has_unrated = not summary.with_gaps.isdisjoint(rewards)
    lines = [*_head_lines(name, f"{summary.rows:_}   # the table's rows", ends, has_unrated), ""]
    totals: dict[str, float] = {}
    for index, (_, resource) in costs.items():
        totals[resource] = totals.get(resource, 0) + summary.sums[index] / len(actions)
    lines += _budget_lines(totals) if totals else _NO_BUDGET
    for action in actions:
        lines += ["", f"[actions.{_quoted(action)}]"]
        for kind, amounts in _terms(action, costs, summary).items():
            if entries := ", ".join(f"{_quoted(resource)} = {amount!r}" for resource, amount in amounts.items()):
                lines.append(f"{kind} = {{ {entries} }}")
    return lines


def draft(source: InputFile, name: str, label: str | None) -> str:
    """Returns the campaign as TOML."""
    table = open_outcome_table(source, label)
    lines = _open_lines(table, name) if has_candidate_rows(table, label) else _declared_lines(table, name, label)
    return "\n".join(lines) + "\n"
