"""Made-up visitors for any campaign. Each action suits some segments better than others, which can be learned."""

from random import Random
from typing import Any

from satchel.contract.campaign.definition import Campaign

SEGMENTS = ("new", "casual", "regular", "loyal")


def _trait(*names: str) -> float:
    """A number from 0 to 1 that depends only on the names, so that a restart finds the same world."""
    return Random("/".join(names)).random()


def context(visitor: str) -> dict[str, Any]:
    """The id fixes the features, so nothing is kept between a context and its outcome."""
    random = Random(visitor)
    return {"id": visitor, "features": {"segment": random.choice(SEGMENTS), "interest": round(random.random(), 3)}}


def outcome(campaign: Campaign, visitor: str, action: str) -> dict[str, Any]:
    features, random = context(visitor)["features"], Random(f"{visitor}/{action}")

    def draw(quantity: str, lowest: float, highest: float) -> float:
        chance = 0.8 * _trait(quantity, action, features["segment"]) + 0.2 * features["interest"]
        return highest if random.random() < chance else lowest

    return {
        "id": visitor,
        "reward": draw("reward", campaign.min_reward, campaign.max_reward),
        "cost": {
            name: max_cost * random.uniform(0.2, 0.8) for name, max_cost in campaign.actions[action].max_cost.items()
        },
        "values": {name: draw(name, *bounds) for name, bounds in campaign.values.items()},
        "final": True,
    }
