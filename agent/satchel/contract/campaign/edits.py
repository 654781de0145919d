"""Which edits a running campaign can take."""

from satchel.contract.campaign.definition import Action, Campaign, CampaignError

_START_AGAIN = "put it back, or give the campaign a new name to start it afresh"
# Each key that cannot change, with the reason that the user is given.
_FIXED_KEYS = {
    "name": "it names the ledger",
    "period": "open rounds belong to the periods as they were",
    "time_zone": "open rounds belong to the periods as they were",
    "missing_cost": "closed rounds were charged by it, and their late costs are booked against that",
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

    def refuse(key: str, reason: str, fix: str = _START_AGAIN) -> CampaignError:
        return CampaignError(f"{key}: cannot change in a campaign that has run, as {reason}; {fix}")

    for key, reason in _FIXED_KEYS.items():
        if getattr(running, key) != getattr(given, key):
            raise refuse(key, reason)
    if running.budgets.keys() != given.budgets.keys():
        raise refuse("budgets", "past rounds were booked on the old resources (their amounts may change)")
    if running.learner.solver == "paper" and running != given:
        raise refuse("the campaign", "the paper's constants are fixed at the start")
    for name, action in given.actions.items():
        old = running.actions.get(name, action)
        if old.cost != action.cost or old.max_cost != action.max_cost:
            fix = "remove it, and add it under a new name with the new costs"
            raise refuse(f"actions.{name}", "its rounds were booked at the old costs", fix)
    kept = {key: getattr(running, key) for key in _FIXED_KEYS} | {"budgets": running.budgets | given.budgets}
    result = Campaign.model_validate(dict(given) | kept | {"actions": with_retired(running, given)})
    if result.quantities != running.quantities:
        raise refuse("actions", "they would bring a new resource into the goals")
    return result


def with_retired(running: Campaign, given: Campaign) -> dict[str, Action]:
    """The actions of both, with those of `running` first. An action that `given` lacks is marked as retired."""
    retired = {name: action.model_copy(update={"retired": True}) for name, action in running.actions.items()}
    return retired | given.actions
