"""Which edits a running campaign can take."""

from satchel.contract.campaign.definition import Action, Campaign, CampaignError

_START_AGAIN = "put it back, or give the campaign a new name to start it afresh"
# Each key that cannot change, with the reason that the user is given.
_FIXED_KEYS = {
    "name": "it names the ledger",
    "period": "open rounds belong to the periods as they were",
    "time_zone": "open rounds belong to the periods as they were",
    "missing_cost": "closed rounds were charged by it, and their late costs are booked against that",
    "open_actions": "stored rounds and the policy number the actions by it",
    "topics": "the offsets read so far are those of the old topics",
    "values": "the history and the policy are in terms of the old ones",
    "objective": "the policy was learned for the old one",
    "constraints": "the policy was learned for the old ones",
    "learner": "the policy being served is the old learner's",
}


def edited(running: Campaign, given: Campaign) -> Campaign:
    """The campaign to run once `running` has been edited into `given`. Raises CampaignError for a forbidden edit.

    Every action of `running` keeps its index, because stored rounds refer to actions by index.
    """

    def refuse(key: str, reason: str) -> CampaignError:
        return CampaignError(f"{key}: cannot change in a campaign that has run, as {reason}; {_START_AGAIN}")

    for key, reason in _FIXED_KEYS.items():
        if getattr(running, key) != getattr(given, key):
            raise refuse(key, reason)
    if running.schedule != given.schedule:
        raise refuse("period_start", _FIXED_KEYS["period"])
    if running.learner.solver == "paper" and running != given:
        raise refuse("the campaign", "the paper's constants are fixed at the start")
    # Equal tables may list their entries in another order, which the policy's arrays depend on.
    kept = {key: getattr(running, key) for key in _FIXED_KEYS}
    budgets = {name: given.budgets[name] for name in running.budgets | given.budgets if name in given.budgets}
    return Campaign.model_validate(dict(given) | kept | {"budgets": budgets, "actions": with_retired(running, given)})


def check_routing(running: Campaign, given: Campaign, shards: int) -> None:
    """Raises CampaignError where an edit would take rounds away from the shards that have their whole accounts."""
    for name, limit in given.limits.items() if shards > 1 and running.routed_by != given.routed_by else ():
        if limit.per and name in running.limits and limit.per == running.limits[name].per == running.routed_by:
            key = "subject" if running.subject != given.subject else "episode"
            raise CampaignError(
                f"{key}: cannot change on several partitions while limits.{name} goes by {limit.per!r}, as each of its "
                "accounts is on one of them; put it back, or rename that limit to start it afresh"
            )


def with_retired(running: Campaign, given: Campaign) -> dict[str, Action]:
    """The actions of both, with those of `running` first. An action that `given` lacks is marked as retired."""
    resources = given.resources

    def retired(action: Action) -> Action:
        cost, max_cost = (
            {name: amount for name, amount in amounts.items() if name in resources}
            for amounts in (action.cost, action.max_cost)
        )
        return Action(cost=cost, max_cost=max_cost, retired=True)

    return {name: retired(action) for name, action in running.actions.items()} | given.actions
