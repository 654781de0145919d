"""A simulation's results, as a table and as a report."""

from collections.abc import Sequence

from satchel.offline.report.page import COLOURS, GREY, Page, number
from satchel.offline.report.plots import RunPlots
from satchel.offline.simulation.playing import Player

NOTE = "The best blind mix ignores the features, but is chosen in hindsight. The others stop when a budget runs out."


def comparison(player: Player) -> tuple[list[str], list[list[str]]]:
    budgets, rounds = player.campaign.budgets, player.campaign.horizon or 1
    header = ["policy", "reward", "a round", *(f"{name} of {number(budget)}" for name, budget in budgets.items())]
    return header, [
        [name, *map(number, (own["reward"], own["reward"] / rounds, *own["spent"].values()))]
        for name, own in player.results().items()
    ]


def page_of(players: Sequence[Player]) -> Page:
    """The first player has the campaign's own budgets."""
    plots = RunPlots(players[0].timeline)
    page = plots.page()
    page.table("Beside simple policies", *comparison(players[0]), NOTE)
    if len(players) > 1:
        _sweep(page, players)
    plots.draw(page)
    return page


def _sweep(page: Page, players: Sequence[Player]) -> None:
    budgets, spent = players[0].campaign.budgets, players[0].results()["Satchel"]["spent"]
    resource = max(budgets, key=lambda name: spent[name] / (budgets[name] or 1))
    results = [player.results() for player in sorted(players, key=lambda player: player.campaign.budgets[resource])]
    keys = [("Satchel", COLOURS[0]), ("best blind mix", COLOURS[1]), ("random", GREY)]
    with page.plot("Reward against spend", f"Of {resource}, with every budget scaled alike.", keys) as axes:
        for name, colour in keys:
            axes.plot(
                *zip(*((own[name]["spent"][resource], own[name]["reward"]) for own in results), strict=True),
                "o-",
                color=colour,
            )
        axes.set(xlabel="spent", ylabel="reward")
        axes.set_xlim(left=0)
