"""A user's own oracle and objective, as docs/how-to/oracles.md and docs/how-to/goals.md show them."""

import numpy as np


class Thresholds:
    """Each policy takes one action where x is above a cut, and another elsewhere."""

    def best(self, rounds, rewards):
        every, actions = np.arange(len(rounds)), range(len(rounds.actions))
        policies = [{"cut": cut / 4, "above": a, "below": b} for cut in range(4) for a in actions for b in actions]
        return max(policies, key=lambda policy: rewards[every, self.act(policy, rounds)].sum())

    def act(self, policy, rounds):
        x = np.array([features["x"] for features in rounds.features])
        return np.where(x > policy["cut"], policy["above"], policy["below"])


def roots(means):
    north, south = means["north"], means["south"]
    return north**0.5 + 2 * south**0.5, {"north": 0.5 / north**0.5, "south": 1 / south**0.5}


def square(means):
    return means["north"] ** 2, {"north": 2 * means["north"]}
