"""Outcome models for the doubly robust estimate. Cross-fitting keeps a model from forecasting its training rounds."""

import math
from collections.abc import Sequence

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION, UNKNOWN_REWARD, Action, Campaign
from satchel.learning.arrays import Floats
from satchel.learning.dataset import Dataset, inputs_for
from satchel.learning.models.model import Model
from satchel.learning.models.model_fitting import fit_afresh
from satchel.learning.numerics import fast_numerics
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.context import ActionCosts, Candidate, ContextView
from satchel.learning.problem.costs import CostTable
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import TrainingSet
from satchel.offline.evaluation.overview import LogOverview, Sample, fold_of
from satchel.offline.logs.logged_round import LoggedRound


class CrossFittedModels:
    """One of the learner's models for each of the two folds, fitted to the other fold's sample."""

    def __init__(self, overview: LogOverview, share_a_model: bool = False) -> None:
        # A log's names may be invalid in a campaign, so this one uses numbers, and the names are put back below.
        costs = {str(index): overview.max_costs[name] or 1 for index, name in enumerate(overview.resources)}
        fields = {
            "name": "log",
            "horizon": 1,
            "min_reward": overview.min_reward,
            "max_reward": overview.max_reward if overview.max_reward > overview.min_reward else 1,
            "budgets": costs,
            "default_reward": UNKNOWN_REWARD if overview.unrated else 0,
            "open_actions": share_a_model,
            "actions": {}
            if share_a_model
            else {str(index): {"max_cost": costs} for index in range(len(overview.actions))},
        }
        numbered = Campaign.model_validate(fields)
        self._problem = Problem(numbered)
        self._problem.resources = overview.resources
        highest = dict(zip(overview.resources, costs.values(), strict=True))
        actions = dict.fromkeys(() if share_a_model else overview.actions, Action.model_construct(max_cost=highest))
        named = numbered.model_copy(update={"budgets": highest, "actions": actions})
        self._problem.actions = ActionSet.of(named)
        self._problem.costs = CostTable(named, self._problem.actions)
        self._declared = ActionCosts(max_cost=highest)
        self._models = [self._fit(sample) for sample in reversed(overview.samples)]

    def _fit(self, sample: Sample) -> Model | None:
        problem, examples, share_a_model = self._problem, [], self._problem.actions.share_a_model
        index = {name: place for place, name in enumerate(problem.actions.names)}
        for context, logged in sample:
            if not (share_a_model and logged.action == NO_ACTION):
                action, choice = (0, logged.action) if share_a_model else (index[logged.action], None)
                reward = math.nan if logged.reward is None else logged.reward
                facts = logged.propensity, context, reward, logged.cost
                declared = self._terms(logged, logged.action)
                examples.append(Example(0, action, 0, 0, *facts, declared=declared, choice=choice))
        if not examples:
            return None
        with fast_numerics():
            dataset = Dataset(problem, TrainingSet(problem.actions.count, kept=examples), inputs_for(problem, examples))
            table = dataset.table
            fit = fit_afresh(problem, table, np.ones(len(examples)), dataset.inputs, None, table.columns, 0)
        model = fit.model(problem, table, np.zeros(problem.actions.count), np.zeros(len(table.outcomes)))
        for head in model.heads.values():  # only the fitted weights are needed, and not the draws around them
            head.weights = head.weights[:, :1].copy()
        return model

    def _terms(self, logged: LoggedRound, action: str) -> ActionCosts:
        own = (logged.costs or {}).get(action)
        return self._declared.replaced_by(own) if own else self._declared

    def _with_terms(self, logged: LoggedRound) -> ContextView:
        """No campaign declares the bounds of open actions, so each candidate brings its own."""
        offered = [Candidate(name, None, self._terms(logged, name)) for name in logged.actions or ()]
        return ContextView(logged.features, offered, logged.action_features)

    def forecast(self, first: int, rounds: Sequence[LoggedRound]) -> Floats:
        """Shape (quantities, rows, rounds), as in `Rows`. The rounds begin at the position `first` of the log."""
        folds = np.array([fold_of(position) for position in range(first, first + len(rounds))])
        problem, share_a_model = self._problem, self._problem.actions.share_a_model
        views = list(map(self._with_terms if share_a_model else LoggedRound.view, rounds))
        rows = 1 + max(1, *(len(view.candidates or ()) for view in views)) if share_a_model else problem.actions.count
        forecasts = np.zeros((1 + len(problem.resources), rows, len(rounds)))
        for fold, model in enumerate(self._models):
            in_fold = np.flatnonzero(folds == fold)
            contexts = [views[index] for index in in_fold.tolist()]
            if model and any(context.candidates or not share_a_model for context in contexts):
                with np.errstate(invalid="ignore"):  # some BLAS kernels raise it for no reason
                    own = model.forecast(problem, problem.actions.offers(contexts)).outcomes(problem)
                forecasts[:, share_a_model : share_a_model + own.shape[1], in_fold] = (
                    own  # an open round's first row is none
                )
        return forecasts
