"""One solve of the barrier solver: from a fitted model to the policy that is served."""

import math

import msgspec
import numpy as np

from satchel.learning.arrays import Bools, Floats
from satchel.learning.models.model import Forecast, Model
from satchel.learning.models.targets import REWARD
from satchel.learning.policies.barrier import exploration, solver
from satchel.learning.policies.barrier.exploration import SHARPNESS, Evidence
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum, ReferencePolicy
from satchel.learning.policy import Duals, PacingTargets
from satchel.learning.problem.context import Candidate, ContextView
from satchel.learning.problem.costs import FIRST_COST_SHARE, by_action
from satchel.learning.problem.definition import Problem
from satchel.learning.problem.goal import FROM_SCRATCH, MISSED_SHARE
from satchel.learning.problem.offers import Offers

MAX_OVERSHOOT = 3.0  # a neglected action may be given this many times its share of the rounds
GREEDY_SHARPNESS = 600.0  # times the actions over the objective's scale: exploring then costs under 0.4%


def prior_rule(problem: Problem) -> BarrierRule:
    """The rule before any outcome. All actions get the same forecast reward, so prices favour the cheap ones."""
    goal = problem.goal
    span = problem.max_reward - problem.min_reward
    rewards = np.full((problem.actions.count, 1), max(problem.max_reward, span) / 2)
    middles = np.where(goal.capped, 0, (goal.lowest + goal.highest) / 2)[1 + len(problem.resources) :]
    values = middles[:, None, None] * np.ones_like(rewards)
    offers = problem.actions.offers([ContextView(None, [Candidate("")] if problem.actions.share_a_model else None)])
    bounds = problem.costs.bounds(offers)
    sample = Forecast.guessed(rewards, np.zeros_like(rewards), values, bounds, FIRST_COST_SHARE)
    if not goal.is_reward:
        span = goal.span
        sample.bonus += span  # whatever the objective, only acting can teach anything
    no_floor = np.zeros(len(problem.resources))
    return BarrierRule(None, SHARPNESS * problem.actions.count / span, sample, offers.allowed, no_floor)


def _even_targets(problem: Problem, allowed: Bools) -> PacingTargets:
    """A large sample is slow to solve on, and its rates are uncertain by two standard errors anyway."""
    rates, rounds = problem.budgets.rates, allowed.shape[1]
    return PacingTargets(rates, np.full(len(rates), np.inf), tolerance=2 / rounds**0.5 if rounds > 100 else 0)


def best_policy(problem: Problem, sample: Forecast, allowed: Bools, scale: float, start: Duals | None) -> Optimum:
    """The best policy within the budgets and constraints, as exploration vanishes. `sample` must have no bonus."""
    resources, goal = len(problem.resources), problem.goal
    greedy = BarrierRule(None, GREEDY_SHARPNESS * len(allowed) / scale, sample, allowed, np.zeros(resources))
    duals = greedy.solve_duals(problem, _even_targets(problem, allowed), start or Duals.initial(resources))
    mean = greedy.mean_outcome(problem, duals)
    # These are the sizes that the solver's tolerance uses.
    is_missed = len(goal.rows) > 0 and goal.is_missed(mean, np.abs(sample.outcomes(problem)).max(axis=1).mean(axis=1))
    if goal.least_cost:  # the held-out rounds would bound a reward, and not a cost
        shortfall = goal.remaining_reward(FROM_SCRATCH, sample.rewards, allowed) - mean[0]
        return Optimum(goal.value(mean), is_missed or bool(shortfall > MISSED_SHARE * scale), None, duals)
    weights = np.array(duals.quantity_weights)
    weights[1 : 1 + resources] -= duals.prices
    # What the solver's tolerance leaves over or under is valued at the prices.
    value = goal.value(mean) + float((problem.budgets.rates - mean[1 : 1 + resources]) @ duals.prices)
    reference = ReferencePolicy(weights, greedy.sharpness, value - float(weights @ mean))
    return Optimum(value, is_missed, reference, duals)


def fit_barrier(
    problem: Problem, model: Model, evidence: Evidence, offers: Offers, offered: Floats, last: Optimum
) -> tuple[BarrierRule, Optimum]:
    """`offers` are a sample of the latest traffic, and `offered` their columns."""
    goal, outcomes, resources = problem.goal, evidence.rated.outcomes, len(problem.resources)
    net = exploration.net_shares(
        problem,
        model,
        evidence.rated,
        np.array(last.duals.prices if last.duals and goal.is_plain else [0.0] * resources),
    )
    model.optimism = model.optimism * net
    sample, allowed = model.forecast(problem, offers, offered), offers.allowed
    # What no budget could hold is never taken, so it must not set the scale of the prices.
    if (is_beyond := sample.held > problem.budgets.amounts[sample.resource, None]).any():
        sample.costs, sample.held = sample.costs * ~is_beyond, sample.held * ~is_beyond
        allowed = allowed & (by_action(sample.action, 1.0 * is_beyond, len(allowed)) == 0)
    costs = np.zeros((len(allowed), resources))
    costs[sample.action, sample.resource] = sample.costs.mean(axis=1)

    steepness, gains = np.abs(model.slopes), model.slopes @ outcomes  # by default, a round's gain is its reward
    span = float(steepness @ (goal.highest - goal.lowest)) or 1
    sizes = np.r_[np.abs(sample.rewards).mean(), costs.mean(axis=0), np.abs(sample.values).mean(axis=(1, 2))]
    scale = max(float(steepness @ sizes), 1e-12 * span)
    spread = math.hypot(*(each * row.std() for each, row in zip(steepness, outcomes, strict=True) if each and len(row)))
    spread = max(spread or span / max(len(gains), 1) ** 0.5, 1e-6 * scale)

    optimum = best_policy(problem, sample.without_bonus(), allowed, scale, last.duals)
    floor = exploration.floor_prices(problem, costs, gains, span, evidence)
    rule = BarrierRule(model, exploration.sharpness(len(allowed), spread, evidence), sample, allowed, floor)
    if problem.actions.share_a_model:  # so none of them is unknown or neglected as a whole
        return rule, optimum
    assert optimum.duals is not None
    duals = msgspec.structs.replace(optimum.duals, prices=np.maximum(optimum.duals.prices, floor).tolist())
    if sample.held.any():
        prices = np.maximum(duals.prices - np.array(duals.quantity_weights[1 : 1 + resources]), 0)
        model.cost_bonus = prices * exploration.cost_doubt(problem, sample, evidence)
        sample.bonus += model.bonus_on_costs(sample)
    if goal.is_reward:
        _explore_neglected_actions(problem, rule, model, duals, offered, evidence, net)
    return rule, optimum


def _explore_neglected_actions(
    problem: Problem, rule: BarrierRule, model: Model, duals: Duals, offered: Floats, evidence: Evidence, net: Floats
) -> None:
    """An action that suits a small part of the traffic often fails its first tries, and would never be taken again.

    So its optimism is raised until it wins the few rounds where it comes nearest. Where contexts are alike, it would
    win many at once. Its past rounds then speak for all of them, and it is left as it is.
    """
    head, sample, allowed = model.heads[REWARD], rule.sample, rule.allowed
    duals = rule.solve_duals(problem, _even_targets(problem, allowed), duals)
    scores = rule.scores(problem, sample, duals) + problem.worth_of_acting
    played = solver.distribution(scores, allowed, rule.sharpness)[:-1].mean(axis=1)
    share = exploration.exploring_share(problem, played.sum(), evidence) + 1 / allowed.shape[1]
    if not (is_neglected := played <= share).any():
        return
    logits, errors = head.logits(offered)
    sizes = model.sizes(offered)
    before = sizes * head.amounts(logits + model.optimism[:, None] * errors)
    gaps = np.where(allowed, solver.best_scores(scores, allowed) - scores + before - sample.rewards, np.inf) / sizes
    raised = np.maximum(
        model.optimism,
        is_neglected * net * exploration.optimism_to_win(head, logits, errors, gaps, share - 1 / allowed.shape[1]),
    )
    more = sizes * head.amounts(logits + raised[:, None] * errors) - before
    is_modest = solver.distribution(scores + more, allowed, rule.sharpness)[:-1].mean(axis=1) <= MAX_OVERSHOOT * share
    model.optimism = np.where(is_modest, raised, model.optimism)
    sample.bonus += is_modest[:, None] * more
