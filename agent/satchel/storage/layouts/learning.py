"""How policies and learners are stored."""

from functools import partial

from satchel.learning.features.encoder import Encoder
from satchel.learning.features.fields import FeatureField
from satchel.learning.features.inputs import Inputs
from satchel.learning.learned_policy import ChangePoint, LearnedPolicy, SolvedFor
from satchel.learning.models.basis import Basis
from satchel.learning.models.head import Head
from satchel.learning.models.head_fitting import Hyperparameters, ModelFamily
from satchel.learning.models.model import Forecast, Model
from satchel.learning.models.model_fitting import PreviousFit
from satchel.learning.models.posterior import Variances
from satchel.learning.models.selection import FamilyState, ModelSelection
from satchel.learning.models.trees import Trees
from satchel.learning.monitoring.regret import HoldoutSums, Regret
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum, ReferencePolicy
from satchel.learning.policies.paper.mixture import Member, Mixture
from satchel.learning.policy import CostEstimates, CostEvidence
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example
from satchel.learning.training.training_set import ReorderQueue, TrainingSet
from satchel.storage.conversion import Layouts
from satchel.storage.v1 import learner as v1_learner
from satchel.storage.v1 import policy as v1_policy


def declare_policies(layouts: Layouts) -> None:
    layouts.pair(FeatureField, v1_policy.StoredFeatureField)
    layouts.pair(Encoder, v1_policy.StoredEncoder)
    layouts.pair(Inputs, v1_policy.StoredInputs)
    layouts.pair(Basis, v1_policy.StoredBasis)
    layouts.pair(Trees, v1_policy.StoredTrees)
    layouts.pair(Head, v1_policy.StoredHead, is_softmax="rival")
    layouts.pair(Model, v1_policy.StoredModel)
    layouts.pair(Forecast, v1_policy.StoredForecast)
    layouts.pair(BarrierRule, v1_policy.StoredBarrierRule, forced_shares="trials")
    layouts.pair(Member, v1_policy.StoredMember)
    layouts.pair(Mixture, v1_policy.StoredMixture)
    layouts.pair(CostEvidence, v1_policy.StoredCostEvidence)
    layouts.pair(ReferencePolicy, v1_policy.StoredReferencePolicy)
    layouts.pair(HoldoutSums, v1_policy.StoredHoldoutSums)
    layouts.pair(Regret, v1_policy.StoredRegret, total="whole")
    layouts.pair_with(
        LearnedPolicy, v1_policy.StoredPolicy, partial(_store_policy, layouts), partial(_load_policy, layouts)
    )


def declare_learners(layouts: Layouts) -> None:
    layouts.pair(Example, v1_learner.StoredExample)
    layouts.pair(ReorderQueue, v1_learner.StoredQueue)
    layouts.pair(TrainingSet, v1_learner.StoredTrainingSet, max_in_order="most_in_order", first_rounds="since")
    layouts.pair(Variances, v1_learner.StoredVariances, specific="own")
    layouts.pair(Hyperparameters, v1_learner.StoredHyperparameters)
    layouts.pair(FamilyState, v1_learner.StoredFamilyState, hyperparameters="experience")
    layouts.pair(
        ModelSelection, v1_learner.StoredModelSelection, families="entries", best="leader", tree_pause="tree_rest"
    )
    layouts.pair(PreviousFit, v1_learner.StoredPreviousFit, selections="contests")
    layouts.pair(
        LearnerState,
        v1_learner.StoredLearner,
        acted_at_solve="solved_acted",
        last_policy="last",
        previous_fit="groundwork",
        volume_samples="marks",
    )
    layouts.pair_with(
        ModelFamily,
        v1_learner.StoredModelFamily,
        lambda family: v1_learner.StoredModelFamily[family.name],
        lambda stored: ModelFamily[stored.name],
    )


def _store_policy(layouts: Layouts, policy: LearnedPolicy) -> v1_policy.StoredPolicy:
    return v1_policy.StoredPolicy(
        learned_from=policy.learned_from,
        rule=layouts.to_stored(policy.rule),
        mean_learned_cost=policy.costs.mean,
        best=policy.optimum.value,
        infeasible=policy.optimum.infeasible,
        number=policy.number,
        actions=policy.solved_for.actions,
        retired=policy.solved_for.retired,
        budgets=policy.solved_for.budgets,
        costs=layouts.to_stored(policy.costs.cautious),
        ideal=layouts.to_stored(policy.optimum.policy),
        regret=layouts.to_stored(policy.regret),
        changes=policy.change.count,
        since=policy.change.first_rounds,
        changed_at=policy.change.rounds_before,
    )


def _load_policy(layouts: Layouts, stored: v1_policy.StoredPolicy) -> LearnedPolicy:
    return LearnedPolicy(
        rule=layouts.from_stored(stored.rule),
        costs=CostEstimates(mean=stored.mean_learned_cost, cautious=layouts.from_stored(stored.costs)),
        solved_for=SolvedFor(actions=stored.actions, retired=stored.retired, budgets=stored.budgets),
        number=stored.number,
        learned_from=stored.learned_from,
        optimum=Optimum(value=stored.best, infeasible=stored.infeasible, policy=layouts.from_stored(stored.ideal)),
        regret=layouts.from_stored(stored.regret),
        change=ChangePoint(count=stored.changes, first_rounds=stored.since, rounds_before=stored.changed_at),
    )
