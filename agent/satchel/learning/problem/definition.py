"""A campaign as the arrays that the learner computes on."""

import copy

from satchel.contract.campaign.definition import Campaign
from satchel.learning.problem.actions import ActionSet
from satchel.learning.problem.budgets import Budgets
from satchel.learning.problem.costs import CostTable
from satchel.learning.problem.goal import Goal


class Problem:
    """It only gathers the parts. `resources` and `values` give the order of those axes in every array."""

    def __init__(self, campaign: Campaign) -> None:
        self.actions = ActionSet(campaign)
        self.costs = CostTable(campaign)
        self.budgets = Budgets.of(campaign, self.costs)
        self.goal = Goal(campaign)
        self.resources = list(campaign.resources)
        self.values = list(campaign.values)
        self.min_reward = min(campaign.min_reward, campaign.default_reward)
        self.max_reward = max(campaign.max_reward, campaign.default_reward)
        self.window = campaign.window
        self.learner = campaign.learner
        self.paper = campaign.paper_constants()

    def expecting(self, volume: float) -> "Problem":
        """The same problem, where a period is expected to bring this many rounds."""
        changed = copy.copy(self)
        changed.budgets = self.budgets.spread_over(volume)
        return changed
