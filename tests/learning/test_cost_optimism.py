"""Optimism on costs: a loose max_cost must not hide a good action, and exploring it must cost little."""

import numpy as np
import pytest

from satchel import Agent
from support.campaigns import campaign, contexts

ROUNDS, BUDGET = 6000, 60
CHANCES = {"free": 0.3, "usual": 0.6, "loose": 0.9}
BILLS = {
    "steady": lambda mean, reward, random: mean,
    "varying": lambda mean, reward, random: mean * random.uniform(0.2, 1.8),
    "on success": lambda mean, reward, random: mean * reward,
}


def play(bill, loose_cost, seed):
    """The actions taken. The budget affords `usual` in about half of the rounds."""
    actions = {"free": {}, "usual": {"max_cost": {"usd": 0.04}}, "loose": {"max_cost": {"usd": 0.5}}}
    agent = Agent(campaign(actions=actions, budgets={"usd": BUDGET}, horizon=ROUNDS), seed)
    random, means, taken = np.random.default_rng(seed), {"free": 0, "usual": 0.02, "loose": loose_cost}, []
    for start in range(0, ROUNDS, 20):
        decisions = agent.decide(contexts(20, start), now=0)
        taken += [decision.action for decision in decisions]
        for decision in (decision for decision in decisions if decision.action != "none"):
            reward = int(random.random() < CHANCES[decision.action])
            cost = {"usd": bill(means[decision.action], reward, random)}
            agent.observe([{"id": decision.id, "reward": reward, "cost": cost, "final": True}], now=0)
    return taken


@pytest.mark.parametrize("bill", BILLS)
def test_a_cheap_action_is_found_under_a_max_cost_a_hundred_times_as_high(bill):
    assert play(BILLS[bill], 0.005, seed=2)[-1000:].count("loose") >= 900


@pytest.mark.parametrize("bill", BILLS)
def test_an_action_as_expensive_as_its_guess_takes_little_of_the_budget(bill):
    assert 0.25 * play(BILLS[bill], 0.25, seed=2).count("loose") <= 0.04 * BUDGET
