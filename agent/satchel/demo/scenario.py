"""What the demo needs of a simulated world."""

from typing import Any, Protocol

from satchel.contract.campaign.definition import Campaign
from satchel.core.status import Status

Figures = list[float]  # the reward, then one for each of the scenario's columns


class Scenario(Protocol):
    rounds: int
    introduction: str

    def campaign(self, name: str) -> Campaign: ...

    def context(self, number: int) -> dict[str, Any]: ...

    def outcomes(self, number: int, action: str) -> list[tuple[int, dict[str, Any]]]:
        """Each with the number of rounds after which it is sent."""

    def columns(self) -> list[str]: ...

    def comparison(self, status: Status) -> dict[str, Figures]:
        """By policy, with "Satchel" and "optimum" among them."""
