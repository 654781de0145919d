"""Outcomes for a round that has closed. Whatever they change goes out as an amendment, so the history still adds up."""

from satchel.contract.campaign.definition import Campaign
from satchel.core.events.parsed import ParsedOutcome
from satchel.core.joining.episodes import Episodes
from satchel.core.joining.rewards import take_reward, take_values
from satchel.core.joining.totals import JoinTotals
from satchel.core.rollout.trial import Trial
from satchel.core.rounds import Amendment, EpisodeSums, Receipt, add_amounts


class Amending:
    def __init__(self, campaign: Campaign, totals: JoinTotals, trial: Trial, episodes: Episodes) -> None:
        self._totals, self._trial, self._episodes = totals, trial, episodes
        self._has_goals = campaign.has_goals
        # Without a bound on the delay, the learner could not allow for the bills that young rounds still lack.
        self._learns_late_costs = campaign.revise_within is not None
        self.made: list[Amendment] = []  # until the join is drained

    def amend(
        self, receipt: Receipt, outcome: ParsedOutcome, revises: bool, cost: dict[str, float], now: float
    ) -> None:
        """`cost` is what the ledger has just been charged for it. Its reward and values count only if it `revises`."""
        totals, reward, was_unrated = self._totals, None, False
        if revises and outcome.reward is not None:
            if not receipt.is_rated:
                totals.streaks.note_rewards(1, receipt.time)
            was_unrated = receipt.reward is None
            reward, receipt.is_rated = take_reward(receipt, outcome, receipt.is_rated), True
            totals.earned += reward
            totals.closed_reward += reward
            totals.unrated -= was_unrated
        values = take_values(receipt, outcome) if revises and outcome.values else {}
        totals.revised += revises
        cost = {resource: amount for resource, amount in cost.items() if amount}
        if not (reward or was_unrated or cost or values):
            return
        amendment = Amendment(outcome.id, receipt, now, reward, cost, values, receipt.number)
        if self._has_goals and not receipt.is_cancelled:
            add_amounts(totals.closed_sums, cost | values)
        if receipt.placement:
            self._trial.amend(amendment, was_unrated)
        if receipt.is_cancelled or receipt.number < 0:
            amendment.choice_round = None
        elif receipt.episode and receipt.episode.number != receipt.number:
            self._episodes.note_amended(receipt, was_unrated)
            is_taken_along = self._episodes.add(receipt, EpisodeSums(0, reward, cost, values))
            amendment.choice_round = None if is_taken_along else receipt.episode.number
        if not (self._learns_late_costs or outcome.replaces):
            amendment.choice_round = None
        self.made.append(amendment)
