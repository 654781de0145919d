"""Plays the table's rows in order. Satchel sees only the outcome of the action that it took, and after a delay."""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.core.status import standing_of
from satchel.offline.report.timeline import Timeline
from satchel.offline.simulation.baselines import UnpacedBaseline, best_blind_mix
from satchel.offline.simulation.outcomes import OutcomeRow, OutcomeTable

BATCH_ROUNDS = 20
STANDINGS = 200  # how many times a run's prices and regret are recorded for the report
SHOWN_ACTIONS = 4


def fitted_to(campaign: Campaign, rows: int, multiple: float) -> Campaign:
    """The campaign with the table's length as its horizon, and its budgets times `multiple`.

    The budgets keep their amount per round. If the campaign has a period, the table stands for one period.
    """
    scale = multiple * rows / (campaign.horizon or rows)
    budgets = {resource: min(scale * budget, 1e24) for resource, budget in campaign.budgets.items()}
    changes = {"horizon": rows, "period": None, "time_zone": "UTC", "max_age": None, "budgets": budgets}
    return Campaign.model_validate(dict(campaign) | changes)


class Simulation:
    """Satchel and the baselines, under one set of budgets."""

    def __init__(self, campaign: Campaign, delay: int, seed: int) -> None:
        self.campaign = campaign
        self.timeline = Timeline(campaign, by_time=False)
        self._delay = delay
        self._agent = Agent(campaign, seed)
        self._action_indices = {name: index for index, name in enumerate(campaign.actions)}
        self._budgets = np.array(list(campaign.budgets.values()))  # (resources,)
        self._totals = np.zeros((len(campaign.actions), len(campaign.quantities)))
        # The first baseline is random, and the others each keep to one action.
        self._baselines = [
            UnpacedBaseline(self._budgets, len(campaign.quantities), action, seed)
            for action in (None, *self._action_indices.values())
        ]
        self._pending: deque[dict[str, Any]] = deque()  # outcomes that the agent has not seen yet
        self._rounds = 0

    def play(self, rows: Sequence[OutcomeRow]) -> None:
        amounts = np.array([row.amounts for row in rows])  # (rounds, actions, quantities)
        self._totals += amounts.sum(axis=0)
        for baseline in self._baselines:
            baseline.play(amounts)
        for start in range(0, len(rows), BATCH_ROUNDS):
            self._decide(rows[start : start + BATCH_ROUNDS])

    def _decide(self, rows: Sequence[OutcomeRow]) -> None:
        campaign = self.campaign
        horizon = campaign.horizon or 0
        first = self._rounds
        contexts = [{"id": str(number), "features": row.features} for number, row in enumerate(rows, first)]
        for row, decision in zip(rows, self._agent.decide(contexts, now=0), strict=True):
            reward, cost = 0.0, {}
            if decision.action != NO_ACTION:
                reward, *amounts = row.amounts[self._action_indices[decision.action]]
                cost = dict(zip(campaign.resources, amounts, strict=False))
                values = dict(zip(campaign.values, amounts[len(cost) :], strict=True))
                self._pending.append(
                    {"id": decision.id, "reward": reward, "cost": cost, "values": values, "final": True}
                )
            self.timeline.add(int(decision.id), 0, decision.action, reward, cost)
        self._rounds += len(rows)
        # After the last row, every outcome is delivered.
        due_before = self._rounds - self._delay if self._rounds < horizon else self._rounds
        due = []
        while self._pending and int(self._pending[0]["id"]) < due_before:
            due.append(self._pending.popleft())
        self._agent.observe(due, now=0)
        if STANDINGS * self._rounds // horizon > STANDINGS * first // horizon:
            self.timeline.add_standing(standing_of(self._agent.status(), 0))

    def results(self) -> dict[str, dict[str, Any]]:
        """Each policy's reward, and its spend by resource."""
        status = self._agent.status()
        random, *always = self._baselines
        best = sorted(zip(self._action_indices, always, strict=True), key=lambda pair: -pair[1].totals[0])[
            :SHOWN_ACTIONS
        ]
        totals = {
            "Satchel": np.array([status.reward, *status.spent.values()]),
            "best blind mix": best_blind_mix(self._totals, self._budgets),
            "random": random.totals,
            **{f"always {name}": baseline.totals for name, baseline in best},
        }
        return {
            name: {
                "reward": float(amounts[0]),
                "spent": dict(zip(self.campaign.budgets, amounts[1:].tolist(), strict=False)),
            }
            for name, amounts in totals.items()
        }


def simulate(
    campaign: Campaign, table: OutcomeTable, multiples: Sequence[float], delay: int, seed: int
) -> list[Simulation]:
    """Run one simulation for each multiple of the budgets."""
    count = sum(1 for _ in table.rows())
    simulations = [Simulation(fitted_to(campaign, count, multiple), delay, seed) for multiple in multiples]
    rows = table.rows()
    while chunk := list(islice(rows, 10 * BATCH_ROUNDS)):
        for simulation in simulations:
            simulation.play(chunk)
    return simulations
