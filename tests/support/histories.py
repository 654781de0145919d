"""The service's learner in this process."""

from satchel.core.shard import Shard
from satchel.learning.learned_policy import first_policy
from satchel.service.learner.history import HistoryLearner
from satchel.service.learner.training import WorkerTraining
from satchel.service.telemetry.state import MetricsState


def history_learner(campaign, settings, shards, report):
    shard = Shard(campaign, first_policy(campaign), 0, 0, shards)
    return HistoryLearner(WorkerTraining(settings, MetricsState(campaign), shard, b"").start(), report)
