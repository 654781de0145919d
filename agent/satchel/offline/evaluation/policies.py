"""The target policies that can be evaluated on a log."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from satchel.agent import load_shard
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.errors import unknown
from satchel.learning.arrays import Bools, Floats
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.tables.files import FileError

# Returns probabilities with the shape (the log's actions, rounds). Any probability left over means doing nothing.
TargetPolicy = Callable[[Sequence[LoggedRound]], Floats]


def _allowed(actions: Sequence[str], rounds: Sequence[LoggedRound], always_allowed: str | None) -> Bools:
    """Shape (actions, rounds)."""
    allowed = np.ones((len(actions), len(rounds)), bool)
    indices = {name: index for index, name in enumerate(actions)}
    for column, logged in enumerate(rounds):
        if logged.actions is not None:
            allowed[:, column] = False
            names = (*logged.actions, logged.action, always_allowed)
            allowed[[indices[name] for name in names if name in indices], column] = True
    return allowed


def target_policy(policy: str, overview: LogOverview, trusted: Campaign | None) -> TargetPolicy:
    """`policy` is tried as the word uniform, then as an action's name, and then as the path of a saved agent."""
    actions = overview.actions
    always_allowed = NO_ACTION if overview.none_is_no_op else None
    if policy.lower() == "uniform":
        return lambda rounds: (allowed := _allowed(actions, rounds, always_allowed)) / allowed.sum(axis=0)
    if policy in actions:
        chosen = (np.array(actions) == policy)[:, None]
        return lambda rounds: (_allowed(actions, rounds, always_allowed) & chosen).astype(float)
    if not Path(policy).exists():
        raise FileError(f"--policy: no such file, and an {unknown('action', policy, actions)}")
    try:
        shard = load_shard(policy, trusted)
    except ValueError as error:
        raise FileError(str(error)) from None
    if missing := [
        name for name, action in shard.campaign.actions.items() if name not in actions and not action.retired
    ]:
        raise FileError(f"the agent's action {missing[0]!r} is not in the log, which can say nothing of it")
    shared = [name for name in shard.names[:-1] if name in actions]
    log_indices = [actions.index(name) for name in shared]
    agent_indices = [shard.names.index(name) for name in shared]

    def agent_probabilities(rounds: Sequence[LoggedRound]) -> Floats:
        probabilities = np.zeros((len(actions), len(rounds)))
        probabilities[log_indices] = shard.probabilities(rounds)[agent_indices]
        return probabilities

    return agent_probabilities
