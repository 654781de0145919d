"""A checkpoint and a saved agent, which each gather the state of several parts."""

import os
from pathlib import Path

import msgspec

from satchel.core.batch import Positions
from satchel.core.shard import ShardState
from satchel.core.sharding.bank import Bank
from satchel.learning.state import LearnerState


class Checkpoint(msgspec.Struct):
    shard: ShardState
    positions: Positions
    bank: Bank | None
    warm_start: bytes  # on shard 0: a warm start's training set, packed, since the history does not have those rounds
    erased: int = 0


class SavedAgent(msgspec.Struct):
    shard: ShardState
    learner: LearnerState


def agent_file(path: str | os.PathLike[str]) -> Path:
    """An agent is saved at the path, or inside it where the path is an existing folder."""
    return Path(path, "agent.satchel") if Path(path).is_dir() else Path(path)
