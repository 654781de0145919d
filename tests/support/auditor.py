"""Recomputes a finished run's books from its topics and campaign files. It imports nothing of Satchel's.

It expects every window to have closed, and each outcome to carry an outcome_id.
"""

import json
from collections import Counter, defaultdict
from decimal import Decimal
from typing import NamedTuple

from support.accounts import accounts_of, exact, highest_amount, require, terms_of
from support.subject_auditor import check_episodes, check_marks, check_subjects

TOPICS = ("contexts", "outcomes", "control", "decisions", "history", "dead_letters")
LARGE_BYTES = 1024  # no smaller context is ever dropped


class Rollout:
    """Which campaign file each shard was started with, and when."""

    def __init__(self, first):
        self.campaigns = [first]  # in the order in which they were written
        self._starts = []

    def note_start(self, shard, ends, campaign):
        """`ends` has the next offsets of the shard's decisions and history."""
        self._starts.append((shard, ends, campaign))

    def campaign_at(self, shard, offset, topic="decisions"):
        earlier = (each for own, ends, each in reversed(self._starts) if own == shard and ends[topic] <= offset)
        return next(earlier, self.campaigns[0])


class Bill(NamedTuple):
    """What one round came to in one resource."""

    charged: Decimal
    covered: Decimal  # the part that its accounts must have set aside from the decision on; any more is an overrun
    is_overrun: bool  # surely, whichever order its outcomes were read in
    reports: int


def _parsed(value):
    try:
        event = json.loads(value, parse_float=Decimal)
    except (TypeError, ValueError):
        return None
    return event if isinstance(event, dict) else None


def _always(outcome, decision):
    return True


def audit(campaign, topics, status, on_time=_always, was_decided=_always):
    """`campaign` is a dict or a Rollout, `status` a dict, and `topics` has the values by partition and offset."""
    rollout = campaign if isinstance(campaign, Rollout) else Rollout(campaign)
    events = {name: {place: _parsed(value) for place, value in topics[name].items()} for name in TOPICS}
    places = {decision["id"]: place for place, decision in events["decisions"].items()}
    amendments = defaultdict(list)
    for place in [place for place, event in events["history"].items() if "amendment" in event]:
        event = events["history"].pop(place)
        amendments[event["id"]].append(event["outcome"] | event["amendment"])
    require(not amendments or any(map(_writes_amendments, rollout.campaigns)), "a round has two history events")
    history = list(events["history"].values())
    contexts = _check_rounds(events, history, rollout, places)
    for place, decision in events["decisions"].items():
        _check_probabilities(decision, contexts[decision["id"]], rollout.campaign_at(*place), rollout.campaigns)
    refused_controls = _check_dead_letters(events, places, rollout.campaigns)
    controls = [control for place, control in events["control"].items() if place not in refused_controls]

    by_round = defaultdict(dict)
    for outcome in filter(None, events["outcomes"].values()):
        by_round[outcome.get("id")][outcome["outcome_id"]] = outcome
    by_resource, by_account = defaultdict(list), defaultdict(list)
    for place, recorded in events["history"].items():
        closed = recorded | {"context": contexts[recorded["id"]]}
        campaign, outcomes = rollout.campaign_at(*places[closed["id"]]), list(by_round[closed["id"]].values())
        _check_reward(closed, outcomes, on_time)
        _check_revisions(closed, amendments[closed["id"]], outcomes, campaign)
        _check_unrated(closed, outcomes, on_time, rollout.campaign_at(*place, "history"))
        bills = _bills(campaign, closed, outcomes, on_time)
        for resource, bill in bills.items():
            by_resource[resource].append(bill)
            shown = sum(each["cost"].get(resource, 0) for each in (closed["outcome"], *amendments[closed["id"]]))
            is_whole = shown == bill.charged or not _writes_amendments(rollout.campaigns[0])
            require(is_whole, f"the history's {resource} for {closed['id']} is not the ledger's")
        for account in accounts_of(campaign, closed["context"], closed["decision"]):
            if account.resource in bills:
                by_account[account].append(bills[account.resource])
                if account.per:
                    require(closed["accounts"][account.limit] == account.key, f"{closed['id']} has another account")

    def is_sure(outcome, closed):
        closed_by = closed["outcome"]["closed_by"]
        if closed_by in ("decision", "cancelled") or not was_decided(outcome, closed["decision"]):
            return False
        is_never_final = not any(each.get("final") for each in by_round[closed["id"]].values())
        return "revise_within" in rollout.campaigns[0] or (is_never_final and on_time(outcome, closed["decision"]))

    check_subjects(history, contexts, rollout.campaigns)
    check_episodes(history)
    check_marks(
        list(filter(None, events["outcomes"].values())), history, amendments, status, rollout.campaigns, is_sure
    )
    _check_totals(history, amendments, status)
    for resource in by_resource.keys() | status["total_spent"].keys():
        _check_resource(resource, by_resource[resource], status)
    for account, bills in by_account.items():
        covered = sum(bill.covered for bill in bills)
        require(covered <= highest_amount(account, rollout.campaigns, controls), f"{account} was passed: {covered}")
    _check_limits_shown(by_account, rollout.campaigns[-1], status)


def _writes_amendments(campaign):
    return any(campaign.get(key) for key in ("amendments", "subject", "episode", "revise_within", "rollout"))


def _without_zeros(decision):
    """An action that an edit adds appears with no probability in the history of the rounds that were open."""
    return decision | {"probabilities": {name: share for name, share in decision["probabilities"].items() if share}}


def _check_totals(history, amendments, status):
    rewards = [each["reward"] for closed in history for each in (closed["outcome"], *amendments[closed["id"]])]
    require(status["reward"] == sum(filter(None, rewards)), "the reward is not the history's")
    unrated = {closed["id"] for closed in history if closed["outcome"]["reward"] is None}
    unrated -= {round_id for round_id, own in amendments.items() if any(each["rates"] for each in own)}
    if not any("episode" in closed for closed in history):  # those count by the episode
        require(status["unrated"] == len(unrated), "the unrated rounds are miscounted")
    dropped = sum(closed.get("context_dropped", False) for closed in history)
    require(status["dropped_contexts"] == dropped, "the dropped contexts are miscounted")


def _check_rounds(events, history, rollout, places):
    """Returns each round's context."""
    decided = {decision["id"]: _without_zeros(decision) for decision in events["decisions"].values()}
    contexts = defaultdict(list)
    for context in filter(None, events["contexts"].values()):
        contexts[context["id"]].append(context)
    require(len(decided) == len(events["decisions"]), "a context has two decisions")
    require(decided.keys() == contexts.keys(), "a context has no decision")
    require(
        Counter(closed["id"] for closed in history) == Counter(decided.keys()), "a round is not in the history once"
    )
    whole = {}
    for closed in history:
        decision, sent = decided[closed["id"]], contexts[closed["id"]]
        whole[closed["id"]] = closed["context"]
        if closed.get("context_dropped"):
            campaign, whole[closed["id"]] = rollout.campaign_at(*places[closed["id"]]), sent[0]
            _check_dropped(closed, sent[0], campaign)
            if campaign.get("open_actions"):
                decision = decision | {"probabilities": {decision["action"]: decision["propensity"]}}
        require(_without_zeros(closed["decision"]) == decision, "the history has another decision")
        require(whole[closed["id"]] in sent, "the history has another context")
    for shard, count in Counter(closed["shard"] for closed in history).items():
        numbers = sorted(closed["round"] for closed in history if closed["shard"] == shard)
        require(numbers == list(range(count)), "a round's number is used twice")
    return whole


def _check_dropped(closed, sent, campaign):
    require(closed["context"] == {"id": closed["id"]}, "a dropped context has more than its id")
    is_kept_open = closed["decision"]["action"] != "none" or "episode" in closed
    may_drop = campaign.get("max_open_bytes", 1 << 28) < 1 << 20 and is_kept_open
    require(may_drop and len(json.dumps(sent, default=float)) > LARGE_BYTES, "a context was dropped for nothing")


def _check_probabilities(decision, context, campaign, campaigns):
    shares, declared = decision["probabilities"], campaign.get("actions", {}).keys()
    entries = declared if context.get("actions") is None else context["actions"]
    offered = {"none", *(entry if isinstance(entry, str) else entry["id"] for entry in entries)}
    # An action that an edit removed is retired, but only on the shards that ran the file which had it.
    removed = {name for each in campaigns for name in each.get("actions", {})} - declared
    if campaign.get("open_actions"):
        is_listed = offered - removed <= shares.keys() <= offered
    else:
        is_listed = shares.keys() - removed == {*declared, "none"}
    require(is_listed, f"the probabilities of {decision['id']} do not list its candidates and none")
    require({name for name in shares if shares[name]} <= offered, f"{decision['id']} could take what was not offered")
    require(abs(sum(shares.values()) - 1) < 1e-9, f"the probabilities of {decision['id']} do not add up")
    require(0 < decision["propensity"] == shares[decision["action"]], f"{decision['id']} has another propensity")
    if campaign.get("must_act"):
        require(
            shares["none"] == (decision["reason"] not in ("policy", "episode")),
            f"{decision['id']} could act, and need not have",
        )


def _check_dead_letters(events, decided, campaigns):
    """Returns the places of the control events that were refused, which only an edit can explain."""
    set_aside = [
        (dead_letter["topic"].rpartition(".")[2], (dead_letter["partition"], dead_letter["offset"]))
        for dead_letter in events["dead_letters"].values()
    ]
    controls = {place for topic, place in set_aside if topic == "control"}
    for place in controls:
        named = events["control"][place].get("limits", {}).keys()
        require(any(named - each.get("limits", {}).keys() for each in campaigns), "a good control event was refused")

    def is_orphan(outcome):
        return "id" in outcome and outcome["id"] not in decided

    refused = [("control", place) for place in controls]
    refused += [("contexts", place) for place, event in events["contexts"].items() if not event]
    refused += [("outcomes", at) for at, event in events["outcomes"].items() if not event or is_orphan(event)]
    require(sorted(set_aside) == sorted(refused), "the dead letters are not the bad events, once each")
    return controls


def _check_reward(closed, outcomes, on_time):
    is_cancelled = closed["outcome"]["closed_by"] == "cancelled"
    cancellations = [outcome for outcome in outcomes if outcome.get("cancelled")]
    require(cancellations or not is_cancelled, f"{closed['id']} was never cancelled")
    certain = [] if is_cancelled else [outcome for outcome in outcomes if on_time(outcome, closed["decision"])]
    least, most = (sum(outcome.get("reward", 0) for outcome in some) for some in (certain, outcomes))
    reward = closed["outcome"]["reward"] or 0
    require(least <= reward <= most, f"the reward of {closed['id']} is lost or counted twice")
    if closed["outcome"]["closed_by"] == "window":
        require(not any(on_time(each, closed["decision"]) for each in cancellations), "a cancellation is lost")


def _check_revisions(closed, amendments, outcomes, campaign):
    """The simulator's revise_within never ends."""
    revised = sum(each["reward"] for each in amendments)
    if "revise_within" not in campaign:
        require(not revised, f"{closed['id']} has been revised")
    elif closed["outcome"]["closed_by"] != "cancelled":
        sent = sum(outcome.get("reward", 0) for outcome in outcomes)
        require((closed["outcome"]["reward"] or 0) + revised == sent, f"a late reward of {closed['id']} is lost")


def _check_unrated(closed, outcomes, on_time, campaign):
    """`campaign` is the one under which the round closed. A reward that was sent late may or may not have counted."""
    rewards = [outcome for outcome in outcomes if "reward" in outcome]
    is_null, closed_by = closed["outcome"]["reward"] is None, closed["outcome"]["closed_by"]
    if campaign.get("default_reward") != "unknown" or closed_by in ("decision", "cancelled"):
        require(not is_null, f"{closed['id']} cannot have an unknown reward")
    elif any(on_time(outcome, closed["decision"]) for outcome in rewards):
        require(not is_null, f"the rating of {closed['id']} is lost")
    elif not rewards:
        require(is_null, f"{closed['id']} was never rated, and has a reward")


def _bills(campaign, closed, outcomes, on_time):
    """A round costs what was reported of each resource, or else what the campaign assumes, unless it was cancelled."""
    fixed, most = terms_of(campaign, closed["context"], closed["decision"]["action"])
    if recorded := closed.get("terms"):
        shown = exact(recorded.get("cost", {})), exact(recorded.get("max_cost", {}))
        require(shown == (fixed, most), f"the history has other terms for {closed['id']}")
    bounds = fixed | most
    assumed = bounds if campaign.get("missing_cost") == "reserved" else fixed
    is_cancelled = any(outcome.get("cancelled") for outcome in outcomes)
    if closed["outcome"]["closed_by"] == "window":
        read_while_open = [outcome for outcome in outcomes if on_time(outcome, closed["decision"])]
    else:
        read_while_open = [outcome for outcome in outcomes if outcome.get("final") in (True, "cost")]
    is_closed_early = len(outcomes) > 1 and any(each.get("final") or each.get("cancelled") for each in outcomes)
    may_be_late = is_closed_early or not all(on_time(outcome, closed["decision"]) for outcome in outcomes)
    bills = {}
    for resource in {*bounds, *(name for outcome in outcomes for name in outcome.get("cost", {}))}:
        parts = [outcome["cost"][resource] for outcome in outcomes if resource in outcome.get("cost", {})]
        charged = sum(parts) if parts or is_cancelled else assumed.get(resource, 0)
        bound, at_close = bounds.get(resource, 0), closed["outcome"]["cost"].get(resource, 0)
        # Money that a round gave back, even for a moment, may have been spent again.
        lowest = [charged, bound, at_close]
        lowest += [each["cost"].get(resource, 0) for each in outcomes if each.get("final") == "cost"]
        if at_close == assumed.get(resource) and not any(resource in each.get("cost", {}) for each in read_while_open):
            lowest += [*parts, 0] if is_cancelled else parts  # a late report may have replaced the assumed amount
        if "whole" in closed.get("episode", {}) and may_be_late:
            lowest.append(0)  # an episode's first round releases its hold long before it closes
        bills[resource] = Bill(charged, min(lowest), charged > min(bound, at_close), len(parts))
    return bills


def _check_resource(resource, bills, status):
    spent = float(sum(bill.charged for bill in bills))
    require(status["total_spent"][resource] == spent, f"the ledger's {resource} is not its own sum")
    require(status["reserved"].get(resource, 0) == 0, f"some {resource} is still held")
    least = sum(bill.is_overrun for bill in bills)
    most = sum(bill.reports for bill in bills if bill.charged > bill.covered)
    require(least <= status["overruns"][resource] <= most, f"the overruns of {resource} are miscounted")


def _check_limits_shown(by_account, campaign, status):
    """Only the limits that never renew are still whole in the status."""
    shown = {(each["limit"], each["key"] or ""): each for each in status["limits"]}
    require(not any(each["reserved"] for each in shown.values()), "an account still holds something")
    for name, limit in campaign.get("limits", {}).items():
        if not (limit.get("period") or campaign.get("period")):
            cap = name, limit["resource"], limit.get("per"), None
            sums = {a.key: float(sum(b.charged for b in bills)) for a, bills in by_account.items() if a[:4] == cap}
            spent = {key: each["spent"] for (own, key), each in shown.items() if own == name}
            require(+Counter(sums) == +Counter(spent), f"the accounts of {name} are not their own sums")
