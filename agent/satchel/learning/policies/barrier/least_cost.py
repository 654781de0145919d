"""The objective min_cost. By duality, the cheapest policy that earns enough is the one that earns most at some price.

So actions are scored and explored as they are under a budget, and only the price is set differently.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from satchel.learning.arrays import Floats

# The price is sought from where the dearest action is charged this share of the largest reward, up to where the
# cheapest is charged this multiple of it.
LEAST_CHARGE, MOST_CHARGE = 1e-3, 10.0


def highest_price(surplus: Callable[[float], float], rewards: Floats, costs: Floats) -> float:
    """The price at which the mean reward has no `surplus`, or 0 where it falls short even then.

    `rewards` and `costs` are forecasts, of shape (actions, rounds).
    """
    size, means = float(np.abs(rewards).max()), costs.mean(axis=1)
    if not (size and means.any()):
        return 0.0
    low, high = LEAST_CHARGE * size / means.max(), MOST_CHARGE * size / means[means > 0].min()
    if surplus(low) <= 0:
        return 0.0
    if surplus(high) >= 0:
        return float(high)
    return math.exp(brentq(lambda log: surplus(math.exp(log)), math.log(low), math.log(high), xtol=1e-5))
