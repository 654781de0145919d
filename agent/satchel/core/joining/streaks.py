"""What a shard has seen since its last reward, policy and context. `core/stuck.py` judges these counts.

They follow from the journal alone, so a restart keeps them.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import SATCHEL
from satchel.contract.events import Reason
from satchel.contract.periods import DAY
from satchel.core.budget.accounts import Cap
from satchel.core.rounds import DecisionRecord

RECENT_ROUNDS = 200  # the memory of the shares of none: chance moves them by only a few points
GAP_HALF_LIFE = 7 * DAY  # a weekend is still remembered when the next one comes

_POLICY = Reason.POLICY.value
_MASKED = {
    Reason.BUDGET_EXHAUSTED.value,
    Reason.TOO_MANY_OPEN.value,
    Reason.TOO_MANY_ACCOUNTS.value,
    Reason.ACCOUNT_SPLIT.value,
}


KeyReader = Callable[[DecisionRecord], object]  # gives a round's key, or None where the round had no use for one


def key_readers(campaign: Campaign, keyed: Sequence[Cap]) -> dict[str, KeyReader]:
    def of_limit(place: int, resource: str) -> KeyReader:
        return lambda each: each.keys[place] if each.keys and resource in each.terms.claimed else None

    readers = {f"limits.{cap.limit}.per": of_limit(place, cap.resource) for place, cap in enumerate(keyed)}
    if campaign.subject:
        readers["subject"] = lambda each: each.subject
    if campaign.episode:
        readers["episode"] = lambda each: each.episode or ("" if each.reason == Reason.POLICY else None)
    return readers


class Streaks(msgspec.Struct, gc=False):
    # Of the recent rounds that offered an action, the shares that got none:
    declined: float = 0.0  # by the policy's choice
    masked: float = 0.0  # because no action fitted
    # Rounds go by the time of their decision, since those without a reward close late and in clumps.
    rewarded_at: float = -1.0  # of the latest round whose reward came in time
    silent: int = 0  # later rounds that closed without a reward
    late: int = 0  # later rounds' rewards that came too late
    rewards: int = 0  # these two are of the whole run
    unrewarded: int = 0
    # Since the last policy came:
    offered: int = 0  # rounds that offered an action
    closed: int = 0  # rounds that took one and have closed
    offered_since: float = 0.0  # the first one's time
    # The contexts:
    first_at: float | None = None
    last_at: float = 0.0
    longest_gap: float = 0.0  # in seconds, faded by its age
    late_by_action: dict[int, tuple[int, float]] = {}  # the rewards that came too late, and when the latest came
    on_none: int = 0  # rewards other than 0 for rounds that got none. A day without any starts the count again
    on_none_at: float = 0.0
    keyless: dict[str, int] = {}  # by a campaign's key that names a feature: the latest rounds in a row without it

    def note_decisions(
        self, decisions: Sequence[DecisionRecord], none: int, now: float, has_episodes: bool = False
    ) -> None:
        if not decisions:
            return
        if self.first_at is None:
            self.first_at = self.last_at = now
        if (gap := now - self.last_at) > 0:
            faded = self.longest_gap * 0.5 ** (gap / GAP_HALF_LIFE)
            self.last_at, self.longest_gap = now, gap if gap > faded else faded
        if decisions[0].placement:
            decisions = [each for each in decisions if each.placement and each.placement.group == SATCHEL]
        if has_episodes:  # a later turn that keeps its action is no choice
            decisions = [each for each in decisions if each.reason != Reason.EPISODE]
        reasons = [decision.reason for decision in decisions if decision.action == none]
        declined, masked = (reasons.count(_POLICY), sum(map(reasons.count, _MASKED))) if reasons else (0, 0)
        if offered := len(decisions) - len(reasons) + declined + masked:
            weight = -math.expm1(-offered / RECENT_ROUNDS)
            self.declined += weight * (declined / offered - self.declined)
            self.masked += weight * (masked / offered - self.masked)
            if not self.offered:
                self.offered_since = now
            self.offered += offered

    def note_keys(self, decisions: Sequence[DecisionRecord], readers: Mapping[str, KeyReader]) -> None:
        for key, read in readers.items():
            lacking = 0
            for decision in reversed(decisions):
                if own := read(decision):
                    break
                lacking += own is not None
            else:
                lacking += self.keyless.get(key, 0)
            if lacking != self.keyless.get(key, 0):
                self.keyless = self.keyless | {key: lacking}  # a new dict, as reports share this one

    def note_reward_on_none(self, now: float) -> None:
        self.on_none, self.on_none_at = self.on_none * (now - self.on_none_at < DAY) + 1, now

    def note_rewards(self, count: int, latest_decided_at: float) -> None:
        self.rewards += count
        if latest_decided_at >= self.rewarded_at:
            self.rewarded_at, self.silent, self.late = latest_decided_at, 0, 0

    def note_late_reward(self, action: int, decided_at: float, now: float) -> None:
        self.late += decided_at > self.rewarded_at
        count, latest = self.late_by_action.get(action, (0, now))
        # A new dict, as reports share this one. A day without any starts the count again.
        self.late_by_action = self.late_by_action | {action: (count * (now - latest < DAY) + 1, now)}

    def note_closed(self, decided_at: float, is_rewarded: bool) -> None:
        self.closed += 1
        if not is_rewarded:
            self.unrewarded += 1
            self.silent += decided_at > self.rewarded_at

    def note_policy(self) -> None:
        self.offered = self.closed = 0

    def rewind(self, now: float) -> None:
        """The clock is back from a jump ahead, which was no gap in the traffic."""
        if self.first_at is not None and self.last_at > now:
            self.first_at, self.last_at = min(self.first_at, now), now
            self.longest_gap = min(self.longest_gap, now - self.first_at)
        self.rewarded_at, self.offered_since = min(self.rewarded_at, now), min(self.offered_since, now)
