"""A few rounds with an absurd max_cost set no scale: neither that of the rewards nor that of the prices."""

import random

import pytest

from satchel import Agent, Campaign

ROUNDS, BATCH, ODD_ROUNDS = 1200, 20, 6


def play(budget, odd_from, is_open=True, bound=lambda draw: 1, bill=lambda reward: reward):
    """The shares of the last 600 rounds that acted and that chose rightly."""
    actions = {"open_actions": True} if is_open else {"actions": {name: {"max_cost": {"usd": 1}} for name in "ab"}}
    agent = Agent(Campaign.model_validate({"name": "odd", "horizon": 10_000, "budgets": {"usd": budget}} | actions), 1)
    draw, acted, right = random.Random(1), [], []
    for first in range(0, ROUNDS, BATCH):
        kinds = {n: draw.choice("ab") for n in range(first, first + BATCH)}
        contexts = [
            {
                "id": n,
                "features": {"kind": kind},
                "actions": [
                    {"id": name, "max_cost": {"usd": 1e12 if 0 <= n - odd_from < ODD_ROUNDS else bound(draw)}}
                    for name in "ab"
                ],
            }
            for n, kind in kinds.items()
        ]
        for decision in agent.decide(contexts, 0):
            acted.append(decision.action != "none")
            right.append(decision.action == kinds[int(decision.id)])
            if acted[-1]:
                reward = int(draw.random() < (0.8 if right[-1] else 0.2))
                agent.observe([{"id": decision.id, "reward": reward, "cost": {"usd": bill(reward)}, "final": True}], 0)
    return sum(acted[-600:]) / 600, sum(right[-600:]) / 600


@pytest.mark.parametrize(("budget", "odd_from"), [(1e6, 400), (1e15, 400), (1e15, 0)])
def test_the_choices_stay_right(budget, odd_from):
    assert play(budget, odd_from)[1] > 0.95


def test_a_loose_max_cost_that_varies_is_not_taken_for_a_bid():
    assert play(1e15, ROUNDS, bound=lambda draw: 10 ** draw.uniform(0, 4))[1] > 0.95


def test_the_spending_keeps_its_pace():
    assert play(3000, 400, is_open=False, bill=lambda _: 1)[0] == pytest.approx(0.3, abs=0.08)
