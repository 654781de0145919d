"""What the learner keeps between solves. It is plain data, so that it can be saved."""

import msgspec

from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.models.model_fitting import PreviousFit
from satchel.learning.training.training_set import TrainingSet


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # `training.rounds` at the last solve, even if that solve failed
    acted_at_solve: int = 0  # `training.acted` at the last solve
    checked_at: int = 0  # `training.rounds` at the last check for a change
    changes: int = 0  # how often the world has been found to change
    last_policy: LearnedPolicy | None = None
    previous_fit: PreviousFit = msgspec.field(default_factory=PreviousFit)
    volume_samples: list[tuple[float, int]] = []  # each is a time and the number of rounds up to it
