"""The first pass over a log. It finds the actions, resources and ranges, and keeps a sample to fit models on."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import msgspec
import orjson

from satchel.contract.campaign.definition import MAX_ACTIONS, MAX_RESOURCES, NO_ACTION
from satchel.offline.logs.logged_round import LoggedRound
from satchel.offline.tables.files import FileError

FOLDS = 2
MAX_FOLD_ROUNDS = 12_000
MAX_FOLD_BYTES = 32 << 20
MAX_PARSED_BYTES = 8 << 20
MAX_ROTATING_ACTIONS = 100  # past this, actions that most rounds do not offer share one model

Sample = list[tuple[bytes, LoggedRound]]  # each round's context as JSON with only the action taken, and the rest


def fold_of(position: int) -> int:
    """The position is hashed, because alternating folds would line up with a log that takes its actions in turn."""
    return (position * 0x9E3779B97F4A7C15 >> 40).bit_count() % FOLDS


def spread(sample: Sample, most: int) -> Sample:
    """Up to so many of its rounds, evenly spaced. Fewer if they are large, since parsing makes them larger still."""
    size = sum(len(context) for context, _ in sample)
    return sample[:: max(len(sample) // most, size // MAX_PARSED_BYTES) + 1]


class LogOverview:
    """It keeps the first ids only, and `actions` is empty if there were more. It also looks out for `watched`."""

    def __init__(self, rounds: Iterable[LoggedRound], source: object, watched: str | None = None) -> None:
        self.action_counts: Counter[str] = Counter()
        self.unlisted: set[str] = set()  # the actions taken by rounds that do not list their candidates
        self.most_candidates = 0
        self.has_watched = False
        self.unrated = 0
        self.certain = 0  # the rounds of propensity 1
        self.max_costs: dict[str, float] = {}  # by resource
        self.min_reward = self.max_reward = 0.0
        self.none_is_no_op = True  # false if the log has an action named none that earns or costs something
        self.samples: list[Sample] = [[] for _ in range(FOLDS)]
        self._offered: set[str] = set()
        self._watched = watched
        # By action, and under None for all but none: the weights of its rounds, and of the rated ones.
        self._weights: defaultdict[str | None, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._stride = 1
        self._sample_bytes = 0
        for position, logged in enumerate(rounds):
            self._count(logged)
            self._check_limits(source)
            if position % self._stride == 0:
                self._add_to_sample(position, logged)
        ids = self.action_counts.keys() | self._offered
        self.actions = sorted(ids) if len(ids) <= MAX_ACTIONS else []
        self.lists_none = NO_ACTION in self._offered
        self.resources = sorted(self.max_costs)
        usual = 2 * max(self.most_candidates, len(self.unlisted))
        self.has_changing_actions = not self.actions or len(ids) > max(MAX_ROTATING_ACTIONS, usual)
        self.context_bytes = self._sample_bytes / max(sum(map(len, self.samples)), 1)  # of a sampled round

    def rated_share(self, action: str | None) -> float:
        """Of an action's rounds. None stands for all actions but none together."""
        every, rated = self._weights.get(action, (0, 0))
        return rated / every if every else 1.0

    def _count(self, logged: LoggedRound) -> None:
        self._count_actions(logged)
        self.certain += logged.propensity == 1
        if logged.reward is None:
            self.unrated += 1
        else:
            self.min_reward = min(self.min_reward, logged.reward)
            self.max_reward = max(self.max_reward, logged.reward)
        for resource, amount in logged.cost.items():
            self.max_costs[resource] = max(self.max_costs.get(resource, 0), amount)
        if logged.action == NO_ACTION and (logged.reward or any(logged.cost.values())):
            self.none_is_no_op = False

    def _count_actions(self, logged: LoggedRound) -> None:
        action, listed = logged.action, logged.probabilities if logged.actions is None else logged.actions
        groups: list[str | None] = [] if action == NO_ACTION else [None]
        if len(self.action_counts) <= MAX_ACTIONS or action in self.action_counts or action == NO_ACTION:
            self.action_counts[action] += 1
            groups.append(action)
        for group in groups:
            weights = self._weights[group]
            weights[0] += logged.weight
            weights[1] += logged.weight * (logged.reward is not None)
        if listed is None:
            self.unlisted.add(action)
        else:
            self.most_candidates = max(self.most_candidates, len(listed) + (action not in listed))
        if logged.actions and len(self._offered) <= MAX_ACTIONS:
            self._offered.update(logged.actions)
        self.has_watched |= action == self._watched or self._watched in (logged.actions or ())

    def _check_limits(self, source: object) -> None:
        if len(self.unlisted) > MAX_ACTIONS:
            raise FileError(
                f"{source}: has over {MAX_ACTIONS:,} actions; is that the right column? "
                "If so, list each round's candidates under actions"
            )
        if len(self.max_costs) > MAX_RESOURCES:
            raise FileError(f"{source}: has over {MAX_RESOURCES:,} resources")

    def _add_to_sample(self, position: int, logged: LoggedRound) -> None:
        action = logged.action
        own = {"features": logged.features, "action_features": {action: (logged.action_features or {}).get(action)}}
        context = bytes(memoryview(orjson.dumps(own, default=str)))  # a copy frees orjson's spare buffer
        costs = {action: logged.costs[action]} if logged.costs and action in logged.costs else None
        rest = msgspec.structs.replace(
            logged, features=None, action_features=None, probabilities=None, actions=None, costs=costs
        )
        sample = self.samples[fold_of(position)]
        sample.append((context, rest))
        self._sample_bytes += len(context)
        if len(sample) > MAX_FOLD_ROUNDS or self._sample_bytes > FOLDS * MAX_FOLD_BYTES:
            self._thin_samples()

    def _thin_samples(self) -> None:
        """Drop every other round and sample about half as often, so that the samples cover the log evenly."""
        self.samples = [sample[::2] for sample in self.samples]
        self._stride = 2 * self._stride + 1
        self._sample_bytes //= 2
