"""One solve: fit the models, and set how much to explore."""

import msgspec
import numpy as np

from satchel.learning import exploration
from satchel.learning.arrays import Floats, Ints
from satchel.learning.barrier import best_feasible_reward
from satchel.learning.contest import Columns, Contest, choose_head
from satchel.learning.head import Head
from satchel.learning.inputs import Inputs, fit_inputs
from satchel.learning.model import Model
from satchel.learning.observed import Observed
from satchel.learning.policy import FIRST_COST_SHARE, Policy
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation, parse_situations
from satchel.learning.training import TrainingSet

SAMPLE_ROUNDS = 2000
SAMPLE_CELLS = 600_000  # of actions by resources by rounds, which bounds the time that renewing prices takes
REWARD = -1  # the reward's key, beside the resources' numbers


class Groundwork(msgspec.Struct):
    """What a solve leaves for the next. Without it, the next takes more steps and has no record of the forms."""

    inputs: Inputs | None = None
    contests: dict[int, Contest] = {}


class _Solve:
    def __init__(self, problem: Problem, training: TrainingSet, past: Groundwork) -> None:
        self._problem, self._past, self._rounds = problem, past, training.rounds
        self._random = np.random.default_rng(training.rounds)
        self._examples = [example for examples in training.by_action for example in examples]
        self._sizes = np.array([len(examples) for examples in training.by_action])
        self._action = np.repeat(np.arange(problem.actions), self._sizes)

        situations = parse_situations(example.context for example in self._examples)
        taken = [problem.action_names[action] for action in self._action.tolist()]
        inputs = self._inputs = fit_inputs(situations, taken)
        before = past.inputs.taken(situations, taken) if past.inputs else None
        self._columns = Columns(inputs.taken(situations, taken), inputs.names, before, not inputs.action.names)
        self.rewards = np.clip([example.reward for example in self._examples], problem.min_reward, problem.max_reward)
        self.mean_cost = FIRST_COST_SHARE * problem.max_cost
        self.groundwork = Groundwork(inputs)

    def model(self) -> Model:
        problem = self._problem
        highest = np.full(problem.actions, problem.max_reward)
        reward = self._head(REWARD, np.arange(problem.actions), self.rewards, problem.min_reward, highest)
        heads, cost_per_reward = {}, np.zeros(len(problem.learned_action))
        for resource in np.unique(problem.learned_resource).tolist():
            pairs = problem.learned_resource == resource
            actions, costs = problem.learned_action[pairs], self._costs(resource)
            ratios = self._proportion(costs, actions, problem.learned_max[pairs] / reward.span[actions])
            if ratios is None:
                heads[resource] = self._cost_head(resource, actions, costs)
            else:
                cost_per_reward[pairs] = ratios
        return Model(
            self._inputs, reward, heads, cost_per_reward, exploration.optimism(problem, self._sizes, self._rounds)
        )

    def _costs(self, resource: int) -> Floats:
        """By round. It also notes their means, in which the first guess counts as one round."""
        name, learned = self._problem.resources[resource], self._problem.max_cost[:, resource] > 0
        costs = np.array([example.cost.get(name, 0.0) for example in self._examples])
        totals = np.bincount(self._action, costs, len(learned)) + self.mean_cost[:, resource]
        self.mean_cost[learned, resource] = (totals / (self._sizes + 1))[learned]
        return costs

    def _proportion(self, costs: Floats, actions: Ints, unknown: Floats) -> Floats | None:
        """Each action's cost per reward, if that has always been the same. The reward's model then serves both."""
        if self._problem.min_reward != 0:
            return None
        ratios = unknown.copy()
        for place, action in enumerate(actions):
            own = self._action == action
            if (earned := self.rewards[own].sum()) > 0:
                ratios[place] = costs[own].sum() / earned
            if not np.allclose(costs[own], ratios[place] * self.rewards[own], rtol=1e-6, atol=1e-12):
                return None
        return ratios

    def _cost_head(self, resource: int, actions: Ints, costs: Floats) -> Head:
        highest = [costs[self._action == a].max(initial=self._problem.max_cost[a, resource]) for a in actions]
        head = self._head(resource, actions, costs, 0.0, np.array(highest))
        return msgspec.structs.replace(head, weights=head.weights[:, :1])  # pacing wants the mean, with no hope in it

    def _head(self, key: int, actions: Ints, amounts: Floats, low: float, high: Floats) -> Head:
        rounds = slice(None) if len(actions) == self._problem.actions else np.isin(self._action, actions)
        observed = Observed(actions, self._sizes[actions].tolist(), amounts[rounds], low, high)
        now, _, before, _ = self._columns
        columns = self._columns._replace(now=now[:, rounds], before=None if before is None else before[:, rounds])
        head, self.groundwork.contests[key] = choose_head(
            observed, columns, self._past.contests.get(key, Contest()), self._random
        )
        return head


def _widen_trials(
    problem: Problem, policy: Policy, model: Model, recent: list[Situation], training: TrainingSet
) -> None:
    """Raise the optimism of actions that the policy would otherwise never take."""
    sample, allowed = policy.sample, policy.sample_allowed
    unlimited = np.full(len(problem.rates), np.inf)
    prices = policy.prices(problem, problem.rates, unlimited, np.zeros(2 * len(problem.rates)))
    charges = problem.charges(sample.learned_costs, prices[: len(problem.rates)])
    to_beat = np.maximum(np.where(allowed, sample.hopes - charges, 0).max(axis=0), 0)
    gaps = np.where(allowed, to_beat + charges - sample.rewards, np.inf)
    logits, errors = model.reward.logits(model.inputs.offered(recent, problem.action_names))
    needed = exploration.optimism_for_trials(
        problem, model.reward, logits, errors, gaps, training.acted, training.rounds
    )
    model.optimism = np.maximum(model.optimism, needed)
    sample.hopes = model.reward.amounts(logits + model.optimism[:, None] * errors)


def fit_policy(problem: Problem, training: TrainingSet, past: Groundwork) -> tuple[Policy, Groundwork]:
    solve = _Solve(problem, training, past)
    model = solve.model()
    size = min(SAMPLE_ROUNDS, max(SAMPLE_CELLS // (problem.actions * max(len(problem.resources), 1)), 100))
    recent = parse_situations(training.recent[-size:])
    sample, allowed = model.forecast(problem, recent), problem.allowed(recent)
    best = best_feasible_reward(sample.rewards, problem.costs(sample.learned_costs), allowed, problem.rates)
    span = problem.max_reward - problem.min_reward
    spread = max(float(solve.rewards.std()) or span / len(solve.rewards) ** 0.5, 1e-6 * np.abs(sample.hopes).max())
    sharpness = exploration.sharpness(problem, spread, training.rounds)
    floor = exploration.floor_prices(problem, solve.mean_cost, solve.rewards, span, training.rounds)
    policy = Policy(training.rounds, model, sharpness, sample, allowed, solve.mean_cost, floor, best)
    _widen_trials(problem, policy, model, recent, training)
    return policy, solve.groundwork
