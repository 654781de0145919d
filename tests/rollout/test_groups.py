"""Who is in which group, what the baseline gets, and whose money each spends."""

from collections import Counter

import pytest

from satchel import Agent
from support.campaigns import campaign, contexts
from support.rollouts import ACTIONS, agent_of, play, trial, visits

DAY = 86_400


def in_satchel(agent, first):
    return {int(d.id[1:]) % 1000 for d in agent.decide(visits(first, 1000, users=1000), 0) if d.group == "satchel"}


def test_a_subject_keeps_its_group_and_a_higher_share_only_adds_subjects():
    agent = agent_of(0.1)
    tenth = in_satchel(agent, 0)
    assert in_satchel(agent, 1000) == tenth
    agent.control({"share": "50%"})
    half = in_satchel(agent, 2000)
    assert tenth < half
    assert (len(tenth), len(half)) == (pytest.approx(100, abs=30), pytest.approx(500, abs=50))
    assert in_satchel(agent_of(0.1, name="other"), 0) != tenth


def test_in_shadow_mode_every_round_gets_its_baseline_and_a_suggestion():
    agent = agent_of(0)
    own = ["new", "none", None] * 20
    decisions = play(agent, [each | {"baseline": name} for each, name in zip(visits(0, 60), own, strict=True)])
    assert [d.action for d in decisions] == [name or "old" for name in own]
    assert {(d.group, d.reason, d.propensity) for d in decisions} == {("baseline", "baseline", 1)}
    assert {d.suggested for d in decisions} == set(ACTIONS)
    status = agent.status()
    assert status.rollout.summary == "At a share of 0%, shadow mode cannot show a gain."
    assert (status.spent["usd"], status.rollout.groups["baseline"].spent["usd"], status.reward) == (0, 20, 40)


def test_a_campaign_without_a_rollout_ignores_a_baseline():
    agent = Agent(campaign(), seed=1)
    [decision] = agent.decide(contexts(1, baseline={"any": "thing"}), 0)
    assert (decision.group, decision.to_dict().keys() & {"group", "suggested"}) == (None, set())
    assert (agent.status().share, agent.status().lift, agent.status().rollout) == (1, {}, None)
    with pytest.raises(ValueError, match=r"share: the campaign has no \[rollout\]"):
        agent.control({"share": 0.5})


@pytest.mark.parametrize(("spending", "baseline_gets"), [("capped", 75), ("uncapped", None)])
@pytest.mark.parametrize(
    "caps", [{"budgets": {"usd": 100}}, {"budgets": {}, "limits": {"all": {"resource": "usd", "amount": 100}}}]
)
def test_each_group_has_its_own_money(spending, baseline_gets, caps):
    agent = agent_of(0.25, spending, horizon=500, actions={"old": ACTIONS["old"]}, **caps)
    decisions = [d for first in range(0, 500, 50) for d in play(agent, visits(first, 50))]
    served = Counter(d.group for d in decisions if d.action == "old")
    assert served == {"satchel": 25, "baseline": baseline_gets or sum(d.group == "baseline" for d in decisions)}


@pytest.mark.parametrize(("spending", "served"), [("capped", 2), ("uncapped", 5)])
def test_an_account_by_key_binds_only_a_capped_baseline(spending, served):
    agent = agent_of(0, spending, limits={"users": {"resource": "usd", "per": "user", "amount": 2}})
    assert [d.action for d in play(agent, visits(0, 5, users=1))].count("old") == served


def test_a_new_share_divides_only_the_rest_of_the_day():
    agent = agent_of(0.1, "capped", horizon=None, period="1d", budgets={"usd": 1000})

    def parts():
        return [group.budgets["usd"] for group in agent.status().rollout.groups.values()]

    agent.decide(visits(0, 10), DAY)
    agent.control({"share": 0.5}, 1.5 * DAY)
    assert parts() == [300, 700]
    agent.decide(visits(10, 10), 2 * DAY)
    assert parts() == [500, 500]


@pytest.mark.filterwarnings("ignore:no action uses")
def test_a_group_gives_up_only_what_it_has_not_used():
    agent = agent_of(0, "capped", horizon=None, period="1d", budgets={"usd": 300, "seats": 10})
    play(agent, visits(0, 200), now=DAY)
    agent.control({"share": 1}, 1.25 * DAY)
    ours, theirs = (group.budgets for group in agent.status().rollout.groups.values())
    assert (ours, theirs) == (pytest.approx({"usd": 100, "seats": 7.5}), pytest.approx({"usd": 200, "seats": 2.5}))
    assert theirs["usd"] >= 200


@pytest.mark.parametrize(
    ("spending", "got"), [("uncapped", ("old", "baseline")), ("capped", ("none", "horizon_reached"))]
)
def test_after_the_horizon_an_uncapped_baseline_serves_everyone(spending, got):
    agent = agent_of(0.5, spending, horizon=100)
    assert {(d.action, d.reason) for d in agent.decide(visits(0, 200), 0)[100:]} == {got}
    assert "The horizon has passed" in agent.status().rollout.summary


def test_a_share_of_0_binds_from_the_next_round():
    agent = agent_of(1)
    play(agent, visits(0, 50))
    agent.control({"share": 0})
    assert {d.reason for d in agent.decide(visits(50, 50), 0)} == {"baseline"}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"baseline": "olb"}, "baseline.*'olb'.*old"),
        ({"share": 10}, "should be a share from 0 to 1"),
        ({"share": float("nan")}, "should be a share from 0 to 1"),
        ({"share": True}, "should be a share from 0 to 1"),
        ({"max_loss": -0.1}, "should be a share from 0 to 1"),
        ({"baseline_spending": "free"}, "capped"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(table, cause):
    with pytest.raises(ValueError, match=cause):
        trial(rollout=table)


def test_baseline_spending_has_no_default():
    with pytest.raises(ValueError, match='baseline_spending: is missing; write "uncapped"'):
        campaign(rollout={"baseline": "a", "share": 0})


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"baseline": "olb"}, "'olb'"),
        ({"baseline": []}, "an action's name"),
        ({"baseline": "old", "actions": ["new"]}, "among"),
    ],
)
def test_a_contexts_bad_baseline_is_refused(fields, cause):
    with pytest.raises(ValueError, match=f"baseline: .*{cause}"):
        agent_of().decide(visits(0, 1, **fields), 0)


@pytest.mark.parametrize(
    ("sent", "cause"), [(contexts(600), "subject_missing"), (visits(0, 600, actions=["new"]), "baseline_not_offered")]
)
def test_a_mistake_that_spoils_the_comparison_is_warned_of(sent, cause):
    agent = agent_of()
    agent.decide(sent[:-1], 0)
    with pytest.warns(RuntimeWarning, match=cause):
        agent.decide(sent[-1:], 0)
    assert cause in agent.status().stuck


def test_a_saved_agent_goes_on_as_if_it_had_never_stopped(tmp_path):
    def goes_on(agent):
        agent.observe([{"id": f"r{n}", "reward": n % 2, "final": True} for n in range(600, 650)], 2)
        return [d.to_dict() for d in play(agent, visits(650, 300), lambda d: int(d.id[-1]) % 2, 3)], agent.status()

    agent = agent_of(0.2, "capped", explain=True)
    play(agent, visits(0, 600), lambda d: int(d.id[-1]) % 2)
    agent.control({"share": 0.6})
    agent.decide(visits(600, 50), 1)
    agent.save(tmp_path / "agent")
    loaded = Agent.load(tmp_path / "agent")
    assert (loaded.status(), loaded.status().share) == (agent.status(), 0.6)
    assert goes_on(loaded) == goes_on(agent)
    assert agent.status().lift["reward"].low is not None
