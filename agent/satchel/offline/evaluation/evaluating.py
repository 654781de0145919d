"""Reads a log twice: once to fit the models, and once to sum the estimates."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.learning.arrays import Floats
from satchel.offline.evaluation.estimators import Stretch, Sums
from satchel.offline.evaluation.overview import CrossFitted, Overview
from satchel.offline.evaluation.policies import target
from satchel.offline.logs.logged import Logged
from satchel.offline.logs.reading import Log

STRETCH_CELLS = 500_000
MAX_STRETCH = 4000
MIN_EFFECTIVE_ROUNDS = 100
MIN_EFFECTIVE_REWARDS = 20
WEIGHT_TOLERANCE = 0.1


def evaluate(log: Log, policy: str, trusted: Campaign | None = None) -> dict[str, Any]:
    """As `satchel evaluate --json` prints it. Figures are means for one round."""
    overview = Overview(log.rounds(), log.source)
    play, models = target(policy, overview, trusted), CrossFitted(overview)
    quantities, position = 1 + len(overview.resources), 0
    length = min(max(STRETCH_CELLS // (quantities * len(overview.actions)), 10), MAX_STRETCH)
    sums, rounds, played = Sums(quantities), log.rounds(), np.zeros(len(overview.actions))
    while stretch := list(islice(rounds, length)):
        chances = play(stretch)
        sums.add(*_stretch(overview, stretch, chances, models.forecast(position, stretch)))
        position, played = position + len(stretch), played + chances.sum(axis=1)

    def figures(quantity: int) -> dict[str, Any]:
        estimates = {name: estimate._asdict() for name, estimate in sums.estimates(quantity).items()}
        return estimates | {"logged": sums.logged(quantity)}

    untried = [name for name, mass in zip(overview.actions, played, strict=True) if mass and not overview.taken[name]]
    return {
        "policy": policy,
        "rounds": position,
        "actions": overview.actions,
        **figures(0),
        "resources": {name: figures(1 + place) for place, name in enumerate(overview.resources)},
        "effective_sample_size": sums.effective_rounds,
        "skipped": log.faults.bad + log.faults.skipped,
        "warnings": _warnings(sums, untried),
    }


def _stretch(
    overview: Overview, rounds: Sequence[Logged], chances: Floats, forecasts: Floats
) -> tuple[Stretch, Floats]:
    index = {name: place for place, name in enumerate(overview.actions)}
    actions, every = np.array([index[logged.action] for logged in rounds]), np.arange(len(rounds))
    acts = np.array([name != NO_ACTION or not overview.none_is_idle for name in overview.actions], float)
    chances = chances * acts[:, None]
    costs = ([logged.cost.get(resource, 0) for logged in rounds] for resource in overview.resources)
    stretch = Stretch(
        np.array([logged.weight for logged in rounds]),
        chances.sum(axis=0),
        chances[actions, every] / [logged.propensity for logged in rounds],
        np.array([[logged.reward for logged in rounds], *costs], float),
        forecasts[:, actions, every],
        (forecasts * chances).sum(axis=1),
    )
    return stretch, acts[actions]


def _warnings(sums: Sums, untried: list[str]) -> list[str]:
    warnings, weight = [], sums.mean_weight()
    if untried:
        warnings.append(f"the log never took {', '.join(map(repr, untried[:5]))}, which this policy does")
    if sums.effective_rounds < MIN_EFFECTIVE_ROUNDS:
        warnings.append(
            f"the log is worth only {sums.effective_rounds:.0f} rounds of this policy, which is too few to support "
            "the estimates or their intervals"
        )
    elif sums.effective_rewards < MIN_EFFECTIVE_REWARDS:
        warnings.append(f"the estimates rest on about {sums.effective_rewards:.0f} rounds with a reward, which is few")
    if abs(weight.value - 1) > WEIGHT_TOLERANCE and not weight.low <= 1 <= weight.high:
        cause = "the log seldom or never does much of what this policy does, or " if weight.value < 1 else ""
        warnings.append(
            f"the weights average {weight.value:.3g}, and should average 1: {cause}the propensities are wrong"
        )
    return warnings
