"""A saved agent."""

import msgspec

from satchel.core.shard import ShardState
from satchel.learning.learner import LearnerState

FILE_IN_A_FOLDER = "agent.satchel"


class Saved(msgspec.Struct, tag="agent"):
    shard: ShardState
    learner: LearnerState
