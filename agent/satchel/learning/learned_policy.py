"""What a solve produces and a shard serves: a decision rule, and what is known about it. It is plain data."""

import logging
import math
from functools import cached_property

import msgspec
import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.learning.arrays import Floats
from satchel.learning.monitoring.change import Changes
from satchel.learning.monitoring.regret import Regret
from satchel.learning.policies.barrier.fitting import prior_rule
from satchel.learning.policies.barrier.one_round import MAX_ROWS, RoundPlan
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum
from satchel.learning.policies.paper.builtin_oracles import oracle_of
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.policy import Appraisal, Assessment, Cheapest, Duals, PacingTargets, Policy
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.costs import FIRST_COST_SHARE
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.offers import Offers

DecisionRule = BarrierRule | Mixture


class SolvedFor(msgspec.Struct):
    """The parts of the campaign that can be edited. Once they differ, the policy is out of date."""

    actions: list[str]
    resources: list[str]
    costs: list[ActionCosts]  # by action
    retired: list[int]
    budgets: list[float]  # of the campaign-wide caps

    @classmethod
    def of(cls, problem: Problem) -> "SolvedFor":
        actions, amounts = problem.actions, problem.budgets.amounts.tolist()
        return cls(actions.names, problem.resources, problem.costs.declared, actions.retired, amounts)

    def differs_from(self, problem: Problem) -> bool:
        return self != SolvedFor.of(problem)

    def has_the_axes_of(self, problem: Problem) -> bool:
        return (self.actions, self.resources) == (problem.actions.names, problem.resources)

    def has_other_budgets(self, problem: Problem) -> bool:
        return self.budgets != list(problem.budgets.amounts.tolist())


class LearnedPolicy(msgspec.Struct, dict=True):
    """The one implementation of `Policy`. Only its `rule` differs from solver to solver."""

    rule: DecisionRule
    billed_shares: list[float]
    solved_for: SolvedFor
    number: int = 0
    learned_from: int = 0  # the number of rounds that had closed when it was fitted
    optimum: Optimum = msgspec.field(default_factory=Optimum)
    regret: Regret = Regret()
    changes: Changes = Changes()
    turns: float = 1.0
    erasures: int = 0  # how many it was fitted after
    oldest: float = math.inf  # the time of the first round that it was fitted on

    @property
    def actions(self) -> list[str]:
        return self.solved_for.actions

    @property
    def resources(self) -> list[str]:
        return self.solved_for.resources

    def is_out_of_date_for(self, problem: Problem) -> bool:
        """The answer is kept, as every call of an agent asks."""
        if (known := self.__dict__.get("judged")) is None or known[0] is not problem:
            known = self.__dict__["judged"] = problem, self.solved_for.differs_from(problem)
        return bool(known[1])

    def prepare(self, problem: Problem) -> None:
        if problem.learner.solver != "barrier":
            oracle_of(problem)  # an oracle that cannot be loaded should fail at startup, before the first solve

    def solve_duals(self, problem: Problem, targets: PacingTargets, last: Duals) -> Duals:
        return self.rule.solve_duals(problem, targets if self.turns == 1 else targets.by_choice(self.turns), last)

    @cached_property
    def _plan(self) -> RoundPlan | None:
        return RoundPlan(self.rule, self.rule.model) if isinstance(self.rule, BarrierRule) and self.rule.model else None

    def appraise(self, problem: Problem, offers: Offers, duals: Duals) -> Appraisal:
        if len(offers.masks) == 1 and 0 < len(offers.masks[0]) <= MAX_ROWS and self._plan:
            return self._plan.appraise(problem, offers, duals)
        return self.rule.appraise(problem, offers, duals, self.billed_shares)

    def spending(self, problem: Problem, duals: Duals) -> Floats:
        rule = self.rule
        return rule.spending(problem, duals) if isinstance(rule, BarrierRule) and rule.model else np.zeros(0)

    def cheapest(self, problem: Problem) -> list[Cheapest]:
        cheapest = self.rule.cheapest(problem) if isinstance(self.rule, BarrierRule) else []
        return cheapest if self.turns == 1 else [each.by_round(self.turns) for each in cheapest]

    def assess(self, rounds: int) -> Assessment:
        best = self.optimum.value
        in_sample = None if best is None else self.regret.in_sample(rounds, best)
        optimum = self.regret.optimum(rounds) or (None, in_sample, None)
        return Assessment(optimum, self.optimum.infeasible, self.changes.count, self.rule.oracle_calls)


def first_rule(problem: Problem) -> DecisionRule:
    return Mixture.uniform(problem) if problem.learner.solver == "paper" else prior_rule(problem)


def first_policy(campaign: Campaign) -> LearnedPolicy:
    """The policy that serves until the first solve."""
    problem = Problem(campaign)
    return LearnedPolicy(first_rule(problem), [FIRST_COST_SHARE] * len(problem.resources), SolvedFor.of(problem))


def log_findings(last: Policy, policy: LearnedPolicy) -> None:
    """Log a change in the world, and a change in whether the constraints can be met."""
    log = logging.getLogger("satchel")
    extra = {"rounds": policy.learned_from}
    before = last.assess(0)
    if policy.changes.count > before.changes:
        log.info("an action's outcomes have changed, so older rounds count for less", extra=extra)
    if policy.optimum.infeasible and not before.infeasible:
        log.warning("the constraints cannot all be met, so they will be missed by as little as possible", extra=extra)
    elif before.infeasible and not policy.optimum.infeasible:
        log.info("the constraints can be met", extra=extra)
