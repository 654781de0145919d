"""A rollout's figures over all shards, and the rule that goes back to the baseline."""

import math
from collections.abc import Iterator, Sequence

from pydantic import BaseModel, ConfigDict

from satchel.contract.campaign.limits import NO_KEY
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.contract.events import Lift
from satchel.core.budget.control import ParsedControl
from satchel.core.rollout.lift import MIN_BUCKETS, lift_of, lift_sentence, subjects_in
from satchel.core.rollout.tally import BUCKETS, REWARD, Tally, column
from satchel.core.shard import Shard
from satchel.core.sharding.report import RolloutReport, ShardReport, summed, summed_amounts

CHECK_GROWTH = 0.02  # max_loss is checked each time that the rounds compared have grown by this share
MIN_ROUNDS = 1000  # before these, it is no news that there is no interval
NOTABLE = 0.01  # of a group's rounds


class GroupStatus(BaseModel):
    """Amounts are by resource, in the current period."""

    model_config = ConfigDict(frozen=True)

    rounds: int  # in the whole run
    compared_rounds: int  # those that the lift rests on
    refused_rounds: int  # in the whole run: those in which no action fitted the money
    budgets: dict[str, float]  # the group's part; empty for an uncapped baseline
    spent: dict[str, float]
    reserved: dict[str, float]


class RolloutStatus(BaseModel):
    model_config = ConfigDict(frozen=True)

    summary: str  # the lift in a sentence
    went_back: str | None  # why max_loss set the share to 0
    groups: dict[str, GroupStatus]
    suggested: dict[str, int]  # by action: what Satchel would have chosen in the baseline group
    suggested_cost: dict[str, float]  # by resource: what that would cost a round, lately and as forecast


def _own_reports(reports: Sequence[ShardReport]) -> list[RolloutReport]:
    return [report.rollout for report in reports if report.rollout]


def _tally(shard: Shard, reports: Sequence[ShardReport]) -> Tally:
    return Tally.of(each.tally for each in _own_reports(reports) if each.trial == shard.join.trial.state.number)


def rollout_status(shard: Shard, reports: Sequence[ShardReport]) -> tuple[dict[str, Lift], RolloutStatus | None]:
    campaign, tally, own = shard.campaign, _tally(shard, reports), _own_reports(reports)
    if campaign.rollout is None:
        return {}, None
    lift = {name: lift_of(tally, name if name == REWARD else column(name)) for name in campaign.quantities}
    rounds, period = summed(each.counts.rounds for each in own), max(report.period for report in reports)
    pages = [page for report in reports if report.period == period for page in report.pages if not page.cap.limit]
    groups = {}
    for place, group in enumerate((SATCHEL, BASELINE)):
        books = [book for book in shard.ledger.parts[group] if not book.cap.limit and book.part is not None]
        lines = [(page.cap.resource, page.lines[NO_KEY]) for page in pages if page.cap.group == group]
        groups[group] = GroupStatus(
            rounds=rounds.get(group, 0),
            compared_rounds=tally.rounds[place],
            refused_rounds=sum(each.counts.refused.get(group, 0) for each in own),
            budgets={book.cap.resource: book.amount() for book in books if book.cap.resource in campaign.budgets},
            spent=summed_amounts({resource: line.spent} for resource, line in lines),
            reserved=summed_amounts({resource: line.hold} for resource, line in lines),
        )
    weighted = [(each.counts.rounds.get(BASELINE, 0) / max(rounds.get(BASELINE, 0), 1), each.counts) for each in own]
    summary = [lift_sentence(lift, list(campaign.resources), shard.budget.split.share), *obstacles(shard, reports)]
    summary += [
        f"The group {name} got none for lack of money in {own.refused_rounds / own.rounds:.0%} of its rounds."
        for name, own in groups.items()
        if own.refused_rounds > NOTABLE * own.rounds
    ]
    if campaign.horizon and sum(report.rounds for report in reports) > campaign.horizon:
        served = "every round gets none" if campaign.rollout.is_capped else "the baseline serves every round"
        summary.append(f"The horizon has passed, so {served}.")
    return lift, RolloutStatus(
        summary=" ".join(summary),
        went_back=shard.join.trial.state.went_back or None,
        groups=groups,
        suggested=summed(each.counts.suggested for each in own),
        suggested_cost={
            name: sum(weight * counts.suggested_cost.get(name, 0.0) for weight, counts in weighted)
            for name in campaign.resources
        },
    )


def obstacles(shard: Shard, reports: Sequence[ShardReport]) -> Iterator[str]:
    """A sentence for whatever keeps many rounds from telling the lift."""
    if not 0 < shard.budget.split.share < 1:
        return
    tally, waiting = _tally(shard, reports), sum(each.waiting for each in _own_reports(reports))
    if waiting >= max(sum(tally.rounds), MIN_ROUNDS):
        end = "period" if shard.campaign.period else "horizon"
        yield (
            f"The last {waiting:,} rounds are compared only when the {end} ends, as the baseline spends faster than "
            'its money can last; raise the budget, or set baseline_spending = "uncapped".'
        )
    elif sum(tally.rounds) >= MIN_ROUNDS and shard.campaign.routed_by:
        ours, theirs = subjects_in(tally)
        # A small share of many subjects has few of them too, but then the other group fills most buckets.
        if min(ours, theirs) < MIN_BUCKETS and max(ours, theirs) < BUCKETS / 2 and lift_of(tally, REWARD).low is None:
            yield (
                f"The groups have only about {ours} and {theirs} subjects, which is too few to compare; "
                "name a finer subject, such as the user in place of the tenant."
            )


def evidence_level(tallies: Sequence[Tally]) -> int:
    """It changes whenever max_loss is due to be checked."""
    return int(math.log1p(sum(sum(tally.rounds) for tally in tallies)) / CHECK_GROWTH)


def going_back(shard: Shard, reports: Sequence[ShardReport]) -> ParsedControl | None:
    """The control event that sets the share to 0, once the loss is surely above max_loss."""
    rollout, share = shard.campaign.rollout, shard.budget.split.share
    if rollout is None or rollout.max_loss is None or not share:
        return None
    reward = lift_of(_tally(shard, reports), REWARD)
    if reward.high is None or reward.high >= -rollout.max_loss * abs(reward.baseline or 0):
        return None
    cause = f"The loss passed max_loss ({rollout.max_loss:g}), so the share went from {share:g} back to 0."
    return ParsedControl(share=0.0, went_back=f"{cause} {lift_sentence({REWARD: reward}, [], share)}")
