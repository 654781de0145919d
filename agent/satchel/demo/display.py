"""The demo's progress and its closing table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column, Table

from satchel.core.status import Status
from satchel.demo.scenario import Scenario


@contextmanager
def progress(console: Console, rounds: int) -> Iterator[Callable[[Status], None]]:
    """Show live bars on a terminal. Elsewhere, print a line for each tenth of the run."""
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


def comparison(scenario: Scenario, status: Status) -> Table:
    results = scenario.comparison(status)
    table = Table(Column("policy", no_wrap=True), box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for title in ("reward", "of optimum", *scenario.columns()):
        table.add_column(title, justify="right")
    for name, (reward, *amounts) in results.items():
        cells = [
            f"{reward:,.0f}",
            f"{reward / results['optimum'][0]:.1%}",
            *(f"{round(amount, 2) + 0:,.6g}" for amount in amounts),  # adding 0 turns -0.0 into 0.0
        ]
        table.add_row(name, *cells, style="bold" if name == "Satchel" else None)
    return table
