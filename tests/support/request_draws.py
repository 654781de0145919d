"""What some of the simulator's seeds add to `draws`: open actions, prose, and the keys that go with them."""

import random

from support.draws import TENANTS

CONDITIONS = {
    "has_open_actions": (False, False, True),
    "has_prose": (False, False, False, True),
    "must_act": (False, False, True),
    "default_reward": (0, 0, "unknown"),
    "max_open_bytes": (1, 3000, 3000, 1 << 28),
}
WORDS = ("refund", "invoice", "printer", "password", "urgent", "naïve", "请求", "退款", "def", "x[0]", "the", "my")


class RequestDraws:
    """It has a random stream of its own, so a seed that draws none of this runs as it would without it."""

    def __init__(self, seed, fixed):
        self._rng = random.Random(f"requests {seed}")
        self._drawn = {name: fixed.get(name, self._rng.choice(choices)) for name, choices in CONDITIONS.items()}
        self._keys = {name: self._drawn[name] for name in ("must_act", "default_reward", "max_open_bytes")}

    def first_campaign(self, campaign):
        if self._drawn["has_open_actions"]:
            campaign = campaign | {"open_actions": True} | self._rng.choice([{}, {}, {"actions": {}}])
        return campaign | self._keys

    def edited_campaign(self, campaign):
        """A key that the seed has turned on may be turned off and on again."""
        name = self._rng.choice(list(self._keys))
        return campaign | {name: self._rng.choice([self._keys[name], CONDITIONS[name][0]])}

    def context(self, event):
        rng = self._rng
        if self._drawn["has_prose"]:  # some are long enough to count towards max_open_bytes
            prompt = " ".join(rng.choices(WORDS, k=rng.choice([12, 200, 200])))
            event = event | {"features": event["features"] | {"prompt": prompt}}
        if self._drawn["has_open_actions"] and rng.random() < 0.85:
            declared = event.get("actions") or rng.sample(["a", "b", "c", "none"], rng.randrange(3))
            items = map(self._item, rng.sample(range(40), rng.choice([0, 1, 3, 3, 3, 16])))
            event = event | {"actions": [*declared, *items]}
            rng.shuffle(event["actions"])
        return event

    def _item(self, number):
        """An action that is not declared. Its advertiser stands in for the context's tenant."""
        rng, advertiser = self._rng, TENANTS[number % len(TENANTS)]
        features = {"size": number % 3} | ({} if advertiser is None else {"tenant": advertiser})
        costs = rng.choice([{"max_cost": {"usd": 0.3}}, {"max_cost": {"usd": 0.8}}, {"cost": {"seats": 1}}])
        return f"ad{number}" if rng.random() < 0.05 else {"id": f"ad{number}", "features": features, **costs}
