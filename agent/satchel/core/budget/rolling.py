"""What an account under a rolling cap has spent, by the times of the decisions, so that each part can leave in turn."""

from bisect import bisect_left
from itertools import groupby
from operator import attrgetter

import msgspec

# An account with twice this many spells has them joined, so its spending can stay up to 1% of the length too long.
SLOTS = 100

_latest = attrgetter("latest")


class Spell(msgspec.Struct, array_like=True, gc=False):
    """The spending of the rounds decided between two times. An account's spells are in order, and do not overlap."""

    first: float
    latest: float
    spent: int


def add(spells: list[Spell], time: float, units: int, since: float, length: float) -> int:
    """Book a change to a round decided at `time`, and return how much of it counts. `since` begins the stretch."""
    place = bisect_left(spells, time, key=_latest)
    if place < len(spells) and spells[place].first <= time:
        units = max(units, -spells[place].spent)
        spells[place].spent += units
        return units
    if units < 0 or time <= since:
        return 0
    spells.insert(place, Spell(time, time, units))
    if len(spells) > 2 * SLOTS:
        spells[:] = [_joined(list(alike)) for _, alike in groupby(spells, lambda each: each.latest * SLOTS // length)]
    return units


def spent_after(spells: list[Spell], time: float) -> int:
    return sum(each.spent for each in spells[bisect_left(spells, time, key=_latest) :])


def drop_until(spells: list[Spell], time: float) -> int:
    """Returns the units that have left."""
    count = next((place for place, each in enumerate(spells) if each.latest > time), len(spells))
    units = sum(each.spent for each in spells[:count])
    del spells[:count]
    return units


def rewind(spells: list[Spell], now: float) -> None:
    """The clock is back from a jump ahead. What is dated later counts from now."""
    if later := spells[(place := bisect_left(spells, now, key=_latest)) :]:
        spells[place:] = [Spell(min(later[0].first, now), now, _joined(later).spent)]


def _joined(spells: list[Spell]) -> Spell:
    return Spell(spells[0].first, spells[-1].latest, sum(each.spent for each in spells))
