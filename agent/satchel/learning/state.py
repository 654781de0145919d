"""What the learner keeps between solves. It is plain data, so that it can be saved."""

import msgspec

from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.models.model_fitting import Fit
from satchel.learning.monitoring.change import Changes, Screen
from satchel.learning.monitoring.delays import Delays
from satchel.learning.training.examples import Scores
from satchel.learning.training.training_set import TrainingSet


class LearnerState(msgspec.Struct):
    training: TrainingSet
    solved_at: int = 0  # `training.rounds` at the last solve, even if that solve failed
    acted_at_solve: int = 0  # `training.acted` at the last solve
    last_policy: LearnedPolicy | None = None
    fit: Fit | None = None
    changes: Changes = Changes()
    screen: Screen = msgspec.field(default_factory=Screen)
    volume_samples: list[tuple[float, int]] = []  # each is a time and the number of rounds up to it
    scores: Scores | None = None
    erasures: int = 0  # how many the training set has taken
    starts_afresh: bool = False  # the next solve is due, and must keep nothing of the models
    delays: Delays = msgspec.field(default_factory=Delays)
