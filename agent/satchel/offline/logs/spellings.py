"""Notices an action that a file spells in several ways, which would otherwise count as several actions."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from satchel.contract.campaign.definition import MAX_ACTIONS, NO_ACTION
from satchel.contract.errors import shown
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.tables.columns import folded, plain_name, trimmed

MAX_NAMES = 4 * MAX_ACTIONS
MAX_LISTED_NAMES = 100  # past this, candidates are ids such as hashes, whose case may matter
MIN_ROUNDS = 10  # of a spelling, for its propensities to show that it is an action of its own
MAX_WARNINGS = 5


class Spellings:
    def __init__(self) -> None:
        self._names: set[str] = set()
        self._groups: defaultdict[str, list[str]] = defaultdict(list)
        self._alike: set[str] = set()  # the names whose group has others
        self._apart: set[str] = set()  # the groups of which one round offered two names
        self._has_lists = False
        self._rounds = 0
        self._counts: Counter[str] = Counter()
        self._offers: defaultdict[str, float] = defaultdict(float)  # 1 / propensity, which sums to the rounds offering

    def add_round(self, logged: LoggedRound) -> None:
        action, listed = logged.action, logged.probabilities if logged.actions is None else logged.actions
        if listed:
            self.add_candidates(listed)
        self._rounds += 1
        if action in self._names or self._add_name(action):
            self._counts[action] += 1
            self._offers[action] += 1 / logged.propensity

    def add_candidates(self, names: Collection[str]) -> None:
        self._has_lists = True
        if len(self._names) < MAX_NAMES and not self._names.issuperset(names):
            for name in names:
                self._add_name(name)
        if self._alike and len(alike := self._alike.intersection(names)) > 1:
            self._apart.update(key for key, count in Counter(map(plain_name, alike)).items() if count > 1)

    def _add_name(self, name: str) -> bool:
        if name not in self._names and len(self._names) < MAX_NAMES:
            self._names.add(name)
            (group := self._groups[plain_name(name)]).append(name)
            self._alike.update(group if len(group) > 1 else ())
        return name in self._names

    def settle(self, known: Collection[str], are_ids: bool, warn: Callable[[str], None]) -> dict[str, str]:
        """What to rename to what. A `known` spelling wins. Names that `are_ids` keep their case."""
        are_ids |= self._has_lists and len(self._groups) > MAX_LISTED_NAMES
        wanted = defaultdict(list)
        for name in dict.fromkeys(known):
            wanted[folded(name)].append(name)
        renamed, warnings = dict[str, str](), []
        for key, names in self._groups.items():
            own = wanted[folded(names[0])]
            if key in self._apart or len(own) > 1:
                continue
            names = sorted(names, key=lambda name: (name != NO_ACTION, -self._counts[name]))
            spellings = " and ".join(map(shown, names[:4]))
            if len(set(map(trimmed if are_ids else folded, names))) > 1 or self._are_each_offered(names):
                warnings.append(f"{spellings} are taken as different actions; if they are one, spell it one way")
                continue
            chosen = own[0] if own and not are_ids else trimmed(names[0]) or names[0]
            renamed |= {name: chosen for name in names if name != chosen}
            if len(names) > 1:
                warnings.append(f"{spellings} are taken as spellings of one action")
        for warning in warnings[:MAX_WARNINGS]:
            warn(f"Warning: {warning}.")
        return renamed

    def _are_each_offered(self, names: list[str]) -> bool:
        """The spellings of one action share its rounds, so their inverse propensities sum to the log's length."""
        offers = [self._offers[name] for name in names if self._counts[name] >= MIN_ROUNDS]
        return len(offers) > 1 and sum(min(offer / self._rounds, 1) for offer in offers) > 1.7


def match_own_candidate(logged: LoggedRound) -> None:
    """An action that its round does not list is the candidate that differs from it only in case or spaces."""
    listed = logged.probabilities if logged.actions is None else logged.actions
    if listed and logged.action not in listed and logged.action != NO_ACTION:
        meant = folded(logged.action)
        if len(matches := {name for name in listed if folded(name) == meant}) == 1:
            logged.action = matches.pop()


def rename(logged: LoggedRound, names: Mapping[str, str]) -> None:
    def keyed(by_action: dict[str, Any] | None) -> dict[str, Any] | None:
        return by_action and {names.get(name, name): value for name, value in by_action.items()}

    logged.action = names.get(logged.action, logged.action)
    logged.actions = logged.actions and [names.get(name, name) for name in logged.actions]
    logged.probabilities, logged.costs = keyed(logged.probabilities), keyed(logged.costs)
    logged.action_features = keyed(logged.action_features)
