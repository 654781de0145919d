"""The policies that a log can be asked about."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from satchel.agent import load_shard
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.errors import unknown
from satchel.learning.arrays import Bools, Floats
from satchel.offline.evaluation.overview import Overview
from satchel.offline.logs.logged import Logged
from satchel.offline.tables.files import FileError

# Gives each action's chance, as the log's actions by rounds. What is left over goes to doing nothing.
Target = Callable[[Sequence[Logged]], Floats]


def _allowed(actions: Sequence[str], rounds: Sequence[Logged], always: str | None) -> Bools:
    allowed, index = np.ones((len(actions), len(rounds)), bool), {name: place for place, name in enumerate(actions)}
    for column, logged in enumerate(rounds):
        if logged.actions is not None:
            allowed[:, column] = False
            allowed[[index[name] for name in (*logged.actions, logged.action, always) if name in index], column] = True
    return allowed


def target(policy: str, overview: Overview, trusted: Campaign | None) -> Target:
    """`uniform`, an action's name, or the path of a saved agent, in that order."""
    actions = overview.actions
    always = NO_ACTION if overview.none_is_idle else None
    if policy.lower() == "uniform":
        return lambda rounds: (allowed := _allowed(actions, rounds, always)) / allowed.sum(axis=0)
    if policy in actions:
        chosen = (np.array(actions) == policy)[:, None]
        return lambda rounds: (_allowed(actions, rounds, always) & chosen).astype(float)
    if not Path(policy).exists():
        raise FileError(f"--policy: no such file, and an {unknown('action', policy, actions)}")
    try:
        shard = load_shard(policy, trusted)
    except ValueError as error:
        raise FileError(str(error)) from None
    if missing := [name for name, own in shard.campaign.actions.items() if name not in actions and not own.retired]:
        raise FileError(f"the agent's action {missing[0]!r} is not in the log, which can say nothing of it")
    shared = [name for name in shard.names[:-1] if name in actions]
    ours, theirs = [actions.index(name) for name in shared], [shard.names.index(name) for name in shared]

    def play(rounds: Sequence[Logged]) -> Floats:
        chances = np.zeros((len(actions), len(rounds)))
        chances[ours] = shard.probabilities(rounds)[theirs]
        return chances

    return play
