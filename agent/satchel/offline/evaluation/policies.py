"""The target policies that can be evaluated on a log."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from satchel.agent import load_shard
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.errors import shown, unknown
from satchel.core.shard import Shard
from satchel.learning.arrays import Floats
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.evaluation.rows import FixedRows, Rows
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.tables.columns import trimmed
from satchel.offline.tables.files import FileError

# Returns probabilities with the shape (rows, rounds). Any probability left over means doing nothing.
TargetPolicy = Callable[[Sequence[LoggedRound]], Floats]


def saved_agent(policy: str, overview: LogOverview, trusted: Campaign | None) -> Shard | None:
    """`policy` is tried as the word uniform, then as an action's name, and then as the path of a saved agent."""
    if policy.lower() == "uniform" or policy in overview.actions or overview.has_watched:
        return None
    if not Path(policy).exists():
        if policy == NO_ACTION or policy in map(trimmed, overview.actions):
            return None
        if not overview.actions:
            raise FileError(f"--policy: no such file, and no round of the log offers the action {shown(policy)}")
        raise FileError(f"--policy: no such file, and an {unknown('action', policy, overview.actions)}")
    try:
        return load_shard(policy, trusted)
    except ValueError as error:
        raise FileError(str(error)) from None


def check_actions(shard: Shard, overview: LogOverview) -> None:
    needed = [name for name, action in shard.campaign.indexed_actions.items() if not action.retired]
    missing = [name for name in needed if name not in overview.actions]
    if missing and overview.actions and not shard.campaign.open_actions:
        raise FileError(f"the agent's action {missing[0]!r} is not in the log, which can say nothing of it")


def simple_policy(policy: str, rows: Rows) -> TargetPolicy:
    if policy.lower() == "uniform":
        return lambda rounds: (allowed := rows.allowed(rounds)) / np.maximum(allowed.sum(axis=0), 1)
    return lambda rounds: (rows.allowed(rounds) & rows.named(policy, rounds)).astype(float)


def agent_policy(shard: Shard, rows: Rows) -> TargetPolicy:
    def probabilities(rounds: Sequence[LoggedRound]) -> Floats:
        own = shard.probabilities(views := [logged.view() for logged in rounds])
        table = np.zeros((rows.most if isinstance(rows, FixedRows) else len(rows.allowed(rounds)), len(rounds)))
        # Where the rows are the same in every round, the first round stands for all.
        columns: Sequence[slice | int] = [slice(None)] if isinstance(rows, FixedRows) else range(len(rounds))
        for column, logged, view in zip(columns, rounds, views, strict=False):
            places = rows.places(logged)
            for row, name in enumerate(shard.problem.actions.row_names(view)):
                if name in places:
                    table[places[name], column] = own[row, column]
        return table

    return probabilities
