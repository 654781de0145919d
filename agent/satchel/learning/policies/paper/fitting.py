"""One epoch of the paper's Algorithm 1: as written, or with practical constants."""

import numpy as np

from satchel.contract.campaign.paper import PSI
from satchel.learning.arrays import Floats
from satchel.learning.features.inputs import fit_inputs
from satchel.learning.models.model import Model
from satchel.learning.policies.optimum import Optimum
from satchel.learning.policies.paper.descent import PolicyPool, Solution, solve_op
from satchel.learning.policies.paper.estimates import Estimates, estimate
from satchel.learning.policies.paper.master import HARD, PenalisedObjective
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.problem.definition import Problem
from satchel.learning.training.training_set import TrainingSet

FITTING_PENALTY = 4.0  # on the violation of a constraint
MAX_CONTEXTS = 20_000  # bounds the time of an oracle's call
MAX_TREE_CONTEXTS = 4000  # the same for trees, which are slower
MAX_CELLS = 4_000_000  # limits quantities × actions × contexts
# The practical constants.
PRACTICAL_PSI = 0.04
FLOOR_SCALE = 0.05  # μ·√(K·t)
PENALTY_FACTOR = 8.0  # Z over OPT/B
MAX_ITERATIONS = 40  # for descent: the paper's bound on them is far too slow to wait for
CALLS_PER_SEARCH = 12  # for descent: later calls gain little, and the next solve goes on
MAX_CARRIED_MEMBERS = 30  # each must be evaluated again at every solve
SPARE_RATES = (0.7, 1.4)  # the best mixes at these multiples of the rates are kept, so that pacing can adjust


class _EpochFit:
    """A pool for these estimates, which starts from the last mixture's heaviest members."""

    def __init__(
        self, problem: Problem, estimates: Estimates, rounds: int, last: Mixture | None, carried: int | None
    ) -> None:
        self._problem, self._last = problem, last
        self._inputs = dict(last.inputs) if last else {}
        # Fit new columns whenever the history has doubled. Older members keep the columns that they were chosen on.
        if rounds >= 2 * max(self._inputs, default=0):
            names = [problem.actions.names[number % problem.actions.count] for number in range(len(estimates.contexts))]
            self._inputs[rounds] = fit_inputs(estimates.contexts, names)
        self.pool = PolicyPool(problem, estimates, self._inputs)
        start = [0.0]
        if last:
            start[0] = last.exploring[0]
            for index in 1 + np.argsort(-(last.exploring + last.default)[1:], kind="stable")[:carried]:
                self.pool.add(last.members[index])
                start.append(last.exploring[index])
        self.start: Floats = np.array(start)  # (members,): the weights that Q starts from
        by_action = estimates.outcomes[:, :-1].sum(axis=2)
        self.mean_outcome: Floats = by_action.mean(axis=1)  # (quantities,)
        self.usual: Floats = np.abs(by_action).max(axis=1)  # (quantities,)

    def optimum(self, rates: Floats) -> tuple[Floats, PenalisedObjective]:
        """The best mix that keeps to these rates and the constraints."""
        objective = PenalisedObjective(self._problem, self.mean_outcome, self.usual, rates, HARD, HARD / 10)
        return self.pool.maximise(objective)[0], objective

    def mean(self, weights: Floats) -> Floats:
        return self.pool.padded(weights) @ self.pool.means

    def worth_of_budget(self, rates: Floats) -> float:
        """The paper's OPT/B, with OPT solved at these rates."""
        weights, objective = self.optimum(rates)
        mean = self.mean(weights)
        gain = np.abs(self._problem.goal.tangents(mean).slopes @ mean).max() / objective.steepness
        return float(gain / max((self._problem.budgets.rates * self._problem.budgets.scales).max(initial=0), 1e-9))

    def result(self, solved: Solution, floor: float, penalty: float, optima: list[Floats]) -> tuple[Mixture, Optimum]:
        """`optima[0]` must be the best mix at the campaign's rates."""
        pool, goal = self.pool, self._problem.goal
        exploring, default = pool.padded(solved.exploring), pool.padded(solved.default)
        # Member 0 always takes none, and is always kept.
        in_use = exploring + default + sum(map(pool.padded, optima))
        kept = np.flatnonzero((in_use > 0) | (np.arange(len(in_use)) == 0))
        members = [pool.members[index] for index in kept]
        needed = {max(self._inputs), *(member.generation for member in members)}
        inputs = {generation: columns for generation, columns in self._inputs.items() if generation in needed}
        calls = pool.oracle_calls + (self._last.oracle_calls if self._last else 0)
        mixture = Mixture(
            members, inputs, pool.means[kept], exploring[kept], default[kept], floor, penalty, solved.iterations, calls
        )
        best = self.mean(optima[0])
        return mixture, Optimum(goal.value(best), goal.is_missed(best, self.usual))


def _max_contexts(problem: Problem) -> int:
    limit = MAX_TREE_CONTEXTS if problem.learner.oracle_name == "trees" else MAX_CONTEXTS
    return max(min(limit, MAX_CELLS // (len(problem.goal.names) * problem.actions.count)), 200)


def fit_descent(problem: Problem, training: TrainingSet, model: Model, last: Mixture | None) -> tuple[Mixture, Optimum]:
    estimates = estimate(problem, training.in_order, _max_contexts(problem), model)
    epoch = _EpochFit(problem, estimates, training.rounds, last, MAX_CARRIED_MEMBERS)
    pool = epoch.pool
    optima = []
    calls = CALLS_PER_SEARCH + len(problem.goal.names)
    for multiple in (1, *SPARE_RATES) if problem.budgets.scales.any() else (1,):
        pool.call_limit = pool.oracle_calls + (calls if multiple == 1 else calls // 3)
        optima.append(epoch.optimum(multiple * problem.budgets.rates)[0])
    penalty = max(PENALTY_FACTOR * epoch.worth_of_budget(problem.budgets.rates), 1)
    floor = FLOOR_SCALE / (problem.actions.count * max(training.rounds, problem.actions.count)) ** 0.5
    objective = PenalisedObjective(
        problem, epoch.mean(optima[0]), epoch.usual, problem.budgets.rates, penalty, FITTING_PENALTY
    )
    pool.call_limit = pool.oracle_calls + 2 * CALLS_PER_SEARCH
    solved = solve_op(pool, objective, floor, PRACTICAL_PSI, epoch.start, False, MAX_ITERATIONS)
    return epoch.result(solved, floor, penalty, optima)


def fit_paper(problem: Problem, training: TrainingSet, last: Mixture | None) -> tuple[Mixture, Optimum]:
    constants = problem.paper
    max_contexts = _max_contexts(problem)
    rounds = training.rounds - constants.opening  # τ_m
    opening, history = training.in_order[:-rounds], training.in_order[-rounds:]
    penalty = last.budget_penalty if last else 0.0
    rates = problem.budgets.rates
    opening_calls = 0
    if constants.opening:
        rates = problem.budgets.rates * constants.working_budget / constants.budget
        if not penalty:
            first = _EpochFit(
                problem, estimate(problem, opening or history, max_contexts, None), training.rounds, None, None
            )
            penalty = max(8 * first.worth_of_budget(1.5 * problem.budgets.rates), 1)
            opening_calls = first.pool.oracle_calls
    epoch = _EpochFit(problem, estimate(problem, history, max_contexts, None), training.rounds, last, None)
    epoch.pool.oracle_calls = opening_calls
    optimum, _ = epoch.optimum(problem.budgets.rates)
    objective = PenalisedObjective(problem, epoch.mean(optimum), epoch.usual, rates, penalty, FITTING_PENALTY)
    solved = solve_op(epoch.pool, objective, constants.floor(rounds), PSI, epoch.start, True, np.inf)
    return epoch.result(solved, constants.floor(rounds), penalty, [optimum])
