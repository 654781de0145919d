"""Plays the table's rows in order. Satchel sees only the outcome of the action that it took, and after a delay."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.core.status import standing_of
from satchel.learning.arrays import Floats
from satchel.offline.report.timeline import Timeline
from satchel.offline.simulation.baselines import UnpacedBaseline, best_blind_mix
from satchel.offline.simulation.caps import Caps, Keys, fitted_to
from satchel.offline.simulation.outcomes import OutcomeRow, OutcomeTable

BATCH_ROUNDS = 20
STANDINGS = 200  # how many times a run's prices and regret are recorded for the report
SHOWN_ACTIONS = 4


class Simulation:
    """Satchel and the baselines, under one set of budgets and limits."""

    def __init__(self, campaign: Campaign, delay: int, seed: int) -> None:
        self.campaign = campaign
        self.timeline = Timeline(campaign, by_time=False)
        self._delay = delay
        self._agent = Agent(campaign, seed)
        self._action_indices = {name: index for index, name in enumerate(campaign.actions)}
        self.caps = Caps(campaign)
        self._totals: dict[Keys, Floats] = {}  # of the rows with these keys, in the shape (actions, quantities)
        # The first baseline is random, and the others each keep to one action.
        self._baselines = [
            UnpacedBaseline(self.caps, len(campaign.quantities), action, seed)
            for action in (None, *self._action_indices.values())
        ]
        self._pending: deque[dict[str, Any]] = deque()  # outcomes that the agent has not seen yet
        self._rounds = 0

    def play(self, rows: Sequence[OutcomeRow]) -> None:
        amounts = np.array([row.amounts for row in rows])  # (rounds, actions, quantities)
        keys = [self.caps.keys_of(row.features) for row in rows]
        for own_keys, own in zip(keys, amounts, strict=True):
            self._totals[own_keys] = self._totals.get(own_keys, 0) + own
        for baseline in self._baselines:
            baseline.play(amounts, keys)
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
                keys = zip(self.caps.keyed, self.caps.keys_of(row.features), strict=True)
                self.timeline.accounts.add(0, {cap.name: key for cap, key in keys}, cost)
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

    @cached_property
    def results(self) -> dict[str, dict[str, Any]]:
        """After the last row: each policy's reward, and its spend of each resource that has a budget or a limit."""
        campaign = self.campaign
        capped = campaign.budgets.keys() | {limit.resource for limit in campaign.limits.values()}
        status = self._agent.status()
        random, *always = self._baselines
        best = sorted(zip(self._action_indices, always, strict=True), key=lambda pair: -pair[1].totals[0])[
            :SHOWN_ACTIONS
        ]
        totals = {
            "Satchel": np.array([status.reward, *map(status.spent.__getitem__, campaign.resources)]),
            "best blind mix": best_blind_mix(self._totals, self.caps),
            "random": random.totals,
            **{f"always {name}": baseline.totals for name, baseline in best},
        }
        return {
            name: {
                "reward": float(amounts[0]),
                "spent": {each: float(amounts[n]) for n, each in enumerate(campaign.resources, 1) if each in capped},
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
