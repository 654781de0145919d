"""Which campaign a recording is replayed under, when the one given differs from the one that ran."""

from collections.abc import Iterable

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.edits import with_retired
from satchel.offline.recording import Item, RecordingError
from satchel.storage.items import Checkpoint

_GRANTED_KEYS = ("budgets", "limits", "horizon", "rollout")
_PLAIN_INSTEAD = "replay the plain contexts and outcomes instead"


class WhatIf:
    """The given campaign is compared with the run's last. Of a run that was edited, only the limits may differ."""

    def __init__(self, given: Campaign, items: Iterable[Item]) -> None:
        last, self._was_edited = None, False
        for item in items:
            if isinstance(item, Checkpoint):
                last = last or item.shard.campaign
            elif item.campaign:
                last, self._was_edited = item.campaign, True
        self._last = Campaign.model_validate_json(last) if last else given
        self.given = given.model_copy(update={"actions": with_retired(self._last, given)})
        if self._was_edited and self.given.model_copy(update={"limits": self._last.limits}) != self._last:
            raise RecordingError(
                "the campaign was edited during this run, so it needs its last form, apart from the limits; "
                + _PLAIN_INSTEAD
            )

    def in_place_of(self, recorded: Campaign, shards: int) -> Campaign:
        """The campaign to replay with, for as long as `recorded` was in force."""
        if self.given == self._last:
            return recorded
        campaign = self._with_given_limits(recorded) if self._was_edited else self.given
        calendars = {(each.schedule, each.time_zone) for each in (campaign, recorded)}
        if campaign.open_actions != recorded.open_actions:
            raise RecordingError(f"open_actions: the recorded policies number the actions by it; {_PLAIN_INSTEAD}")
        if campaign.shape != recorded.shape or len(calendars) > 1:
            raise RecordingError(
                "the recorded policies fit only a campaign with no new action, and the same resources, period, goals "
                f"and learner; {_PLAIN_INSTEAD}"
            )
        if shards > 1 and any(getattr(campaign, key) != getattr(recorded, key) for key in _GRANTED_KEYS):
            raise RecordingError(
                "a run on several partitions replays with its recorded grants, so its budgets, limits, horizon "
                f"and rollout cannot change; {_PLAIN_INSTEAD}"
            )
        return campaign

    def _with_given_limits(self, recorded: Campaign) -> Campaign:
        """A limit that differs does so throughout the run, wherever its resource existed."""
        given, last = self.given.limits, self._last.limits
        changed = {name for name in given | last if given.get(name) != last.get(name)}
        own = {name: limit for name, limit in given.items() if name in changed and limit.resource in recorded.resources}
        limits = {name: limit for name, limit in (recorded.limits | own).items() if name in own or name not in changed}
        return recorded.model_copy(update={"limits": limits})
