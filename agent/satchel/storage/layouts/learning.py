"""How policies and learners are stored."""

from satchel.learning.features.encoder import Encoder
from satchel.learning.features.fields import FeatureField
from satchel.learning.features.inputs import Inputs
from satchel.learning.features.scorer import Scorer
from satchel.learning.learned_policy import LearnedPolicy, SolvedFor
from satchel.learning.models.basis import Basis
from satchel.learning.models.head import Head
from satchel.learning.models.head_fitting import FittedHead, Hyperparameters, ModelFamily
from satchel.learning.models.model import Forecast, Model
from satchel.learning.models.model_fitting import Fit
from satchel.learning.models.posterior import Variances
from satchel.learning.models.selection import Selection
from satchel.learning.models.targets import Plan, Scale
from satchel.learning.models.trees import Trees
from satchel.learning.monitoring.change import Changes, FoundChange, Screen
from satchel.learning.monitoring.delays import Cohort, Delays
from satchel.learning.monitoring.regret import HoldoutSums, Regret
from satchel.learning.policies.barrier.rule import BarrierRule
from satchel.learning.policies.optimum import Optimum, ReferencePolicy
from satchel.learning.policies.paper.mixture import Member, Mixture
from satchel.learning.problem.context import ActionCosts
from satchel.learning.state import LearnerState
from satchel.learning.training.examples import Example, Scores
from satchel.learning.training.reorder import ReorderQueue
from satchel.learning.training.training_set import TrainingSet
from satchel.storage.conversion import Layouts
from satchel.storage.records import forgetting, learner, policy
from satchel.storage.records.rounds import StoredCosts
from satchel.storage.v1 import learner as v1_learner
from satchel.storage.v1 import policy as v1_policy


def declare_policies(layouts: Layouts) -> None:
    layouts.pair(FeatureField, policy.StoredFeatureField)
    layouts.pair(Encoder, policy.StoredEncoder)
    layouts.pair(Scorer, policy.StoredScorer)
    layouts.pair(Inputs, policy.StoredInputs)
    layouts.pair(Basis, v1_policy.StoredBasis)
    layouts.pair(Trees, v1_policy.StoredTrees)
    layouts.pair(Head, v1_policy.StoredHead, is_softmax="rival")
    layouts.pair(Model, policy.StoredModel)
    layouts.pair(Forecast, policy.StoredForecast)
    layouts.pair(BarrierRule, policy.StoredBarrierRule)
    layouts.pair(Member, v1_policy.StoredMember)
    layouts.pair(Mixture, policy.StoredMixture)
    layouts.pair(ActionCosts, StoredCosts)
    layouts.pair(ReferencePolicy, v1_policy.StoredReferencePolicy)
    layouts.pair(HoldoutSums, v1_policy.StoredHoldoutSums)
    layouts.pair(Regret, v1_policy.StoredRegret, total="whole")
    layouts.pair(SolvedFor, policy.StoredSolvedFor)
    layouts.pair(Optimum, policy.StoredOptimum)
    layouts.pair(FoundChange, forgetting.StoredFoundChange)
    layouts.pair(Changes, policy.StoredChanges)
    layouts.pair(LearnedPolicy, policy.StoredPolicy)


def declare_learners(layouts: Layouts) -> None:
    layouts.pair(Example, learner.StoredExample)
    layouts.pair(ReorderQueue, learner.StoredQueue)
    layouts.pair(TrainingSet, learner.StoredTrainingSet)
    layouts.pair(Variances, v1_learner.StoredVariances, specific="own")
    layouts.pair(Hyperparameters, v1_learner.StoredHyperparameters)
    layouts.pair(Scale, learner.StoredScale)
    layouts.pair(Plan, learner.StoredPlan)
    layouts.pair(FittedHead, learner.StoredFittedHead)
    layouts.pair(Selection, learner.StoredSelection)
    layouts.pair(Fit, learner.StoredFit)
    layouts.pair(Screen, learner.StoredScreen)
    layouts.pair(Scores, learner.StoredScores)
    layouts.pair(Cohort, learner.StoredDelayCohort)
    layouts.pair(Delays, learner.StoredDelays)
    layouts.pair(LearnerState, learner.StoredLearner)
    layouts.pair_with(
        ModelFamily,
        v1_learner.StoredModelFamily,
        lambda _, family: v1_learner.StoredModelFamily[family.name],
        lambda _, stored: ModelFamily[stored.name],
    )
