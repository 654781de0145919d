"""Evaluates a policy on a log. It reads the log twice: once to fit the models, and once to sum the estimates."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.core.shard import Shard
from satchel.learning.arrays import Floats
from satchel.learning.features.inputs import Inputs
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.policies.paper.mixture import Mixture
from satchel.learning.problem.context import parse_contexts
from satchel.offline.evaluation.cross_fit import CrossFittedModels
from satchel.offline.evaluation.estimators import Chunk, EstimatorSums
from satchel.offline.evaluation.evidence import Evidence
from satchel.offline.evaluation.overview import LogOverview, spread
from satchel.offline.evaluation.policies import agent_policy, check_actions, saved_agent, simple_policy
from satchel.offline.evaluation.rows import FixedRows, OpenRows, Rows
from satchel.offline.feature_kinds import mismatches
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.logs.reader import Log
from satchel.offline.tables.files import FileError

CHUNK_CELLS = 500_000
CHUNK_CANDIDATES = 20_000  # with open actions, as each is encoded by itself
CHUNK_BYTES = 16 << 20
MAX_CHUNK_ROUNDS = 4000
COMPARED_ROUNDS = 2000  # of the log, whose features are compared with the policy's
MIN_EFFECTIVE_ROUNDS = 100
MIN_EFFECTIVE_REWARDS = 20
WEIGHT_TOLERANCE = 0.1


def evaluate(log: Log, policy: str, trusted: Campaign | None = None) -> dict[str, Any]:
    """Returns what `satchel evaluate --json` prints. Rewards and costs are means per round."""
    evidence = Evidence(log, policy)
    overview = evidence.overview()
    if overview.unrated and not overview.rated_share(None):
        raise FileError(f"{log.source}: no round that took an action is rated, so no reward can be estimated")
    agent = saved_agent(policy, overview, trusted)
    has_open_agent = bool(agent and agent.campaign.open_actions)
    known = list(agent.campaign.indexed_actions) if agent else [] if policy.lower() == "uniform" else [policy]
    if log.unite_spellings(known, are_ids=has_open_agent):
        overview = evidence.overview()
    if agent:
        check_actions(agent, overview)
    share_a_model = overview.has_changing_actions or has_open_agent
    rows = OpenRows(overview) if share_a_model else FixedRows(overview)
    probabilities_of = agent_policy(agent, rows) if agent else simple_policy(policy, rows)
    models = CrossFittedModels(overview, share_a_model)
    rewards, costs = EstimatorSums(1), EstimatorSums(1 + len(overview.resources))
    is_wanted = np.zeros(len(overview.actions), bool)
    position = 0
    unread = evidence.rounds()
    while rounds := list(islice(unread, _chunk_size(overview, rows))):
        rows.prepare(rounds)
        probabilities = probabilities_of(rounds)
        chunk = _chunk(overview, rows, rounds, probabilities, models.forecast(position, rounds))
        costs.add(chunk)
        rewards.add(chunk.of_rewards(_rating_weights(overview, rounds, share_a_model)))
        if not share_a_model:
            is_wanted |= probabilities.any(axis=1)
        position += len(rounds)

    def figures(sums: EstimatorSums, quantity: int) -> dict[str, Any]:
        """An episode's figures are spread over the log's mean number of turns."""
        scale = position / (position + evidence.later_turns)
        estimates = {
            name: {key: scale * figure for key, figure in estimate._asdict().items()}
            for name, estimate in sums.estimates(quantity).items()
        }
        return estimates | {"logged": scale * sums.logged(quantity)}

    if not rewards.has_acted:
        log.source.tell(f"This policy only takes {NO_ACTION}, which earns and costs 0 by definition.")
    wanted = [overview.actions[index] for index in np.flatnonzero(is_wanted).tolist()]
    return {
        "policy": policy,
        "rounds": position + evidence.later_turns,
        "later_turns": evidence.later_turns,
        "unrated": overview.unrated,
        "actions": overview.actions,
        "open_actions": share_a_model,
        **figures(rewards, 0),
        "resources": {name: figures(costs, 1 + index) for index, name in enumerate(overview.resources)},
        "effective_sample_size": rewards.effective_rounds if rewards.has_acted else float(position),
        "skipped": log.faults.left_out,
        "baseline_rounds": evidence.baseline_rounds,
        "cancelled": log.faults.cancelled,
        "dropped_contexts": log.faults.dropped,
        "warnings": _warnings(rewards, overview, wanted) + (_feature_warnings(agent, overview) if agent else []),
    }


def _chunk_size(overview: LogOverview, rows: Rows) -> int:
    limits = [CHUNK_CELLS // ((1 + len(overview.resources)) * rows.most), int(CHUNK_BYTES / overview.context_bytes)]
    if isinstance(rows, OpenRows):
        limits.append(CHUNK_CANDIDATES // rows.most)
    return max(min(MAX_CHUNK_ROUNDS, *limits), 10)


def _chunk(
    overview: LogOverview, rows: Rows, rounds: Sequence[LoggedRound], probabilities: Floats, forecasts: Floats
) -> Chunk:
    """`probabilities` has the shape (rows, rounds), and `forecasts` (quantities, rows, rounds)."""
    taken, every_round = rows.taken(rounds), np.arange(len(rounds))
    is_no_op = rows.named(NO_ACTION, rounds) & overview.none_is_no_op
    has_effect = np.broadcast_to(1.0 - is_no_op, probabilities.shape)
    probabilities = probabilities * has_effect
    costs = ([logged.cost.get(resource, 0) for logged in rounds] for resource in overview.resources)
    return Chunk(
        counts=np.array([logged.weight for logged in rounds]),
        acting=probabilities.sum(axis=0),
        weights=probabilities[taken, every_round] / np.array([logged.propensity for logged in rounds], float),
        outcomes=np.array([[logged.reward or 0 for logged in rounds], *costs], float),
        forecasts=forecasts[:, taken, every_round],
        expected=(forecasts * probabilities).sum(axis=1),
        acted=has_effect[taken, every_round],
    )


def _rating_weights(overview: LogOverview, rounds: Sequence[LoggedRound], share_a_model: bool) -> Floats:
    """A rated round also stands for the unrated ones of its action, so that one rated more often gains nothing.

    An open action has too few rounds for a share of its own.
    """
    if not overview.unrated:
        return np.ones(len(rounds))
    groups = (None if share_a_model and logged.action != NO_ACTION else logged.action for logged in rounds)
    pairs = zip(rounds, groups, strict=True)
    return np.array([0 if logged.reward is None else 1 / overview.rated_share(group) for logged, group in pairs], float)


def _learned_inputs(agent: Shard) -> Inputs | None:
    assert isinstance(agent.policy, LearnedPolicy)
    if isinstance(rule := agent.policy.rule, Mixture):
        return rule.inputs[max(rule.inputs)] if rule.inputs else None
    return rule.model.inputs if rule.model else None


def _feature_warnings(agent: Shard, overview: LogOverview) -> list[str]:
    if (inputs := _learned_inputs(agent)) is None:
        return []
    acted = [pair for sample in overview.samples for pair in sample if pair[1].action != NO_ACTION]
    contexts = parse_contexts(context for context, _ in spread(acted, COMPARED_ROUNDS))
    described = [own or {} for context in contexts for own in context.features_by_action().values()]
    return [
        *mismatches(inputs.context, [context.features or {} for context in contexts], "feature"),
        *mismatches(inputs.action, described, "action feature"),
    ]


def _warnings(sums: EstimatorSums, overview: LogOverview, wanted: list[str]) -> list[str]:
    warnings = []
    if unrated := [name for name in wanted if name != NO_ACTION and not overview.rated_share(name)]:
        warnings.append(f"the log has no rated round of {', '.join(map(repr, unrated[:5]))}, which this policy takes")
    if untried := [name for name in wanted if not overview.action_counts[name]]:
        warnings.append(f"the log never took {', '.join(map(repr, untried[:5]))}, which this policy does")
    if not sums.has_acted:
        return warnings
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
        certain = f"; {overview.certain:,} rounds have the propensity 1, and say nothing of any other action"
        warnings.append(
            f"the weights average {weight.value:.3g}, and should average 1: {cause}the propensities are wrong"
            + certain * bool(cause and overview.certain > WEIGHT_TOLERANCE * sums.rounds)
        )
    return warnings
