"""A simulation's results, as a table and as a report."""

from collections.abc import Sequence
from typing import Any

from satchel.contract.amounts import MAX_AMOUNT
from satchel.offline.report.page import COLOURS, GREY, HtmlPage, format_number
from satchel.offline.report.plots import RunPlots
from satchel.offline.simulation.simulator import Simulation

UNRATED_NOTE = "The reward counts only the rated rounds, so compare the mean of a rated round too."
ROLLOUT_NOTE = (
    "The row Satchel is the whole rollout, with both groups. An uncapped baseline spends beyond the budgets that bind "
    "the other rows, so judge Satchel by the lift."
)


def _note(simulation: Simulation) -> str:
    sentences = []
    if "best blind mix" in simulation.results:
        sentences.append(
            "The best blind mix ignores the features, apart from the keys of limits, but is chosen in hindsight."
        )
    if simulation.campaign.must_act:
        sentences.append("The simple policies turn to the cheapest action where they must, to serve every round.")
    else:
        sentences.append("The simple policies skip the rounds of a full account, and stop when a budget runs out.")
    if simulation.campaign.assumed_reward is None:
        sentences.append(UNRATED_NOTE)
    if simulation.campaign.rollout:
        sentences.append(ROLLOUT_NOTE)
    return " ".join(sentences)


def rollout_lines(simulation: Simulation) -> list[str]:
    """The steps that were taken, and what came of them."""
    status, taken = simulation.status, simulation.steps.taken
    assert status.rollout
    steps = ", ".join(f"{100 * share:.3g}% from round {first + 1:,}" for first, share in taken)
    lines = [f"Satchel's share was {steps}.", status.rollout.went_back or status.rollout.summary]
    if not any(0 < share < 1 for _, share in taken):
        lines.append("Only a share between 0 and 1 compares the groups; try --shares 0,0.1,0.9.")
    return lines


def comparison(simulation: Simulation) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table that compares the policies."""
    campaign = simulation.campaign
    caps = {name: simulation.caps.shared[name] for name in simulation.results["Satchel"]["spent"]}
    has_unrated = campaign.assumed_reward is None
    counts = ["rated"] * has_unrated + ["served"] * (campaign.must_act or has_unrated)
    header = [
        "policy",
        "reward",
        "a rated round" if has_unrated else "a round",
        *counts,
        *(f"{name} of {format_number(cap)}" if cap < MAX_AMOUNT else name for name, cap in caps.items()),
    ]
    rows = []
    for name, result in simulation.results.items():
        mean = result["reward"] / ((result["rated"] if has_unrated else campaign.horizon) or 1)
        figures = result["reward"], mean, *map(result.__getitem__, counts), *result["spent"].values()
        rows.append([name, *map(format_number, figures)])
    return header, rows


def as_json(simulation: Simulation) -> dict[str, Any]:
    figures: dict[str, Any] = {"budgets": simulation.campaign.budgets, "policies": simulation.results}
    if simulation.campaign.rollout:
        figures |= simulation.status.model_dump(include={"share", "lift", "rollout"})
        figures["steps"] = [{"round": first, "share": share} for first, share in simulation.steps.taken]
    return figures


def page_of(simulations: Sequence[Simulation]) -> HtmlPage:
    """The first simulation must be the one with the unscaled budgets."""
    plots = RunPlots(simulations[0].timeline)
    page = plots.page()
    plots.draw_lift(page)
    page.table("Beside simple policies", *comparison(simulations[0]), _note(simulations[0]))
    if len(simulations) > 1:
        _sweep(page, simulations)
    plots.draw(page)
    return page


def _sweep(page: HtmlPage, simulations: Sequence[Simulation]) -> None:
    """Plot reward against the spend of the resource that Satchel used the largest share of."""
    budgets = simulations[0].campaign.budgets
    spent = simulations[0].results["Satchel"]["spent"]
    resource = max(budgets, key=lambda name: spent[name] / (budgets[name] or 1))
    results = [
        simulation.results
        for simulation in sorted(simulations, key=lambda simulation: simulation.campaign.budgets[resource])
    ]
    rival = "best blind mix" if "best blind mix" in results[0] else "first listed"
    legend = [("Satchel", COLOURS[0]), (rival, COLOURS[1]), ("random", GREY)]
    with page.plot("Reward against spend", f"Of {resource}, with every budget scaled alike.", legend) as axes:
        for name, colour in legend:
            spends = [result[name]["spent"][resource] for result in results]
            rewards = [result[name]["reward"] for result in results]
            axes.plot(spends, rewards, "o-", color=colour)
        axes.set(xlabel="spent", ylabel="reward")
        axes.set_xlim(left=0)
