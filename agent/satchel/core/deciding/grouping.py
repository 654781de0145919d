"""A rollout's part in deciding: each round's group and baseline, and what Satchel would have chosen in its place."""

from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, OPEN_ACTION, Campaign
from satchel.contract.campaign.rollout import BASELINE, SATCHEL
from satchel.core.deciding.table import Draws, Grouping, Table
from satchel.core.events.parsed import ParsedContext
from satchel.core.rollout.groups import GroupCounts, placements, recent_mean, subjects_of
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.offers import Offers


def grouping_of(
    campaign: Campaign,
    actions: ActionSet,
    contexts: Sequence[ParsedContext],
    offers: Offers,
    place: tuple[float, int, int],
) -> Grouping:
    """`place` has the share, the trial and the cohort."""
    assert campaign.rollout
    subjects, usual, none = subjects_of(campaign, contexts), campaign.rollout.baseline, len(offers.allowed)
    placed = placements(campaign, [key or each.id for key, each in zip(subjects, contexts, strict=True)], *place)
    is_baseline = np.array([each.group is BASELINE for each in placed])
    names = [each.baseline or usual for each in contexts]
    rows = np.array(actions.rows_of(offers, names))
    is_offered = offers.allowed[np.minimum(rows, none - 1), np.arange(len(rows))] & (rows < none)
    is_missing = is_baseline & ~is_offered
    if is_missing.any():
        is_missing &= np.array([name != NO_ACTION for name in names])
    return Grouping(placed, subjects, is_baseline, np.where(is_offered, rows, none), is_missing)


def note_suggestions(campaign: Campaign, table: Table, draws: Draws, kept: int, counts: GroupCounts) -> None:
    """Name the policy's draws in the baseline group, and count the stretch's rounds."""
    assert table.grouping
    grouping, start, rounds = table.grouping, draws.rounds.start, slice(draws.rounds.start, draws.rounds.start + kept)
    columns, earlier = np.flatnonzero(grouping.is_baseline[rounds]), counts.rounds.get(BASELINE, 0)
    if campaign.subject:
        missing, before = grouping.subjects[rounds].count(""), sum(counts.rounds.values())
        counts.without_subject = recent_mean(counts.without_subject, missing, kept, before)
    counts.rounds[SATCHEL] = counts.rounds.get(SATCHEL, 0) + kept - len(columns)
    counts.rounds[BASELINE] = earlier + len(columns)
    if not len(columns):
        return
    declared = (*campaign.actions, NO_ACTION)
    for column, row in zip((columns + start).tolist(), draws.drawn[columns].tolist(), strict=True):
        names = table.offers.names[column] if table.offers.names else declared
        grouping.placements[column].suggested = name = names[row] if row < len(names) else NO_ACTION
        label = name if names is declared or name in declared else OPEN_ACTION
        counts.suggested[label] = counts.suggested.get(label, 0) + 1
    missing = int(np.count_nonzero(grouping.is_missing[rounds]))
    counts.without_baseline = recent_mean(counts.without_baseline, missing, len(columns), earlier)
    chances = draws.chances[:-1, :kept] * grouping.is_baseline[rounds]
    for resource in table.appraisal.resources:
        total = float(np.vdot(chances, table.appraisal.costs(resource)[:, rounds]))
        counts.suggested_cost[resource] = recent_mean(
            counts.suggested_cost.get(resource, 0), total, len(columns), earlier
        )
