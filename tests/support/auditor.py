"""Recomputes a finished run's books from its topics. It imports nothing of Satchel's.

It expects every window to have closed, and each outcome to carry an outcome_id. A period must be in seconds.
"""

import json
from collections import Counter, defaultdict
from decimal import Decimal

TOPICS = ("contexts", "outcomes", "decisions", "history", "dead_letters")


class AuditError(AssertionError):
    pass


def require(holds, message):
    if not holds:
        raise AuditError(message)


def _parsed(value):
    try:
        event = json.loads(value, parse_float=Decimal)
    except (TypeError, ValueError):
        return None
    return event if isinstance(event, dict) and "id" in event else None


def audit(campaign, topics, status, on_time=lambda outcome, decision: True):
    """`campaign` and `status` are dicts, and `topics` has each topic's values by partition and offset."""
    contexts, outcomes = (
        {place: _parsed(value) for place, value in topics[name].items()} for name in ("contexts", "outcomes")
    )
    decisions, history, dead_letters = (
        [json.loads(value, parse_float=Decimal) for value in topics[name].values()]
        for name in ("decisions", "history", "dead_letters")
    )

    decided = {decision["id"]: decision for decision in decisions}
    require(len(decided) == len(decisions), "a context has two decisions")
    require(decided.keys() == {event["id"] for event in contexts.values() if event}, "a context has no decision")
    require(
        Counter(closed["id"] for closed in history) == Counter(decided.keys()), "a round is not in the history once"
    )
    require(all(closed["decision"] == decided[closed["id"]] for closed in history), "the history has another decision")
    for shard, count in Counter(closed["shard"] for closed in history).items():
        numbers = sorted(closed["round"] for closed in history if closed["shard"] == shard)
        require(numbers == list(range(count)), "a round's number is used twice")

    refused = [("contexts", place) for place, event in contexts.items() if not event]
    refused += [("outcomes", place) for place, event in outcomes.items() if not event or event["id"] not in decided]
    set_aside = [
        (dead_letter["topic"].rpartition(".")[2], (dead_letter["partition"], dead_letter["offset"]))
        for dead_letter in dead_letters
    ]
    require(sorted(set_aside) == sorted(refused), "the dead letters are not the bad events, once each")

    by_round = defaultdict(dict)
    for outcome in filter(None, outcomes.values()):
        by_round[outcome["id"]][outcome["outcome_id"]] = outcome
    spent, charged_at_close = Counter(), defaultdict(Counter)
    for closed in history:
        round_outcomes = list(by_round[closed["id"]].values())
        on_time_outcomes = [outcome for outcome in round_outcomes if on_time(outcome, closed["decision"])]
        least, most = (sum(outcome.get("reward", 0) for outcome in some) for some in (on_time_outcomes, round_outcomes))
        require(least <= closed["outcome"]["reward"] <= most, f"the reward of {closed['id']} is lost or counted twice")
        spent.update(charge := _charge(campaign, closed["decision"]["action"], round_outcomes))
        # Only a cost after the close may pass a budget. One that corrects an assumed cost downwards frees the rest.
        charged_at_close[closed["decision"]["time"] // campaign.get("period", 10**12)].update(
            {name: min(amount, charge.get(name, 0)) for name, amount in closed["outcome"]["cost"].items()}
        )

    require(
        status["reward"] == sum(closed["outcome"]["reward"] for closed in history), "the reward is not the history's"
    )
    for resource, budget in campaign["budgets"].items():
        require(
            status["total_spent"][resource] == float(spent[resource]), f"the ledger's {resource} is not its own sum"
        )
        require(status["reserved"][resource] == 0, f"some {resource} is still held")
        require(
            all(period[resource] <= Decimal(str(budget)) for period in charged_at_close.values()),
            f"the budget of {resource} was passed",
        )


def _charge(campaign, action, round_outcomes):
    """What a round costs: the reported amount of each resource, or else the amount that the campaign assumes."""
    terms = campaign["actions"].get(action, {})
    assumed = terms.get("cost", {}) | (terms.get("max_cost", {}) if campaign.get("missing_cost") == "reserved" else {})
    reported = Counter()
    for outcome in round_outcomes:
        reported.update(outcome.get("cost", {}))
    return {resource: Decimal(str(amount)) for resource, amount in assumed.items()} | dict(reported)
