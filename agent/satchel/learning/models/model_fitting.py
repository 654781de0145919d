"""Fits the model of every quantity to the training set."""

import msgspec
import numpy as np

from satchel.contract.amounts import DECIMALS
from satchel.learning.arrays import Bools, Floats, Ints
from satchel.learning.features.inputs import Inputs, fit_inputs
from satchel.learning.models.head import Head
from satchel.learning.models.model import Model
from satchel.learning.models.optimism import base_optimism
from satchel.learning.models.selection import EncodedInputs, ModelSelection, choose_head
from satchel.learning.models.targets import ScaledTargets
from satchel.learning.problem.context import parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import declared_costs, outcome_matrix
from satchel.learning.training.training_set import TrainingSet

REWARD = 0  # the reward's index among the quantities
STEADY_ROUNDS = 100  # a value that has not varied in this many of an action's rounds needs no model


class PreviousFit(msgspec.Struct):
    """What a fit passes to the next. Without it, the next fit takes more steps and tries every model family."""

    inputs: Inputs | None = None
    selections: dict[int, ModelSelection] = {}  # by quantity


class ModelFit:
    """Constructing it runs the fit. The results are `model` and `for_next_fit`."""

    def __init__(self, problem: Problem, training: TrainingSet, previous: PreviousFit) -> None:
        self._problem, self._previous = problem, previous
        self._random = np.random.default_rng(training.rounds)
        examples = [example for examples in training.by_action for example in examples]
        self._sizes = np.array([len(examples) for examples in training.by_action])
        self._action = np.repeat(np.arange(problem.actions.count), self._sizes)
        self.outcomes = outcome_matrix(problem, examples)  # (quantities, rounds), grouped by action
        self._fixed, self.held = declared_costs(problem, examples)

        contexts = parse_contexts(example.context for example in examples)
        taken = [problem.actions.names[action] for action in self._action.tolist()]
        inputs = fit_inputs(contexts, taken)
        before = previous.inputs.taken(contexts, taken) if previous.inputs else None
        self._columns = EncodedInputs(inputs.taken(contexts, taken), inputs.names, before, not inputs.action.names)
        self.for_next_fit = PreviousFit(inputs)

        mean = self.outcomes.mean(axis=1) * training.acted / training.rounds
        self.slopes: Floats = problem.goal.tangents(mean).slopes.mean(axis=0)  # (quantities,): the objective's gradient
        highest = np.full(problem.actions.count, problem.max_reward)
        # Start the range at the lowest reward seen. In a much wider one, real differences are too small for the priors.
        lowest = max(problem.min_reward, float(self.outcomes[REWARD].min(initial=0)))
        reward = self._fit_head(REWARD, np.arange(problem.actions.count), lowest, highest)
        optimism = base_optimism(problem, self._sizes, training)
        reward_and_value_slopes = np.r_[self.slopes[0], self.slopes[1 + len(problem.resources) :]]
        self.model = Model(
            inputs, reward, *self._fit_costs(reward), *self._fit_values(), optimism, reward_and_value_slopes
        )

    def _fit_costs(self, reward: Head) -> tuple[dict[int, Head], Floats, Floats]:
        problem, heads = self._problem, {}
        cost_per_reward, excess = np.zeros((2, *problem.costs.max.shape))
        for resource, (fixed, held) in enumerate(zip(self._fixed, self.held, strict=True)):
            costs, is_held = self.outcomes[1 + resource], held > 0
            for action in np.unique(self._action[~is_held & (costs != fixed)]).tolist():
                own = (costs - fixed)[~is_held & (self._action == action)]
                excess[action, resource] = np.round(own[-len(own) // 3 :].mean(), DECIMALS)
            actions = np.union1d(np.flatnonzero(problem.costs.max[:, resource]), self._action[is_held])
            if not len(actions):
                continue
            ratios = self._cost_per_reward(
                costs, is_held, actions, problem.costs.max[actions, resource] / reward.span[actions]
            )
            if ratios is None:
                shares = costs / np.where(is_held, held, 1)
                highest = np.array([shares[is_held & (self._action == a)].max(initial=1) for a in actions])
                head = self._fit_head(1 + resource, actions, 0.0, highest, shares, is_held)
                # Costs get no confidence bound, so the posterior's draws are dropped.
                heads[resource] = msgspec.structs.replace(head, weights=head.weights[:, :1])
            else:
                cost_per_reward[actions, resource] = ratios
        return heads, cost_per_reward, excess

    def _cost_per_reward(self, costs: Floats, is_held: Bools, actions: Ints, defaults: Floats) -> Floats | None:
        """Each action's cost per unit of reward, or None if that has varied. The reward's model can then serve both.

        An action that has earned nothing gets its entry of `defaults`.
        """
        if self._problem.min_reward != 0:
            return None
        ratios = defaults.copy()
        rewards = self.outcomes[REWARD]
        for index, action in enumerate(actions):
            rounds = is_held & (self._action == action)
            if (earned := rewards[rounds].sum()) > 0:
                ratios[index] = max(costs[rounds].sum() / earned, 1e-300)
            if not np.allclose(costs[rounds], ratios[index] * rewards[rounds], rtol=1e-6, atol=1e-12):
                return None
        return ratios

    def _fit_values(self) -> tuple[dict[int, Head], Floats]:
        problem, goal = self._problem, self._problem.goal
        heads, steady = {}, np.zeros((len(problem.values), problem.actions.count))
        for value, quantity in enumerate(range(1 + len(problem.resources), len(goal.names))):
            by_action = np.split(self.outcomes[quantity], self._sizes.cumsum()[:-1])
            steady[value] = [amounts[0] if len(amounts) else 0 for amounts in by_action]
            # Assume that an action causes no unwanted value until it has caused one. A forecast just above a tight
            # bound would bar the action, which could then never prove the forecast wrong.
            unwanted = goal.capped[quantity] and self.slopes[quantity] <= 0
            unsure = [len(amounts) < STEADY_ROUNDS and (amounts.any() or not unwanted) for amounts in by_action]
            varied = np.flatnonzero(
                [
                    bool(is_unsure or (amounts != amounts[:1]).any())
                    for is_unsure, amounts in zip(unsure, by_action, strict=True)
                ]
            )
            if len(varied):
                highest = np.full(len(varied), goal.highest[quantity])
                heads[value] = self._fit_head(quantity, varied, float(goal.lowest[quantity]), highest)
        return heads, steady

    def _fit_head(
        self,
        quantity: int,
        actions: Ints,
        low: float,
        high: Floats,
        amounts: Floats | None = None,
        known: Bools | bool = True,
    ) -> Head:
        rounds = np.isin(self._action, actions) & known
        sizes = np.bincount(self._action[rounds], minlength=len(self._sizes))[actions].tolist()
        amounts = self.outcomes[quantity] if amounts is None else amounts
        observed = ScaledTargets(actions, sizes, amounts[rounds], low, high)
        columns = self._columns
        if not rounds.all():
            before = None if columns.before is None else columns.before[:, rounds]
            columns = columns._replace(current=columns.current[:, rounds], before=before)
        previous = self._previous.selections.get(quantity, ModelSelection())
        head, self.for_next_fit.selections[quantity] = choose_head(observed, columns, previous, self._random)
        return head
