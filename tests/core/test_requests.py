"""Open actions, prose, must_act, unknown rewards and max_open_bytes, through `Agent`."""

import random
import warnings

import pytest

from satchel import Agent
from satchel.contract.campaign.definition import CampaignError
from satchel.storage.envelope import unseal
from satchel.storage.records.items import StoredAgent
from support.campaigns import books, campaign, contexts

OPEN = {"open_actions": True, "must_act": True}
PROMPT = "please look at this invoice " * 50  # 1,400 bytes


def ad(name, usd=1, **features):
    return {"id": name, "max_cost": {"usd": usd}, "features": features}


def with_ads(draw):
    ads = [ad(f"ad{n}", 1 + n % 2, is_good=n % 3 == 0) for n in draw.sample(range(60), 5)]
    return {"features": {"hour": draw.randrange(24)}, "actions": ["a", *ads]}


def with_prose(draw):
    return {"features": {"prompt": " ".join(draw.choices(["refund", "退款", "printer", "x[0]", "the", "my"], k=12))}}


def good_ads_pay(decision):
    is_good = decision.action.startswith("ad") and int(decision.action[2:]) % 3 == 0
    return {"reward": int(is_good), "cost": {"usd": 0.5}, "final": True}


def play(agent, rounds, request=with_ads, outcome=good_ads_pay, batch=20):
    """A batch a second. Each round's request follows from its number. Returns the decisions."""
    decided = []
    for first in range(start := agent.status().rounds, start + rounds, batch):
        asked = [{"id": f"r{n}", **request(random.Random(n))} for n in range(first, first + batch)]
        decided += (some := agent.decide(asked, now=first / batch))
        agent.observe([{"id": d.id, **outcome(d)} for d in some if d.action != "none"], now=first / batch)
    return decided


def reloaded(agent, folder, edited=None):
    agent.save(folder)
    return Agent.load(folder, edited)


def test_a_repeat_gets_its_first_action_while_the_round_is_open_and_after_it_has_closed(tmp_path):
    agent = Agent(campaign(**OPEN))
    [first] = agent.decide([{"id": "r", "actions": [ad("x"), ad("y")]}], now=0)
    other = [{"id": "r", "actions": [ad("z", 5)]}]
    [again] = agent.decide(other, now=1)
    assert again.to_dict() == first.to_dict() | {"reason": "repeated"}
    assert list(again.probabilities) == ["x", "y", "none"]
    assert books(agent) == (0, 1)
    agent.observe([{"id": "r", "reward": 1, "cost": {"usd": 0.5}, "final": True}], now=2)
    for each in (agent, reloaded(agent, tmp_path)):
        [again] = each.decide(other, now=3)
        assert (again.action, again.reason) == (first.action, "repeated")
        assert again.probabilities == {first.action: first.propensity}
        assert books(each) == (0.5, 0)


@pytest.mark.parametrize(
    ("fields", "request_of"),
    [(OPEN, with_ads), ({"actions": {"a": {"max_cost": {"usd": 1}}, "ad0": {"max_cost": {"usd": 2}}}}, with_prose)],
    ids=["open actions", "prose"],
)
@pytest.mark.parametrize("stop_at", [20, 240])
def test_a_loaded_agent_decides_as_one_that_never_stopped(fields, request_of, stop_at, tmp_path):
    def outcome(decision):  # some stay open until their window ends, and are then unrated
        return good_ads_pay(decision) if int(decision.id[1:]) % 4 else {"cost": {"usd": 0.2}}

    agent = Agent(campaign(**fields, default_reward="unknown", window=3), seed=1)
    play(agent, stop_at, request_of, outcome)
    loaded, policy = reloaded(agent, tmp_path), agent.status().policy
    assert play(loaded, 200, request_of, outcome) == play(agent, 200, request_of, outcome)
    assert loaded.status() == agent.status()
    assert agent.status().policy > policy
    assert agent.status().unrated > 0


def test_declared_actions_can_be_added_repriced_and_removed_among_open_ones(tmp_path):
    agent = Agent(campaign(**OPEN))
    play(agent, 100)
    agent.decide([{"id": "old", "actions": ["a"]}], now=5)
    spent, taken = books(agent)[0], agent.status().decisions
    agent = reloaded(
        agent, tmp_path, campaign(**OPEN, actions={"a": {"max_cost": {"usd": 3}}, "b": {"cost": {"usd": 7}}})
    )
    agent.decide([{"id": "dearer", "actions": ["a"]}, {"id": "added", "actions": ["b"]}], now=5)
    assert books(agent) == (spent + 7, 1 + 3)
    agent = reloaded(agent, tmp_path, campaign(**OPEN, actions={"b": {"cost": {"usd": 7}}}))
    [decision] = agent.decide([{"id": "all"}], now=5)
    assert decision.probabilities == {"b": 1, "none": 0}
    agent.observe([{"id": name, "cost": {"usd": 1}, "final": True} for name in ("old", "dearer")], now=5)
    assert books(agent) == (spent + 16, 0)
    assert agent.status().decisions == taken | {"a": taken["a"] + 1, "b": 2}
    assert taken.keys() == {"a", "(open)", "none"}


def test_open_actions_cannot_be_turned_on_in_a_running_campaign(tmp_path):
    with pytest.raises(CampaignError, match="open_actions: cannot change"):
        reloaded(Agent(campaign()), tmp_path, campaign(open_actions=True))


@pytest.mark.parametrize("is_open", [False, True])
def test_must_act_can_be_turned_on_and_off(is_open, tmp_path):
    def share_of_none():
        decisions = play(agent, 100, lambda _: {}, lambda _: {"reward": -1, "cost": {"usd": 0.1}, "final": True})
        return [decision.probabilities["none"] for decision in decisions]

    fields = {"open_actions": is_open, "min_reward": -1}
    agent = Agent(campaign(**fields))
    assert share_of_none()[-1] > 0.5
    agent = reloaded(agent, tmp_path, campaign(**fields, must_act=True))
    assert set(share_of_none()) == {0}
    agent = reloaded(agent, tmp_path, campaign(**fields))
    assert share_of_none()[-1] > 0.5


def test_a_round_closes_under_the_default_reward_that_holds_then(tmp_path):
    agent = Agent(campaign(must_act=True, default_reward=0.5))
    agent.decide(contexts(7), now=0)
    for default, closing, expected in (("unknown", (0, 4), (0, 4)), (0.5, (4, 7), (1.5, 4))):
        agent = reloaded(agent, tmp_path, campaign(must_act=True, default_reward=default))
        agent.observe([{"id": f"r{number}", "final": True} for number in range(*closing)], now=1)
        assert (agent.status().reward, agent.status().unrated) == expected


@pytest.mark.parametrize(("default", "rated"), [("unknown", 2), (1, 6)])
def test_open_rounds_count_as_rated_once_they_are_sure_of_a_reward(default, rated):
    agent = Agent(campaign(must_act=True, default_reward=default))
    agent.decide([*contexts(7), {"id": "none", "actions": []}], now=0)
    agent.observe([{"id": "r0", "reward": 1}, {"id": "r0", "reward": 0}, {"id": "r1", "reward": 0, "final": True}], 1)
    agent.observe([{"id": "r2", "cancelled": True}, {"id": "r3", "final": True}], now=1)
    assert agent.status().rated == rated


def test_a_retired_candidate_is_left_out_whatever_terms_its_context_gives():
    agent = Agent(campaign(**OPEN, actions={"a": {"retired": True}, "b": {}}))
    offers = [[ad("a"), ad("x")], ["a"], None]
    mixed, alone, default = agent.decide([{"id": n, "actions": each} for n, each in enumerate(offers)], now=0)
    assert mixed.probabilities == {"x": 1, "none": 0}
    assert (alone.probabilities, alone.reason) == ({"none": 1}, "no_action_allowed")
    assert default.probabilities == {"b": 1, "none": 0}


@pytest.mark.parametrize("offer", [{}, {"actions": []}, {"actions": ["none"]}])
def test_a_context_with_no_candidates_gets_none_before_and_after_learning(offer):
    agent = Agent(campaign(**OPEN, actions={}))
    for name in ("before", "after"):
        [alone] = agent.decide([{"id": name, **offer}], now=0)
        beside, other = agent.decide([{"id": f"{name} 1", **offer}, {"id": f"{name} 2", "actions": ["x"]}], now=0)
        assert {(each.action, each.reason, each.propensity) for each in (alone, beside)} == {
            ("none", "no_action_allowed", 1)
        }
        assert (alone.probabilities, other.action) == ({"none": 1}, "x")
        play(agent, 100, lambda draw: with_ads(draw) if draw.random() < 0.7 else offer)
    assert agent.status().policy > 1


@pytest.mark.parametrize(
    "ending",
    [{"reward": 1, "final": True}, {"final": True}, {"cancelled": True}, {}],
    ids=["rated", "unrated", "cancelled", "window"],
)
def test_past_max_open_bytes_rounds_are_still_billed_and_room_returns_as_they_close(ending, tmp_path):
    agent = Agent(campaign(must_act=True, max_open_bytes=5000, window=10))
    agent.decide(contexts(10, features={"prompt": PROMPT}) + contexts(5, 10), now=0)
    assert (agent.status().dropped_contexts, books(agent)) == (7, (0, 15))
    agent = reloaded(agent, tmp_path)
    with pytest.warns(RuntimeWarning, match="7 rounds will teach nothing.*max_open_bytes"):
        agent.decide(contexts(1, 15, features={"prompt": PROMPT}), now=0)
    agent.observe([{"id": f"r{number}", "cost": {"usd": 0.5}, **ending} for number in range(16)], now=1)
    agent.decide(contexts(4, 16, features={"prompt": PROMPT}), now=1 if ending else 11)
    assert (agent.status().dropped_contexts, books(agent)) == (7 + 1 + 1, (8, 4))


def test_a_dropped_round_whose_id_is_large_frees_no_room():
    agent = Agent(campaign(must_act=True, max_open_bytes=1))
    for mark in "请求":
        agent.decide([{"id": mark * 500}], now=0)
        agent.observe([{"id": mark * 500, "final": True}], now=0)
    assert agent.status().dropped_contexts == 2


@pytest.mark.filterwarnings("ignore:dropped contexts")
def test_dropped_rounds_teach_nothing_and_hold_no_others_back():
    def request(draw):
        return {"features": {"prompt": PROMPT}, "actions": [ad("ad0"), ad("ad1")]}

    for max_open_bytes, dropped, chance in ((1, 400, pytest.approx(0.5)), (18_000, 200, pytest.approx(1, abs=0.1))):
        agent = Agent(campaign(**OPEN, max_open_bytes=max_open_bytes))
        last = play(agent, 400, request)[-1]
        assert (agent.status().dropped_contexts, last.probabilities["ad0"]) == (dropped, chance)


def test_a_cancelled_open_action_is_refunded_to_its_advertiser_and_is_not_unrated():
    limits = {"advertisers": {"resource": "usd", "per": "advertiser", "amount": 3}}
    agent = Agent(campaign(**OPEN, default_reward="unknown", limits=limits))
    offer = {"actions": [{"id": "x", "cost": {"usd": 2}, "features": {"advertiser": "shoes"}}]}
    assert [decision.action for decision in agent.decide(contexts(2, **offer), now=0)] == ["x", "none"]
    agent.observe([{"id": "r0", "cancelled": True}], now=1)
    assert [decision.action for decision in agent.decide(contexts(2, 2, **offer), now=1)] == ["x", "none"]
    status = agent.status()
    assert (status.cancelled, status.unrated, status.spent["usd"]) == (1, 0, 2)
    assert [(each.key, each.spent) for each in status.limits] == [("shoes", 2)]


def test_expected_holds_let_more_open_actions_be_taken_within_the_budget():
    def taken(reserve):
        fields = {"horizon": 3000, "budgets": {"usd": 200}, "actions": {}, "window": 30, "reserve": reserve}
        agent, draw = Agent(campaign(**OPEN, **fields), seed=1), random.Random(1)
        click = {"reward": 1, "cost": {"usd": 1}, "final": True}
        with warnings.catch_warnings(action="ignore"):  # under "max", requests go unserved
            offer = {"actions": [ad("x"), ad("y"), ad("z")]}
            decisions = play(agent, 3000, lambda _: offer, lambda _: click if draw.random() < 0.03 else {})
        assert books(agent)[0] <= 200
        return sum(decision.action != "none" for decision in decisions)

    assert taken("expected") > 2 * taken("max")


def test_a_constraint_on_a_value_holds_among_open_actions():
    def request(draw):
        return {
            "actions": [ad(f"{kind}{draw.randrange(10**6)}", kind=kind) for kind in draw.sample(["loud", "calm"], 2)]
        }

    def outcome(decision):
        is_loud = decision.action.startswith("loud")
        return {"reward": 0.9 if is_loud else 0.5, "values": {"complaints": int(is_loud)}, "final": True}

    goals = {"values": {"complaints": [0, 1]}, "constraints": [{"of": "complaints", "at_most": 0.3}]}
    agent = Agent(campaign(**OPEN, **goals, horizon=2000, budgets={"usd": 10_000}), seed=1)
    play(agent, 2000, request, outcome)
    assert 0.25 < agent.status().values["complaints"] / 2000 < 0.32


def test_what_is_kept_of_ids_and_prices_that_never_recur_is_bounded(tmp_path):
    agent = Agent(campaign(**OPEN, memory=50, horizon=10_000, budgets={"usd": 10**5}))
    play(agent, 1000, lambda draw: {"actions": [ad(f"x{draw.random()}", 1 + draw.random())]}, batch=200)
    agent.save(path := tmp_path / "agent")
    join = unseal(path.read_bytes(), StoredAgent).shard.join
    assert 50 <= len(join.terms) == len(join.newer_receipts) + len(join.older_receipts) < 100
    assert agent.status().decisions == {"a": 0, "(open)": 1000, "none": 0}


def stuck_after(rounds, outcome, **fields):
    with warnings.catch_warnings(action="ignore"):
        agent = Agent(campaign(horizon=10_000, budgets={"usd": 10_000}, **fields), seed=1)
        play(agent, rounds, lambda _: {}, outcome, batch=500)
    return agent.status().stuck


def test_few_ratings_are_no_fault_under_an_unknown_default_but_none_at_all_is():
    def rated(one_in):
        return lambda d: {"final": True} | ({"reward": 1} if int(d.id[1:]) % one_in == one_in - 1 else {})

    assert stuck_after(6000, rated(700), must_act=True, default_reward="unknown") == {}
    assert list(stuck_after(6000, rated(10**6), must_act=True, default_reward="unknown")) == ["no_rewards"]


def test_requests_that_must_be_served_and_are_not_are_reported_with_the_cap():
    assert "raise max_open;" in stuck_after(500, lambda _: {}, must_act=True, max_open=100)["requests_unserved"]
    assert "requests_unserved" not in stuck_after(500, lambda _: {}, max_open=100)


def test_a_declared_bound_that_is_too_large_is_named_among_open_actions():
    stuck = stuck_after(3000, lambda _: {}, open_actions=True, actions={"a": {"max_cost": {"usd": 30_000}}})
    assert "'a' needs room for 30,000 usd" in stuck["bound_too_large"]
