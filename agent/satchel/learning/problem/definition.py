"""A campaign as the arrays that the learner computes on."""

import copy
import math
from dataclasses import replace

from satchel.contract.campaign.definition import Campaign
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.budgets import Budgets
from satchel.learning.problem.costs import CostTable
from satchel.learning.problem.goal import Goal

# Under must_act, prices are set as if acting earned this many times the objective's range on top. They then rise until
# the cheapest actions win, and still stay finite where even those cannot be afforded.
WORTH_OF_ACTING = 20.0


class Problem:
    """It only gathers the parts. `resources` and `values` give the order of those axes in every array."""

    def __init__(self, campaign: Campaign) -> None:
        self.actions = ActionSet.of(campaign)
        self.costs = CostTable(campaign, self.actions)
        self.budgets = Budgets.of(campaign, self.costs)
        self.goal = Goal(campaign)
        self.resources = list(campaign.resources)
        self.values = list(campaign.values)
        assumed = campaign.min_reward if campaign.assumed_reward is None else campaign.assumed_reward
        self.min_reward, self.max_reward = min(campaign.min_reward, assumed), max(campaign.max_reward, assumed)
        self.clips_reward = campaign.clip_reward
        self.has_unrated = campaign.assumed_reward is None
        self.must_act = campaign.must_act
        self.worth_of_acting = WORTH_OF_ACTING * self.goal.span if campaign.must_act else 0.0
        self.window, self.revise_within = campaign.window, campaign.revise_within
        self.learner = campaign.learner
        self.paper = campaign.paper_constants()

    def in_choices_of(self, turns: float) -> "Problem":
        """The learner counts an episode as one round, so the horizon has fewer."""
        if turns == 1 or not self.budgets.horizon:
            return self
        changed = copy.copy(self)
        changed.budgets = replace(self.budgets, horizon=math.ceil(self.budgets.horizon / turns))
        return changed

    def expecting(self, volume: float) -> "Problem":
        """The same problem, where a period is expected to bring this many rounds."""
        changed = copy.copy(self)
        changed.budgets = self.budgets.spread_over(volume)
        return changed
