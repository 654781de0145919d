"""Policies and learners. Version 1 learned each cost as an amount, and version 2 learns it as a share of max_cost."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from satchel.contract.campaign.definition import Campaign
from satchel.storage.records import learner as new_learner
from satchel.storage.records import policy as new
from satchel.storage.records.rounds import StoredCosts
from satchel.storage.v1 import learner as old_learner
from satchel.storage.v1 import policy as old_policy
from satchel.storage.v1.policy import Array


def policy(old: old_policy.StoredPolicy, campaign: Campaign) -> new.StoredPolicy:
    resources = list(campaign.resources)
    costs = [StoredCosts(campaign.actions[name].cost, campaign.actions[name].max_cost) for name in old.actions]
    fixed = np.array([[each.cost.get(name, 0.0) for name in resources] for each in costs])  # (actions, resources)
    held = np.array([[each.max_cost.get(name, 0.0) for name in resources] for each in costs])
    shares = np.minimum(old.mean_learned_cost.sum(axis=0) / np.maximum(held.sum(axis=0), 1e-300), 1)
    budgets = old.budgets or list(campaign.resources.values())
    return new.StoredPolicy(
        rule=_barrier_rule(old.rule, fixed, held)
        if isinstance(old.rule, old_policy.StoredBarrierRule)
        else _mixture(old.rule),
        billed_shares=shares.tolist(),
        solved_for=new.StoredSolvedFor(old.actions, resources, costs, old.retired, budgets),
        number=old.number,
        learned_from=old.learned_from,
        optimum=new.StoredOptimum(old.best, old.infeasible, old.ideal, None),
        regret=old.regret,
        changes=new.StoredChanges(old.changes, old.changed_at, dict.fromkeys(range(len(costs)), old.changed_at)),
    )


def _inputs(old: old_policy.StoredInputs) -> new.StoredInputs:
    def field(each: old_policy.StoredFeatureField) -> new.StoredFeatureField:
        return new.StoredFeatureField(each.key, each.number, each.vector, each.categories, [*map(field, each.children)])

    def encoder(each: old_policy.StoredEncoder) -> new.StoredEncoder:
        fields: dict[str, Any] = {"fields": [*map(field, each.fields)], "hashed": []}
        return new.StoredEncoder(**msgspec.structs.asdict(each) | fields)

    return new.StoredInputs(encoder(old.context), encoder(old.action), None, False)


def _mixture(old: old_policy.StoredMixture) -> new.StoredMixture:
    fields: dict[str, Any] = {"inputs": {generation: _inputs(each) for generation, each in old.inputs.items()}}
    return new.StoredMixture(**msgspec.structs.asdict(old) | fields)


def _barrier_rule(old: old_policy.StoredBarrierRule, fixed: Array, held: Array) -> new.StoredBarrierRule:
    sample, in_use = old.sample, (fixed > 0) | (held > 0)
    costs = fixed[in_use][:, None].repeat(sample.rewards.shape[1], axis=1)
    costs[held[in_use] > 0] = sample.learned_costs
    action, resource = np.nonzero(in_use)
    forecast = new.StoredForecast(
        sample.rewards, sample.bonus, sample.values, action, resource, costs, held[in_use][:, None]
    )
    model = _model(old.model, held) if old.model else None
    return new.StoredBarrierRule(model, old.sharpness, forecast, old.allowed, old.floor_prices)


def _model(old: old_policy.StoredModel, held: Array) -> new.StoredModel:
    cost_per_reward = np.zeros_like(held)
    cost_per_reward[held > 0] = old.cost_per_reward
    resources = held.shape[1]
    heads = {0: old.reward} | {1 + resources + value: head for value, head in old.values.items()}
    for resource, head in old.costs.items():
        heads[1 + resource] = msgspec.structs.replace(head, span=head.span / held[head.actions, resource])
    slopes = np.r_[old.slopes[0], np.zeros(resources), old.slopes[1:]]
    return new.StoredModel(
        _inputs(old.inputs), heads, cost_per_reward, 0 * held, old.steady_values, old.optimism, slopes, 0 * held
    )


def learner(old: old_learner.StoredLearner, campaign: Campaign) -> new_learner.StoredLearner:
    """The old policy goes on serving, and the next solve fits the kept rounds afresh."""
    last = policy(old.last, campaign) if old.last else None
    changes = last.changes if last else new.StoredChanges(0, 0, {})
    screen = new_learner.StoredScreen([], [], [], [])
    training = training_set(old.training)
    return new_learner.StoredLearner(training, old.solved_at, old.solved_acted, last, None, changes, screen, old.marks)


def _examples(old: Sequence[old_learner.StoredExample], last_position: int = 0) -> list[new_learner.StoredExample]:
    """Their positions are not known, so they are taken to be the latest."""
    return [
        new_learner.StoredExample(
            **msgspec.structs.asdict(example),
            declared=None,
            is_void=False,
            choice=None,
            position=position,
            is_straggler=False,
        )
        for position, example in enumerate(old, last_position - len(old))
    ]


def training_set(old: old_learner.StoredTrainingSet) -> new_learner.StoredTrainingSet:
    none = len(old.by_action)
    queues = {
        shard: {
            action: new_learner.StoredQueue(queue.frontier, _examples(queue.held), None, 0)
            for action, queue in own.items()
            if action != none
        }
        for shard, own in old.queues.items()
    }
    kept = sorted(chain(*old.by_action), key=lambda example: (example.shard >= 0, example.time, example.number))
    recent = [old_learner.StoredExample(0, none, 0, 0, 1.0, context, 0.0, {}, None, 0.0) for context in old.recent]
    return new_learner.StoredTrainingSet(
        actions=none,
        max_in_order=old.most_in_order,
        in_order=_examples(old.in_order, old.rounds),
        from_start=old.from_start,
        arrivals=_examples(old.arrivals),
        queues=queues,
        idle={shard: _examples(own[none].held) for shard, own in old.queues.items() if none in own},
        fresh=[],
        kept=_examples(kept, old.rounds),
        recent=_examples(recent),
        rounds=old.rounds,
        acted=old.acted,
        imported=old.imported,
    )
