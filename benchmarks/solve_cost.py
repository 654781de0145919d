"""The CPU time of a solve after one million rounds and after ten million: python -m benchmarks.solve_cost."""

import time

import numpy as np
import orjson

from satchel import Campaign
from satchel.learning.learner import Learner
from satchel.learning.problem.definition import Problem
from satchel.learning.training.examples import Example
from satchel.storage.packing import pack

ACTIONS, FEATURES, STRETCH, SOLVES = 5, 20, 50_000, 5
MARKS = (1_000_000, 10_000_000)


def stretch(first: int, random: np.random.Generator) -> list[Example]:
    """Every round brings an id that was never seen, and the popular campaign tags turn over."""
    x, actions = random.normal(size=(STRETCH, FEATURES)).round(3), np.arange(STRETCH) % ACTIONS
    rewards = random.random(STRETCH) < 1 / (1 + np.exp(1 - x[np.arange(STRETCH), actions]))
    names = [f"x{i}" for i in range(FEATURES)]
    examples = []
    for number, (row, reward) in enumerate(zip(x.tolist(), rewards.tolist(), strict=True), first):
        features = dict(zip(names, row, strict=True), user=f"u{number}", tag=f"t{number // 100_000}-{number % 23}")
        turn, action = divmod(number, ACTIONS)
        context = bytes(memoryview(orjson.dumps({"features": features})))
        examples.append(Example(0, action, turn, turn, 1 / ACTIONS, context, float(reward), {}))
    return examples


def main() -> None:
    campaign = Campaign.model_validate({"name": "cost", "actions": {f"a{action}": {} for action in range(ACTIONS)}})
    learner, random = Learner(Problem(campaign)), np.random.default_rng(0)
    seconds: dict[int, list[float]] = {mark: [] for mark in MARKS}
    for first in range(0, MARKS[-1], STRETCH):
        learner.absorb(stretch(first, random))
        learner.due()
        # Each timed run of solves follows as many untimed ones, so that both start warm.
        mark = next(mark for mark in MARKS if first < mark)
        if mark - first <= 2 * SOLVES * STRETCH:
            began = time.process_time()
            learner.solve()
            seconds[mark].append(time.process_time() - began)
        if first + STRETCH == mark:
            size = len(pack(learner.state)) / 1e6
            print(
                f"{mark:>10,} rounds: {np.mean(seconds[mark][SOLVES:]):.2f} s a solve, state {size:.1f} MB", flush=True
            )
    early, late = (np.mean(seconds[mark][SOLVES:]) for mark in MARKS)
    print(f"A solve at ten million rounds takes {late / early:.2f} times as long as at one million.")


if __name__ == "__main__":
    main()
