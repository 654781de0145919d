"""CPU time on a job board, where each request brings its candidates and each employer has a budget."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from vowpalwabbit import Workspace

from satchel import Agent, Campaign

ROUNDS, BATCH, EMPLOYERS, TRADES = 10_000, 20, 50, 6
# The candidates of a request, and the listings that they come from. None makes every candidate a new one.
SHAPES = {"10 of 400 listings": (10, 400), "50 of 2,000 listings": (50, 2000), "10, all new": (10, None)}
Step = Callable[[range], None]


class Board:
    """An application earns its listing's fee, which the employer pays."""

    def __init__(self, candidates: int, listings: int | None) -> None:
        random, count = np.random.default_rng(1), listings or ROUNDS * candidates
        firsts = random.integers(count, size=ROUNDS) if listings else np.arange(ROUNDS) * candidates
        shown = (firsts[:, None] + np.arange(candidates) * (7 if listings else 1)) % count
        skills, needs = random.normal(size=(ROUNDS, 3)).round(2), random.normal(size=(count, 3)).round(2)
        fit = np.einsum("rs,rcs->rc", skills, needs[shown]) / 3
        self.applies = (random.logistic(size=shown.shape) + fit > 3).tolist()
        self.shown, self.skills, self.needs = shown.tolist(), skills.tolist(), needs.tolist()
        self.fees = random.integers(1, 4, count).tolist()
        self.budget = 0.15 * ROUNDS / EMPLOYERS


def satchel_on(board: Board) -> Step:
    limit = {"resource": "fees", "per": "employer", "amount": board.budget}
    settings = {"horizon": ROUNDS, "max_reward": 3, "budgets": {"fees": 1e9}, "limits": {"employers": limit}}
    agent = Agent(Campaign.model_validate({"name": "jobs", "open_actions": True} | settings))

    def listing(job: int) -> dict[str, Any]:
        features = {"employer": f"e{job % EMPLOYERS}", "trade": f"t{job % TRADES}", "needs": board.needs[job]}
        return {"id": str(job), "max_cost": {"fees": board.fees[job]}, "features": features}

    def step(rounds: range) -> None:
        contexts = [
            {"id": str(n), "features": {"skills": board.skills[n]}, "actions": list(map(listing, board.shown[n]))}
            for n in rounds
        ]
        outcomes = []
        for number, decision in zip(rounds, agent.decide(contexts, now=0), strict=True):
            if decision.action != "none":
                job = int(decision.action)
                fee = board.fees[job] * board.applies[number][board.shown[number].index(job)]
                outcomes.append({"id": decision.id, "reward": fee, "cost": {"fees": fee}, "final": True})
        agent.observe(outcomes, now=0)

    return step


def vowpal_wabbit_on(board: Board) -> Step:
    """Through its Python binding. It scores every candidate and learns from the best. It keeps no budget."""
    workspace = Workspace("--cb_adf --cb_type mtr -q sa -b 22 --quiet")

    def vector(numbers: list[float]) -> str:
        return " ".join(f"v{place}:{number}" for place, number in enumerate(numbers))

    def step(rounds: range) -> None:
        for number in rounds:
            shared, jobs = f"shared |s {vector(board.skills[number])}", board.shown[number]
            lines = [f"|a j{job} e{job % EMPLOYERS} t{job % TRADES} {vector(board.needs[job])}" for job in jobs]
            best = int(np.argmin(workspace.predict([shared, *lines])))
            workspace.learn([shared, f"0:{-board.applies[number][best]}:1 {lines[best]}"])

    return step


def main() -> None:
    print(f"µs of CPU time a round, over {ROUNDS:,} rounds in batches of {BATCH}, with Satchel's solves")
    for name, shape in SHAPES.items():
        board, seconds = Board(*shape), np.zeros(2)
        steps = satchel_on(board), vowpal_wabbit_on(board)
        for first in range(0, ROUNDS, 50 * BATCH):  # in turns, so that both meet the same load on the machine
            for side, step in enumerate(steps):
                began = time.process_time()
                for start in range(first, first + 50 * BATCH, BATCH):
                    step(range(start, start + BATCH))
                seconds[side] += time.process_time() - began
        own, peer = 1e6 * seconds / ROUNDS
        print(f"{name:22} Satchel {own:5.0f}, Vowpal Wabbit {peer:4.0f}, ratio {own / peer:.1f}", flush=True)
