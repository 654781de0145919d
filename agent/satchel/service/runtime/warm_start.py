"""Starts a campaign from what a saved agent has learned. What that agent has spent is not carried over."""

from itertools import chain
from pathlib import Path

from satchel.contract.campaign.definition import Campaign
from satchel.core.shard import Shard
from satchel.core.step import Step
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.monitoring.change import Changes
from satchel.learning.monitoring.regret import Regret
from satchel.learning.training.examples import IMPORTED
from satchel.learning.training.training_set import TrainingSet
from satchel.service.config.settings import SettingsError
from satchel.storage.envelope import StorageError
from satchel.storage.items import SavedAgent, agent_file
from satchel.storage.packing import pack, unpack


def warm_up(shard: Shard, path: Path) -> bytes:
    """Give a new shard the saved agent's policy, and return that agent's training set, packed."""
    try:
        saved = unpack(agent_file(path).read_bytes(), SavedAgent)
    except (OSError, StorageError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise SettingsError(f"warm_start: cannot load {path}: {cause}; `satchel import` writes such a file") from None
    if Campaign.model_validate_json(saved.shard.campaign).shape != shard.campaign.shape:
        raise SettingsError(
            f"warm_start: {path} has other actions, resources, goals or another learner, or has them in another order; "
            "run `satchel import` again with this campaign"
        )
    policy, old = saved.shard.policy, saved.learner.training
    for example in chain(old.in_order, old.kept, old.fresh):
        example.shard = IMPORTED
    assert isinstance(policy, LearnedPolicy)
    policy.learned_from = old.rounds
    policy.regret = Regret()
    policy.changes, policy.erasures = Changes(), 0
    shard.apply(Step(policy=policy))
    kept = TrainingSet(old.actions, old.max_in_order, old.in_order, fresh=old.fresh, kept=old.kept, recent=old.recent)
    kept.acted = old.acted
    kept.rounds = kept.imported = old.rounds
    return pack(kept)
