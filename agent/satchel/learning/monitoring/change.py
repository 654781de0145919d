"""Detects that an action's outcomes have changed, and says how much the rounds from before still count."""

from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import expit

from satchel.learning.arrays import Floats, Ints
from satchel.learning.models.head import Head
from satchel.learning.models.targets import REWARD, Scale, Targets
from satchel.learning.training.examples import Table

TESTED_ROUNDS = 3000  # over all actions; a slower drift is followed as new rounds replace old ones
# A forecast may be wrong by its standard error and this much more, in logits, without any change.
SLACK = 0.2
EVIDENCE = 16.0  # the log-likelihood ratio at which a change is declared
# After a change, a round counts by the change's age when it came, which starts at the first of these. The other
# actions' earlier rounds count as if they had come at the second.
FIRST_AGE, EARLIER_AGE = 20, 4
SCREEN_SHIFT = 0.5  # in standard deviations: the screen looks for shifts of about this size or more


class Change(NamedTuple):
    evidence: float
    position: int  # of the first round after it
    actions: list[int]


class Screen(msgspec.Struct):
    """A CUSUM test on each action's plain rewards. It costs almost nothing, and only asks for an early solve."""

    means: list[float] = []
    deviations: list[float] = []
    rises: list[float] = []
    falls: list[float] = []

    @classmethod
    def of(cls, actions: int, action: Ints, rewards: Floats) -> "Screen":
        """Each action is given one more round, a full range away from its mean, so that none seems certain."""
        counts = np.bincount(action, minlength=actions)
        means = np.bincount(action, rewards, actions) / np.maximum(counts, 1)
        squares = (
            np.bincount(action, (rewards - means[action]) ** 2, actions) + np.abs(rewards).max(initial=1e-100) ** 2
        )
        return cls(means.tolist(), np.sqrt(squares / (counts + 1)).tolist(), [0.0] * actions, [0.0] * actions)

    def note(self, action: list[int], rewards: list[float]) -> None:
        if actions := len(self.means):
            counts, sums = (np.bincount(action, each, actions + 1)[:actions] for each in (None, rewards))
            shift = (sums - counts * self.means) / self.deviations
            self.rises = np.maximum(self.rises + SCREEN_SHIFT * (shift - counts * SCREEN_SHIFT / 2), 0).tolist()
            self.falls = np.maximum(self.falls + SCREEN_SHIFT * (-shift - counts * SCREEN_SHIFT / 2), 0).tolist()

    @property
    def is_alarmed(self) -> bool:
        return max(self.rises + self.falls, default=0) > EVIDENCE / 3


def likeliest_change(
    table: Table, quantity: int, scale: Scale, head: Head, since: int, lacking: Floats | None = None
) -> Change:
    """Tries every split of each action's latest rounds. Those from the position `since` are new to the head.

    After a change, either the later rounds stray from the model, or it has followed them and the earlier ones do.
    Stragglers are left out, as they are mostly expiries, which come in clumps. The bounds allow for their share.
    `lacking` is from `Lacking.beyond_usual`, and keeps young rounds' missing revisions from passing for a change.
    """
    every = Targets.of(table, quantity, scale)
    count, parts, shares = max(TESTED_ROUNDS // len(every.rows), 1), [], []
    for part in every.rows:
        timely = part.start + np.flatnonzero(~table.is_straggler[every.rounds[part]])
        new = int(np.count_nonzero(table.position[every.rounds[timely]] >= since))
        parts.append(timely[-min(count + new, TESTED_ROUNDS) :] if new else timely[:0])
        shares.append(len(timely) / max(part.stop - part.start, 1))
    tested, ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)]).tolist()
    rows, rounds = [slice(*pair) for pair in pairwise(ends)], every.rounds[tested]
    logits, errors = head.logits_of_taken(table.columns.take(rounds, axis=1), rows)
    margin = np.log1p(errors + errors**2 / 2) + SLACK
    # No variable between 0 and 1 strays further than a coin, so a coin's likelihood ratio is safe for all.
    # A bill beyond its scale counts as the top of it, or a few wrong ones would pass for a change.
    values = every.values if quantity <= REWARD else np.minimum(every.values, 1)
    largest = float(values.max(initial=0)) or 1
    if lacking is not None:
        usual = [values[part].sum() / max(part.stop - part.start, 1) for part in every.rows]
        values = values + lacking[every.rounds] * np.repeat(usual, every.sizes)
    sums = np.array([values[tested], expit(logits - margin), expit(logits + margin)]) / largest
    share = np.repeat(shares, np.diff(ends))
    sums[1], sums[2] = 1 - (1 - sums[1]) / share, sums[2] / share
    candidates: list[tuple[Ints, slice | Ints]] = [(scale.actions[[place]], part) for place, part in enumerate(rows)]
    candidates.append((scale.actions, rounds.argsort()))  # a change that all actions share shows sooner in their sum
    likeliest = Change(0.0, 0, [])
    for actions, places in candidates:
        if len(own := rounds[places]):
            evidence = _evidence_of_starts((tried := sums[:, places])[:, ::-1])[::-1]
            evidence[1:] += _evidence_of_starts(tried)[:-1]
            split = int(evidence.argmax())
            likeliest = max(
                likeliest, Change(float(evidence[split]), int(table.position[own[split]]), actions.tolist())
            )
    return likeliest


def _evidence_of_starts(rounds: Floats) -> Floats:
    """For each n, that the first n rounds' mean is outside its bounds. The rows are the amounts and the two bounds."""
    sums, evidence = rounds.cumsum(axis=1), np.zeros(rounds.shape[1])
    places = np.flatnonzero((sums[0] < sums[1]) | (sums[0] > sums[2]))  # usually few
    seen, low, high = (sums[:, places] / (places + 1)).clip(1e-9, 1 - 1e-9)
    nearest = np.minimum(np.maximum(seen, low), high)
    evidence[places] = (places + 1) * (seen * np.log(seen / nearest) + (1 - seen) * np.log((1 - seen) / (1 - nearest)))
    return evidence


class FoundChange(msgspec.Struct, frozen=True):
    """What it takes to undo a change, if the rounds between its two times are forgotten."""

    position: int
    actions: list[int]
    since: float
    until: float
    position_before: int
    firsts_before: dict[int, int]


class Changes(msgspec.Struct, frozen=True):
    """What has been forgotten. A policy carries it, so that a restarted learner forgets the same."""

    count: int = 0
    position: int = 0  # of the first round after the latest change
    first_positions: dict[int, int] = {}  # by action: its rounds before this are dropped
    found: list[FoundChange] = []  # the latest few

    def after(self, change: Change) -> "Changes":
        first_positions = self.first_positions | dict.fromkeys(change.actions, change.position)
        return Changes(self.count + 1, max(change.position, self.position), first_positions, self.found)

    def counts(self, positions: Ints, rounds: int) -> Floats:
        """How much rounds count once there have been `rounds` in all.

        One change makes another likely, so evidence then fades: a state that has lasted for some time is expected to
        last about as long again. An action that has failed is thus retried at growing intervals, and so are the rest.
        """
        if not self.count:
            return np.ones(len(positions))
        ages = np.where(positions < self.position, EARLIER_AGE, positions - self.position + FIRST_AGE)
        return np.asarray(ages / (max(rounds - self.position, 0) + FIRST_AGE))
