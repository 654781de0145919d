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

FITTING_PENALTY = 4.0
MAX_SITUATIONS = 20_000
MAX_TREE_SITUATIONS = 4000
MAX_CELLS = 4_000_000  # of quantities by actions by situations
# The practical constants.
PRACTICAL_PSI = 0.04
FLOOR_SCALE = 0.05  # μ·√(K·t)
PENALTY_FACTOR = 8.0  # Z over OPT/B
MAX_ITERATIONS = 40
CALLS_PER_SEARCH = 12
MAX_CARRIED_MEMBERS = 30
SPARE_RATES = (0.7, 1.4)  # optima at these multiples of the rates give the core room to steer


class _Epoch:
    """A pool for these estimates, which starts from the last mixture's heaviest members."""

    def __init__(
        self, problem: Problem, estimates: Estimates, rounds: int, last: Mixture | None, carried: int | None
    ) -> None:
        self._problem, self._last = problem, last
        self._inputs = dict(last.inputs) if last else {}
        # New columns whenever the history has doubled. Older members keep those that they were chosen on.
        if rounds >= 2 * max(self._inputs, default=0):
            names = [problem.actions.names[number % problem.actions.count] for number in range(len(estimates.contexts))]
            self._inputs[rounds] = fit_inputs(estimates.contexts, names)
        self.pool, start = PolicyPool(problem, estimates, self._inputs), [0.0]
        if last:
            start[0] = last.exploring[0]
            for place in 1 + np.argsort(-(last.exploring + last.default)[1:], kind="stable")[:carried]:
                self.pool.add(last.members[place])
                start.append(last.exploring[place])
        self.start: Floats = np.array(start)
        by_action = estimates.outcomes[:, :-1].sum(axis=2)
        self.typical: Floats = by_action.mean(axis=1)
        self.usual: Floats = np.abs(by_action).max(axis=1)

    def optimum(self, rates: Floats) -> tuple[Floats, PenalisedObjective]:
        """The best mix that keeps to these rates and the constraints."""
        merit = PenalisedObjective(self._problem, self.typical, self.usual, rates, HARD, HARD / 10)
        return self.pool.maximise(merit)[0], merit

    def mean(self, weights: Floats) -> Floats:
        return self.pool.padded(weights) @ self.pool.means

    def worth_of_budget(self, rates: Floats) -> float:
        """The paper's OPT/B, with OPT solved at these rates."""
        weights, merit = self.optimum(rates)
        mean = self.mean(weights)
        gain = np.abs(self._problem.goal.tangents(mean).slopes @ mean).max() / merit.steepness
        return float(gain / max((self._problem.budgets.rates * self._problem.budgets.scales).max(initial=0), 1e-9))

    def result(self, solved: Solution, floor: float, penalty: float, optima: list[Floats]) -> tuple[Mixture, Optimum]:
        """The first of `optima` is that at the campaign's own rates."""
        pool, goal = self.pool, self._problem.goal
        exploring, default = pool.padded(solved.exploring), pool.padded(solved.default)
        in_use = exploring + default + sum(map(pool.padded, optima))
        kept = np.flatnonzero((in_use > 0) | (np.arange(len(in_use)) == 0))
        members = [pool.members[place] for place in kept]
        needed = {max(self._inputs), *(member.generation for member in members)}
        inputs = {generation: own for generation, own in self._inputs.items() if generation in needed}
        calls = pool.oracle_calls + (self._last.oracle_calls if self._last else 0)
        mixture = Mixture(
            members, inputs, pool.means[kept], exploring[kept], default[kept], floor, penalty, solved.iterations, calls
        )
        best = self.mean(optima[0])
        return mixture, Optimum(goal.value(best), goal.is_missed(best, self.usual))


def _most_situations(problem: Problem) -> int:
    most = MAX_TREE_SITUATIONS if problem.learner.oracle_name == "trees" else MAX_SITUATIONS
    return max(min(most, MAX_CELLS // (len(problem.goal.names) * problem.actions.count)), 200)


def fit_descent(problem: Problem, training: TrainingSet, model: Model, last: Mixture | None) -> tuple[Mixture, Optimum]:
    estimates = estimate(problem, training.in_order, _most_situations(problem), model)
    epoch = _Epoch(problem, estimates, training.rounds, last, MAX_CARRIED_MEMBERS)
    pool, optima = epoch.pool, []
    for multiple in (1, *SPARE_RATES) if problem.budgets.scales.any() else (1,):
        pool.call_limit = pool.oracle_calls + (CALLS_PER_SEARCH + len(problem.goal.names)) // (
            1 if multiple == 1 else 3
        )
        optima.append(epoch.optimum(multiple * problem.budgets.rates)[0])
    penalty = max(PENALTY_FACTOR * epoch.worth_of_budget(problem.budgets.rates), 1)
    floor = FLOOR_SCALE / (problem.actions.count * max(training.rounds, problem.actions.count)) ** 0.5
    merit = PenalisedObjective(
        problem, epoch.mean(optima[0]), epoch.usual, problem.budgets.rates, penalty, FITTING_PENALTY
    )
    pool.call_limit = pool.oracle_calls + 2 * CALLS_PER_SEARCH
    solved = solve_op(pool, merit, floor, PRACTICAL_PSI, epoch.start, False, MAX_ITERATIONS)
    return epoch.result(solved, floor, penalty, optima)


def fit_paper(problem: Problem, training: TrainingSet, last: Mixture | None) -> tuple[Mixture, Optimum]:
    constants, most = problem.paper, _most_situations(problem)
    rounds = training.rounds - constants.opening  # τ_m
    opening, history = training.in_order[:-rounds], training.in_order[-rounds:]
    penalty, rates, opening_calls = last.budget_penalty if last else 0.0, problem.budgets.rates, 0
    if constants.opening:
        rates = problem.budgets.rates * constants.working_budget / constants.budget
        if not penalty:
            first = _Epoch(problem, estimate(problem, opening or history, most, None), training.rounds, None, None)
            penalty, opening_calls = (
                max(8 * first.worth_of_budget(1.5 * problem.budgets.rates), 1),
                first.pool.oracle_calls,
            )
    epoch = _Epoch(problem, estimate(problem, history, most, None), training.rounds, last, None)
    epoch.pool.oracle_calls = opening_calls
    optimum, _ = epoch.optimum(problem.budgets.rates)
    merit = PenalisedObjective(problem, epoch.mean(optimum), epoch.usual, rates, penalty, FITTING_PENALTY)
    solved = solve_op(epoch.pool, merit, constants.floor(rounds), PSI, epoch.start, True, np.inf)
    return epoch.result(solved, constants.floor(rounds), penalty, [optimum])
