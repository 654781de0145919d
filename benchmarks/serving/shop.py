"""A shop's visitors, under campaigns of several kinds. Earlier releases run it too, so it keeps to what they know."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from satchel import Agent, Campaign, Decision

Event = dict[str, Any]
VISITORS, HORIZON, ITEMS, SHORTLIST = 3000, 1_000_000, 60, 10
NAMES = [f"item{number}" for number in range(ITEMS)]
DECLARED = NAMES[:5]
LEARNED_BATCHES, BATCH = 4, 500
KINDS = {
    "numbers": "20 numbers, and a budget for each action",
    "mixed": "Numbers, categories and a flag",
    "must_act": "Fixed costs and `must_act`",
    "keyed": "A limit for each customer",
    "priced": "A `max_cost` in each request",
    "text": "A text of 20 words",
    "open": "10 open candidates with features",
}

_random = np.random.default_rng(5)
_traits = _random.normal(size=(VISITORS, 20)).round(4)
_buys = (_random.logistic(size=(VISITORS, ITEMS)) + _traits @ _random.normal(0, 0.2, (20, ITEMS)) > 1.5).tolist()
_numbers = [{f"x{place}": value for place, value in enumerate(row)} for row in _traits.tolist()]
_draws = _random.integers(1000, size=(VISITORS, 20)).tolist()
_looks = _random.normal(size=(ITEMS, 3)).round(3).tolist()


def campaign_of(kind: str) -> Event:
    held = {name: {"max_cost": {"usd": 1}} for name in DECLARED}
    campaign = {"name": "shop", "horizon": HORIZON, "budgets": {"usd": HORIZON / 6}, "actions": held}
    own: dict[str, Event] = {
        "numbers": {
            "budgets": dict.fromkeys(DECLARED, HORIZON / 30),
            "actions": {name: {"max_cost": {name: 1}} for name in DECLARED},
        },
        "must_act": {
            "must_act": True,
            "actions": {name: {"cost": {"usd": place / 10 + 0.05}} for place, name in enumerate(DECLARED)},
        },
        "keyed": {"limits": {"customers": {"resource": "usd", "per": "customer", "amount": 300}}},
        "open": {"open_actions": True, "actions": {}},
    }
    return campaign | own.get(kind, {})


def context_of(kind: str, number: int) -> Event:
    numbers, draws = _numbers[number % VISITORS], _draws[number % VISITORS]
    features: Event = {name: numbers[name] for name in ("x0", "x1", "x2", "x3")}
    features |= {"country": "abcdef"[draws[0] % 6], "device": "xyz"[draws[1] % 3], "is_member": draws[2] < 300}
    context: Event = {"id": str(number), "features": numbers if kind == "numbers" else features}
    if kind == "keyed":
        features["customer"] = f"customer {draws[3] % 400}"
    elif kind == "text":
        context["features"] = {"query": " ".join(f"word{draw}" for draw in draws)}
    elif kind == "priced":
        prices = zip(DECLARED, draws, strict=False)
        context["actions"] = [{"id": name, "max_cost": {"usd": 1 + draw / 1000}} for name, draw in prices]
    elif kind == "open":
        items = [(draws[4] + 7 * step) % ITEMS for step in range(SHORTLIST)]
        context["actions"] = [{"id": NAMES[n], "max_cost": {"usd": 1}, "features": {"look": _looks[n]}} for n in items]
    return context


class Shop:
    """An agent that has learned from some rounds, and then only serves."""

    def __init__(self, kind: str, settings: Event | None = None, batches: int = LEARNED_BATCHES) -> None:
        warnings.simplefilter("ignore")  # such as that its learner has stopped
        self.kind, self.rounds = kind, 0
        self.agent = Agent(Campaign.model_validate(campaign_of(kind) | (settings or {})), seed=1)
        while self.rounds < batches * BATCH:
            self.play(BATCH)
        due = self.agent._learner.due  # every call asks, so it is timed too
        self.agent._learner.due = lambda: due() and False  # type: ignore[method-assign]
        self.agent._learner.absorb = lambda examples: None  # type: ignore[method-assign]

    def outcomes(self, decisions: Sequence[Decision]) -> list[Event]:
        outcomes = []
        for decision in decisions:
            if decision.action != "none":
                sale = float(_buys[int(decision.id) % VISITORS][NAMES.index(decision.action)])
                cost = {} if self.kind == "must_act" else {decision.action if self.kind == "numbers" else "usd": sale}
                outcomes.append({"id": decision.id, "reward": sale, "cost": cost, "final": True})
        return outcomes

    def play(
        self, count: int, context: Callable[[Event], Any] = dict, outcome: Callable[[Event], Any] = dict
    ) -> tuple[float, float]:
        """The CPU seconds of `decide` and of `observe`. The two functions respell each event beforehand."""
        contexts = [context(context_of(self.kind, number)) for number in range(self.rounds, self.rounds + count)]
        self.rounds += count
        began = time.process_time()
        decisions = self.agent.decide(contexts, self.rounds)
        deciding = time.process_time() - began
        outcomes = list(map(outcome, self.outcomes(decisions)))
        began = time.process_time()
        self.agent.observe(outcomes, self.rounds)
        return deciding, time.process_time() - began
