"""Plays the table's rows in order: Satchel sees only the outcome of the action that it took, and late."""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.core.status import standing_of
from satchel.offline.report.timeline import Timeline
from satchel.offline.simulation.baselines import Unpaced, best_blind_mix
from satchel.offline.simulation.outcomes import OutcomeTable, Row

BATCH = 20
STANDINGS = 200
SHOWN_ACTIONS = 4


def fitted_to(campaign: Campaign, rows: int, multiple: float) -> Campaign:
    """With the table as its horizon. Budgets keep their amount a round, or else the table stands for one period."""
    scale = multiple * rows / (campaign.horizon or rows)
    budgets = {resource: min(scale * budget, 1e24) for resource, budget in campaign.budgets.items()}
    changes = {"horizon": rows, "period": None, "time_zone": "UTC", "max_age": None, "budgets": budgets}
    return Campaign.model_validate(dict(campaign) | changes)


class Player:
    """Satchel and the baselines, under one set of budgets."""

    def __init__(self, campaign: Campaign, delay: int, seed: int) -> None:
        self.campaign, self._delay, self._agent = campaign, delay, Agent(campaign, seed)
        self._places = {name: place for place, name in enumerate(campaign.actions)}
        self._budgets = np.array(list(campaign.budgets.values()))
        self._totals = np.zeros((len(campaign.actions), len(campaign.quantities)))
        self._baselines = [
            Unpaced(self._budgets, len(campaign.quantities), a, seed) for a in (None, *self._places.values())
        ]
        self._pending: deque[dict[str, Any]] = deque()
        self._rounds, self.timeline = 0, Timeline(campaign, by_time=False)

    def play(self, rows: Sequence[Row]) -> None:
        amounts = np.array([row.amounts for row in rows])
        self._totals += amounts.sum(axis=0)
        for baseline in self._baselines:
            baseline.play(amounts)
        for start in range(0, len(rows), BATCH):
            self._decide(rows[start : start + BATCH])

    def _decide(self, rows: Sequence[Row]) -> None:
        campaign, first, horizon = self.campaign, self._rounds, self.campaign.horizon or 0
        contexts = [{"id": str(number), "features": row.features} for number, row in enumerate(rows, first)]
        for row, decision in zip(rows, self._agent.decide(contexts, now=0), strict=True):
            reward, cost = 0.0, {}
            if decision.action != NO_ACTION:
                reward, *amounts = row.amounts[self._places[decision.action]]
                cost = dict(zip(campaign.limits, amounts, strict=False))
                values = dict(zip(campaign.values, amounts[len(cost) :], strict=True))
                self._pending.append(
                    {"id": decision.id, "reward": reward, "cost": cost, "values": values, "final": True}
                )
            self.timeline.add(int(decision.id), 0, decision.action, reward, cost)
        self._rounds += len(rows)
        due, seen_before = [], self._rounds - self._delay * (self._rounds < horizon)
        while self._pending and int(self._pending[0]["id"]) < seen_before:
            due.append(self._pending.popleft())
        self._agent.observe(due, now=0)
        if STANDINGS * self._rounds // horizon > STANDINGS * first // horizon:
            self.timeline.note(standing_of(self._agent.status(), 0))

    def results(self) -> dict[str, dict[str, Any]]:
        """By policy: its reward, and its spend by resource."""
        status, (random, *always) = self._agent.status(), self._baselines
        best = sorted(zip(self._places, always, strict=True), key=lambda pair: -pair[1].totals[0])[:SHOWN_ACTIONS]
        totals = {
            "Satchel": np.array([status.reward, *status.spent.values()]),
            "best blind mix": best_blind_mix(self._totals, self._budgets),
            "random": random.totals,
            **{f"always {name}": baseline.totals for name, baseline in best},
        }
        return {
            name: {"reward": float(own[0]), "spent": dict(zip(self.campaign.budgets, own[1:].tolist(), strict=False))}
            for name, own in totals.items()
        }


def simulate(
    campaign: Campaign, table: OutcomeTable, multiples: Sequence[float], delay: int, seed: int
) -> list[Player]:
    """One player for each multiple of the budgets."""
    count = sum(1 for _ in table.rows())
    players, rows = [Player(fitted_to(campaign, count, multiple), delay, seed) for multiple in multiples], table.rows()
    while stretch := list(islice(rows, 10 * BATCH)):
        for player in players:
            player.play(stretch)
    return players
