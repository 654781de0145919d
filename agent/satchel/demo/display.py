"""The demo's progress and its closing table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from satchel.core.status import Status
from satchel.demo.routing import Routing


@contextmanager
def progress(console: Console, rounds: int) -> Iterator[Callable[[Status], None]]:
    """Live bars on a terminal, and a plain line for each tenth of the run off one."""
    if not console.is_terminal:
        yield _plain_lines(console, rounds)
        return
    with Progress(
        TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[note]}"), console=console
    ) as bars:
        tasks = {}

        def show(status: Status) -> None:
            rows = {
                "rounds": (
                    status.rounds / rounds,
                    f"{status.rounds:,}, reward {status.reward:,.0f}, policy {status.policy}",
                )
            }
            for name, budget in status.budgets.items():
                rows[name] = (status.spent[name] / budget, f"{status.spent[name]:,.2f} of {budget:,g}")
            for name, (share, note) in rows.items():
                if name not in tasks:
                    tasks[name] = bars.add_task(name, total=1, note=note)
                bars.update(tasks[name], completed=share, note=note)

        yield show


def _plain_lines(console: Console, rounds: int) -> Callable[[Status], None]:
    shown = 0

    def show(status: Status) -> None:
        nonlocal shown
        if (tenths := 10 * status.rounds // rounds) > shown:
            shown = tenths
            spend = ", ".join(f"{name} {status.spent[name] / budget:.0%}" for name, budget in status.budgets.items())
            console.out(
                f"round {status.rounds:>6,}: reward {status.reward:,.0f}, policy {status.policy}, spent {spend}"
            )

    return show


def comparison(scenario: Routing, status: Status) -> Table:
    optimum = scenario.optimum()
    table = Table("policy", box=box.SIMPLE_HEAD)
    for title in (
        "reward",
        "of optimum",
        *(f"{name} of {budget:,g}" for name, budget in status.budgets.items()),
    ):
        table.add_column(title, justify="right")
    for name, (reward, spent) in {
        "random": scenario.random_policy(),
        "greedy, unpaced": scenario.greedy_policy(),
        "best blind mix": scenario.best_blind_policy(),
        "Satchel": (status.reward, np.array(list(status.spent.values()))),
        "optimum": optimum,
    }.items():
        cells = [f"{reward:,.0f}", f"{reward / optimum[0]:.1%}", *(f"{amount:,.2f}" for amount in spent)]
        table.add_row(name, *cells, style="bold" if name == "Satchel" else None)
    return table
