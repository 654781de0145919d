import copy

import numpy as np
import pytest

from satchel import Agent, Context, Outcome
from satchel.storage.packing import pack
from support.campaigns import acted, books, campaign, contexts

TWO = {"a": {"max_cost": {"usd": 1}}, "b": {"cost": {"usd": 0.5}}}


def play(agent, first, last, seed=0):
    """Action a earns where x is positive and b elsewhere. Outcomes come a batch late; a few never come."""
    decisions = []
    for start in range(first, last, 20):
        x = np.random.default_rng([seed, start]).normal(size=20)
        batch = [{"id": f"{start + i} {x[i] > 0}", "features": {"x": float(x[i])}} for i in range(20)]
        decisions += (decided := agent.decide(batch, now=start))
        for d in decided[1:]:
            if d.action != "none":
                reward = float((d.action == "a") == d.id.endswith("True"))
                agent.observe([{"id": d.id, "reward": reward, "final": "reward"}], now=start)
                agent.observe([{"id": d.id, "cost": {"usd": 0.5}, "final": "cost"}], now=start + 1)
    return decisions


def learner(seed=1):
    return Agent(campaign(actions=TWO, horizon=2000, budgets={"usd": 600}, window=100), seed=seed)


def test_it_learns_within_its_budget_and_estimates_its_regret():
    agent = learner()
    play(agent, 0, 1000)
    assert agent.status().prices["usd"] == pytest.approx(
        2, rel=0.2
    )  # 0.5 usd buys a reward of 1, or 0.95 with the lost
    assert agent.status().burn_ratio["usd"] == pytest.approx(1, abs=0.2)
    play(agent, 1000, 2000)
    status = agent.status()
    assert 0.97 * 600 < status.spent["usd"] + status.reserved["usd"] <= 600
    assert status.reward > 1050  # 1,200 rounds can be paid for
    assert status.regret_estimate == pytest.approx(1200 - status.reward, abs=100)


def test_a_reloaded_agent_goes_on_as_one_that_never_stopped(tmp_path):
    steady, reloaded = learner(), learner()
    for first in range(0, 1200, 300):
        reloaded.save(tmp_path / "state")
        reloaded = Agent.load(tmp_path / "state")
        assert play(reloaded, first, first + 300) == play(steady, first, first + 300)
    assert reloaded.status() == steady.status()
    assert steady.status().policy > 10


def test_it_saves_into_a_folder_that_exists(tmp_path):
    acted().save(tmp_path)
    assert books(Agent.load(tmp_path)) == (0, 1)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-5], "damaged or cut short"),
        (lambda data: b"hello", "not written by Satchel"),
        (lambda data: data[:7] + b"\x63" + data[8:], "format 99"),
        (lambda data: pack({"other": 1}), "holds something else"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage, cause):
    path = tmp_path / "state"
    acted().save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"state: .*{cause}"):
        Agent.load(path)


def test_a_bad_event_is_named_and_leaves_the_agent_as_it_was(tmp_path):
    agent = acted()
    agent.save(tmp_path / "before")
    with pytest.raises(ValueError, match=r"context 1 \(id 'bad'\): features: "):
        agent.decide([{"id": "good"}, {"id": "bad", "features": 3}], now=10_000)
    with pytest.raises(ValueError, match=r"outcome 1 \(id 'r0'\): cost.usd: "):
        agent.observe([{"id": "r0", "reward": 1}, {"id": "r0", "cost": {"usd": -1}}], now=10_000)
    with pytest.raises(ValueError, match="now: should be epoch seconds"):
        agent.observe([{"id": "r0", "reward": 1}], now=float("nan"))
    with pytest.raises(ValueError, match="put a single one in brackets"):
        agent.decide({"id": "alone"})
    agent.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


@pytest.mark.parametrize(
    ("call", "event", "hint"),
    [
        ("decide", {"feature": {"x": 1}}, "did you mean 'features'"),
        ("decide", {"tokens": 5}, 'features belong under "features"'),
        ("decide", {"reward": 1}, "looks like an outcome"),
        ("observe", {"Rewards": 1}, "did you mean 'reward'"),
        ("observe", {"usd": 0.5}, 'amounts belong under "cost"'),
    ],
)
def test_an_ignored_field_that_looks_like_a_slip_gets_a_warning(call, event, hint):
    with pytest.warns(UserWarning, match=hint):
        getattr(Agent(campaign()), call)([{"id": "r0", **event}])


@pytest.mark.filterwarnings("error")
def test_other_unknown_fields_pass_quietly():
    agent = Agent(campaign())
    agent.decide([{"id": "r0", "features": {}, "trace": "abc"}])
    agent.observe([{"id": "r0", "reward": 1, "user": 5}])
    assert agent.status().outcomes == 1


@pytest.mark.parametrize("name", ["cost", "max_cost", "costs", "entries", "terms", "satchel:costs", "satchel:actions"])
@pytest.mark.parametrize("value", [{"usd": 500}, {"a": {"cost": {"usd": 500}}}, ["b"], "net 30", 500])
@pytest.mark.parametrize("count", [1, 20], ids=["alone", "in a batch"])
def test_a_contexts_other_fields_change_no_decision_or_cost(name, value, count):
    plain, agent = Agent(campaign(), seed=1), Agent(campaign(), seed=1)
    decisions = agent.decide(contexts(count, features={}, **{name: value}), now=0)
    assert decisions == plain.decide(contexts(count, features={}), now=0)
    assert books(agent) == books(plain) == (0, count)


@pytest.mark.parametrize("value", ["2026-01-02", "yes", "", 2, {"by": "user"}, ["late"], float("nan")])
def test_a_producers_own_field_named_cancelled_is_ignored_with_a_warning(value):
    agent = acted(actions={"a": {"cost": {"usd": 1}}})
    with pytest.warns(UserWarning, match="is ignored; only true cancels a round"):
        agent.observe([{"id": "r0", "reward": 1, "final": True, "cancelled": value}], now=1)
    assert (books(agent), agent.status().reward, agent.status().cancelled) == ((1, 0), 1, 0)


def test_an_action_may_be_named_by_a_star_or_a_number_and_listed_twice():
    agent = Agent(campaign(actions={"*": {"cost": {"usd": 1}}, "7": {}, "other": {}}), seed=1)
    [decision] = agent.decide([{"id": 1, "actions": ["*", 7, "*"]}], now=0)
    assert [name for name in ("*", "7", "other") if decision.probabilities[name]] == ["*", "7"]


def test_a_campaign_in_which_none_always_wins_gets_a_warning():
    with pytest.warns(UserWarning, match="no reward is above 0"):
        Agent(campaign(min_reward=-1, max_reward=0))


def test_a_single_precision_cost_is_read_as_it_was_written():
    agent = acted(actions={"a": {"max_cost": {"usd": 0.05}}})
    agent.observe([{"id": "r0", "cost": {"usd": np.float32(0.05)}}], now=1)
    assert (books(agent), agent.status().overruns) == ((0.05, 0), {"usd": 0})


def test_it_takes_the_event_models():
    agent = Agent(campaign(), seed=1)
    [decision] = agent.decide([Context(id="r0", features={"x": 1})])
    agent.observe([Outcome(id=decision.id, cost={"usd": 0.25}, final=True)])
    assert books(agent) == (0.25, 0)


def test_an_id_that_was_decided_gets_the_same_action_and_no_second_charge():
    agent = Agent(campaign(actions=TWO), seed=1)
    first, twin = agent.decide(contexts(1) * 2, now=0)
    [again] = agent.decide(contexts(1), now=1)
    agent.observe([{"id": "r0", "final": True}], now=2)
    [closed] = agent.decide(contexts(1), now=3)
    for repeat in (twin, again, closed):
        assert (repeat.action, repeat.propensity, repeat.reason) == (first.action, first.propensity, "repeated")
    assert (agent.status().rounds, agent.status().repeated_contexts) == (1, 3)


def test_time_never_goes_back():
    agent = Agent(campaign())
    agent.decide(contexts(1), now=50)
    assert agent.decide(contexts(1, 1), now=10)[0].time == 50


def test_changing_an_event_afterwards_changes_nothing(tmp_path):
    for name, meddles in (("left", False), ("changed", True)):
        agent, events = Agent(campaign()), copy.deepcopy(contexts(1, features={"x": [1]}))
        agent.decide(events, now=0)
        if meddles:
            events[0]["features"]["x"].append(2)
        agent.save(tmp_path / name)
    assert (tmp_path / "left").read_bytes() == (tmp_path / "changed").read_bytes()
