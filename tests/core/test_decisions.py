from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2

from satchel import Agent
from satchel.agent import load_shard
from satchel.storage.envelope import unseal
from support.campaigns import campaign, contexts

ACTIONS = {"a": {"cost": {"usd": 1}}, "b": {"max_cost": {"usd": 3}}, "c": {"cost": {"usd": 0.2}}}
NAMES = [*ACTIONS, "none"]


@pytest.fixture(scope="module")
def drawn():
    """The probabilities and actions of many short runs, with learning, masks, and budgets that run out."""
    random, decisions = np.random.default_rng(0), []
    for seed in range(40):
        agent = Agent(campaign(actions=ACTIONS, horizon=500, budgets={"usd": 200}), seed=seed)
        for first in range(0, 500, 100):
            batch = [
                event | {"actions": [a for a in ACTIONS if random.random() < 0.8]} for event in contexts(100, first)
            ]
            decided = agent.decide(batch, now=0)
            for event, decision in zip(batch, decided, strict=True):
                assert decision.propensity == decision.probabilities[decision.action] > 0
                assert {a for a in ACTIONS if decision.probabilities[a]} <= set(event["actions"])
            outcomes = [{"id": d.id, "reward": random.random(), "final": True} for d in decided if d.action != "none"]
            agent.observe(outcomes, now=0)
            decisions += decided
    probabilities = np.array([[d.probabilities[name] for name in NAMES] for d in decisions])
    return probabilities, np.array([NAMES.index(d.action) for d in decisions])


def calibration_p_value(probabilities, actions):
    """Within each action and each band of its probability, was it drawn as often as logged?"""
    scores = []
    for action, logged in enumerate(probabilities.T):
        band = np.digitize(logged, [0.01, 0.05, 0.2, 0.5, 0.8])
        for inside in (band == number for number in range(6)):
            if (variance := (logged * (1 - logged))[inside].sum()) > 10:
                scores.append(((actions == action) - logged)[inside].sum() ** 2 / variance)
    assert len(scores) >= 12
    return chi2.sf(sum(scores), len(scores))


def test_actions_are_drawn_with_their_logged_propensities(drawn):
    probabilities, actions = drawn
    assert np.allclose(probabilities.sum(axis=1), 1, atol=1e-12)
    assert calibration_p_value(probabilities, actions) > 0.001


def test_that_check_notices_propensities_that_are_slightly_wrong(drawn):
    probabilities, actions = drawn
    sharper = probabilities**1.1
    assert calibration_p_value(sharper / sharper.sum(axis=1, keepdims=True), actions) < 0.001


@pytest.mark.parametrize("size", [1, 7, 64])
def test_decisions_do_not_depend_on_batch_boundaries(size):
    def run(size):
        agent = Agent(campaign(actions=ACTIONS, horizon=300, budgets={"usd": 40}), seed=3)
        events = contexts(320)
        return [d for first in range(0, 320, size) for d in agent.decide(events[first : first + size], now=0)]

    whole, pieces = run(320), run(size)
    assert [d.action for d in pieces] == [d.action for d in whole]
    assert [d.propensity for d in pieces] == pytest.approx([d.propensity for d in whole], rel=1e-4)


def test_draws_are_independent_of_a_simulation_that_uses_the_same_seed():
    decisions = Agent(campaign(budgets={}, actions={"a": {}, "b": {}}), seed=7).decide(contexts(1000))
    simulated = np.random.default_rng(7).random(1000)
    assert abs(np.corrcoef(simulated, [decision.action == "a" for decision in decisions])[0, 1]) < 0.12


def test_a_forecast_that_is_not_a_number_gives_none(monkeypatch):
    monkeypatch.setattr("satchel.learning.policies.barrier.rule.BarrierRule.scores", lambda *_: np.full((1, 1), np.nan))
    [decision] = Agent(campaign()).decide(contexts(1))
    assert (decision.action, decision.propensity) == ("none", 1)


def test_a_failed_renewal_of_the_prices_gives_none_until_the_next_works(monkeypatch):
    agent = Agent(campaign(), seed=1)
    monkeypatch.setattr("satchel.learning.policies.barrier.solver.solve_dual", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="renewing the prices failed"):
        during = agent.decide(contexts(10))
    monkeypatch.undo()
    assert {decision.action for decision in during} == {"none"}
    assert {decision.action for decision in agent.decide(contexts(10, 10))} == {"a"}


def test_seeds_give_different_draws():
    runs = [[d.action for d in Agent(campaign(actions=ACTIONS), seed=s).decide(contexts(50))] for s in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    ("fields", "event", "reason"),
    [
        ({"budgets": {"usd": 0.5}}, {}, "budget_exhausted"),
        ({"budgets": {"usd": 0}}, {}, "budget_exhausted"),
        ({}, {"actions": []}, "no_action_allowed"),
        ({}, {"actions": ["none"]}, "no_action_allowed"),
        ({"horizon": 1}, {}, "horizon_reached"),
        ({"max_open": 1}, {}, "too_many_open"),
        ({"max_age": 5}, {"time": 90}, "expired"),
    ],
)
@pytest.mark.filterwarnings("ignore:the action")
def test_a_forced_none_gives_its_reason(fields, event, reason):
    _, second = Agent(campaign(**fields), seed=1).decide([{"id": "first"}, {"id": "second", **event}], now=100)
    assert (second.action, second.propensity, second.reason) == ("none", 1, reason)
    assert second.probabilities == {"a": 0, "none": 1}


def test_campaigns_with_one_seed_draw_independently_and_a_stored_shard_keeps_its_stream(tmp_path):
    def draws(agent):
        return [decision.action for decision in agent.decide(contexts(400), now=0)]

    def named(name):
        return Agent(campaign(name=name, budgets={}, actions={"a": {}, "b": {}}))

    first = draws(named("headline"))
    assert draws(named("headline")) == first
    assert 160 < sum(one == other for one, other in zip(first, draws(named("picture")), strict=True)) < 240
    named("headline").save(tmp_path)
    assert draws(Agent.load(tmp_path)) == first


def test_a_shard_of_version_1_keeps_the_stream_of_its_plain_seed():
    path = Path(__file__).parents[1] / "frozen/v1/barrier.agent"
    assert load_shard(path, None).seed == unseal(path.read_bytes(), dict)["shard"]["seed"]
