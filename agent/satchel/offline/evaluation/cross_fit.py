"""Outcome models for the doubly robust estimate. Cross-fitting keeps a model from forecasting its training rounds."""

from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import Action, Campaign
from satchel.learning.arrays import Floats
from satchel.learning.dataset import Dataset, inputs_for
from satchel.learning.models.model import Model
from satchel.learning.models.model_fitting import fit_afresh
from satchel.learning.numerics import fast_numerics
from satchel.learning.problem.context import ActionCosts
from satchel.learning.problem.costs import CostTable
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from satchel.offline.evaluation.overview import LogOverview, Sample, fold_of
from satchel.offline.logs.logged_round import LoggedRound


class CrossFittedModels:
    """One of the learner's models for each of the two folds, fitted to the other fold's sample."""

    def __init__(self, overview: LogOverview) -> None:
        # A log's names may be invalid in a campaign, so this one uses numbers, and the names are put back below.
        costs = {str(index): overview.max_costs[name] or 1 for index, name in enumerate(overview.resources)}
        fields = {
            "name": "log",
            "horizon": 1,
            "min_reward": overview.min_reward,
            "max_reward": overview.max_reward if overview.max_reward > overview.min_reward else 1,
            "budgets": costs,
            "actions": {str(index): {"max_cost": costs} for index in range(len(overview.actions))},
        }
        numbered = Campaign.model_validate(fields)
        self._problem = Problem(numbered)
        self._problem.actions.names = overview.actions
        self._problem.resources = overview.resources
        highest = dict(zip(overview.resources, costs.values(), strict=True))
        actions = dict.fromkeys(overview.actions, Action.model_construct(max_cost=highest))
        self._problem.costs = CostTable(
            numbered.model_copy(update={"budgets": highest, "actions": actions}), self._problem.actions
        )
        self._declared = ActionCosts(max_cost=highest)
        self._models = [self._fit(sample) for sample in reversed(overview.samples)]

    def _fit(self, sample: Sample) -> Model | None:
        if not sample:
            return None
        problem, examples = self._problem, []
        index = {name: place for place, name in enumerate(problem.actions.names)}
        for context, logged in sample:
            own = (logged.costs or {}).get(logged.action)
            declared = self._declared.replaced_by(own) if own else self._declared
            facts = logged.propensity, context, logged.reward, logged.cost
            examples.append(Example(0, index[logged.action], 0, 0, *facts, declared=declared))
        with fast_numerics():
            dataset = Dataset(problem, TrainingSet(problem.actions.count, kept=examples), inputs_for(problem, examples))
            table = dataset.table
            fit = fit_afresh(problem, table, np.ones(len(examples)), dataset.inputs, None, table.columns, 0)
        model = fit.model(problem, table, np.zeros(problem.actions.count), np.zeros(len(table.outcomes)))
        for head in model.heads.values():  # only the fitted weights are needed, and not the draws around them
            head.weights = head.weights[:, :1].copy()
        return model

    def forecast(self, first: int, rounds: Sequence[LoggedRound]) -> Floats:
        """Shape (quantities, actions, rounds). `first` is the position in the log at which the rounds begin."""
        folds = np.array([fold_of(position) for position in range(first, first + len(rounds))])
        forecasts = np.zeros((1 + len(self._problem.resources), self._problem.actions.count, len(rounds)))
        for fold, model in enumerate(self._models):
            in_fold = np.flatnonzero(folds == fold)
            if model and len(in_fold):
                contexts = [rounds[index] for index in in_fold.tolist()]
                with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
                    forecasts[:, :, in_fold] = model.forecast(self._problem, contexts).outcomes(self._problem)
        return forecasts
