"""Policies and learners. Version 1 learned each cost as an amount, and version 2 learns it as a share of max_cost."""

import msgspec
import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.storage.v1 import learner as old_learner
from satchel.storage.v1 import policy as old_policy
from satchel.storage.v1.policy import Array
from satchel.storage.v2 import learner as new_learner
from satchel.storage.v2 import policy as new
from satchel.storage.v2.rounds import StoredCosts


def policy(old: old_policy.StoredPolicy, campaign: Campaign) -> new.StoredPolicy:
    resources = list(campaign.resources)
    costs = [StoredCosts(campaign.actions[name].cost, campaign.actions[name].max_cost) for name in old.actions]
    fixed = np.array([[each.cost.get(name, 0.0) for name in resources] for each in costs])  # (actions, resources)
    held = np.array([[each.max_cost.get(name, 0.0) for name in resources] for each in costs])
    shares = np.minimum(old.mean_learned_cost.sum(axis=0) / np.maximum(held.sum(axis=0), 1e-300), 1)
    budgets = old.budgets or list(campaign.resources.values())
    return new.StoredPolicy(
        rule=_barrier_rule(old.rule, fixed, held) if isinstance(old.rule, old_policy.StoredBarrierRule) else old.rule,
        billed_shares=shares.tolist(),
        solved_for=new.StoredSolvedFor(old.actions, resources, costs, old.retired, budgets),
        number=old.number,
        learned_from=old.learned_from,
        optimum=new.StoredOptimum(old.best, old.infeasible, old.ideal),
        regret=old.regret,
        change=new.StoredChangePoint(old.changes, old.since, old.changed_at),
    )


def _barrier_rule(old: old_policy.StoredBarrierRule, fixed: Array, held: Array) -> new.StoredBarrierRule:
    sample, in_use = old.sample, (fixed > 0) | (held > 0)
    costs = fixed[in_use][:, None].repeat(sample.rewards.shape[1], axis=1)
    costs[held[in_use] > 0] = sample.learned_costs
    action, resource = np.nonzero(in_use)
    forecast = new.StoredForecast(
        sample.rewards, sample.bonus, sample.values, action, resource, costs, held[in_use][:, None]
    )
    model = _model(old.model, held) if old.model else None
    return new.StoredBarrierRule(model, old.sharpness, forecast, old.allowed, old.floor_prices, old.trials)


def _model(old: old_policy.StoredModel, held: Array) -> new.StoredModel:
    cost_per_reward = np.zeros_like(held)
    cost_per_reward[held > 0] = old.cost_per_reward
    heads = {
        resource: msgspec.structs.replace(head, span=head.span / held[head.actions, resource])
        for resource, head in old.costs.items()
    }
    return new.StoredModel(
        old.inputs,
        old.reward,
        heads,
        cost_per_reward,
        0 * held,
        old.values,
        old.steady_values,
        old.optimism,
        old.slopes,
    )


def learner(old: old_learner.StoredLearner, campaign: Campaign) -> new_learner.StoredLearner:
    last = policy(old.last, campaign) if old.last else None
    return new_learner.StoredLearner(
        training_set(old.training),
        old.solved_at,
        old.solved_acted,
        old.checked_at,
        old.changes,
        last,
        old.groundwork,
        old.marks,
    )


def _examples(old: list[old_learner.StoredExample]) -> list[new_learner.StoredExample]:
    return [new_learner.StoredExample(*msgspec.structs.astuple(each), None, False) for each in old]  # type: ignore[call-arg]


def training_set(old: old_learner.StoredTrainingSet) -> new_learner.StoredTrainingSet:
    queues = {
        shard: {action: new_learner.StoredQueue(queue.frontier, _examples(queue.held)) for action, queue in own.items()}
        for shard, own in old.queues.items()
    }
    return new_learner.StoredTrainingSet(
        by_action=list(map(_examples, old.by_action)),
        max_in_order=old.most_in_order,
        in_order=_examples(old.in_order),
        from_start=old.from_start,
        queues=queues,
        arrivals=_examples(old.arrivals),
        recent=old.recent,
        rounds=old.rounds,
        acted=old.acted,
        imported=old.imported,
        unseen=_examples(old.unseen),
        first_rounds=old.since,
        changed_at=old.changed_at,
    )
