"""The objective min_cost keeps the mean reward, and spends little more than that needs."""

import random

import pytest
from pydantic import ValidationError

from satchel import Agent, Campaign

ROUNDS, BATCH = 4000, 40
ROLLOUT = {"baseline": "large", "share": 0.5, "baseline_spending": "uncapped"}


def thrifty(at_least, price=1.0, **fields):
    objective = {"kind": "min_cost", "of": "usd", "reward_at_least": at_least}
    actions = {"small": {"cost": {"usd": price / 10}}, "large": {"max_cost": {"usd": 3 * price}}}
    usual = {"name": "thrift", "horizon": ROUNDS, "must_act": True, "objective": objective, "actions": actions}
    return Campaign.model_validate(usual | fields)


def play(campaign, price=1.0, large=0.9, rated=1.0):
    """The status, and the share of Satchel's rounds that took large. Small earns 0.4 on the hard half, and else 0.9."""
    agent, draw, taken = Agent(campaign, 1), random.Random(1), []
    for first in range(0, ROUNDS, BATCH):
        contexts = [{"id": n, "features": {"hard": n % 2 == 0}} for n in range(first, first + BATCH)]
        outcomes = []
        for d in agent.decide(contexts, 60 * first):
            taken += [d.action] * (d.group != "baseline")
            chance = large if d.action == "large" else 0.9 if int(d.id) % 2 else 0.4
            reward = {"reward": int(draw.random() < chance)} if draw.random() < rated else {}
            bill = {"cost": {"usd": price}} if d.action == "large" else {}
            outcomes += [{"id": d.id, "final": True} | reward | bill] * (d.action != "none")
        agent.observe(outcomes, 60 * first)
    return agent.status(), taken.count("large") / len(taken)


@pytest.mark.parametrize("price", [1, 1e-4])
def test_the_reward_holds_at_nearly_the_least_cost_whatever_the_unit(price):
    status, large = play(thrifty(0.8, price), price)
    assert status.reward / ROUNDS == pytest.approx(0.8, abs=0.01)
    assert large == pytest.approx(0.3, abs=0.05)
    assert status.objective == pytest.approx(-status.spent["usd"] / ROUNDS)
    assert status.constraint_slack == {"reward_at_least": pytest.approx(status.reward / ROUNDS - 0.8)}
    assert not status.constraints_infeasible


def test_a_floor_that_the_cheapest_action_meets_buys_next_to_nothing():
    assert play(thrifty(0.5))[1] < 0.02


def test_without_must_act_rounds_are_refused_to_save_more():
    status, _ = play(thrifty(0.3, must_act=False, budgets={"usd": 10**6}))
    assert status.reward / ROUNDS == pytest.approx(0.3, abs=0.01)
    assert (status.spent["usd"] < 0.05 * ROUNDS, status.stuck) == (True, {})


def test_a_floor_out_of_reach_is_told_and_missed_by_little():
    status, _ = play(thrifty(0.97))
    assert (status.constraints_infeasible, status.reward / ROUNDS > 0.88) == (True, True)


def test_a_budget_comes_before_the_floor():
    status, _ = play(thrifty(0.88, budgets={"usd": 0.3 * ROUNDS}))
    assert status.spent["usd"] == pytest.approx(0.29 * ROUNDS, abs=0.01 * ROUNDS)
    assert status.constraints_infeasible


@pytest.mark.parametrize(("large", "rated"), [(0.9, 1), (0.8, 1), (0.9, 0.5)])
def test_a_percentage_holds_against_the_baseline_group(large, rated):
    served = thrifty("95%", rollout=ROLLOUT, default_reward="unknown" if rated < 1 else 0)
    status, share = play(served, large=large, rated=rated)
    lift = status.lift["reward"]
    assert lift.satchel == pytest.approx(0.95 * lift.baseline, abs=0.012)
    assert status.constraint_slack["reward_at_least"] == pytest.approx(lift.satchel - 0.95 * lift.baseline)
    assert (share < 0.55, status.constraints_infeasible) == (True, False)


@pytest.mark.parametrize(
    ("at_least", "fields", "message"),
    [
        ("98%", {}, r"a percentage needs a \[rollout\]"),
        (98, {}, "is above max_reward"),
        ("most", {}, 'such as "98%"'),
        (None, {}, "needs reward_at_least"),
        (0.9, {"learner": {"solver": "descent"}, "must_act": False}, 'needs solver = "barrier"'),
        (0.9, {"objective": {"kind": "min_cost", "of": ["usd", "reward"], "reward_at_least": 0}}, "takes resources"),
        (0.9, {"objective": {"kind": "max_min", "of": "reward", "reward_at_least": 0}}, "takes no reward_at_least"),
    ],
)
def test_a_floor_that_means_nothing_is_refused(at_least, fields, message):
    with pytest.raises(ValidationError, match=message):
        thrifty(at_least, **fields)
