"""A rollout in a simulation: the steps of its share, and a table's own baselines."""

from collections.abc import Callable, Sequence
from typing import Any

from satchel.agent import Agent
from satchel.contract.campaign.definition import NO_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.errors import unknown
from satchel.offline.tables.columns import NameMatcher
from satchel.offline.tables.table import DataTable


class Steps:
    """Each share has an equal part of the table. Once max_loss has gone back, the later steps are not taken."""

    def __init__(self, agent: Agent, shares: Sequence[float]) -> None:
        self._agent, rollout = agent, agent.campaign.rollout
        self._shares = shares or ([rollout.share] if rollout else [])
        self.taken: list[tuple[int, float]] = []  # each step's first round and share

    def take(self, next_round: int) -> None:
        due = len(self._shares) * next_round // (self._agent.campaign.horizon or 1)
        if due < len(self.taken):
            return
        if (rollout := self._agent.status().rollout) and rollout.went_back:
            self._shares = []
        else:
            self._agent.control({"share": (share := self._shares[len(self.taken)])})
            self.taken.append((next_round, share))


class BaselineColumn:
    """In a rollout, the column baseline holds what the user's own rule would take. It is then no feature."""

    def __init__(self, table: DataTable, campaign: Campaign) -> None:
        self.index: int | None = table.find(BASELINE) if campaign.rollout else None
        self._cells, self._known = table.cells, [*campaign.actions, NO_ACTION]
        self._match: Callable[[str], str | None] = str if campaign.open_actions else NameMatcher(self._known).close

    def of(self, row: Sequence[Any]) -> str | None:
        if self.index is None or (typed := self._cells.name(row[self.index])) is None:
            return None
        if (action := self._match(typed)) is None:
            raise ValueError(f"{BASELINE}: {unknown('action', typed, self._known)}")
        return action
