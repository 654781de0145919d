import json

import pytest

from satchel import Campaign
from satchel.core.events.parser import EventParser
from satchel.core.shard import Shard
from satchel.core.step import Step
from satchel.learning.learned_policy import first_policy
from satchel.storage.history import decisions, histories


@pytest.mark.parametrize("action", ["plain", "größe 1", 'say "hi"\\'])
def test_records_carry_the_decision_whatever_its_action_is_called(action):
    campaign = Campaign.model_validate({"name": "records", "actions": {action: {}}})
    shard, parser = Shard(campaign, first_policy(campaign), seed=1), EventParser(campaign)
    [record] = shard.apply(Step(contexts=[parser.context(b'{"id": "r1"}')])).decisions
    closed = shard.apply(Step(outcomes=[parser.outcome({"id": "r1", "reward": 1, "final": True})])).closed
    [(key, decision)] = decisions([record], shard.names)
    [(_, history)] = histories(closed, 0, shard.names)
    assert (key, json.loads(decision)) == (b"r1", record.decision(shard.names).to_dict())
    assert json.loads(history) == {
        "version": 1,
        "id": "r1",
        "shard": 0,
        "round": 0,
        "turn": 0,
        "context": {"id": "r1"},
        "decision": json.loads(decision),
        "outcome": {"reward": 1, "cost": {}, "closed_by": "final"},
        "terms": {},
    }
