"""A first reading of a log: its actions, resources and ranges, and an even sample to fit models on."""

from collections import Counter
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
import orjson

from satchel.contract.campaign.definition import MAX_ACTIONS, MAX_RESOURCES, NO_ACTION, Campaign
from satchel.learning.arrays import Floats
from satchel.learning.learner import undisturbed
from satchel.learning.models.model import Model
from satchel.learning.models.model_fitting import ModelFit, PreviousFit
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from satchel.offline.logs.logged import Logged
from satchel.offline.tables.files import FileError

FOLDS = 2
MAX_FOLD_ROUNDS = 12_000
MAX_FOLD_BYTES = 32 << 20


def fold_of(position: int) -> int:
    """Scrambled, as a log may take its actions in turn."""
    return (position * 0x9E3779B97F4A7C15 >> 40).bit_count() % FOLDS


class Overview:
    def __init__(self, rounds: Iterable[Logged], source: object) -> None:
        self.taken: Counter[str] = Counter()
        self.dearest: dict[str, float] = {}
        self.lowest = self.highest = 0.0
        self.none_is_idle = True  # unless the log has an action of that name that earns or costs
        self._samples: list[list[tuple[bytes, Logged]]] = [[] for _ in range(FOLDS)]
        offered, stride, size = dict[str, None](), 1, 0
        for position, logged in enumerate(rounds):
            self.taken[logged.action] += 1
            self.lowest, self.highest = min(self.lowest, logged.reward), max(self.highest, logged.reward)
            for resource, amount in logged.cost.items():
                self.dearest[resource] = max(self.dearest.get(resource, 0), amount)
            if logged.actions:
                offered |= dict.fromkeys(logged.actions)
            if logged.action == NO_ACTION and (logged.reward or any(logged.cost.values())):
                self.none_is_idle = False
            if max(len(self.taken), len(offered)) > MAX_ACTIONS // 2 and len(self.taken.keys() | offered) > MAX_ACTIONS:
                raise FileError(f"{source}: has over {MAX_ACTIONS:,} actions; is that the right column?")
            if len(self.dearest) > MAX_RESOURCES:
                raise FileError(f"{source}: has over {MAX_RESOURCES:,} resources")
            if not position % stride:
                context = bytes(memoryview(orjson.dumps(logged.context(), default=str)))
                bare = msgspec.structs.replace(
                    logged, features=None, action_features=None, probabilities=None, actions=None
                )
                (sample := self._samples[fold_of(position)]).append((context, bare))
                if len(sample) > MAX_FOLD_ROUNDS or (size := size + len(context)) > FOLDS * MAX_FOLD_BYTES:
                    self._samples, stride, size = [own[::2] for own in self._samples], 2 * stride + 1, size // 2
        self.actions = sorted(self.taken.keys() | offered)
        self.resources = sorted(self.dearest)


class CrossFitted:
    """The learner's own models, one for each fold, and fitted to the other."""

    def __init__(self, overview: Overview) -> None:
        costs = {str(place): overview.dearest[name] or 1 for place, name in enumerate(overview.resources)}
        fields = {
            "name": "log",
            "horizon": 1,
            "min_reward": overview.lowest,
            "max_reward": overview.highest if overview.highest > overview.lowest else 1,
            "budgets": costs,
            "actions": {str(place): {"max_cost": costs} for place in range(len(overview.actions))},
        }
        self._problem = problem = Problem(Campaign.model_validate(fields))
        # A log's names need not suit a campaign.
        problem.actions.names, problem.resources = overview.actions, overview.resources
        self._models = [self._fit(sample) for sample in reversed(overview._samples)]

    def _fit(self, sample: list[tuple[bytes, Logged]]) -> Model | None:
        if not sample:
            return None
        by_name: dict[str, list[Example]] = {name: [] for name in self._problem.actions.names}
        for context, logged in sample:
            by_name[logged.action].append(Example(0, 0, 0, 0, logged.propensity, context, logged.reward, logged.cost))
        training = TrainingSet(list(by_name.values()), rounds=len(sample), acted=len(sample))
        with undisturbed():
            model = ModelFit(self._problem, training, PreviousFit()).model
        model.reward = msgspec.structs.replace(model.reward, weights=model.reward.weights[:, :1].copy())  # no draws
        return model

    def forecast(self, first: int, rounds: Sequence[Logged]) -> Floats:
        """Quantities by actions by rounds, for rounds that begin at this position in the log."""
        folds = np.array([fold_of(position) for position in range(first, first + len(rounds))])
        forecasts = np.zeros((1 + len(self._problem.resources), self._problem.actions.count, len(rounds)))
        for fold, model in enumerate(self._models):
            if model and len(own := np.flatnonzero(folds == fold)):
                contexts = [rounds[place] for place in own.tolist()]
                with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
                    forecasts[:, :, own] = model.forecast(self._problem, contexts).outcomes(self._problem)
        return forecasts
