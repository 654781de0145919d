"""Forecasts of reward and cost for every action."""

from collections.abc import Sequence

import msgspec
import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.features import Encoder
from satchel.learning.fields import NO_FEATURES, Row
from satchel.learning.problem import Problem
from satchel.learning.situation import Situation


class Forecast(msgspec.Struct):
    rewards: Floats  # actions by rounds
    learned_costs: Floats  # the problem's learned pairs by rounds


def action_row(situation: Situation, action: str) -> Row:
    return (situation.action_features or NO_FEATURES).get(action) or NO_FEATURES


class Model(msgspec.Struct):
    """Linear. Its outputs are each action's reward and then each learned cost."""

    context_encoder: Encoder
    action_encoder: Encoder
    intercepts: Floats
    context_weights: Floats
    action_weights: Floats

    def forecast(self, problem: Problem, situations: Sequence[Situation]) -> Forecast:
        context = self.context_encoder.encode([s.features or NO_FEATURES for s in situations])
        outputs = self.intercepts[:, None] + self.context_weights @ context
        if self.action_encoder.width:
            owner = np.concatenate([np.arange(problem.actions), problem.learned_action])
            for action, name in enumerate(problem.action_names):
                described = self.action_encoder.encode([action_row(s, name) for s in situations])
                outputs[owner == action] += self.action_weights[owner == action] @ described
        rewards = np.clip(outputs[: problem.actions], problem.min_reward, problem.max_reward)
        return Forecast(rewards, np.maximum(outputs[problem.actions :], 0.01 * problem.learned_max[:, None]))
