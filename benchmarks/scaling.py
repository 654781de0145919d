"""How regret and oracle calls grow with the horizon T: python -m benchmarks.scaling [--plot FILE].

The paper bounds both by T to the power 1/2, up to logarithms.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linprog

from satchel import Agent, Campaign

HORIZONS = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
LEVELS, RATE = 8, 0.4
# Two actions and eight kinds of context. Each policy takes one action from some level up, and perhaps the other below.
ACTIONS = {"light": 0.4, "heavy": 1.0}
CHANCES = {"light": np.linspace(0.15, 0.5, LEVELS), "heavy": np.linspace(0.1, 0.95, LEVELS)}
POLICIES = [
    [{"when": {"level": {"at_least": cut}}, "action": above}, {"action": below}]
    for cut in range(LEVELS)
    for above, below in (("heavy", "none"), ("heavy", "light"), ("light", "none"), ("light", "heavy"))
]


def optimum(shares: np.ndarray) -> float:
    """The best mix of the policies, a round, where the levels come in these shares."""
    means = []
    for first, second in POLICIES:
        cut: Any = first["when"]
        taken = [
            str(first["action"] if level >= cut["level"]["at_least"] else second["action"]) for level in range(LEVELS)
        ]
        rewards = [CHANCES[action][level] if action in ACTIONS else 0 for level, action in enumerate(taken)]
        means.append([shares @ rewards, shares @ [ACTIONS.get(action, 0) for action in taken], 1])
    table = np.array(means).T
    return float(-linprog(-table[0], table[1:], [RATE, 1]).fun)


def campaign(solver: str, horizon: int) -> Campaign:
    return Campaign.model_validate(
        {
            "name": "scaling",
            "horizon": horizon,
            "budgets": {"units": RATE * horizon},
            "actions": {action: {"cost": {"units": cost}} for action, cost in ACTIONS.items()},
            "learner": {"solver": solver, "policies": [{"rules": rules} for rules in POLICIES]},
        }
    )


def run(served: Campaign, seed: int) -> tuple[float, int]:
    """The regret in expected reward, on the contexts that came, and the oracle calls. Outcomes come with each batch."""
    agent, random, expected, horizon = Agent(served, seed), np.random.default_rng(seed), 0.0, served.horizon or 0
    chances = {action: own.tolist() for action, own in CHANCES.items()}
    seen = np.zeros(LEVELS)
    while (first := agent.status().rounds) < horizon:
        size = min(max(first // 50, 10), 2000, horizon - first)
        levels, luck = random.integers(LEVELS, size=size).tolist(), random.random(size).tolist()
        contexts = [{"id": str(first + i), "features": {"level": level}} for i, level in enumerate(levels)]
        outcomes = []
        seen += np.bincount(levels, minlength=LEVELS)
        for decision, level, draw in zip(agent.decide(contexts, now=0), levels, luck, strict=True):
            if decision.action != "none":
                expected += (chance := chances[decision.action][level])
                outcomes.append({"id": decision.id, "reward": float(draw < chance), "final": True})
        agent.observe(outcomes, now=0)
    return optimum(seen / horizon) * horizon - expected, agent.status().oracle_calls


def measure(solver: str) -> np.ndarray:
    """Rows of the horizon, the mean regret and the mean oracle calls."""
    rows = []
    for horizon in HORIZONS:
        try:
            served = campaign(solver, horizon)
        except ValueError:
            print(f"{solver:8} T = {horizon:>9,}: refused, as B′ is not above 0")
            continue
        seeds = range(1, 2 if horizon > 100_000 else 4)
        regret, calls = np.mean([run(served, seed) for seed in seeds], axis=0)
        rows.append([horizon, regret, calls])
        note = f", B′ = {served.paper_constants().working_budget:,.0f}" if solver == "paper" else ""
        share = regret / horizon / optimum(np.full(LEVELS, 1 / LEVELS))
        print(
            f"{solver:8} T = {horizon:>9,}: regret {regret:,.0f} ({share:.1%}), {calls:,.0f} oracle calls{note}",
            flush=True,
        )
    table = np.array(rows)
    regret, calls = np.polyfit(np.log(table[:, 0]), np.log(table[:, 1:]), 1)[0]
    print(f"{solver:8} fitted exponents: regret {regret:.2f}, oracle calls {calls:.2f} (the paper's bounds: 0.50)")
    return table


def plot(tables: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for column, (panel, title) in enumerate(zip(figure.subplots(1, 2), ("regret", "oracle calls"), strict=True), 1):
        for solver, table in tables.items():
            panel.loglog(table[:, 0], table[:, column], marker="o", label=solver)
        start = tables["descent"][0, column]
        panel.loglog(HORIZONS, start * np.sqrt(np.divide(HORIZONS, HORIZONS[0])), ":", color="grey", label="slope 1/2")
        panel.set(title=title, xlabel="horizon T")
        panel.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="write the two curves to this PNG")
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    tables = {solver: measure(solver) for solver in ("paper", "descent")}
    if options.plot:
        plot(tables, options.plot)


if __name__ == "__main__":
    main()
