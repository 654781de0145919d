"""What an expensive action must leave free for the actions that cost less than half as much.

Between two releases, one large hold could otherwise take the money that many small ones were about to need. Under
expected holds, a few expensive rounds that happen to be billed would also take all that is left, and stop the cheap
actions too.
"""

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.problem.definition import Problem

HEADROOM_SHARE = 0.2  # of what the cheaper actions are holding
LUCK_SHARE = 0.3  # of what expected holds have beyond the expected cost


def headroom_to_leave(
    problem: Problem, open_rounds: Floats, held: Floats | None, surplus_holds: Floats, turnovers_left: float
) -> dict[str, dict[str, float]]:
    """By action and resource. `held` is given under expected holds.

    `turnovers_left` is the rounds left over the length of a hold, so the headroom shrinks to nothing at the end.
    """
    headroom: dict[str, dict[str, float]] = {}
    for index in np.flatnonzero(np.count_nonzero(problem.costs.max, axis=0) > 1).tolist():
        resource, holds = problem.resources[index], problem.costs.max[:, index]
        order = np.argsort(holds)
        running = np.concatenate([[0], (holds * open_rounds)[order].cumsum()])
        held_below = running[np.searchsorted(holds[order], holds / 2)]
        amounts = min(HEADROOM_SHARE, turnovers_left) * held_below
        if held is not None and running[-1]:
            amounts = (
                amounts * min(held[index] / running[-1], 1) + min(LUCK_SHARE, turnovers_left) * surplus_holds[index]
            )
        for action in np.flatnonzero(held_below).tolist():
            headroom.setdefault(problem.actions.names[action], {})[resource] = float(amounts[action])
    return headroom
