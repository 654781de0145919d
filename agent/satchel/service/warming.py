"""Starts a campaign from what a saved agent has learned, and from nothing that it has spent."""

from itertools import chain
from pathlib import Path

from satchel import storage
from satchel.contract.campaign import Campaign
from satchel.core.saved import FILE_IN_A_FOLDER, Saved
from satchel.core.shard import Shard
from satchel.learning.regret import Regret
from satchel.learning.training import IMPORTED, TrainingSet
from satchel.service.settings import SettingsError


def warm_up(shard: Shard, path: Path) -> bytes:
    """Gives a new shard the agent's policy. Returns its training set, packed."""
    try:
        saved = storage.unpack((path / FILE_IN_A_FOLDER if path.is_dir() else path).read_bytes(), Saved)
    except (OSError, storage.StorageError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise SettingsError(f"warm_start: cannot load {path}: {cause}; `satchel import` writes such a file") from None
    if Campaign.model_validate_json(saved.shard.campaign).shape != shard.campaign.shape:
        raise SettingsError(
            f"warm_start: {path} has other actions, resources, goals or another learner, or has them in another order; "
            "run `satchel import` again with this campaign"
        )
    policy, old = saved.shard.policy, saved.learner.training
    for example in chain(old.in_order, *old.by_action):
        example.shard = IMPORTED
    policy.learned_from, policy.regret, policy.changes, policy.since, policy.changed_at = old.rounds, Regret(), 0, {}, 0
    shard.adopt(policy)
    kept = TrainingSet(old.by_action, old.most_in_order, old.in_order, recent=old.recent, acted=old.acted)
    kept.rounds = kept.imported = old.rounds
    return storage.pack(kept)
