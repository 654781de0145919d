"""Fits the model of every quantity to the training set."""

import msgspec
import numpy as np

from satchel.learning.arrays import Floats, Ints
from satchel.learning.features.inputs import Inputs, fit_inputs
from satchel.learning.models.head import Head
from satchel.learning.models.model import Model
from satchel.learning.models.optimism import base_optimism
from satchel.learning.models.selection import EncodedInputs, ModelSelection, choose_head
from satchel.learning.models.targets import ScaledTargets
from satchel.learning.problem.context import parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import outcome_matrix
from satchel.learning.training.training_set import TrainingSet

REWARD = 0  # its place among the quantities
STEADY_ROUNDS = 100  # a value that has not varied in this many of an action's rounds needs no model


class PreviousFit(msgspec.Struct):
    """What a fit leaves for the next. Without it, the next takes more steps and has no record of the forms."""

    inputs: Inputs | None = None
    contests: dict[int, ModelSelection] = {}  # by quantity


class ModelFit:
    def __init__(self, problem: Problem, training: TrainingSet, past: PreviousFit) -> None:
        self._problem, self._past = problem, past
        self._random = np.random.default_rng(training.rounds)
        examples = [example for examples in training.by_action for example in examples]
        self._sizes = np.array([len(examples) for examples in training.by_action])
        self._action = np.repeat(np.arange(problem.actions.count), self._sizes)
        self.outcomes = outcome_matrix(problem, examples)  # quantities by rounds

        contexts = parse_contexts(example.context for example in examples)
        taken = [problem.actions.names[action] for action in self._action.tolist()]
        inputs = fit_inputs(contexts, taken)
        before = past.inputs.taken(contexts, taken) if past.inputs else None
        self._columns = EncodedInputs(inputs.taken(contexts, taken), inputs.names, before, not inputs.action.names)
        self.for_next_fit = PreviousFit(inputs)

        mean = self.outcomes.mean(axis=1) * training.acted / training.rounds
        self.slopes: Floats = problem.goal.tangents(mean).slopes.mean(axis=0)
        highest = np.full(problem.actions.count, problem.max_reward)
        # Over a far looser range, real differences would be too small for the priors.
        lowest = max(problem.min_reward, float(self.outcomes[REWARD].min(initial=0)))
        reward = self._head(REWARD, np.arange(problem.actions.count), lowest, highest)
        optimism = base_optimism(problem, self._sizes, training)
        hoped_for = np.r_[self.slopes[0], self.slopes[1 + len(problem.resources) :]]
        self.model = Model(inputs, reward, *self._costs(reward), *self._values(), optimism, hoped_for)

    def _costs(self, reward: Head) -> tuple[dict[int, Head], Floats]:
        problem = self._problem
        heads, cost_per_reward = {}, np.zeros(len(problem.costs.learned_action))
        for resource in np.unique(problem.costs.learned_resource).tolist():
            pairs = problem.costs.learned_resource == resource
            actions, costs = problem.costs.learned_action[pairs], self.outcomes[1 + resource]
            ratios = self._proportion(costs, actions, problem.costs.learned_max[pairs] / reward.span[actions])
            if ratios is None:
                highest = [costs[self._action == a].max(initial=problem.costs.max[a, resource]) for a in actions]
                head = self._head(1 + resource, actions, 0.0, np.array(highest))
                heads[resource] = msgspec.structs.replace(head, weights=head.weights[:, :1])  # no hope, so no draws
            else:
                cost_per_reward[pairs] = ratios
        return heads, cost_per_reward

    def _proportion(self, costs: Floats, actions: Ints, unknown: Floats) -> Floats | None:
        """Each action's cost per reward, if that has always been the same. The reward's model then serves both."""
        if self._problem.min_reward != 0:
            return None
        ratios, rewards = unknown.copy(), self.outcomes[REWARD]
        for place, action in enumerate(actions):
            own = self._action == action
            if (earned := rewards[own].sum()) > 0:
                ratios[place] = costs[own].sum() / earned
            if not np.allclose(costs[own], ratios[place] * rewards[own], rtol=1e-6, atol=1e-12):
                return None
        return ratios

    def _values(self) -> tuple[dict[int, Head], Floats]:
        problem, goal = self._problem, self._problem.goal
        heads, steady = {}, np.zeros((len(problem.values), problem.actions.count))
        for value, quantity in enumerate(range(1 + len(problem.resources), len(goal.names))):
            seen = np.split(self.outcomes[quantity], self._sizes.cumsum()[:-1])
            steady[value] = [own[0] if len(own) else 0 for own in seen]
            # An action is taken not to cause an unwanted value until it has: a forecast just above a tight bound
            # would bar it, and it could then never show otherwise.
            unwanted = goal.capped[quantity] and self.slopes[quantity] <= 0
            unsure = [len(own) < STEADY_ROUNDS and (own.any() or not unwanted) for own in seen]
            varied = np.flatnonzero(
                [bool(doubt or (own != own[:1]).any()) for doubt, own in zip(unsure, seen, strict=True)]
            )
            if len(varied):
                highest = np.full(len(varied), goal.highest[quantity])
                heads[value] = self._head(quantity, varied, float(goal.lowest[quantity]), highest)
        return heads, steady

    def _head(self, quantity: int, actions: Ints, low: float, high: Floats) -> Head:
        rounds = slice(None) if len(actions) == self._problem.actions.count else np.isin(self._action, actions)
        observed = ScaledTargets(actions, self._sizes[actions].tolist(), self.outcomes[quantity, rounds], low, high)
        now, _, before, _ = self._columns
        columns = self._columns._replace(now=now[:, rounds], before=None if before is None else before[:, rounds])
        past = self._past.contests.get(quantity, ModelSelection())
        head, self.for_next_fit.contests[quantity] = choose_head(observed, columns, past, self._random)
        return head
