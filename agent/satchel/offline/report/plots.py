"""A timeline's plots: spend, reward, regret, prices and actions."""

from collections import Counter
from datetime import datetime
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION
from satchel.offline.report.page import COLOURS, GREY, Page, number
from satchel.offline.report.timeline import Timeline

SMOOTHED_SHARE = 0.04  # of the steps


class RunPlots:
    def __init__(self, timeline: Timeline) -> None:
        self._campaign, self._by_time = timeline.campaign, timeline.by_time
        every = timeline.steps()
        self._periods, self._steps = [period for period, _ in every], [step for _, step in every]
        zone = ZoneInfo(self._campaign.time_zone)
        ends = [step.end for step in self._steps]
        self._x = np.array(
            [datetime.fromtimestamp(end, zone).replace(tzinfo=None) for end in ends] if self._by_time else ends
        )
        self._rounds = np.array([step.decisions.total() for step in self._steps])
        self._standings = [(x, step.standing) for x, step in zip(self._x, self._steps, strict=True) if step.standing]
        self._budgets = self._standings[-1][1].budgets if self._standings else self._campaign.budgets
        self._spent = {name: np.array([step.spent.get(name, 0) for step in self._steps]) for name in self._budgets}
        # Where there are more resources than colours, those most used are drawn.
        by_use = sorted(self._budgets, key=lambda name: -self._spent[name].sum() / (self._budgets[name] or 1))
        self._resources = list(zip(by_use, COLOURS, strict=False))

    def page(self) -> Page:
        rounds, reward = int(self._rounds.sum()), sum(step.reward for step in self._steps)
        summary = f"{rounds:,} closed rounds earned {number(reward)}, or {number(reward / max(rounds, 1), 3)} a round."
        if self._standings and (last := self._standings[-1][1]).regret_low is not None:
            bounds = f"{number(last.regret_low, 2)} and {number(last.regret_high or 0, 2)}"
            summary += f" The regret lies between {bounds}."
        return Page(self._campaign.name, summary)

    def draw(self, page: Page) -> None:
        if self._budgets:
            self._spend(page)
        self._reward(page)
        self._regret(page)
        if self._budgets:
            self._prices(page)
        self._actions(page)
        if self._budgets:
            self._books(page)

    def _label(self, axes: Any, percent: bool = False) -> None:
        axes.set_xlabel(f"time ({self._campaign.time_zone})" if self._by_time else "round")
        axes.margins(x=0)
        if not self._by_time:
            axes.locator_params("x", nbins=6, integer=True)
            axes.xaxis.set_major_formatter("{x:,.0f}")
        if percent:
            axes.yaxis.set_major_formatter("{x:.0%}")

    def _by_period(self) -> list[list[int]]:
        return [list(places) for _, places in groupby(range(len(self._steps)), self._periods.__getitem__)]

    def _spend(self, page: Page) -> None:
        horizon, keys = self._campaign.horizon, list(self._resources)
        note = "As a share of each budget" + (", which renews." if self._campaign.period else ".")
        with page.plot("Spend", note, keys + ([("even pace", GREY)] if horizon else [])) as axes:
            for name, colour in self._resources:
                shares = np.concatenate([self._spent[name][places].cumsum() for places in self._by_period()])
                axes.plot(self._x, shares / (self._budgets[name] or 1), color=colour)
            if horizon:
                axes.plot(self._x, np.minimum(self._rounds.cumsum() / horizon, 1), "--", color=GREY)
            axes.set_ylim(0, max(axes.get_ylim()[1], 1.03))
            self._label(axes, percent=True)

    def _per_round(self, amounts: Any) -> Any:
        window = np.ones(2 * int(SMOOTHED_SHARE * len(self._steps) / 2) + 1)
        return np.convolve(amounts, window, "same") / np.maximum(np.convolve(self._rounds, window, "same"), 1)

    def _reward(self, page: Page) -> None:
        with page.plot("Reward", "A round's mean, smoothed.") as axes:
            axes.plot(self._x, self._per_round([step.reward for step in self._steps]), color=COLOURS[0])
            axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
            self._label(axes)

    def _regret(self, page: Page) -> None:
        with page.plot("Regret", "What the best policy would have added so far, with its bounds.") as axes:
            axes.plot([x for x, _ in self._standings], [s.regret for _, s in self._standings], color=COLOURS[0])
            if bounded := [(x, s.regret_low, s.regret_high) for x, s in self._standings if s.regret_low is not None]:
                axes.fill_between(*zip(*bounded, strict=True), color=COLOURS[0], alpha=0.15, linewidth=0)
            self._label(axes)

    def _prices(self, page: Page) -> None:
        prices = {name: np.array([s.prices.get(name, 0) for _, s in self._standings]) for name, _ in self._resources}
        # Units differ widely, and the first prices are guesses.
        usual = {name: float(np.median(own[own > 0])) if own.any() else 0 for name, own in prices.items()}
        keys = [(f"{name} (usually {usual[name]:.3g})", colour) for name, colour in self._resources]
        with page.plot("Prices", "The reward that one unit must earn, as a share of its usual price.", keys) as axes:
            for name, colour in self._resources:
                axes.plot([x for x, _ in self._standings], prices[name] / (usual[name] or 1), color=colour)
            axes.set_ylim(0, min(max(axes.get_ylim()[1], 1.2), 3))
            self._label(axes, percent=True)

    def _decisions(self) -> Counter[str]:
        return sum((step.decisions for step in self._steps), Counter[str]())

    def _actions(self, page: Page) -> None:
        taken = [action for action, _ in self._decisions().most_common() if action != NO_ACTION]
        keys = [*zip(taken, COLOURS, strict=False), (NO_ACTION, "#e2e8f0")]
        shares = [self._per_round([step.decisions[action] for step in self._steps]) for action, _ in keys]
        if len(taken) > len(COLOURS):
            keys, shares = [*keys, (f"{len(taken) - len(COLOURS)} others", GREY)], [*shares, 1 - sum(shares)]
        with page.plot("Actions", "Shares of the rounds, smoothed.", keys) as axes:
            axes.stackplot(self._x, shares, colors=[colour for _, colour in keys])
            axes.set_ylim(0, 1)
            self._label(axes, percent=True)

    def _books(self, page: Page) -> None:
        rows = []
        for name, budget in self._budgets.items():
            most = max(self._spent[name][places].sum() for places in self._by_period())
            rows.append([name, number(budget), number(self._spent[name].sum()), f"{most / (budget or 1):.1%}"])
        header = ["resource", "budget", "spent", "share"]
        if self._campaign.period:
            header = ["resource", "budget for a period", "spent in all periods", "highest share of one"]
        page.table("Budgets", header, rows, "Costs that came after their round closed are in the ledger, and not here.")
