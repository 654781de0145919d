"""The first pass over a log. It finds the actions, resources and ranges, and keeps a sample to fit models on."""

from collections import Counter
from collections.abc import Iterable

import msgspec
import orjson

from satchel.contract.campaign.definition import MAX_ACTIONS, MAX_RESOURCES, NO_ACTION
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.tables.files import FileError

FOLDS = 2
MAX_FOLD_ROUNDS = 12_000
MAX_FOLD_BYTES = 32 << 20

Sample = list[tuple[bytes, LoggedRound]]  # each round's context as JSON, and the rest of the round


def fold_of(position: int) -> int:
    """The position is hashed, because alternating folds would line up with a log that takes its actions in turn."""
    return (position * 0x9E3779B97F4A7C15 >> 40).bit_count() % FOLDS


class LogOverview:
    def __init__(self, rounds: Iterable[LoggedRound], source: object) -> None:
        self.action_counts: Counter[str] = Counter()
        self.max_costs: dict[str, float] = {}  # by resource
        self.min_reward = self.max_reward = 0.0
        self.none_is_no_op = True  # false if the log has an action named none that earns or costs something
        self.samples: list[Sample] = [[] for _ in range(FOLDS)]
        self._offered: set[str] = set()
        self._stride = 1
        self._sample_bytes = 0
        for position, logged in enumerate(rounds):
            self._count(logged)
            self._check_limits(source)
            if position % self._stride == 0:
                self._add_to_sample(position, logged)
        self.actions = sorted(self.action_counts.keys() | self._offered)
        self.resources = sorted(self.max_costs)

    def _count(self, logged: LoggedRound) -> None:
        self.action_counts[logged.action] += 1
        self.min_reward = min(self.min_reward, logged.reward)
        self.max_reward = max(self.max_reward, logged.reward)
        for resource, amount in logged.cost.items():
            self.max_costs[resource] = max(self.max_costs.get(resource, 0), amount)
        if logged.actions:
            self._offered.update(logged.actions)
        if logged.action == NO_ACTION and (logged.reward or any(logged.cost.values())):
            self.none_is_no_op = False

    def _check_limits(self, source: object) -> None:
        # The union is slow, so it is built only when it could be too large.
        could_be_too_many = len(self.action_counts) + len(self._offered) > MAX_ACTIONS
        if could_be_too_many and len(self.action_counts.keys() | self._offered) > MAX_ACTIONS:
            raise FileError(f"{source}: has over {MAX_ACTIONS:,} actions; is that the right column?")
        if len(self.max_costs) > MAX_RESOURCES:
            raise FileError(f"{source}: has over {MAX_RESOURCES:,} resources")

    def _add_to_sample(self, position: int, logged: LoggedRound) -> None:
        context = bytes(memoryview(orjson.dumps(logged.context(), default=str)))  # a copy frees orjson's spare buffer
        rest = msgspec.structs.replace(
            logged, features=None, action_features=None, probabilities=None, actions=None, entries=None
        )
        sample = self.samples[fold_of(position)]
        sample.append((context, rest))
        if len(sample) > MAX_FOLD_ROUNDS:
            self._thin_samples()
            return
        self._sample_bytes += len(context)
        if self._sample_bytes > FOLDS * MAX_FOLD_BYTES:
            self._thin_samples()

    def _thin_samples(self) -> None:
        """Drop every other round and sample about half as often, so that the samples cover the log evenly."""
        self.samples = [sample[::2] for sample in self.samples]
        self._stride = 2 * self._stride + 1
        self._sample_bytes //= 2
