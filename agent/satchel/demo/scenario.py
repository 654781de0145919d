"""What the demo needs of a simulated world."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from satchel.contract.campaign.definition import Campaign
from satchel.core.status import Status

ComparisonRow = list[float]  # the reward, then a number for each of the scenario's columns


class Scenario(Protocol):
    rounds: int
    introduction: str
    shares: Mapping[int, float]  # a rollout's steps, by their first round

    def campaign(self, name: str) -> Campaign: ...

    def context(self, number: int) -> dict[str, Any]: ...

    def outcomes(self, number: int, action: str) -> list[tuple[int, dict[str, Any]]]:
        """The round's outcomes, each as (delay in rounds, event)."""

    def columns(self, status: Status) -> list[str]: ...

    def comparison(self, status: Status, baseline_rounds: Sequence[int]) -> dict[str, ComparisonRow]:
        """A row for each policy, including "Satchel" and "optimum", on the rounds that Satchel decided."""
