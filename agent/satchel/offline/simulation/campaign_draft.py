"""Drafts a campaign that fits a table, or the actions that an open campaign leaves to the table."""

import json
import math
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import ValidationError

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION, Campaign
from satchel.contract.errors import explain
from satchel.offline.simulation.candidates import CandidateSurvey, has_candidate_rows
from satchel.offline.simulation.outcomes import open_outcome_table, report_columns, warn_of_leaks
from satchel.offline.simulation.wide_columns import (
    CostColumns,
    bare_reward_columns,
    cost_columns,
    is_outcome,
    reward_columns,
)
from satchel.offline.tables.columns import NameMatcher, column_key, folded, listed, trimmed
from satchel.offline.tables.files import FileError, InputFile
from satchel.offline.tables.table import DataTable

BUDGET_SHARE = 0.5  # of what taking actions at random would cost
_NO_BUDGET = [
    "# The table has no cost_ACTION columns, so there is no budget. To add one, write [budgets] with",
    "# a line such as usd = 100, and under each action a line such as cost = { usd = 0.01 }.",
]


def _quoted(name: str) -> str:
    if re.fullmatch(r"[\w-]+", name, re.ASCII):
        return name
    return re.sub(r"[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(name, ensure_ascii=False))


def _drafted_costs(table: DataTable, actions: list[str]) -> CostColumns:
    """Resources whose names differ only in their case or punctuation are one."""
    found = cost_columns(table, actions).items()
    return {index: (action, column_key(resource).replace(" ", "_") or "cost") for index, (action, resource) in found}


def _labels(table: DataTable, index: int) -> list[str]:
    labels: dict[str, str] = {}
    for _, row in table.rows():
        with suppress(ValueError, IndexError):
            if label := table.cells.name(row[index]):
                labels.setdefault(folded(label), trimmed(label))
        if len(labels) > MAX_ACTIONS:
            raise FileError(f"{table.source}: has over {MAX_ACTIONS:,} labels; is that the right column?")
    return sorted(filter(None, labels.values()))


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
    for _, row in table.rows():
        rows += 1
        for index in sums:
            with suppress(ValueError, IndexError):
                if (amount := table.cells.number(row[index])) is None:
                    with_gaps.add(index)
                elif math.isfinite(amount):
                    lowest[index] = min(lowest[index], amount)
                    highest[index] = max(highest[index], amount)
                    sums[index] += amount
    if not rows:
        raise FileError(f"{table.source}: holds no rows")
    return _ColumnSummary(rows, lowest, highest, sums, with_gaps)


def _terms(action: str, costs: CostColumns, summary: _ColumnSummary) -> dict[str, dict[str, float]]:
    """A cost that never varies becomes a `cost`, and any other a `max_cost`."""
    terms: dict[str, dict[str, float]] = {"cost": {}, "max_cost": {}}
    for index, (owner, resource) in costs.items():
        highest = summary.highest[index]
        if owner == action and highest > 0:
            terms["cost" if summary.lowest[index] == highest else "max_cost"][resource] = highest
    return terms


def _actions(table: DataTable, label: str | None, may_guess: bool = True) -> tuple[list[str], list[int]]:
    """The names of the table's actions, and their reward columns unless a label takes their place."""
    rewards = reward_columns(table)
    if label or (not rewards and table.find("label") is not None):
        rewards = {}
        actions = _labels(table, table.require("--label", label or "label"))
    else:
        if not rewards and may_guess and (rewards := bare_reward_columns(table)):
            table.source.warn(
                f"Warning: no column is named reward_ACTION, so {listed(rewards.values())} are taken as the actions' "
                "rewards; if that is wrong, name the rewards so, or name the right action's column with --label."
            )
        actions = list(rewards.values())
    return [action.capitalize() if action == NO_ACTION else action for action in actions], list(rewards)  # reserved


def _no_actions(table: DataTable) -> FileError:
    return FileError(
        f"{table.source}: has no columns named reward_ACTION; add one for each action, name a column that holds the "
        "right action with --label, or give each candidate a row with the columns request, action and reward"
    )


def _is_respelled(action: str, actions: list[str], declared: NameMatcher) -> bool:
    """Whether it is a declared action with other punctuation, and not a second action beside that one."""
    return (match := declared.loose(action)) is not None and match not in actions


def with_actions_of(table: DataTable, label: str | None, campaign: Campaign) -> Campaign:
    """An open campaign, with those of the table's actions that it does not declare, as a draft would have them."""
    declared = NameMatcher(campaign.actions)
    actions, _ = _actions(table, label, may_guess=not campaign.actions)
    if not (actions or campaign.actions):
        raise _no_actions(table)
    sole = next(iter(campaign.resources)) if len(campaign.resources) == 1 else ""
    found = cost_columns(table, actions, list(campaign.resources)).items()
    costs = {index: (action, resource or sole) for index, (action, resource) in found if resource or sole}
    summary = _summarise(table, list(costs))
    more = {
        action: _terms(action, costs, summary)
        for action in actions
        if not (declared.close(action) or _is_respelled(action, actions, declared))
    }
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


def _report(table: DataTable, roles: dict[str, Any], forms: str, actions: Sequence[str] = ()) -> None:
    used = {index for indices in roles.values() for index in indices}
    outcomes = {index for name, index in table.names.items() if is_outcome(name)}
    features = table.features({*used, *outcomes, table.find("id")})
    report_columns(table, roles | {"features": features.values()}, outcomes - used, forms)
    warn_of_leaks(table, features, actions)


def _open_lines(table: DataTable, name: str) -> list[str]:
    survey = CandidateSurvey(table)
    rewards = [survey.lowest[survey.reward], survey.highest[survey.reward]]
    lines = _head_lines(name, f"{survey.count:_}   # the table's requests", rewards, survey.has_unrated)
    lines += ["open_actions = true   # each request brings its own candidates", ""]
    roles: dict[str, Any] = {
        "the request": [survey.request],
        "the action": [survey.action],
        "the reward": [survey.reward],
    }
    roles |= {"costs": survey.costs.values(), "bounds": survey.bounds.values()}
    _report(table, roles, "cost_RESOURCE or max_cost_RESOURCE")
    columns = (survey.bounds | survey.costs).items()
    if totals := {resource.replace(" ", "_") or "cost": survey.at_random[index] for resource, index in columns}:
        return lines + _budget_lines(totals)
    return [*lines, "# The table has no cost_RESOURCE column, so there is no budget."]


def _declared_lines(table: DataTable, name: str, label: str | None) -> list[str]:
    actions, rewards = _actions(table, label)
    if not actions:
        raise _no_actions(table)
    if len(actions) > MAX_ACTIONS:
        raise FileError(f"{table.source}: has columns for {len(actions):,} actions, and the limit is {MAX_ACTIONS:,}")
    if repeated := [action for action in actions if actions.count(action) > 1]:
        raise FileError(f"{table.source}: has two reward columns for {repeated[0]!r}; leave one out with --ignore")
    costs = _drafted_costs(table, actions)
    roles: dict[str, Any] = {"rewards": rewards} if rewards else {"the label": [table.named(label or "label")]}
    for index, (_, resource) in costs.items():
        roles.setdefault("costs" if resource == "cost" else f"costs in {resource}", []).append(index)
    _report(table, roles, "reward_ACTION or cost_ACTION_RESOURCE", actions)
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


def draft(source: InputFile, name: str, label: str | None, ignored: Sequence[str] = ()) -> str:
    """Returns the campaign as TOML."""
    table = open_outcome_table(source, label, ignored=ignored)
    lines = _open_lines(table, name) if has_candidate_rows(table, label) else _declared_lines(table, name, label)
    text = "\n".join(lines) + "\n"
    try:
        Campaign.model_validate(tomllib.loads(text))
    except ValidationError as error:
        raise FileError(f"{source}: gives no valid campaign: {'; '.join(explain(error))}") from None
    return text
