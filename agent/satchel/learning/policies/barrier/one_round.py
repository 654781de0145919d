"""`Model.forecast` and `BarrierRule.scores` for one round, in plain floats. A seeded test holds the two forms together.

NumPy is left with the products of matrices. All else is a few operations for each action, which its calls would cost
many times over.
"""

import math
from collections.abc import Iterator, Sequence
from operator import mul, truediv

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.features.fields import NO_FEATURES
from satchel.learning.models.head import MAX_ERROR, Head
from satchel.learning.models.links import softmax_logits_of
from satchel.learning.models.model import Model
from satchel.learning.models.targets import REWARD, SIZE
from satchel.learning.policies.barrier import solver
from satchel.learning.policies.barrier.rule import BarrierAppraisal, BarrierRule
from satchel.learning.policy import Duals
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Mask, Offers

MAX_ROWS = 40  # with more, the arrays are quicker
_Logits = tuple[list[float], list[float]]  # by the head's action, or by open candidate: the means and their errors
# A row's cost in one resource: the row, the resource, what a unit adds to the bonus, the hold, and the `_CostTerms`.
_Pair = tuple[int, int, float, float, float, float, float, float]


class FlatHead:
    """`Head.logits`, where all actions have the same columns. Those end with a constant 1."""

    def __init__(self, head: Head) -> None:
        basis, (actions, width, functions) = head.basis, head.weights.shape
        self._head, self._actions, self._draws, self._rbfs = head, actions, width - 1, len(basis.landmarks)
        self._firsts = [actions + action * self._draws for action in range(actions)]  # of each one's draws
        draws = head.weights[:, 1:].reshape(-1, functions) / np.float64(max(self._draws, 1) ** 0.5)
        weights = np.vstack([head.weights[:, 0], draws])
        linear = np.zeros((len(weights), len(basis.scale) + 1))
        linear[:, basis.linear], linear[:, -1] = weights[:, 1 : basis.first_rbf], weights[:, 0]
        self._centre, self._scale = np.append(basis.centre, np.float32(0)), np.append(basis.scale, np.float32(1))
        if self._rbfs:  # the last two terms of −falloff·|x − l|² go with the constant
            exponents = np.c_[2 * basis.landmarks, 1 - (basis.landmarks**2).sum(axis=1)] * basis.falloff
            linear = np.vstack([exponents, linear])
            self._on_rbfs = weights[:, basis.first_rbf :].astype(np.float32)
            self._farthest = float(np.linalg.norm(basis.landmarks, axis=1).max())
        else:
            linear *= self._scale
            linear[:, -1] -= linear @ self._centre
        self._linear = linear.astype(np.float32)

    def logits(self, columns: Floats) -> _Logits:
        head, draws = self._head, self._draws
        if self._rbfs:
            scaled = (columns - self._centre) * self._scale
            products, square = self._linear.dot(scaled), float(scaled.dot(scaled))
            exponents = products[: self._rbfs] - head.basis.falloff * square
            if head.basis.falloff * (square**0.5 + self._farthest) ** 2 > 60:
                np.maximum(exponents, -30, out=exponents)  # far smaller floats are slow to multiply
            sums = (self._on_rbfs.dot(np.exp(exponents)) + products[self._rbfs :]).tolist()
        else:
            sums = self._linear.dot(columns).tolist()
        logits, errors, hypot = sums[: self._actions], [], math.hypot
        for first in self._firsts:
            error = hypot(*sums[first : first + draws])
            errors.append(MAX_ERROR if error > MAX_ERROR else error)
        if head.trees:
            logits = head.finished(np.array(logits, np.float32)[:, None], columns[None, :-1, None]).ravel().tolist()
        elif head.is_softmax:
            logits = softmax_logits_of(logits)
        return logits, errors


class RoundPlan:
    """What is worked out once for a model."""

    def __init__(self, rule: BarrierRule, model: Model) -> None:
        self._rule, self._model, self._encoder = rule, model, model.inputs.context
        is_flat = model.inputs.is_same_for_all_actions
        self._flat = {quantity: FlatHead(head) for quantity, head in model.heads.items()} if is_flat else {}
        # By quantity, for each of its head's actions: the index, the span, and the optimism in the better direction.
        self._actions = {
            quantity: list(
                zip(
                    head.actions.tolist(),
                    head.span.tolist(),
                    np.copysign(model.optimism[head.actions], model.slopes[quantity]).tolist(),
                    strict=True,
                )
            )
            for quantity, head in model.heads.items()
        }
        self._slopes, self._steady = model.slopes.tolist(), model.steady_values.tolist()
        self._costs = np.stack([model.cost_bonus, model.cost_per_reward, model.excess], axis=2).tolist()
        self._cost_heads = [quantity for quantity in model.heads if REWARD < quantity <= model.excess.shape[1]]
        self._spans = model.heads[REWARD].span.tolist()
        self._usual: tuple[object, list[_Pair]] = None, []

    def appraise(self, problem: Problem, offers: Offers, duals: Duals) -> "RoundAppraisal":
        model, rows, resources = self._model, len(offers.masks[0]), len(problem.resources)
        copies = rows if problem.actions.share_a_model else 1
        logits, weights, pairs = self._logits(offers, copies), duals.quantity_weights, self._pairs(problem, offers)
        rewards, bonus = self._means_and_bonus(REWARD, logits[REWARD], copies)
        chances = list(map(truediv, rewards, self._spans * copies)) if model.on_success else []
        if SIZE in logits:
            sizes = self._means_and_bonus(SIZE, logits[SIZE], copies)[0]
            rewards, bonus = list(map(mul, rewards, sizes)), list(map(mul, bonus, sizes))
        if model.reward_per is not None:
            bounds = {pair[0]: pair[4] for pair in pairs if pair[1] == model.reward_per}
            for row, reward in enumerate(rewards):
                rewards[row] = min(reward * (bound := bounds.get(row, 0.0)), problem.max_reward)
                bonus[row] = min((reward + bonus[row]) * bound, problem.max_reward) - rewards[row]
        scores = [weights[0] * reward + bonus[row] for row, reward in enumerate(rewards)]
        shares: dict[tuple[int, int], float] = {}  # by row and resource, where a cost has a head
        for quantity in self._cost_heads:
            for row, mean, _ in self._by_row(quantity, logits[quantity], copies):
                shares[row, quantity - 1] = mean * chances[row] if quantity in model.on_success else mean
        for quantity, steady in enumerate(self._steady, 1 + resources) if self._steady else ():
            values = steady * copies
            for row, mean, more in self._by_row(quantity, logits[quantity], copies) if quantity in logits else ():
                values[row], scores[row] = mean, scores[row] + more
            scores = [score + weights[quantity] * values[row] for row, score in enumerate(scores)]
        costs, prices, hold_prices = [[0.0] * rows for _ in range(resources)], duals.prices, duals.hold_prices
        for row, resource, cost_bonus, held, base, per_reward, constant, unheld in pairs:
            if shares and (row, resource) in shares:
                cost = base * shares[row, resource] + unheld
            else:
                cost = per_reward * rewards[row] + constant
            costs[resource][row] = cost
            scores[row] += (cost_bonus + weights[1 + resource] - prices[resource]) * cost - hold_prices[resource] * held
        return RoundAppraisal(scores, costs, self._rule, problem, offers, duals)

    def _logits(self, offers: Offers, copies: int) -> dict[int, _Logits]:
        logits = {}
        if self._flat:
            features = offers.contexts[0].features or NO_FEATURES
            row = self._encoder.one_row.encode(features, []) or self._encoder.encode([features]).ravel().tolist()
            row.append(1.0)
            columns = np.array(row, np.float32)
            for quantity, flat in self._flat.items():
                logits[quantity] = flat.logits(columns)
            return logits
        columns = self._model.inputs.of_one(offers)
        offered = columns[None] if copies > 1 else columns.T[:, :, None]
        for quantity, head in self._model.heads.items():
            means, errors = head.logits(offered)
            if quantity == REWARD and self._model.inputs.scorer:
                errors = np.hypot(errors, self._model.trust_in_scores * np.minimum(offered[:, -1], 1))
            logits[quantity] = means.ravel().tolist(), errors.ravel().tolist()
        return logits

    def _means_and_bonus(self, quantity: int, logits: _Logits, copies: int) -> tuple[list[float], list[float]]:
        low, slope, exp, means, bonus = self._model.heads[quantity].low, self._slopes[quantity], math.exp, [], []
        for (_, span, optimism), logit, error in zip(self._actions[quantity] * copies, *logits):  # noqa: B905
            mean, upper = span / (1 + exp(80 if logit < -80 else -logit)), logit + optimism * error
            means.append(low + mean)
            bonus.append(slope * (span / (1 + exp(80 if upper < -80 else -upper)) - mean))
        return means, bonus

    def _by_row(self, quantity: int, logits: _Logits, copies: int) -> Iterator[tuple[int, float, float]]:
        """The rows that a head has, each with its mean and its bonus."""
        rows = range(copies) if copies > 1 else [each[0] for each in self._actions[quantity]]
        return zip(rows, *self._means_and_bonus(quantity, logits, copies), strict=True)

    def _pairs(self, problem: Problem, offers: Offers) -> list[_Pair]:
        """Most contexts bring no costs of their own, so the pairs for those are kept."""
        if offers.candidates is self._usual[0]:
            return self._usual[1]
        pairs, is_open, is_learned = [], problem.actions.share_a_model, problem.costs.has_episodes
        for row, place in enumerate(offers.by_round[0] if offers.by_round else range(offers.rows)):
            declared = offers.candidates[place].costs
            for resource, (bonus, ratio, excess) in enumerate(self._costs[0 if is_open else row]):
                name = problem.resources[resource]
                fixed, held = declared.cost.get(name, 0.0), declared.max_cost.get(name, 0.0)
                if base := fixed + held if is_learned else held:
                    pairs.append((row, resource, bonus, held, base, ratio, FIRST_COST_SHARE * base * (ratio <= 0), 0.0))
                elif (unheld := fixed + excess) > 0:
                    pairs.append((row, resource, bonus, 0.0, 0.0, 0.0, unheld, unheld))
        if offers.by_round is None:
            self._usual = offers.candidates, pairs
        return pairs


class RoundAppraisal(msgspec.Struct, gc=False):
    """What deciding needs is at hand. The arrays, which only explain, are made if they are asked for."""

    _scores: list[float]
    _costs: list[list[float]]
    _rule: BarrierRule
    _problem: Problem
    _offers: Offers
    _duals: Duals
    _made: BarrierAppraisal | None = None

    def scores_in(self, column: int) -> list[float]:
        return self._scores

    def costs_in(self, resource: int, column: int) -> list[float]:
        return self._costs[resource]

    def probabilities_in(self, column: int, allowed: Mask, charges: Sequence[float] | None) -> list[float]:
        return solver.one_round(self._scores, allowed, charges, self._rule.sharpness, self._problem.must_act)

    @property
    def _arrays(self) -> BarrierAppraisal:
        if self._made is None:
            with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
                self._made = self._rule.appraise(self._problem, self._offers, self._duals, [])
        return self._made

    @property
    def scores(self) -> Floats | None:
        return self._arrays.scores

    @property
    def rewards(self) -> Floats | None:
        return self._arrays.rewards

    def holds(self, resource: int) -> Floats:
        return self._arrays.holds(resource)

    def costs(self, resource: int) -> Floats:
        return self._arrays.costs(resource)

    def probabilities(self, rounds: slice, allowed: Bools, charges: Floats | None) -> Floats:
        return self._arrays.probabilities(rounds, allowed, charges)
