"""Model selection finds the family that suits the data, and the learner's memory stays bounded."""

from collections import Counter

import numpy as np
import orjson
import pytest

from satchel.learning import dataset
from satchel.learning.features import vocabulary
from satchel.learning.features.encoder import fit_encoder
from satchel.learning.features.projection import MAX_COMPONENTS
from satchel.learning.learned_policy import LearnedPolicy
from satchel.learning.learner import Learner
from satchel.learning.models.head_fitting import ModelFamily
from satchel.learning.models.targets import REWARD, SIZE
from satchel.learning.problem.context import ContextView, parse_contexts
from satchel.learning.problem.definition import Problem
from satchel.learning.training import training_set as training_module
from satchel.learning.training.examples import Example
from satchel.storage.packing import pack, unpack
from support.campaigns import campaign


def sigmoid(logits):
    return 1 / (1 + np.exp(-logits))


class TrainedModel:
    """A learner trained on uniformly explored rounds.

    `truth` maps features of shape (width, rounds) to mean rewards of shape (actions, rounds).
    """

    def __init__(self, truth, rounds, actions=3, width=4, cost=None, step=500, size=None):
        self.truth, self.random, self.width = truth, np.random.default_rng(0), width
        named = {f"a{action}": {"max_cost": {"usd": 1}} if cost else {} for action in range(actions)}
        self.problem = Problem(campaign(horizon=10**6, budgets={"usd": 10**6} if cost else {}, actions=named))
        self.learner, self.sizes = Learner(self.problem), []
        self.cost, self.size, self.step, self.rounds = cost, size, step, 0
        self.learn(rounds)
        self.x = self.random.normal(size=(width, 2000))
        self.contexts = [ContextView(self.features(x)) for x in self.x.T]
        self.offers = self.problem.actions.offers(self.contexts)
        self.forecast = self.policy.rule.model.forecast(self.problem, self.offers)
        self.error = np.abs(self.forecast.rewards - truth(self.x)).mean()
        self.family = self.learner.state.fit.selections[REWARD].family

    def learn(self, rounds, step=None):
        step, actions = step or self.step, self.problem.actions.count
        for _ in range(0, rounds, step):
            x = self.random.normal(size=(self.width, step))
            rewards = (self.random.random(step) < self.truth(x)).astype(float)
            costs = self.cost(x, rewards) if self.cost else 0 * rewards
            rewards = rewards * self.size(x) if self.size else rewards
            for i in range(step):
                turn, action = divmod(self.rounds + i, actions)
                context, cost = orjson.dumps({"features": self.features(x[:, i])}), {"usd": costs[action, i]}
                self.learner.absorb([Example(0, action, turn, turn, 1 / actions, context, rewards[action, i], cost)])
            self.rounds += step
            if self.learner.due():
                self.policy = unpack(pack(self.learner.solve()), LearnedPolicy)
                self.sizes.append(len(self.learner.state.training.kept))

    def rewards(self, policy=None):
        return (policy or self.policy).rule.model.forecast(self.problem, self.offers).rewards

    def features(self, x):
        return {f"x{i}": value for i, value in enumerate(x.tolist())}


def test_rare_noisy_rewards_get_a_plain_logistic_model():
    trained = TrainedModel(lambda x: sigmoid(0.5 * x[:3] - 3), rounds=20_000)
    assert (trained.family, trained.policy.rule.model.heads[REWARD].trees) == (ModelFamily.LINEAR, None)
    assert trained.error < 0.007


def test_a_smooth_curve_gets_the_kernel():
    trained = TrainedModel(lambda x: sigmoid(3 * np.sin(1.5 * x[:3]) + 1), rounds=6000)
    assert trained.family == ModelFamily.KERNEL
    assert trained.error < 0.06


def test_sharp_rules_get_trees():
    trained = TrainedModel(lambda x: np.where((x[:3] > 0.3) ^ (np.abs(x[3]) < 0.5), 0.95, 0.05), rounds=8000, width=8)
    trained.policy.rule.model.heads[REWARD].trees = None
    assert trained.error < 0.6 * np.abs(trained.rewards() - trained.truth(trained.x)).mean()


def test_where_one_action_is_right_the_softmax_is_chosen():
    trained = TrainedModel(lambda x: (x == x.max(axis=0)).astype(float), rounds=3000, actions=8, width=8, step=200)
    assert trained.family == ModelFamily.SOFTMAX
    assert (trained.forecast.rewards.argmax(axis=0) == trained.x.argmax(axis=0)).mean() > 0.85


def test_what_actions_have_in_common_is_learned_from_all_of_them():
    offsets = np.linspace(-1, 1, 40)[:, None]
    trained = TrainedModel(lambda x: sigmoid(x[:6].sum(axis=0) + offsets), rounds=1600, actions=40, width=10, step=200)
    assert trained.error < 0.06  # 40 rounds an action are far too few for 11 weights each


def test_a_cost_in_proportion_to_the_reward_needs_no_model_of_its_own():
    ratios = np.array([[0.2], [0.5], [1.0]])
    trained = TrainedModel(lambda x: sigmoid(x[:3]), rounds=1000, cost=lambda x, rewards: ratios * rewards)
    assert trained.policy.rule.model.heads.keys() == {REWARD}
    assert trained.forecast.costs == pytest.approx(ratios * trained.forecast.rewards, rel=1e-5)


def test_a_rare_reward_of_any_size_is_a_chance_times_a_size_and_shares_that_chance_with_its_bill():
    noise, faces = np.random.default_rng(1), np.array([[0.2], [0.5], [1.0]])
    trained = TrainedModel(
        lambda x: sigmoid(x[0] - 2 + faces),
        rounds=4000,
        cost=lambda x, sales: faces * sales,
        size=lambda x: 0.01 * np.exp(0.5 * x[1]) * noise.lognormal(-0.5, 1, x.shape[1]),
    )
    chances, forecast = trained.truth(trained.x), trained.forecast
    assert sorted(trained.policy.rule.model.on_success) == [SIZE, 1]
    assert np.abs(np.log(forecast.rewards / (chances * 0.01 * np.exp(0.5 * trained.x[1])))).mean() < 0.15
    assert np.abs(np.log(forecast.costs / (chances * faces))).mean() < 0.12


def test_a_bill_for_a_failure_ends_the_sharing_of_the_chance():
    noise = np.random.default_rng(1)
    trained = TrainedModel(lambda x: sigmoid(x[:3]), 1000, cost=lambda x, sales: sales * noise.random(sales.shape))
    assert trained.policy.rule.model.on_success == [1]
    trained.cost = lambda x, sales: noise.random(sales.shape)
    trained.learn(100, step=100)
    assert trained.policy.rule.model.on_success == []


def test_costs_far_below_their_maximum_are_learned_to_their_own_scale():
    def mean_cost(x):
        return np.array([[1e-4], [1e-3], [3e-2]]) * np.exp(0.7 * x[0])

    noise = np.random.default_rng(1)
    trained = TrainedModel(
        lambda x: sigmoid(x[:3]), rounds=3000, cost=lambda x, _: mean_cost(x) * noise.exponential(size=(3, x.shape[1]))
    )
    assert np.abs(np.log(trained.forecast.costs / mean_cost(trained.x))).mean() < 0.15


def test_the_learners_state_stops_growing(monkeypatch):
    monkeypatch.setattr(training_module, "MAX_EXAMPLES", 1500)
    monkeypatch.setattr(dataset, "SAMPLE_ROUNDS", 500)
    trained = TrainedModel(lambda x: sigmoid(x[:3]), rounds=9000)
    # Old rounds are dropped at each fresh fit, which comes before as many again have been added.
    assert min(trained.sizes[-4:]) == 1500
    assert max(trained.sizes) < 2 * 1500
    assert len(trained.learner.state.training.recent) == 500


def test_updates_between_fits_come_close_to_a_fresh_fit():
    trained = TrainedModel(lambda x: sigmoid(x[:3] - 1), rounds=1000, step=100)
    while trained.learner.state.fit.added:
        trained.learn(100)
    fit, stale = trained.learner.state.fit, trained.rewards()
    trained.learn(int(0.008 * fit.rounds) * 100)
    assert trained.learner.state.fit is fit
    updated = trained.rewards(trained.learner.solve())
    assert fit.added > fit.rounds / 2
    trained.learner.refit_next()
    fresh = trained.rewards(trained.learner.solve())
    assert trained.learner.state.fit is not fit
    assert np.abs(updated - fresh).mean() < 0.25 * np.abs(stale - fresh).mean()


def test_each_round_is_parsed_once_while_the_encoding_stays(monkeypatch):
    trained, parsed = TrainedModel(lambda x: sigmoid(x[:3]), rounds=1000), Counter()
    first = trained.learner.state.fit

    def counting(contexts):
        parsed.update(contexts := list(contexts))
        return parse_contexts(contexts)

    monkeypatch.setattr(dataset, "parse_contexts", counting)
    monkeypatch.setattr(dataset, "inputs_for", lambda *_: first.inputs)  # the search for new features reads a sample
    trained.learn(3000, step=250)
    trained.learn(3000, step=3000)  # an epoch so long that only some of its rounds are sampled
    assert trained.learner.state.fit.rounds >= 4 * first.rounds
    assert Counter(parsed.values()) == {1: 6000}


def test_rounds_are_not_encoded_again_unless_a_feature_appears():
    trained = TrainedModel(lambda x: sigmoid(x[:3]), rounds=500)
    first = trained.learner.state.fit
    trained.learn(2000)
    assert trained.learner.state.fit.tried_on > first.tried_on
    assert trained.learner.state.fit.inputs is first.inputs
    trained.width += 1
    trained.learn(6000, step=6000)
    assert len(trained.learner.state.fit.inputs.names) > len(first.inputs.names)


def test_kinds_of_round_that_come_in_turns_are_all_sampled():
    learner = Learner(Problem(campaign(horizon=None, budgets={}, actions={"a": {}})))
    contexts = [orjson.dumps({"features": {"is_odd": n}}) for n in (0, 1)]
    learner.absorb([Example(0, 0, n, n, 1.0, contexts[n % 2], n % 2, {}) for n in range(3600)])
    assert learner.due()
    assert (learner.solve().rule.sample.rewards > 0.5).mean() == pytest.approx(0.5, abs=0.05)


def test_the_vocabulary_is_bounded_whatever_the_events_hold():
    rows = [
        {
            "tags": [f"t{n % 300}-{i}" for i in range(20)],
            "long": [0.5] * 3000,
            **{f"k{n % 300}-{i}": i for i in range(20)},
        }
        for n in range(900)
    ]
    encoder = fit_encoder(rows)
    assert (len(encoder.centre), encoder.categories) == (
        MAX_COMPONENTS + vocabulary.MAX_NUMBERS,
        vocabulary.MAX_CATEGORIES,
    )
    assert encoder.encode(rows[:2]).shape == (len(encoder.names), 2)


def test_trees_find_nothing_in_pure_noise():
    trained = TrainedModel(lambda x: np.full((3, x.shape[1]), 0.4), rounds=3000, width=1)
    assert trained.policy.rule.model.heads[REWARD].trees is None
    assert trained.error < 0.03
