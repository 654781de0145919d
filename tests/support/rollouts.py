"""Campaigns with a rollout, and the lift worked out again from history events."""

from collections import defaultdict

from satchel import Agent
from support.campaigns import campaign

ACTIONS = {"old": {"cost": {"usd": 1}}, "new": {"max_cost": {"usd": 1}}}


def trial(share=0.5, spending="uncapped", rollout=None, **fields):
    table = {"baseline": "old", "share": share, "baseline_spending": spending} | (rollout or {})
    usual = {"horizon": 10_000, "budgets": {"usd": 100_000}, "actions": ACTIONS, "subject": "user", "must_act": True}
    return campaign(**usual | {"rollout": table} | fields)


def agent_of(*arguments, **fields):
    return Agent(trial(*arguments, **fields), seed=1)


def visits(first, count, users=None, **fields):
    numbers = range(first, first + count)
    return [{"id": f"r{n}", "features": {"user": f"u{n % (users or 10**9)}"}, **fields} for n in numbers]


def play(agent, contexts, reward=lambda decision: 1, now=0):
    decisions = agent.decide(contexts, now)
    agent.observe([{"id": d.id, "reward": reward(d), "final": True} for d in decisions if d.action != "none"], now)
    return decisions


def means_in_history(events, quantity):
    """Each group's mean, as docs/explanation/rollout.md defines it."""
    sums, weights = defaultdict(float), defaultdict(float)
    compared = [event for event in events if "rollout" in event]
    latest = max(event["rollout"]["trial"] for event in compared)
    for event in compared:
        group, share, outcome = event["decision"]["group"], event["rollout"]["share"], event["outcome"]
        if event["rollout"]["trial"] == latest and 0 < share < 1:
            weight = 1 - share if group == "satchel" else share
            sums[group] += weight * (outcome["reward"] if quantity == "reward" else outcome["cost"].get(quantity, 0))
            weights[group] += weight
    return sums["satchel"] / weights["satchel"], sums["baseline"] / weights["baseline"]
