"""Tells when a campaign is stuck, and why. docs/how-to/runbook.md has an entry for each cause."""

from collections.abc import Iterator, Mapping, Sequence

from satchel.contract.periods import DAY
from satchel.core.rollout_status import obstacles
from satchel.core.shard import Shard
from satchel.core.sharding.report import ShardReport
from satchel.core.slips import slips
from satchel.core.unspent import Findings, caps_reached, paused_cause, unspent_causes

CAUSES = (
    "nothing_worth_buying",
    "actions_masked",
    "bound_too_large",
    "cheapest_only",
    "outsized_bill",
    "horizon_paused_away",
    "rewards_late",
    "no_rewards",
    "no_new_policy",
    "no_contexts",
    "requests_unserved",
    "went_back",
    "subject_missing",
    "baseline_not_offered",
    "max_loss_blind",
    "rewards_on_none",
    "key_missing",
    "account_split",
)

MIN_ROUNDS = 1000  # over fewer, a lack of rewards or of policies may be chance
LATE_REWARDS = 50  # in a row: chance does not do that unless some nine in ten are late
SLOW_REWARDS = 15  # of one action, which may get few more trials than this before it is given up
FIRST_REWARD_ROUNDS = 5000  # a click rate of 0.1% leaves this many without a click in under 1% of campaigns
REWARD_GAPS = 20  # times the usual number of rounds between rewards, which chance passes once in e^20
MAX_POLICY_ROUNDS = 100_000  # several of the longest epochs
CLOSED_TO_OPEN = 3  # with more of its rounds open, the learner is rightly waiting for the slow outcomes
CONTEXT_GAPS = 5  # times the longest recent gap, so that nights excuse a first weekend
MIN_SECONDS = 600  # the service learns beside deciding, and its producers restart
UNSERVED = 0.01  # under must_act: a lone request that is too large for what is left stays below this share
MIN_GROUPED_ROUNDS = 100  # the first few contexts may be trials by hand
CLEAR_CHECKS = 5  # an episode ends after this many checks without its cause, so one near a threshold is told once


def stuck_causes(shard: Shard, reports: Sequence[ShardReport], is_live: bool) -> dict[str, str]:
    """By cause, a sentence for the operator. `is_live` is for a learner that runs beside the deciding."""
    horizon = shard.campaign.horizon
    reports = [report for report in reports if report.rounds]
    if not reports or shard.budget.state.paused:
        return dict(_rollout(shard, reports))
    if horizon and sum(each.rounds for each in reports) >= horizon:
        return dict([*_rollout(shard, reports), *paused_cause(shard, reports)])
    found = [
        *_rollout(shard, reports),
        *unspent_causes(shard, reports),
        *_rewards(shard, reports),
        *_policy(shard, reports, is_live),
    ]
    found += [*_unserved(shard, reports), *slips(shard, reports)]
    return dict([*found, *_contexts(shard, reports)] if is_live else found)


def resume_notice(rounds: int, horizon: int) -> str:
    left = max(horizon - rounds, 0)
    cure = "raise horizon in the campaign to make up for them" if left else "raise horizon in the campaign to go on"
    return f"Paused rounds count towards the horizon: {left:,} of {horizon:,} rounds are left; {cure}."


class Episodes:
    """Turns repeated checks into the beginnings and ends of episodes."""

    def __init__(self) -> None:
        self._checks_left: dict[str, int] = {}

    def note(self, causes: Mapping[str, str]) -> tuple[list[str], list[str]]:
        """The causes whose episodes begin, and those whose episodes end."""
        begun = [cause for cause in causes if cause not in self._checks_left]
        left = {cause: checks - 1 for cause, checks in self._checks_left.items()} | dict.fromkeys(causes, CLEAR_CHECKS)
        self._checks_left = {cause: checks for cause, checks in left.items() if checks}
        return begun, [cause for cause, checks in left.items() if not checks]


def _rollout(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    if (rollout := shard.campaign.rollout) is None:
        return
    if why := shard.join.trial.state.went_back:
        yield "went_back", f"{why} The baseline serves every round until the share is set again."
    if rollout.max_loss is not None and (obstacle := next(obstacles(shard, reports), None)):
        yield "max_loss_blind", f"max_loss cannot act. {obstacle}"
    counts = [report.rollout.counts for report in reports if report.rollout]
    if (rounds := sum(sum(each.rounds.values()) for each in counts)) < MIN_GROUPED_ROUNDS:
        return
    if (missing := sum(sum(each.rounds.values()) * each.without_subject for each in counts) / rounds) > 0.5:
        facts = f"{missing:.0%} of recent contexts lack the subject {shard.campaign.subject!r}"
        cure = "put it inside features, or correct the key subject"
        yield "subject_missing", f"{facts}, so one subject's rounds fall in both groups; {cure}."
    if (missing := max(each.without_baseline for each in counts)) > UNSERVED:
        facts = f"{missing:.0%} of the baseline's recent rounds got none, as their actions lack {rollout.baseline!r}"
        yield "baseline_not_offered", f"{facts}; add it there, or give those contexts a baseline of their own."


def _unserved(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    masked = sum(report.rounds * report.streaks.masked for report in reports) / sum(each.rounds for each in reports)
    if shard.campaign.must_act and shard.budget.split.share and masked > UNSERVED:
        cure = "raise the budget or limit, send costs sooner and as final, lower max_cost, or add a free action"
        if caps := caps_reached(shard, reports):
            cure = f"raise {' or '.join(caps)}; or else {cure}"
        yield "requests_unserved", f"{masked:.0%} of recent rounds got none, as no action fitted; {cure}."


def _rewards(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    """Ids are spread evenly, so the shortest streak times the shards is as likely as one shard's would be."""
    campaign, streaks = shard.campaign, [report.streaks for report in reports]
    late, silent = (len(streaks) * min(getattr(each, name) for each in streaks) for name in ("late", "silent"))
    cure = f"lengthen the window of {campaign.window:g} s, set revise_within, or send final only with the last reward"
    if late >= LATE_REWARDS:
        yield (
            "rewards_late",
            f"The last {late:,} rewards came after their rounds had closed, and teach nothing; {cure}.",
        )
        return
    if slow := next(_slow_actions(shard, reports), None):
        yield "rewards_late", f"{slow} came after their rounds had closed, and teach nothing; {cure}."
        return
    joined, orphans = (sum(report.counts[name] for report in reports) for name in ("outcomes", "orphan_outcomes"))
    if orphans >= LATE_REWARDS and not joined:
        yield "no_rewards", f"All {orphans:,} outcomes so far have matched no decision; give each its context's id."
        return
    # Silence is itself a reward where the default is above 0, and an objective of costs alone needs none.
    if (campaign.assumed_reward or 0) > 0 or not (shard.problem.goal.is_reward or campaign.values):
        return
    first = min(FIRST_REWARD_ROUNDS, (campaign.horizon or 2 * FIRST_REWARD_ROUNDS) / 2)
    earlier = sum(each.unrewarded - each.silent for each in streaks)
    if silent >= max((first + REWARD_GAPS * earlier) / (sum(each.rewards for each in streaks) + 1), MIN_ROUNDS):
        cure = "check that outcomes are sent, with the field reward and their decision's id"
        yield "no_rewards", f"The last {silent:,} rounds that took an action closed with no reward reported; {cure}."


def _slow_actions(shard: Shard, reports: Sequence[ShardReport]) -> Iterator[str]:
    """An action whose rewards are mostly late seems to earn nothing, and so is soon hardly taken."""
    for action, name in enumerate(shard.names[:-1]):
        counts = (report.streaks.late_by_action.get(action, (0, 0.0)) for report in reports)
        late = sum(count for count, latest in counts if shard.now - latest < DAY)
        if late >= SLOW_REWARDS and 2 * late > (taken := sum(report.decisions.get(name, 0) for report in reports)):
            yield f"In the {taken:,} rounds that took {name!r}, {late:,} rewards"


def _policy(shard: Shard, reports: Sequence[ShardReport], is_live: bool) -> Findings:
    campaign, learned_from, streaks = shard.campaign, shard.policy.learned_from, [each.streaks for each in reports]
    offered, closed = sum(each.offered for each in streaks), sum(each.closed for each in streaks)
    waiting = sum(report.counts["open_windows"] for report in reports)
    overdue = min(learned_from / 2, MAX_POLICY_ROUNDS)
    if campaign.learner.solver == "paper":  # its epochs double
        overdue = 2 * max(learned_from, shard.problem.paper.opening)
    if offered <= overdue or closed + waiting < MIN_ROUNDS:
        return
    if is_live and shard.now - min(each.offered_since for each in streaks if each.offered) < MIN_SECONDS:
        return
    # Waiting is no longer right once it has taken half of the campaign.
    if closed >= CLOSED_TO_OPEN * waiting or (campaign.horizon and offered > campaign.horizon / 2):
        cure = "look for solves that failed"
        if waiting:
            window = f"shorten the window of {campaign.window:g} s"
            cure = f"the learner waits for open rounds, so send each a final outcome or {window}; or else {cure}"
        if any(report.counts.get("dropped_contexts") for report in reports):
            cure = f"rounds past max_open_bytes teach nothing, so raise it; or else {cure}"
        facts = f"in which {closed:,} closed, and {waiting:,} are open"
        yield "no_new_policy", f"No new policy has come for {offered:,} rounds, {facts}; {cure}."


def _contexts(shard: Shard, reports: Sequence[ShardReport]) -> Findings:
    """A shard that has had contexts for only a moment knows no usual gap, as after a first nightly batch."""
    streaks = [report.streaks for report in reports]
    if gaps := [each.longest_gap for each in streaks if each.last_at - (each.first_at or each.last_at) >= MIN_SECONDS]:
        silence = shard.now - max(each.last_at for each in streaks)
        if silence > max(CONTEXT_GAPS * min(gaps), MIN_SECONDS):
            facts = f"for {silence:,.0f} s, where the longest recent gap was {min(gaps):,.0f} s"
            yield "no_contexts", f"No new context has been decided {facts}; check their producer, and the workers."
