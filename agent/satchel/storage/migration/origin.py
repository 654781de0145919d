"""What a record of version 1 left unsaid, because it followed from the campaign."""

from typing import NamedTuple

from satchel.contract.amounts import to_units
from satchel.contract.campaign.definition import Campaign
from satchel.storage.records.ledger import StoredCap
from satchel.storage.records.rounds import StoredTerms


class Origin(NamedTuple):
    """The campaign that was running when a record was written."""

    campaign: Campaign
    shards: int

    @property
    def terms(self) -> list[StoredTerms]:
        """By action, with none last. In version 1, an action's costs never changed."""
        declared = [StoredTerms(action.cost, action.max_cost, {}) for action in self.campaign.actions.values()]
        return [*declared, StoredTerms({}, {}, {})]

    def cap(self, resource: str) -> StoredCap:
        return StoredCap("", resource, None, self.campaign.period)

    def transfer(self, limit: str, resource: str, budgets: dict[str, float]) -> str:
        """Version 1 stored a shard's whole limit. Version 2 stores how far that is from its base share."""
        units = to_units((self.campaign.resources | budgets)[resource])
        return str(int(limit) - (units // (2 * self.shards) if self.shards > 1 else units))
