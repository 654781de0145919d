"""Policies to compare with. Rewards have the shape (rounds, actions), and costs (rounds, actions, resources)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from satchel.learning.arrays import Floats, Ints


class Result(NamedTuple):
    reward: float
    spent: Floats  # (resources,)
    unserved: int  # the rounds without an action


def best_mix(group: Ints, rewards: Floats, costs: Floats, budgets: Floats, must_act: bool) -> Result:
    """The expected result of the best policy that sees only each round's group, whose number is in `group`.

    It solves a linear programme for the share of each group's rounds that goes to each action.
    """
    sizes = np.bincount(group)
    reward, cost = np.zeros((len(sizes), *rewards.shape[1:])), np.zeros((len(sizes), *costs.shape[1:]))
    np.add.at(reward, group, rewards)
    np.add.at(cost, group, costs)
    usage, served = cost.reshape(-1, len(budgets)).T, np.repeat(np.eye(len(sizes)), rewards.shape[1], axis=1)
    ones = np.ones(len(sizes))
    solution = linprog(-reward.ravel(), np.vstack([usage, served, -served]), np.r_[budgets, ones, -ones * must_act])
    if (shares := solution.x) is None:
        raise ValueError(f"no policy serves every round within the budgets: {solution.message}")
    return Result(float(reward.ravel() @ shares), usage @ shares, round(float(sizes @ (1 - served @ shares))))


def unpaced(preferences: Floats, rewards: Floats, costs: Floats, max_costs: Floats, budgets: Floats) -> Result:
    """The result of taking, in each round, the most preferred action that still fits the budgets."""
    earned, spent, unserved = 0.0, np.zeros(len(budgets)), 0
    for preference, reward, cost, max_cost in zip(preferences, rewards, costs, max_costs, strict=True):
        fits = (spent + max_cost <= budgets + 1e-9).all(axis=1)
        action = np.where(fits, preference, -np.inf).argmax()
        if fits[action]:
            earned += reward[action]
            spent += cost[action]
        else:
            unserved += 1
    return Result(float(earned), spent, unserved)
