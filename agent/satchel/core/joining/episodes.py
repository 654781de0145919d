"""The episodes that are going on. An episode is one choice: its first round's.

Its later rounds open and close like any other, and their outcomes are also added up here. The first round waits until
the episode is over and they have all closed. It then closes with the sums, which are what the learner sees.
"""

from collections import OrderedDict
from collections.abc import Iterator, Mapping

import msgspec

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.rollout import BASELINE
from satchel.contract.events import Reason
from satchel.core.rounds import ClosedBy, ClosedRound, DecisionRecord, EpisodeSums, Receipt, add_amounts

CHOSEN = (Reason.POLICY.value, Reason.BASELINE.value)  # with any other reason, none does not become the action


class Episode(msgspec.Struct, array_like=True, gc=False):
    subject: str
    key: str
    first: str  # the first round's id
    number: int  # and its number
    is_baseline: bool
    action: str  # which the next round keeps
    last_at: float
    later: EpisodeSums  # of the later rounds that have closed
    open: dict[str, None] = {}  # the ids of the others
    first_closed_by: ClosedBy | None = None  # once that round only waits for the episode
    is_over: bool = False  # it takes no more rewards, though its action is still kept
    is_closed: bool = False  # the first round has gone to the history


class LeftOut(msgspec.Struct):
    """What the objective and the regret leave out of the totals of Satchel's rounds, as they count by the choice."""

    rounds: int = 0  # later rounds that have closed, and were not cancelled
    acted: int = 0  # those of them that took an action
    unrated: int = 0
    reward: float = 0.0  # these two are of the episodes that are not closed yet
    sums: dict[str, float] = {}  # by resource or value


class EpisodesState(msgspec.Struct):
    going: list[Episode] = []
    left_out: LeftOut = msgspec.field(default_factory=LeftOut)
    later_rounds: dict[int, int] = {}  # by action, with -1 for none: the decisions that were no first ones


def _is_baseline(own: DecisionRecord | Receipt) -> bool:
    return bool(own.placement and own.placement.group == BASELINE)


class Episodes:
    def __init__(self, campaign: Campaign, state: EpisodesState) -> None:
        self._gap, self.lifetime = campaign.episode_gap, max(campaign.episode_gap, campaign.window)
        self._most = campaign.max_open
        self.left_out, self.later_rounds = state.left_out, state.later_rounds
        self.going = OrderedDict((each.number, each) for each in state.going)  # by the time of their last round
        self._latest = {(each.subject, each.key): each for each in sorted(state.going, key=lambda each: each.number)}

    def state(self) -> EpisodesState:
        return EpisodesState(list(self.going.values()), self.left_out, self.later_rounds)

    def current(self, subject: str, key: str, now: float) -> Episode | None:
        """The one that a new round would belong to."""
        episode = self._latest.get((subject, key))
        return episode if episode and now - episode.last_at < self._gap else None

    def of(self, own: DecisionRecord | Receipt) -> Episode | None:
        return self.going.get(own.episode.number) if own.episode else None

    def note_round(self, decision: DecisionRecord, name: str, is_none: bool) -> None:
        assert decision.episode
        if not decision.is_later_turn:
            who = decision.subject, decision.episode.key
            facts = decision.id, decision.number, _is_baseline(decision), name, decision.time
            self.going[decision.number] = self._latest[who] = Episode(who[0], who[1], *facts, EpisodeSums())
            return
        action = -1 if is_none else decision.action
        self.later_rounds[action] = self.later_rounds.get(action, 0) + 1
        if episode := self.of(decision):
            self.going.move_to_end(episode.number)
            episode.last_at = decision.time
            if not is_none or decision.reason in CHOSEN:
                episode.action = name
            if not episode.is_closed:
                episode.open[decision.id] = None

    def note_later_closed(self, closed: ClosedRound) -> None:
        decision = closed.decision
        if episode := self.of(decision):
            episode.open.pop(decision.id, None)
        if closed.closed_by == "cancelled":
            return
        if not _is_baseline(decision):
            self.left_out.rounds += 1
            self.left_out.acted += closed.closed_by != "decision"
            self.left_out.unrated += closed.reward is None
        reward = None if closed.closed_by == "decision" else closed.reward
        self.add(decision, EpisodeSums(1, reward, closed.cost, closed.values or {}))

    def add(self, later: DecisionRecord | Receipt, more: EpisodeSums) -> bool:
        """Add a later round's outcomes. Returns False where they are too late for the first round to take along."""
        if (episode := self.of(later)) is None or episode.is_closed:
            return False
        if episode.is_baseline == _is_baseline(later):  # or else a change of the share has overruled the choice
            episode.later.add(more)
            self._leave_out(episode, more, 1)
        return True

    def close(self, episode: Episode, first: ClosedRound) -> EpisodeSums:
        episode.is_closed, later, episode.later = True, episode.later, EpisodeSums()
        self._leave_out(episode, later, -1)
        self.left_out.unrated += first.reward is None and later.reward is not None and not episode.is_baseline
        later.add(EpisodeSums(1, first.reward, first.cost, first.values or {}))
        return later

    def note_amended(self, later: Receipt, was_unrated: bool) -> None:
        self.left_out.unrated -= was_unrated and not _is_baseline(later)

    def _leave_out(self, episode: Episode, sums: EpisodeSums, sign: int) -> None:
        if not episode.is_baseline:
            self.left_out.reward += sign * (sums.reward or 0)
            add_amounts(self.left_out.sums, _signed(sums.cost | sums.values, sign))

    def forget(self, episode: Episode) -> None:
        del self.going[episode.number]
        if self._latest.get(who := (episode.subject, episode.key)) is episode:
            del self._latest[who]

    def ended_by(self, watermark: float) -> Iterator[Episode]:
        """The caller must `forget` each. Closed ones only keep their action, and give way if there are many."""
        while self.going:
            oldest = next(iter(self.going.values()))
            is_crowded = oldest.is_closed and len(self.going) > self._most
            if oldest.last_at > watermark - self.lifetime and not is_crowded:
                return
            yield oldest

    def rewind(self, now: float) -> None:
        for episode in self.going.values():
            episode.last_at = min(episode.last_at, now)


def _signed(amounts: Mapping[str, float], sign: int) -> dict[str, float]:
    return {name: sign * amount for name, amount in amounts.items()}
