"""The demo's progress and its closing table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column, Table

from satchel.core.rollout.tally import REWARD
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
            if status.rollout:
                rows["share"] = (status.share, _share_and_lift(status))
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
            rollout = f", share {_share_and_lift(status)}" if status.rollout else ""
            console.out(f"round {status.rounds:>6,}: reward {status.reward:,.0f}, spent {spend}{rollout}")

    return show


def _share_and_lift(status: Status) -> str:
    lift = status.lift[REWARD]
    if lift.low is None or lift.high is None or not lift.baseline:
        return f"{status.share:.0%}, " + ("too early to tell" if status.share else "shadow mode")
    return f"{status.share:.0%}, lift {lift.low / lift.baseline:+.0%} to {lift.high / lift.baseline:+.0%}"


def comparison(scenario: Scenario, status: Status, baseline_rounds: Sequence[int]) -> Table:
    results = scenario.comparison(status, baseline_rounds)
    table = Table(Column("policy", no_wrap=True), box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for title in ("reward", "of optimum", *scenario.columns(status)):
        table.add_column(title, justify="right")
    for name, (reward, *amounts) in results.items():
        cells = [
            f"{reward:,.0f}",
            f"{reward / results['optimum'][0]:.1%}",
            *(f"{round(amount, 2) + 0:,.6g}" for amount in amounts),  # adding 0 turns -0.0 into 0.0
        ]
        table.add_row(name, *cells, style="bold" if name == "Satchel" else None)
    return table
