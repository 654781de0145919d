"""What each of the learner's mechanisms earns, on the problems that it is meant for: make bench-ablation."""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import players, reward, scenarios
from benchmarks.learning import bills, boundaries
from benchmarks.learning.players import Satchel, share_of_optimum
from benchmarks.learning.problems import EasyProblem
from satchel.core.pacing import pacer
from satchel.learning import fitting
from satchel.learning.models import head_fitting, posterior, selection, targets
from satchel.learning.models.head_fitting import ModelFamily
from satchel.learning.monitoring.change import Change, Changes, Screen
from satchel.learning.policies.barrier import exploration
from satchel.learning.policies.barrier import fitting as barrier_fitting

SEEDS = 5
EASY_PER_SEED = 4  # one easy problem is short and its score noisy, so a seed is the mean of a few


def _scenario(make: Callable[..., scenarios.Scenario], seed: int, **size: int) -> float:
    scenario = make(seed, **size)
    return float(reward.play(scenario, players.Satchel(scenario, seed), reward.optimum(scenario)[0]).shares.mean())


def _easy(seed: int, **chosen: Any) -> float:
    plain = {"actions": 4, "rewards": "noisy", "budget": "none", "lost": 0, "event": "none"}
    problems = [EasyProblem(seed * EASY_PER_SEED + number, **plain | chosen) for number in range(EASY_PER_SEED)]
    return float(np.mean([share_of_optimum(problem, Satchel(problem)) for problem in problems]))


_BUDGETED = {"budget": "horizon", "budget_share": 0.4}
# Each gives the share of the optimum that a seed earns.
PROBLEMS: dict[str, Callable[[int], float]] = {
    "ring": partial(_scenario, boundaries.ring, rounds=3000, features=2),
    "thresholds": partial(_scenario, boundaries.thresholds, rounds=5000),
    "classes": partial(_scenario, boundaries.classes, rounds=8000),
    "priced classes": partial(_scenario, boundaries.priced_classes, rounds=8000),
    "hidden bargain": bills.hidden_bargain,
    "money kept": bills.money_kept,
    "orders": bills.orders,
    "vouchers": bills.vouchers,
    "large holds": bills.large_holds,
    "late start, budget": partial(_easy, **_BUDGETED, event="late start"),
    "swap": partial(_easy, event="swap"),
    "death": partial(_easy, event="death", rewards="steady"),
    "outage of one in two": partial(_easy, event="outage", rewards="steady", actions=2),
    "outage": partial(_easy, event="outage", rewards="steady"),
}


class Mechanism(NamedTuple):
    """It is switched off by replacing a name in the module or class where the learner looks it up."""

    owner: Any
    name: str
    replacement: Any
    problems: tuple[str, ...]


def _without_kernel(*arguments: Any, families: Any = selection._families) -> list[ModelFamily]:
    """Trees are tried only where a kernel beats a straight line, so they go with it."""
    return [family for family in families(*arguments) if family is not ModelFamily.KERNEL]


def _unsplit(problem: Any, table: Any, _: bool, plan_of: Any = targets.Plan.of) -> Any:
    return plan_of(problem, table, False)


def _zeroed(owner: Any, name: str, *problems: str) -> Mechanism:
    function = getattr(owner, name)
    return Mechanism(owner, name, lambda *arguments: np.zeros_like(function(*arguments)), problems)


MECHANISMS = {
    "kernel": Mechanism(selection, "_families", _without_kernel, ("ring",)),
    "softmax": Mechanism(selection, "MIN_SOFTMAX_ACTIONS", math.inf, ("priced classes", "classes")),
    "trees": Mechanism(selection, "fit_trees", lambda *_: None, ("thresholds",)),
    "relevance": Mechanism(head_fitting, "RELEVANCE_POWER", 0, ("classes",)),
    "skew": Mechanism(posterior, "SKEW_CORRECTION", 0, ("classes",)),
    "optimism": _zeroed(fitting, "optimism", "classes"),
    "neglected": Mechanism(
        barrier_fitting, "_explore_neglected_actions", lambda *_: None, ("priced classes", "classes")
    ),
    "chance-and-size": Mechanism(targets.Plan, "of", _unsplit, ("orders",)),
    "net-optimism": Mechanism(
        exploration, "net_shares", lambda problem, *_: np.ones(problem.actions.count), ("vouchers",)
    ),
    "cost-optimism": _zeroed(exploration, "cost_doubt", "hidden bargain"),
    "floor-prices": _zeroed(exploration, "floor_prices", "money kept"),
    "change": Mechanism(fitting, "_change_in", lambda *_: None, ("swap", "death")),
    "fading": Mechanism(Changes, "counts", lambda _, positions, __: np.ones(len(positions)), ("outage",)),
    "retrying": Mechanism(exploration, "CHANGED_SOFTENING", 1, ("outage of one in two", "death")),
    "screen": Mechanism(Screen, "is_alarmed", False, ("death",)),
    # That module makes a change of its own only at the first reward. This one drops no rounds.
    "first-reward": Mechanism(fitting, "Change", lambda *_: Change(0.0, 0, []), ("late start, budget",)),
    "headroom": Mechanism(pacer, "HEADROOM_SHARE", 0, ("large holds",)),
}


def _shares(problem: str, seeds: int) -> np.ndarray:
    with warnings.catch_warnings():
        # Agent only warns of a solve that fails, and a broken patch must not pass for a mechanism's worth.
        warnings.simplefilter("error", RuntimeWarning)
        warnings.filterwarnings("ignore", "learning is stuck|invalid value encountered in (matmul|dot)")
        return np.array([PROBLEMS[problem](seed) for seed in range(1, seeds + 1)])


_intact_shares = cache(_shares)


def measure(mechanism: Mechanism, problem: str, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """By seed, the share of the optimum with the mechanism and without it."""
    intact = _intact_shares(problem, seeds)
    with patch.object(mechanism.owner, mechanism.name, mechanism.replacement):  # it raises if the name is gone
        return intact, _shares(problem, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(MECHANISMS))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    arguments, unchanged = parser.parse_args(), []
    if unknown := set(arguments.names) - set(MECHANISMS):
        parser.error(f"no mechanism is named {', '.join(sorted(unknown))}; choose from {', '.join(MECHANISMS)}")
    if (seeds := arguments.seeds) < 1:
        parser.error("--seeds must be at least 1")
    print(f"{'mechanism':<15}{'problem':<20}{'with':>7}{'without':>9}  difference ± standard error", flush=True)
    for name in arguments.names or MECHANISMS:
        for problem in MECHANISMS[name].problems:
            intact, without = measure(MECHANISMS[name], problem, seeds)
            gains = intact - without
            error = gains.std(ddof=1) / seeds**0.5 if seeds > 1 else math.nan
            verdict = f"{gains.mean():+.3f} ± {error:.3f}" if gains.any() else "NO DECISION CHANGED"
            print(f"{name:<15}{problem:<20}{intact.mean():>7.3f}{without.mean():>9.3f}  {verdict}", flush=True)
            if not gains.any():
                unchanged.append(f"{name} on {problem}")
    if unchanged:
        raise SystemExit(f"The patch did not take hold, or the mechanism was never used: {'; '.join(unchanged)}")


if __name__ == "__main__":
    main()
