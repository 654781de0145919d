"""Puts a round's decision and outcome into sentences."""

from collections.abc import Mapping
from datetime import UTC, datetime

from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import ActionExplanation, DecisionEvent, Reason, SummedOutcome

MAX_LISTED = 10  # of a round's candidates

_WHY = {
    Reason.BASELINE: "that is the baseline",
    Reason.EPISODE: "an earlier round of its episode had got that",
    Reason.BUDGET_EXHAUSTED: "no allowed action fitted what was left of the budgets and limits",
    Reason.NO_ACTION_ALLOWED: "its context did not offer an action that it could take",
    Reason.ACCOUNT_SPLIT: "its account is split among partitions, and this one's part was too small",
    Reason.EXPIRED: "its context was older than max_age",
    Reason.HORIZON_REACHED: "the campaign had played all its rounds",
    Reason.PAUSED: "the campaign was paused",
    Reason.TOO_MANY_OPEN: "its partition had max_open open rounds",
    Reason.TOO_MANY_ACCOUNTS: "it needed a new account, and its partition had max_accounts",
}
_CLOSED_BY = {"final": "A final outcome closed it", "window": "Its window closed it", "cancelled": "It was cancelled"}


def story(decision: DecisionEvent, outcome: SummedOutcome | None) -> list[str]:
    """`outcome` is None while the round is open."""
    when = f"{datetime.fromtimestamp(decision.time, UTC):%Y-%m-%d %H:%M:%S} UTC"
    group = f", in the group {decision.group}" if decision.group else ""
    lines = [f"Round {decision.id} was decided at {when} under policy {decision.policy}{group}.", _choice(decision)]
    if decision.explanation is None:
        lines.append("The forecasts were not kept. Set explain = true in the campaign to keep them.")
    else:
        ranked = sorted(
            decision.explanation.items(), key=lambda each: (each[0] != decision.action, -each[1].probability)
        )
        listed = [(name, own) for name, own in ranked if name != NO_ACTION]
        lines += [f"  {_standing(name, own)}" for name, own in listed[:MAX_LISTED]]
        lines += [f"  There were {len(listed) - MAX_LISTED:,} less likely candidates."] * (len(listed) > MAX_LISTED)
    return lines + _ending(outcome)


def _choice(decision: DecisionEvent) -> str:
    action = decision.action
    if decision.reason is not Reason.POLICY:
        why = _WHY.get(decision.reason, f"of the rule {decision.reason.value}")
        suggestion = f" Satchel would have chosen {decision.suggested}." if decision.group == BASELINE else ""
        return f"It got {action}, because {why}.{suggestion}"
    drawn = f"The policy drew {action}, with the probability {_percent(decision.propensity)}."
    likeliest = max(decision.probabilities, key=decision.probabilities.__getitem__)
    if (most := decision.probabilities[likeliest]) > decision.propensity:
        return f"{drawn} That was to explore, as {likeliest} had {_percent(most)}."
    return f"{drawn} No action was worth its price." if action == NO_ACTION else drawn


def _standing(name: str, own: ActionExplanation) -> str:
    cost = f"cost {_amounts(own.cost)}" if own.cost else "cost nothing"
    forecast = f"{name} was expected to {cost}"
    if own.reward is not None:
        forecast = f"{name} was expected to earn {own.reward:.3g} and to {cost}"
        forecast += f", which left {own.reward - own.charge:.3g} at the prices of the moment" if own.charge else ""
    fate = (
        f"It was excluded by {own.masked_by}" if own.masked_by else f"Its probability was {_percent(own.probability)}"
    )
    return f"{forecast}. {fate}."


def _ending(outcome: SummedOutcome | None) -> list[str]:
    if outcome is None:
        return ["It is still waiting for its outcomes."]
    if outcome.closed_by not in _CLOSED_BY:
        return []
    reward = "no rating" if outcome.reward is None else f"the reward {outcome.reward:.6g}"
    return [f"{_CLOSED_BY[outcome.closed_by]}, with {reward} and a cost of {_amounts(outcome.cost) or 'nothing'}."]


def _amounts(amounts: Mapping[str, float]) -> str:
    return " and ".join(f"{amount:.4g} {resource}" for resource, amount in amounts.items() if amount)


def _percent(probability: float) -> str:
    return f"{100 * probability:.3g}%"
