"""Spending that could go unbooked: a bill whose last part is lost, and one that comes with an outsized reward."""

import pytest

from satchel import Agent, Campaign
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example, outcome_matrix

CLOSE, RELOAD = "close", "reload"


def campaign(**keys):
    actions = {"model": {"max_cost": {"usd": 0.5}}}
    base = {"name": "bills", "period": "1d", "window": "5m", "must_act": True, "budgets": {"usd": 10}}
    return Campaign.model_validate(base | {"actions": actions} | keys)


def part(usd, **fields):
    return {"cost": {"usd": usd}, "partial": True} | fields


def last(usd, **fields):
    return {"cost": {"usd": usd}} | fields


@pytest.mark.parametrize(
    ("steps", "reserved", "zero"),
    [
        ([last(0.01)], 0.01, 0.01),
        ([part(0.01)], 0.5, 0.01),
        ([part(0.01, partial="TRUE"), RELOAD], 0.5, 0.01),
        ([part(0.4), part(0.3)], 0.7, 0.7),
        ([part(0.01), last(0.1)], 0.11, 0.11),
        ([last(0.1), part(0.01)], 0.5, 0.11),
        ([part(0.01), {"final": True}], 0.5, 0.01),
        ([part(0.01, final=True, reward=1)], 0.5, 0.01),
        ([part(0.01, final="cost"), last(0.01, final="cost")], 0.02, 0.02),
        ([last(0.1, final="cost"), part(0.01)], 0.11, 0.11),
        ([last(0.1, final=True), part(0.01)], 0.11, 0.11),
        ([part(0.01), CLOSE, RELOAD, part(0.02)], 0.5, 0.03),
        ([part(0.01), CLOSE, RELOAD, part(0.02), last(0.1), last(0.2)], 0.33, 0.33),
        ([CLOSE, part(0.4), part(0.2)], 0.6, 0.6),
        ([part(0.01), {"cancelled": True}], 0.01, 0.01),
        ([part(0.01), CLOSE, {"cancelled": True}], 0.01, 0.01),
    ],
)
def test_missing_cost_applies_to_the_rest_of_a_partial_bill(steps, reserved, zero, tmp_path):
    for missing_cost, expected in {"reserved": reserved, "zero": zero}.items():
        agent, now = Agent(campaign(missing_cost=missing_cost)), 0
        agent.decide([{"id": "r"}], now)
        for step in [*steps, CLOSE]:
            if step == RELOAD:
                agent.save(tmp_path / "agent")
                agent = Agent.load(tmp_path / "agent")
            else:
                now += 600 if step == CLOSE else 1
                agent.observe([] if step == CLOSE else [{"id": "r"} | step], now)
        assert (agent.status().spent, agent.status().reserved) == ({"usd": expected}, {"usd": 0})


def test_an_outsized_reward_counts_whole_with_its_cost_and_is_learned_clipped():
    outcome = {"id": "r", "reward": 350, "cost": {"usd": 0.25}, "final": True}
    strict, clipping = (Agent(campaign(min_reward=-1, max_reward=300, clip_reward=clips)) for clips in (False, True))
    with pytest.raises(ValueError, match="set clip_reward = true"):
        strict.observe([outcome], 1)
    clipping.decide([{"id": "r"}], 0)
    clipping.observe([outcome], 1)
    assert (clipping.status().reward, clipping.status().spent) == (350, {"usd": 0.25})
    for absurd in (1e300, float("inf"), float("nan")):
        with pytest.raises(ValueError, match="reward"):
            clipping.observe([outcome | {"reward": absurd}], 1)
    examples = [Example(0, 0, 0, 0, 1.0, b"{}", reward, {}) for reward in (350, 60, -5, 0)]
    assert outcome_matrix(Problem(clipping.campaign), examples)[0].tolist() == [300, 60, -1, 0]
