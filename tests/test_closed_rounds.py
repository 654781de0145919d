"""The library's learner and the service's get the same examples from the same rounds."""

import msgspec
import pytest

from satchel import Agent, agent
from satchel.contract.events import HistoryEvent
from satchel.storage import history
from support.campaigns import campaign, contexts

OPEN = {"open_actions": True, "actions": {}}


@pytest.mark.parametrize("fields", [{}, OPEN], ids=["declared", "open"])
def test_an_example_is_the_same_straight_from_the_core_and_through_the_history(fields, monkeypatch):
    closed = []
    monkeypatch.setattr(agent, "examples", lambda rounds, *_: closed.extend(rounds) or [])
    player = Agent(campaign(**fields, window=10, default_reward="unknown", values={"seconds": [0, 5]}), seed=1)
    offered = [{"id": "a", "max_cost": {"usd": 2}}]
    decided = player.decide(contexts(20, features={"x": 1}, actions=offered), now=0)
    player.decide(contexts(1, 20, actions=[{"id": "a", "cost": {"usd": 5000}}]), now=0)
    rated, cancelled, *_ = (each.id for each in decided if each.action == "a")
    bill = {"reward": 0.5, "cost": {"usd": 1.5}, "values": {"seconds": 2}, "final": True}
    player.observe([{"id": rated, **bill}, {"id": cancelled, "cancelled": True}], now=1)
    player.observe([], now=20)
    assert {each.closed_by for each in closed} == {"final", "window", "decision", "cancelled"}

    records = [value for _, value in history.histories(closed, 3, player._shard.names)]
    read = [history.parse_history(value).example(player._shard.problem.actions) for value in records]
    for one, other, source in zip(history.examples(closed, 3), read, closed, strict=True):
        if source.closed_by == "decision":  # a round that took none has no terms in the history
            one.declared = None
        assert msgspec.json.encode(one) == msgspec.json.encode(other)  # as NaN equals nothing


def test_the_record_has_the_fields_that_users_are_told_of():
    assert {*history.HistoryRecord.__struct_fields__, "standing"} == set(HistoryEvent.model_fields)
