"""Evaluates a policy on a log. It reads the log twice: once to fit the models, and once to sum the estimates."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.learning.arrays import Floats
from satchel.offline.evaluation.cross_fit import CrossFittedModels
from satchel.offline.evaluation.estimators import Chunk, EstimatorSums
from satchel.offline.evaluation.overview import LogOverview
from satchel.offline.evaluation.policies import target_policy
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log

CHUNK_CELLS = 500_000
MAX_CHUNK_ROUNDS = 4000
MIN_EFFECTIVE_ROUNDS = 100
MIN_EFFECTIVE_REWARDS = 20
WEIGHT_TOLERANCE = 0.1


def evaluate(log: Log, policy: str, trusted: Campaign | None = None) -> dict[str, Any]:
    """Returns what `satchel evaluate --json` prints. Rewards and costs are means per round."""
    overview = LogOverview(log.rounds(), log.source)
    probabilities_of = target_policy(policy, overview, trusted)
    models = CrossFittedModels(overview)
    quantities = 1 + len(overview.resources)
    chunk_size = min(max(CHUNK_CELLS // (quantities * len(overview.actions)), 10), MAX_CHUNK_ROUNDS)
    sums = EstimatorSums(quantities)
    total_probability = np.zeros(len(overview.actions))
    position = 0
    unread = log.rounds()
    while rounds := list(islice(unread, chunk_size)):
        probabilities = probabilities_of(rounds)
        sums.add(_chunk(overview, rounds, probabilities, models.forecast(position, rounds)))
        total_probability += probabilities.sum(axis=1)
        position += len(rounds)

    def figures(quantity: int) -> dict[str, Any]:
        estimates = {name: estimate._asdict() for name, estimate in sums.estimates(quantity).items()}
        return estimates | {"logged": sums.logged(quantity)}

    wanted = [name for name, total in zip(overview.actions, total_probability, strict=True) if total]
    untried = [name for name in wanted if not overview.action_counts[name]]
    return {
        "policy": policy,
        "rounds": position,
        "actions": overview.actions,
        **figures(0),
        "resources": {name: figures(1 + index) for index, name in enumerate(overview.resources)},
        "effective_sample_size": sums.effective_rounds,
        "skipped": log.faults.bad + log.faults.skipped + log.faults.cancelled,
        "cancelled": log.faults.cancelled,
        "warnings": _warnings(sums, untried),
    }


def _chunk(overview: LogOverview, rounds: Sequence[LoggedRound], probabilities: Floats, forecasts: Floats) -> Chunk:
    """`probabilities` has the shape (actions, rounds), and `forecasts` (quantities, actions, rounds)."""
    indices = {name: index for index, name in enumerate(overview.actions)}
    actions = np.array([indices[logged.action] for logged in rounds])
    every_round = np.arange(len(rounds))
    has_effect = np.array([name != NO_ACTION or not overview.none_is_no_op for name in overview.actions], float)
    probabilities = probabilities * has_effect[:, None]
    costs = ([logged.cost.get(resource, 0) for logged in rounds] for resource in overview.resources)
    return Chunk(
        counts=np.array([logged.weight for logged in rounds]),
        acting=probabilities.sum(axis=0),
        weights=probabilities[actions, every_round] / [logged.propensity for logged in rounds],
        outcomes=np.array([[logged.reward for logged in rounds], *costs], float),
        forecasts=forecasts[:, actions, every_round],
        expected=(forecasts * probabilities).sum(axis=1),
        acted=has_effect[actions],
    )


def _warnings(sums: EstimatorSums, untried: list[str]) -> list[str]:
    warnings = []
    if untried:
        warnings.append(f"the log never took {', '.join(map(repr, untried[:5]))}, which this policy does")
    if sums.effective_rounds < MIN_EFFECTIVE_ROUNDS:
        warnings.append(
            f"the log is worth only {sums.effective_rounds:.0f} rounds of this policy, which is too few to support "
            "the estimates or their intervals"
        )
    elif sums.effective_rewards < MIN_EFFECTIVE_REWARDS:
        warnings.append(f"the estimates rest on about {sums.effective_rewards:.0f} rounds with a reward, which is few")
    weight = sums.mean_weight()
    if abs(weight.value - 1) > WEIGHT_TOLERANCE and not weight.low <= 1 <= weight.high:
        cause = "the log seldom or never does much of what this policy does, or " if weight.value < 1 else ""
        warnings.append(
            f"the weights average {weight.value:.3g}, and should average 1: {cause}the propensities are wrong"
        )
    return warnings
