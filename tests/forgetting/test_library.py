"""Forgetting, retention and the history in `Agent`."""

import random

import pytest

from satchel import Agent, Campaign
from satchel.contract.events import HistoryEvent
from support.erasure import CHAT, USER, context, traces

T = 1_800_000_000


def campaign(**keys):
    actions = {"a": {"cost": {"usd": 1}}, "b": {"max_cost": {"usd": 2}}}
    usual = {"name": "shop", "horizon": 10**5, "subject": "user", "must_act": True, "budgets": {"usd": 1e6}}
    return Campaign.model_validate(usual | {"actions": actions} | keys)


def play(agent, first, last, is_broken=False):
    """One round a second. Returns the share of right actions."""
    right, draw = 0, random.Random(first)
    for start in range(first, last, 50):
        decisions = agent.decide(map(context, range(start, start + 50)), T + start)
        wins = {each.id: each.action == "ab"[int(each.id[1:]) % 2] for each in decisions}
        rewards = {name: draw.random() < (0.8 if won != is_broken else 0.2) for name, won in wins.items()}
        taken = [each.id for each in decisions if each.action != "none"]
        agent.observe([{"id": name, "reward": rewards[name], "final": True} for name in taken], T + start)
        right += sum(wins.values())
    return right / (last - first)


def test_a_forgotten_key_leaves_the_bills_that_overran(tmp_path):
    agent = Agent(campaign(limits={"users": {"resource": "usd", "per": "user", "amount": 100}}))
    [decision] = agent.decide([{"id": "r", "features": {"user": USER}}], T)
    agent.observe([{"id": decision.id, "cost": {"usd": 90}, "final": True}], T)
    assert USER in agent.status().stuck["outsized_bill"]
    agent.control({"forget": {"subject": USER}})
    assert USER not in agent.status().model_dump_json()
    assert not traces(saved(agent, tmp_path))


def saved(agent, folder):
    agent.save(path := folder / "agent")
    return path


@pytest.mark.parametrize(
    "keys",
    [{}, {"episode": "chat", "episode_gap": 20, "window": 20}, {"learner": {"solver": "descent"}, "must_act": False}],
)
def test_a_forgotten_subject_is_in_no_later_save_and_the_sums_stand(keys, tmp_path):
    agent = Agent(campaign(**keys))
    play(agent, 0, 600)
    [left_open] = agent.decide([context(600) | {"actions": ["b"]}], T + 600)
    agent.observe([{"id": "early", "subject": USER, "reward": 1}], T + 600)
    before = agent.status()
    assert traces(saved(agent, tmp_path))
    agent.control({"forget": {"subject": USER}})
    path = saved(agent, tmp_path)
    assert not traces(path)
    assert path.stat().st_mode & 0o777 == 0o600
    sums = {"rounds", "reward", "spent", "reserved", "open_windows", "waiting_outcomes", "dropped_contexts"}
    assert agent.status().model_dump(include=sums) == before.model_dump(include=sums)
    loaded = Agent.load(path)
    for each in (agent, loaded):
        each.observe([{"subject": USER, "cost": {"usd": 1.5}}], T + 601)
        assert (left_open.action, each.status().spent["usd"]) == ("b", before.spent["usd"] + 1.5)
        assert play(each, 650, 750) > 0.6
    assert agent.status() == loaded.status()


def test_a_background_agent_has_forgotten_when_the_call_returns(tmp_path):
    play(inline := Agent(campaign()), 0, 400)
    with Agent.load(saved(inline, tmp_path), background=True) as agent:
        play(agent, 400, 450)
        agent.control({"forget": {"subject": [USER, "u1"]}})
        assert not traces(saved(agent, tmp_path))
        assert play(agent, 450, 500) > 0.8


@pytest.mark.parametrize("span", [{}, {"rolling": "30d"}])
def test_a_cap_still_binds_under_the_pseudonym(span, tmp_path):
    def served(count):
        visits = [{"id": next(ids), "features": {"user": USER}, "actions": ["a"]} for _ in range(count)]
        return [each.action for each in agent.decide(visits, T)].count("a")

    limits = {"each": {"resource": "usd", "amount": 2, "per": "user", **span}}
    agent, ids = Agent(campaign(limits=limits)), iter(range(99))
    agent.control({"limits": {"each": {USER: 3}}})
    assert served(2) == 2
    agent.control({"forget": {"subject": USER}})
    path = saved(agent, tmp_path)
    assert not traces(path)
    agent = Agent.load(path)
    assert served(3) == 1
    agent.control({"limits": {"each": {USER: 5}}})
    assert served(3) == 2
    [account] = agent.status().limits
    assert (account.key.startswith("forgotten:"), account.spent) == (True, 5)


@pytest.mark.parametrize("mended_for", [0, 300])
def test_forgetting_a_stretch_brings_back_the_rounds_that_it_had_pushed_out(mended_for, tmp_path):
    agent = Agent(campaign())
    play(agent, 0, 600)
    play(agent, 600, 1500, is_broken=True)
    play(agent, 1500, 1500 + mended_for) if mended_for else None
    agent = Agent.load(saved(agent, tmp_path))
    assert agent.status().changes
    agent.control({"forget": {"since": T + 600, "until": T + 1500}})
    assert agent.status().changes == 0
    assert play(agent, 1800, 1900) > 0.9


def test_an_agent_that_forgot_everything_learns_as_fast_as_a_new_one():
    agent = Agent(campaign())
    play(agent, 0, 2000, is_broken=True)
    agent.control({"forget": {"until": T + 9999}})
    assert play(agent, 2000, 2300) > play(Agent(campaign()), 2000, 2300) - 0.1


@pytest.mark.parametrize("solver", ["paper", "descent"])
def test_the_other_solvers_go_on_from_nothing_too(solver):
    free = {"actions": {"a": {}, "b": {}}, "budgets": {}, "must_act": False}
    play(agent := Agent(campaign(learner={"solver": solver}, **free)), 0, 200)
    before = agent.status().policy
    agent.control({"forget": {"since": 0}})
    assert agent.status().policy == before + 1
    play(agent, 200, 600)
    assert agent.status().policy > before + 1


def test_under_a_retention_a_save_levels_off_and_loses_an_old_subject(tmp_path):
    agent, sizes = Agent(campaign(retention=300, window=10)), []
    for first in range(0, 3000, 300):
        right = play(agent, first, first + 300)
        sizes.append(saved(agent, tmp_path).stat().st_size)
    assert max(sizes[5:]) < 1.15 * max(sizes[1:5])
    assert right > 0.75
    assert traces(tmp_path)
    agent.observe([], T + 2950 + 300)
    assert not traces(saved(agent, tmp_path))
    assert agent.status().rounds == 3000


@pytest.mark.parametrize(
    ("forget", "message"),
    [
        ({}, 'either "subject", or'),
        ({"subject": "u", "since": 1}, 'either "subject", or'),
        ({"subject": ""}, "is empty"),
        ({"subject": []}, "is empty"),
        ({"since": 5, "until": 5}, "since should be before until"),
        ({"since": 1, "untill": 5}, "untill"),
        ({"since": "yesterday"}, "is not a time"),
    ],
)
def test_a_bad_event_is_refused_with_its_cause(forget, message):
    with pytest.raises(ValueError, match=message):
        Agent(campaign()).control({"forget": forget})


def test_a_subject_cannot_be_forgotten_where_the_campaign_names_none():
    with pytest.raises(ValueError, match='add subject = "user"'):
        Agent(campaign(subject=None)).control({"forget": {"subject": CHAT}})


def test_an_agent_hands_over_its_history_which_adds_up_to_the_ledger():
    events = []
    agent = Agent(campaign(revise_within="1h"), on_history=events.extend)
    play(agent, 0, 50)
    agent.observe([{"id": "r1", "reward": 0.5, "cost": {"usd": 0.25}, "replaces": True}], T + 60)
    agent.decide([context(50)], T + 60)
    agent.control({"paused": True}, T + 999)
    outcomes, status = [HistoryEvent.model_validate(event).outcome for event in events], agent.status()
    assert [each.closed_by for each in outcomes] == ["final"] * 50 + ["amendment", "window"]
    assert sum(each.reward for each in outcomes) == status.reward
    assert sum(each.cost.get("usd", 0) for each in outcomes) == status.spent["usd"]

    failing = Agent(campaign(), on_history=lambda _: 1 / 0)
    with pytest.warns(RuntimeWarning, match="on_history failed with ZeroDivisionError.*lost 50 events"):
        play(failing, 0, 50)
