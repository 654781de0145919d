"""An episode keeps its action, and is priced, learned and scored as one choice."""

import random

import msgspec
import pytest

from satchel import Agent, Campaign
from satchel import agent as library
from satchel.storage import history

ACTIONS = {"small": {}, "large": {"cost": {"usd": 1}}}


def gateway(seed=0, **fields):
    usual = {"name": "talks", "horizon": 10_000, "must_act": True, "episode": "talk", "episode_gap": 100, "window": 60}
    return Agent(Campaign.model_validate(usual | {"budgets": {"usd": 10_000}, "actions": ACTIONS} | fields), seed)


def turn(agent, now, actions=None, talk="t", **features):
    context = {"id": f"{talk}-{agent.status().rounds}", "features": {"talk": talk, **features}, "actions": actions}
    [decision] = agent.decide([context], now)
    return decision.action, decision.reason


@pytest.fixture
def learned(monkeypatch):
    """The examples that reach the learner. Each must be the same when it is read from the history."""
    examples, make = [], library.examples

    def both_ways(closed, shard, amendments=()):
        names, actions = ("small", "large", "none"), gateway()._shard.problem.actions
        events = history.histories(closed, shard, names) + history.amendment_events(amendments, shard, names)
        read = filter(None, (history.parse_history(value).example(actions) for _, value in events))
        examples.extend(made := make(closed, shard, amendments))
        facts = [[(each.number, each.rounds, str(each.reward), each.cost) for each in own] for own in (made, read)]
        assert sorted(facts[0], key=str) == sorted(facts[1], key=str)
        return [msgspec.structs.replace(each) for each in made]

    monkeypatch.setattr(library, "examples", both_ways)
    return examples


def test_turns_keep_the_first_action_until_the_gap_passes_with_no_round():
    agent = gateway()
    turn(agent, 0, ["large"])
    assert {turn(agent, now) for now in range(99, 1000, 99)} == {("large", "episode")}
    explained = agent.explain({"id": "x", "features": {"talk": "t"}})["actions"]
    assert (explained["large"]["probability"], explained["small"]["masked_by"]) == (1, "episode")
    assert turn(agent, 1090)[1] == "policy"


@pytest.mark.parametrize("fields", [{}, {"open_actions": True}, {"budgets": {"usd": 30}, "horizon": 200}])
def test_a_batch_gets_the_decisions_of_its_rounds_one_at_a_time(fields):
    draw = random.Random(1)
    offers = [None, None, ["large"], ["small"], ["small", "large"], []]
    contexts = [{"id": n, "features": {"talk": draw.randrange(20)}, "actions": draw.choice(offers)} for n in range(150)]
    alone, together = gateway(**fields), gateway(**fields).decide(contexts, 0)
    assert [each.to_dict() for each in together] == [alone.decide([each], 0)[0].to_dict() for each in contexts]
    assert {each.propensity for each in together if each.reason == "episode"} == {1}


def test_an_action_is_kept_only_while_it_is_allowed_and_fits():
    agent = gateway(limits={"talks": {"resource": "usd", "per": "talk", "amount": 2}})
    assert [turn(agent, 0, offer) for offer in (["large"], [], None, None, None)] == [
        ("large", "policy"),
        ("none", "no_action_allowed"),
        ("large", "episode"),
        ("small", "policy"),
        ("small", "episode"),
    ]


def test_subjects_do_not_share_an_episode():
    agent = gateway(subject="user")
    turn(agent, 0, ["large"], user="ann")
    turn(agent, 0, ["small"], user="bob")
    assert [turn(agent, 1, user=user) for user in ("ann", "bob")] == [("large", "episode"), ("small", "episode")]
    agent.observe([{"episode": "t", "subject": "ann", "reward": 1}], 2)
    assert {key: own.reward for key, own in agent._shard.join.open.items() if own.reward} == {"t-0": 1}


def test_a_first_turn_that_was_cancelled_binds_nothing():
    agent = gateway()
    turn(agent, 0, ["large"])
    agent.observe([{"id": "t-0", "cancelled": True}], 1)
    assert (agent.status().open_windows, turn(agent, 2)[1]) == (0, "policy")


def test_share_0_moves_running_episodes_to_the_baseline_and_an_episode_stays_in_one_group():
    agent = gateway(rollout={"baseline": "small", "share": 0.5, "baseline_spending": "uncapped"})
    turns = [[{"id": f"{talk}-{n}", "features": {"talk": talk}} for talk in range(60)] for n in range(3)]
    first, second = (agent.decide(each, 0) for each in turns[:2])
    assert [(each.group, each.action) for each in first] == [(each.group, each.action) for each in second]
    assert {(each.action, each.reason) for each in second} >= {("large", "episode"), ("small", "baseline")}
    agent.control({"share": 0})
    assert {(each.action, each.reason) for each in agent.decide(turns[2], 1)} == {("small", "baseline")}


def test_the_learner_gets_one_example_with_the_sums_once_the_episode_is_over(learned, tmp_path):
    agent = gateway(default_reward="unknown", revise_within=1000)
    for now in (0, 90, 180):
        turn(agent, now, ["large"])
        agent.observe([{"id": f"t-{now // 90}", "final": True}], now)
    agent.save(tmp_path / "saved")
    agent = Agent.load(tmp_path / "saved")
    agent.observe([{"episode": "t", "reward": 1}, {"id": "t-1", "reward": 0.25}], 200)
    agent.observe([{"episode": "t", "reward": 0.5, "replaces": True}], 279)
    assert (learned, agent.status().open_windows) == ([], 1)
    agent.observe([], 280)
    assert [(each.number, each.rounds, each.reward, each.cost) for each in learned] == [(0, 3, 0.75, {"usd": 3})]
    status = agent.status()
    assert (status.reward, status.objective, status.unrated, status.open_windows) == (0.75, 0.75, 0, 0)
    agent.observe([{"episode": "t", "reward": 0, "replaces": True}, {"id": "t-2", "reward": 0.125}], 900)
    assert [(each.number, each.rounds, each.reward) for each in learned[1:]] == [(0, 0, -0.5), (0, 0, 0.125)]
    assert agent.status().reward == 0.375


def test_a_final_outcome_closes_the_episode_at_once_and_its_action_is_still_kept(learned):
    agent = gateway()
    for _ in range(3):
        turn(agent, 0, ["large"])
    agent.observe([{"episode": "t", "reward": 1, "final": True}] * 2, 1)
    assert [(each.rounds, each.reward) for each in learned] == [(3, 1)]
    assert (agent.status().open_windows, agent.status().repeated_outcomes) == (0, 1)
    assert turn(agent, 2) == ("large", "episode")


def test_an_outcome_waits_one_window_for_its_episode():
    agent = gateway()
    agent.observe([{"episode": "t", "reward": 1}, {"episode": "never", "reward": 1}], 0)
    turn(agent, 1)
    agent.observe([], 61)
    status = agent.status()
    assert (status.reward, status.unattributed_outcomes, status.orphan_outcomes) == (1, 1, 0)


def test_a_refusal_by_the_policy_is_for_the_whole_episode():
    agent = gateway(must_act=False, budgets={"usd": 100}, actions={"large": ACTIONS["large"]})
    turns = [[{"id": f"{talk}-{n}", "features": {"talk": talk}} for talk in range(40)] for n in range(2)]
    first, second = (agent.decide(each, 0) for each in turns)
    assert "none" in {each.action for each in first}
    assert [(each.action, "episode") for each in first] == [(each.action, each.reason) for each in second]
    agent.observe([], 1000)
    assert agent.status().open_windows == 0


def test_the_money_goes_to_short_episodes_where_long_ones_gain_no_more():
    """Per turn the two kinds cost the same, so only pricing whole episodes can tell them apart."""
    draw = random.Random(1)
    kinds = [(draw.random() < 0.5, draw.random() < 0.5) for _ in range(2400)]  # hard, long
    lengths = [draw.randint(6, 12) if long else draw.randint(1, 3) for _, long in kinds]
    budget = sum(length for length, kind in zip(lengths, kinds, strict=True) if kind == (True, False))
    agent, models = gateway(horizon=sum(lengths), budgets={"usd": budget}), {}
    for tick in range(len(kinds) // 6 + 12):
        going = [talk for talk in range(max(6 * tick - 72, 0), len(kinds)) if 0 <= tick - talk // 6 < lengths[talk]]
        features = [{"talk": talk, "hard": kinds[talk][0], "long": kinds[talk][1]} for talk in going]
        decisions = agent.decide([{"id": f"{tick} {own['talk']}", "features": own} for own in features], 20 * tick)
        models = dict(zip(going, (each.action for each in decisions), strict=True)) | models
        ended = [talk for talk in going if tick - talk // 6 == lengths[talk] - 1]
        chances = [0.3 if kinds[talk][0] and models[talk] == "small" else 0.8 for talk in ended]
        ratings = zip(ended, chances, strict=True)
        agent.observe([{"episode": talk, "reward": draw.random() < chance} for talk, chance in ratings], 20 * tick)
    large = [kinds[talk] for talk in range(800, len(kinds)) if models[talk] == "large"]
    assert large.count((True, False)) > 0.9 * len(large)
    status = agent.status()
    assert 0.97 * budget <= status.spent["usd"] <= budget
    regret = 0.5 * (kinds.count((True, False)) - sum(kinds[n][0] for n in models if models[n] == "large"))
    assert status.regret_low <= regret <= status.regret_high
