"""Made-up visitors for any campaign. Each action suits some segments better than others, which can be learned."""

from random import Random
from typing import Any

from satchel.contract.amounts import MAX_AMOUNT
from satchel.contract.campaign.definition import Campaign

SEGMENTS = ("new", "casual", "regular", "loyal")
# For a campaign with open actions:
TOPICS = ("books", "games", "music", "sport", "travel")
OWNERS = 10  # the keys that items have under each limit
ITEMS_IN_STOCK = 100
ROUNDS_PER_NEW_ITEM = 50
CANDIDATES = 8
ROUNDS_PER_PERIOD = 100_000  # a guess, to size the items' costs
RATED_SHARE = 0.2  # under default_reward = "unknown"


def _trait(*names: str) -> float:
    """A number from 0 to 1 that depends only on the names, so that a restart finds the same world."""
    return Random("/".join(names)).random()


def context(visitor: str) -> dict[str, Any]:
    """The id fixes the features, so nothing is kept between a context and its outcome."""
    random = Random(visitor)
    return {"id": visitor, "features": {"segment": random.choice(SEGMENTS), "interest": round(random.random(), 3)}}


def _item(campaign: Campaign, item: str) -> dict[str, Any]:
    """An open action. Its id fixes it. Taking one in every round would cost somewhat more than the budgets allow."""
    random = Random(item)
    keys = {limit.per: f"owner-{random.randrange(OWNERS)}" for limit in campaign.limits.values() if limit.per}
    usual = {name: 3 * budget / (campaign.horizon or ROUNDS_PER_PERIOD) for name, budget in campaign.budgets.items()}
    for limit in campaign.limits.values():
        usual[limit.resource] = min(usual.get(limit.resource, limit.amount), limit.amount / 100)
    max_cost = {name: min(amount * random.uniform(0.5, 1.5), MAX_AMOUNT) for name, amount in usual.items()}
    return {"id": item, "features": keys | {"topic": random.choice(TOPICS)}, "max_cost": max_cost}


def context_for(campaign: Campaign, visitor: str, number: int) -> dict[str, Any]:
    """With open actions, the visitor of this round is offered the declared ones and some items that come and go."""
    if not campaign.open_actions:
        return context(visitor)
    oldest = number // ROUNDS_PER_NEW_ITEM
    items = (f"item-{each}" for each in Random(number).sample(range(oldest, oldest + ITEMS_IN_STOCK), CANDIDATES))
    offered = [_item(campaign, item) for item in items if item not in campaign.actions]
    return context(visitor) | {"actions": [*campaign.actions, *offered]}


def outcome(campaign: Campaign, visitor: str, action: str) -> dict[str, Any]:
    features, random = context(visitor)["features"], Random(f"{visitor}/{action}")
    if action in campaign.actions:
        kind, max_costs = action, campaign.actions[action].max_cost
    else:
        item = _item(campaign, action)
        kind, max_costs = item["features"]["topic"], item["max_cost"]

    def draw(quantity: str, lowest: float, highest: float) -> float:
        chance = 0.8 * _trait(quantity, kind, features["segment"]) + 0.2 * features["interest"]
        return highest if random.random() < chance else lowest

    is_rated = campaign.assumed_reward is not None or random.random() < RATED_SHARE
    return {
        "id": visitor,
        "reward": draw("reward", campaign.min_reward, campaign.max_reward) if is_rated else None,
        "cost": {name: max_cost * random.uniform(0.2, 0.8) for name, max_cost in max_costs.items()},
        "values": {name: draw(name, *bounds) for name, bounds in campaign.values.items()},
        "final": True,
    }
