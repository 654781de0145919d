"""A rollout's part in deciding: each round's group and baseline, and what Satchel would have chosen in its place."""

from collections.abc import Sequence
from itertools import compress

from satchel.contract.campaign.definition import NO_ACTION, OPEN_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.contract.events import Reason
from satchel.core.deciding.table import Draws, Grouping, Table, only
from satchel.core.events.parsed import ParsedContext
from satchel.core.rollout.groups import GroupCounts, placements, recent_mean
from satchel.core.rounds import DecisionRecord
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.offers import Mask, Offers

_POLICY, _BASELINE = Reason.POLICY.value, Reason.BASELINE.value


def grouping_of(
    campaign: Campaign,
    actions: ActionSet,
    contexts: Sequence[ParsedContext],
    about: tuple[list[str], list[str]],
    offers: Offers,
    offered: list[Mask],
    reasons: list[str],
    place: tuple[float, int, int],
) -> Grouping:
    """It leaves each baseline round only its baseline in `offered`, and changes its reason.

    `about` has the subjects and the episodes. `place` has the share, the trial and the cohort.
    """
    assert campaign.rollout
    usual, missing, keys = campaign.rollout.baseline, [], [each.id for each in contexts]
    for named in about[::-1]:
        keys = list(map(_either, named, keys)) if named else keys
    placed = placements(campaign, keys, *place)
    is_baseline = [each.group is BASELINE for each in placed]
    last: tuple[str, Mask] | None = None  # rounds that are alike get the same mask
    for column in compress(range(len(placed)), is_baseline):
        if (asked := (contexts[column].baseline or usual, offered[column])) != last:
            name, mask = asked
            row, none = actions.row_of(offers, column, name), len(mask)
            is_offered = row < none and mask[row] == 1
            own, last = only(row if is_offered else none, none)[0], asked if is_offered and not offers.names else None
            if not is_offered and name != NO_ACTION and not (row < none and offers.masks[column][row]):
                missing.append(column)
        offered[column] = own
        if reasons[column] is _POLICY:
            reasons[column] = _BASELINE
    return Grouping(placed, is_baseline, frozenset(missing))


def _either(key: str, fallback: str) -> str:
    return key or fallback


def note_refusals(decisions: Sequence[DecisionRecord], counts: GroupCounts) -> None:
    for each in decisions:
        if each.placement and each.reason == Reason.BUDGET_EXHAUSTED.value:
            counts.refused[each.placement.group] = counts.refused.get(each.placement.group, 0) + 1


def note_suggestions(campaign: Campaign, table: Table, draws: Draws, kept: int, counts: GroupCounts) -> None:
    """Name the policy's draws in the baseline group, and count the stretch's rounds."""
    assert table.grouping
    grouping, start, end = table.grouping, draws.start, draws.start + kept
    columns = list(compress(range(start, end), is_baseline := grouping.is_baseline[start:end]))
    earlier = counts.rounds.get(BASELINE, 0)
    if table.subjects:
        missing, before = table.subjects[start:end].count(""), sum(counts.rounds.values())
        counts.without_subject = recent_mean(counts.without_subject, missing, kept, before)
    counts.rounds[SATCHEL] = counts.rounds.get(SATCHEL, 0) + kept - len(columns)
    counts.rounds[BASELINE] = earlier + len(columns)
    if not columns:
        return
    declared, own, suggested = (*campaign.actions, NO_ACTION), table.offers.names, counts.suggested
    for column, row in zip(columns, compress(draws.policy.rows, is_baseline), strict=True):
        grouping.placements[column].suggested = name = (own[column] if own else declared)[row]
        label = OPEN_ACTION if own and name not in declared else name
        suggested[label] = suggested.get(label, 0) + 1
    missing = len(grouping.missing.intersection(columns)) if grouping.missing else 0
    counts.without_baseline = recent_mean(counts.without_baseline, missing, len(columns), earlier)
    chances, means = list(compress(draws.policy.probabilities, is_baseline)), counts.suggested_cost
    for resource, costs in table.appraisal.expected_costs(columns, chances).items():
        total = sum(costs)
        means[resource] = recent_mean(means.get(resource, 0), total / table.appraisal.turns, len(columns), earlier)
