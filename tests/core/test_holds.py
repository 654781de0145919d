"""Holds under reserve = "expected"."""

from collections import defaultdict, deque

import numpy as np
import pytest

from benchmarks.ledger.holds import share_spent
from benchmarks.operating import pay_per_click, posted_prices
from satchel import Agent
from satchel.core.holds.review import Exposure, quantile
from support.campaigns import campaign, contexts
from support.lengths import IS_LONG, seeds


@pytest.mark.filterwarnings("ignore:learning is stuck .actions_masked")  # the worst-case holds do strand the budget
def test_expected_holds_spend_what_worst_case_holds_strand():
    assert pay_per_click(1, "max", 0.01, 4000) < 0.5
    if IS_LONG:
        assert pay_per_click(1, "max", 0.01, 40_000) < 0.55
    assert 0.95 <= pay_per_click(1, "expected", 0.01, 40_000) <= 1


def test_expected_holds_follow_a_policy_that_finds_costlier_rounds():
    assert pay_per_click(35, "expected", 0.01, 4000) <= 1  # here the click rate of one action doubles within a window


def test_expected_holds_foresee_the_costlier_rounds_that_lower_prices_bring():
    assert 0.95 <= posted_prices(1, 3000) <= 1  # near the end the price of stock falls, and sure sales are offered


@pytest.mark.filterwarnings("ignore:learning is stuck")  # in some mixes holds take what is left, or bills are slow
@pytest.mark.parametrize("seed", seeds(quick=4, long=8))
def test_random_mixes_of_delays_prices_and_lost_bills_keep_the_budget(seed):
    assert 0 < share_spent(seed, risk=0.01) <= 1


@pytest.mark.parametrize("solver", ["barrier", "descent"])
def test_lost_bills_that_are_charged_in_full_are_held_in_full(solver):
    fields = {"horizon": 1500, "window": 400, "reserve": "expected", "missing_cost": "reserved"}
    agent = Agent(campaign(**fields, budgets={"usd": 300}, learner={"solver": solver}), seed=1)
    for now in range(0, 1500, 10):
        acted = [decision.id for decision in agent.decide(contexts(10, now), now) if decision.action != "none"]
        agent.observe([{"id": id, "reward": 1, "cost": {"usd": 0.1}, "final": True} for id in acted[1::2]], now)
    agent.observe([], now + 401)
    assert 0.9 * 300 <= agent.status().spent["usd"] <= 300


def test_a_slow_action_is_not_judged_by_a_quick_ones_delays():
    actions = {name: {"max_cost": {"usd": 1}} for name in ("quick", "slow")}
    agent = Agent(campaign(actions=actions, budgets={"usd": 10**6}, horizon=10**4, window=100, reserve="expected"), 1)
    for now in range(300):
        quick = agent.decide(contexts(9, 10 * now, actions=["quick"]), now)
        agent.decide(contexts(1, 10 * now + 9, actions=["slow"]), now)
        due = [decision.id for decision in quick] + [f"r{10 * (now - 90) + 9}"] * (now >= 90)
        agent.observe([{"id": id, "reward": 1, "cost": {"usd": 0.9}, "final": True} for id in due], now)
    status = agent.status()
    assert status.open_windows >= 85
    assert status.reserved["usd"] >= 0.9 * status.open_windows


def hold(max_costs, chances, counts, risk):
    """Of open rounds that each cost all of their action's max_cost, by a well-known chance, or nothing."""
    exposures = [
        Exposure(most, count * most, count * most * chance, count * most**2 * chance * (1 - chance), 0)
        for most, chance, count in zip(max_costs, chances, counts, strict=True)
    ]
    return quantile(exposures, risk)


@pytest.mark.parametrize("seed", range(20))
def test_open_rounds_of_any_mix_pass_their_hold_less_often_than_the_risk(seed):
    random = np.random.default_rng(seed)
    max_costs, chances = (10 ** random.uniform(-2, 1, 4)).round(2), 10 ** random.uniform(-2.5, -0.3, 4)
    counts = (10 ** random.uniform(-1, 3.5, 4)).astype(int)
    totals, held = random.binomial(counts, chances, (50_000, 4)) @ max_costs, hold(max_costs, chances, counts, 0.01)
    assert np.mean(totals > held + 1e-9) <= 0.01 / 2
    assert held <= counts @ max_costs + 1e-9


def test_a_costly_action_adds_no_more_to_the_hold_than_its_open_rounds_could_cost():
    alone = hold([0.01], [0.1], [1000], 0.01)
    assert hold([0.01, 50], [0.1, 0.1], [1000, 0], 0.01) == pytest.approx(alone)
    assert hold([50, 0.01], [0.1, 0.1], [1, 1000], 0.01) == pytest.approx(alone + 50)


def test_a_far_costlier_action_starves_no_cheap_one():
    most, earns = {"small": 0.01, "medium": 0.2, "large": 5}, {"small": 0.6, "medium": 0.9, "large": 0.95}
    actions = {name: {"max_cost": {"usd": amount}} for name, amount in most.items()}
    agent = Agent(campaign(actions=actions, budgets={"usd": 20}, horizon=3000, reserve="expected"), seed=1)
    random, pending, taken = np.random.default_rng(1), deque(), []
    for start in range(0, 3100, 20):  # the last five steps only bring the bills that are still due
        pending.append(agent.decide(contexts(20 * (start < 3000), start), now=1))
        taken += [decision.action for decision in pending[-1]]
        outcomes = [
            {"id": d.id, "reward": earns[d.action], "cost": {"usd": most[d.action] * random.beta(1, 11)}, "final": True}
            for d in (pending.popleft() if len(pending) > 5 else ())
            if d.action != "none"
        ]
        agent.observe(outcomes, now=1)
    assert taken[-1000:].count("none") <= 10
    assert 0.93 * 20 <= agent.status().spent["usd"] <= 20


def test_costly_clicks_that_come_by_chance_do_not_stop_the_cheap_ads():
    bids, chances = {"cheap": 0.05, "costly": 5}, {"cheap": 0.07, "costly": 0.2}
    actions = {name: {"max_cost": {"usd": bid}} for name, bid in bids.items()}
    shop = campaign(actions=actions, budgets={"usd": 600}, horizon=3000, window=750, reserve="expected")
    refused = 0
    for seed in range(3):
        agent, random, clicks = Agent(shop, seed), np.random.default_rng(seed), defaultdict(list)
        for now in range(0, 3000, 10):
            for d in agent.decide(contexts(10, now), now):
                refused += d.reason == "budget_exhausted"
                if random.random() < chances.get(d.action, 0):
                    click = {"id": d.id, "reward": 1, "cost": {"usd": bids[d.action]}, "final": True}
                    clicks[now + 10 * random.integers(74)].append(click)
            agent.observe(clicks[now], now)
    assert refused <= 0.03 * 3 * 3000
