"""What a dear action must leave free for those less than half as dear.

Between two releases, one large hold could otherwise take what many small ones were about to need. Under expected holds,
a few dear rounds billed by chance would also take all that is left, and stop the cheap actions too.
"""

import numpy as np

from satchel.learning.arrays import Floats
from satchel.learning.problem import Problem

ROOM_SHARE = 0.2  # of what the cheaper actions are holding
LUCK_SHARE = 0.3  # of what expected holds have beyond the expected cost


def room_to_leave(
    problem: Problem, open_rounds: Floats, held: Floats | None, stranded: Floats, delays_left: float
) -> dict[str, dict[str, float]]:
    """By action and resource. `held` is given under expected holds. The room shrinks to nothing at the end."""
    room: dict[str, dict[str, float]] = {}
    for index in np.flatnonzero(np.count_nonzero(problem.max_cost, axis=0) > 1).tolist():
        resource, holds = problem.resources[index], problem.max_cost[:, index]
        order = np.argsort(holds)
        running = np.concatenate([[0], (holds * open_rounds)[order].cumsum()])
        held_below = running[np.searchsorted(holds[order], holds / 2)]
        amounts = min(ROOM_SHARE, delays_left) * held_below
        if held is not None and running[-1]:
            amounts = amounts * min(held[index] / running[-1], 1) + min(LUCK_SHARE, delays_left) * stranded[index]
        for action in np.flatnonzero(held_below).tolist():
            room.setdefault(problem.action_names[action], {})[resource] = float(amounts[action])
    return room
