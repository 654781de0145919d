"""An episode's part in deciding: a later turn keeps the episode's action, if that has passed the same admission."""

from collections.abc import Sequence

from satchel.contract.campaign.definition import NO_ACTION
from satchel.contract.events import Reason
from satchel.core.deciding.table import Draws, Table, only
from satchel.core.joining.episodes import Episodes
from satchel.core.rounds import DecisionRecord, EpisodeRef

_POLICY, _BASELINE, _EPISODE = Reason.POLICY.value, Reason.BASELINE.value, Reason.EPISODE.value


def keep_actions(
    episodes: Episodes, table: Table, draws: Draws, declared: tuple[str, ...], number: int, now: float
) -> None:
    """Change `draws.given`, and fill in each round's episode. `number` is that of the stretch's first round.

    A stretch may have several turns of one episode, so it is walked in order. A round that is halted or too old is no
    turn, and one that has nothing to choose from does not begin an episode.
    """
    going: dict[tuple[str, str], tuple[EpisodeRef, str]] = {}  # by subject and key: the episode, and its action
    draws.given = given = draws.given.copy()
    refs: list[EpisodeRef | None] = [None] * len(draws.allowed)
    is_kept = [False] * len(refs)
    draws.episodes, draws.is_kept = refs, is_kept
    for column, allowed in enumerate(draws.allowed):
        place = draws.start + column
        if not (key := table.episodes[place]) or table.reasons[place] not in (_POLICY, _BASELINE):
            continue
        who = table.subjects[place] if table.subjects else "", key
        if who not in going and (current := episodes.current(*who, now)):
            going[who] = EpisodeRef(current.key, current.first, current.number), current.action
        episode, action = going.get(who, (None, ""))
        names = table.offers.names[place] if table.offers.names else declared
        row = len(allowed) if action == NO_ACTION else names.index(action) if action in names else -1
        if (
            table.reasons[place] == _POLICY
            and row >= 0
            and (not table.appraisal.must_act if action == NO_ACTION else allowed[row])
        ):
            given.rows[column], given.propensities[column], given.explores[column] = row, 1.0, False
            given.probabilities[column], is_kept[column] = only(row, len(allowed))[1], True
        elif 1 in allowed:
            episode = episode or EpisodeRef(key, table.contexts[place].id, number + column)
            going[who] = episode, names[given.rows[column]]
        refs[column] = episode


def mark_turns(decisions: Sequence[DecisionRecord], draws: Draws) -> None:
    for decision, episode, is_kept in zip(decisions, draws.episodes, draws.is_kept, strict=False):
        decision.episode = episode
        if is_kept:
            decision.reason = _EPISODE
