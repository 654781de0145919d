"""A simulation's results, as a table and as a report."""

from collections.abc import Sequence

from satchel.contract.amounts import MAX_AMOUNT
from satchel.offline.report.page import COLOURS, GREY, Page, format_number
from satchel.offline.report.plots import RunPlots
from satchel.offline.simulation.simulator import Simulation

NOTE = (
    "The best blind mix ignores the features, apart from the keys of limits, but is chosen in hindsight. "
    "The others skip the rounds of a full account, and stop when a budget runs out."
)


def comparison(simulation: Simulation) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table that compares the policies."""
    rounds = simulation.campaign.horizon or 1
    caps = {name: simulation.caps.shared[name] for name in simulation.results["Satchel"]["spent"]}
    header = [
        "policy",
        "reward",
        "a round",
        *(f"{name} of {format_number(cap)}" if cap < MAX_AMOUNT else name for name, cap in caps.items()),
    ]
    return header, [
        [name, *map(format_number, (result["reward"], result["reward"] / rounds, *result["spent"].values()))]
        for name, result in simulation.results.items()
    ]


def page_of(simulations: Sequence[Simulation]) -> Page:
    """The first simulation must be the one with the unscaled budgets."""
    plots = RunPlots(simulations[0].timeline)
    page = plots.page()
    page.table("Beside simple policies", *comparison(simulations[0]), NOTE)
    if len(simulations) > 1:
        _sweep(page, simulations)
    plots.draw(page)
    return page


def _sweep(page: Page, simulations: Sequence[Simulation]) -> None:
    """Plot reward against the spend of the resource that Satchel used the largest share of."""
    budgets = simulations[0].campaign.budgets
    spent = simulations[0].results["Satchel"]["spent"]
    resource = max(budgets, key=lambda name: spent[name] / (budgets[name] or 1))
    results = [
        simulation.results
        for simulation in sorted(simulations, key=lambda simulation: simulation.campaign.budgets[resource])
    ]
    legend = [("Satchel", COLOURS[0]), ("best blind mix", COLOURS[1]), ("random", GREY)]
    with page.plot("Reward against spend", f"Of {resource}, with every budget scaled alike.", legend) as axes:
        for name, colour in legend:
            spends = [result[name]["spent"][resource] for result in results]
            rewards = [result[name]["reward"] for result in results]
            axes.plot(spends, rewards, "o-", color=colour)
        axes.set(xlabel="spent", ylabel="reward")
        axes.set_xlim(left=0)
