"""The oracles that come with Satchel."""

from collections.abc import Sequence
from operator import ge, gt, le, lt
from weakref import WeakKeyDictionary

import numpy as np

from satchel.contract.campaign.definition import CampaignError
from satchel.contract.campaign.learner import LearnerSettings, RulePolicy, Test
from satchel.contract.campaign.limits import feature_value
from satchel.contract.campaign.plugins import resolve
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.features.fields import parts
from satchel.learning.models import trees
from satchel.learning.policies.paper.oracle import Oracle, Rounds
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import Goal

RIDGE = 1.0  # about one round's worth, so that the equations always have a solution
TREE_ROUNDS = 20  # the oracle is called dozens of times a solve, so each call must be quick
MAX_TREE_CELLS = 30_000  # limits rounds × actions in one fit


def _advantages(rounds: Rounds, rewards: Floats) -> Floats:
    """Shape (rounds, actions): each action's reward minus none's, for one occurrence of each context."""
    return (rewards[:, :-1] - rewards[:, -1:]) / rounds.counts[:, None]


def _best_allowed(scores: Floats, rounds: Rounds) -> Ints:
    every = np.column_stack([scores, np.zeros(len(scores))])
    return np.asarray(np.where(rounds.allowed, every, -np.inf).argmax(axis=1))


class LinearOracle:
    """Regresses each action's reward on the columns, and takes the highest. That only approximates the arg max."""

    def best(self, rounds: Rounds, rewards: Floats) -> list[list[float]]:
        weights = []
        solved_for = None  # actions with the same columns and counts share one matrix inverse
        for action, targets in enumerate(_advantages(rounds, rewards).T):
            columns, counts = rounds.columns(action), rounds.counts * rounds.allowed[:, action]
            if solved_for is None or columns is not solved_for[0] or not np.array_equal(counts, solved_for[1]):
                design = np.column_stack([np.ones(len(columns)), columns])
                weighted = design.T * counts
                solved_for = columns, counts
                inverse = np.linalg.inv(weighted @ design + RIDGE * np.eye(len(weighted)))
            weights.append((inverse @ (weighted @ targets)).tolist())
        return weights

    def act(self, policy: list[list[float]], rounds: Rounds) -> Ints:
        weights = np.array(policy)
        weights = (weights / (np.abs(weights).max() or 1)).astype(np.float32)
        if rounds.columns(0) is rounds.columns(1):
            return _best_allowed(rounds.columns(0) @ weights[:, 1:].T + weights[:, 0], rounds)
        scores = [rounds.columns(action) @ row[1:] + row[0] for action, row in enumerate(weights)]
        return _best_allowed(np.column_stack(scores), rounds)


class TreeOracle:
    """Regresses the rewards with boosted trees, in one model for all actions, and takes the highest."""

    def best(self, rounds: Rounds, rewards: Floats) -> str:
        cells = np.flatnonzero(rounds.allowed[:, :-1].T)
        cells = np.random.default_rng(0).permutation(cells)[:MAX_TREE_CELLS]
        targets = _advantages(rounds, rewards).T.ravel()[cells]
        counts = rounds.counts[cells % len(rounds)]
        return trees.regress(self._table(rounds)[cells], targets / (np.abs(targets).mean() or 1), counts, TREE_ROUNDS)

    def act(self, policy: str, rounds: Rounds) -> Ints:
        return _best_allowed(trees.predict(policy, self._table(rounds)).reshape(-1, len(rounds)).T, rounds)

    def _table(self, rounds: Rounds) -> Floats:
        actions = range(len(rounds.actions) - 1)
        return np.vstack([trees.table(np.full(len(rounds), a), rounds.columns(a).T) for a in actions])


def _passes(test: Test, value: object) -> bool:
    scalars = [part for part in parts(value) if isinstance(part, str | float)]
    if test.one_of is not None and not any(part in test.one_of for part in scalars):
        return False
    numbers = [part for part in scalars if isinstance(part, float)]
    bounds = ((ge, test.at_least), (le, test.at_most), (gt, test.above), (lt, test.below))
    return bool(scalars) and all(
        bool(numbers) and matches(numbers[0], bound) for matches, bound in bounds if bound is not None
    )


class RulesOracle:
    """An exact arg max over the campaign's list of policies. A policy is its index in the list."""

    def __init__(self, policies: Sequence[RulePolicy]) -> None:
        self._policies = policies
        self._passed: WeakKeyDictionary[Rounds, dict[str, Bools]] = WeakKeyDictionary()

    def best(self, rounds: Rounds, rewards: Floats) -> int:
        every = np.arange(len(rounds))
        return int(np.argmax([rewards[every, self.act(policy, rounds)].sum() for policy in range(len(self._policies))]))

    def act(self, policy: int, rounds: Rounds) -> Ints:
        actions = np.full(len(rounds), len(rounds.actions) - 1)
        for rule in reversed(self._policies[policy].rules):
            action = rounds.actions.index(rule.action)
            matches = rounds.allowed[:, action]
            for name, test in rule.when.items():
                matches = matches & self._passing(rounds, name, test)
            actions[matches] = action
        return actions

    def _passing(self, rounds: Rounds, name: str, test: Test) -> Bools:
        known = self._passed.setdefault(rounds, {})
        key = f"{name} {vars(test)}"
        if key not in known:
            known[key] = np.array([_passes(test, feature_value(features, name)) for features in rounds.features], bool)
        return known[key]


_loaded: WeakKeyDictionary[Goal, Oracle] = WeakKeyDictionary()


def oracle_of(problem: Problem) -> Oracle:
    """Loaded once for each campaign. The key is its goal, which the copies made by `Problem.expecting` share."""
    if problem.goal not in _loaded:
        _loaded[problem.goal] = _load_oracle(problem.learner)
    return _loaded[problem.goal]


def _load_oracle(learner: LearnerSettings) -> Oracle:
    name = learner.oracle_name
    if name == "trees" and not trees.available():
        raise CampaignError("learner.oracle: trees need OpenMP; install libgomp1 or libomp")
    built_in: dict[str, Oracle] = {
        "linear": LinearOracle(),
        "trees": TreeOracle(),
        "rules": RulesOracle(learner.policies),
    }
    if name in built_in:
        return built_in[name]
    found = resolve(name, "learner.oracle")
    if not (hasattr(found, "best") and hasattr(found, "act")):
        raise CampaignError(f"learner.oracle: {name} needs the methods best and act")
    oracle: Oracle = found() if isinstance(found, type) else found
    return oracle
