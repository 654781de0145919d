"""A timeline's plots: the lift, spend, reward, regret, prices and actions."""

from collections import Counter
from datetime import datetime
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from satchel.contract.campaign.definition import NO_ACTION
from satchel.offline.report.lift import LiftPlots
from satchel.offline.report.page import COLOURS, GREY, HtmlPage, format_number
from satchel.offline.report.timeline import Timeline

SMOOTHED_SHARE = 0.04  # the moving average spans this share of the steps


class RunPlots:
    def __init__(self, timeline: Timeline) -> None:
        self._campaign = timeline.campaign
        self._by_time = timeline.by_time
        self._accounts = timeline.accounts
        steps = timeline.steps()
        self._periods = [period for period, _ in steps]
        self._steps = [step for _, step in steps]
        zone = ZoneInfo(self._campaign.time_zone)
        ends = [step.end for step in self._steps]
        # Every array here has the shape (steps,).
        self._x = np.array(
            [datetime.fromtimestamp(end, zone).replace(tzinfo=None) for end in ends] if self._by_time else ends
        )
        self._rounds = np.array([step.decisions.total() for step in self._steps])
        self._has_unrated = any(step.unrated for step in self._steps)
        # none always has its reward of 0, which would outweigh the few ratings of the actions.
        self._rated = self._rounds - [step.unrated + step.decisions[NO_ACTION] for step in self._steps]
        self._standings = [(x, step.standing) for x, step in zip(self._x, self._steps, strict=True) if step.standing]
        self._budgets = self._standings[-1][1].budgets if self._standings else self._campaign.budgets
        self._spent = {name: np.array([step.spent.get(name, 0) for step in self._steps]) for name in self._budgets}
        # Where there are more resources than colours, those most used are drawn.
        by_use = sorted(self._budgets, key=lambda name: -self._spent[name].sum() / (self._budgets[name] or 1))
        self._resources = list(zip(by_use, COLOURS, strict=False))
        self._spares_baseline, rollout = timeline.spares_baseline, self._campaign.rollout
        resources = list(dict.fromkeys([*by_use, *self._campaign.resources]))
        self._lift = rollout and LiftPlots(self._standings, resources, rollout.share)

    def page(self) -> HtmlPage:
        rounds = int(self._rounds.sum())
        reward = sum(step.reward for step in self._steps)
        per_round = format_number(reward / max(rounds, 1), 3)
        summary = f"{rounds:,} closed rounds earned {format_number(reward)}, or {per_round} a round."
        if self._has_unrated:
            rated, unrated = int(self._rated.sum()), sum(step.unrated for step in self._steps)
            summary = f"{rounds:,} closed rounds, of which {unrated:,} are unrated."
            if rated:
                summary += f" The {rated:,} rated ones earned {format_number(reward)}, or {reward / rated:.3g} each."
        if self._standings and (last := self._standings[-1][1]).regret_low is not None:
            bounds = f"{format_number(last.regret_low, 2)} and {format_number(last.regret_high or 0, 2)}"
            summary += f" The regret lies between {bounds}."
        return HtmlPage(self._campaign.name, summary, self._lift.sentence() if self._lift else "")

    def draw_lift(self, page: HtmlPage) -> None:
        if self._lift:
            self._lift.draw(page, self._label_axes)

    def draw(self, page: HtmlPage) -> None:
        if self._budgets:
            self._spend(page)
        self._reward(page)
        self._regret(page)
        if self._budgets:
            self._prices(page)
        self._actions(page)
        if self._budgets:
            self._budget_table(page)
        self._accounts.draw(page)

    def _label_axes(self, axes: Any, percent: bool = False) -> None:
        axes.set_xlabel(f"time ({self._campaign.time_zone})" if self._by_time else "round")
        axes.margins(x=0)
        if not self._by_time:
            axes.locator_params("x", nbins=6, integer=True)
            axes.xaxis.set_major_formatter("{x:,.0f}")
        if percent:
            axes.yaxis.set_major_formatter("{x:.0%}")

    def _indices_by_period(self) -> list[list[int]]:
        return [list(indices) for _, indices in groupby(range(len(self._steps)), self._periods.__getitem__)]

    def _spend(self, page: HtmlPage) -> None:
        horizon = self._campaign.horizon
        note = "As a share of each budget" + (", which renews." if self._campaign.period else ".")
        note += " The baseline is uncapped, and left out." * self._spares_baseline
        paced = self._rounds - [step.baseline * self._spares_baseline for step in self._steps]
        legend = [*self._resources, ("even pace", GREY)] if horizon else self._resources
        with page.plot("Spend", note, legend) as axes:
            for name, colour in self._resources:
                shares = np.concatenate([self._spent[name][indices].cumsum() for indices in self._indices_by_period()])
                axes.plot(self._x, shares / (self._budgets[name] or 1), color=colour)
            if horizon:
                axes.plot(self._x, np.minimum(paced.cumsum() / horizon, 1), "--", color=GREY)
            axes.set_ylim(0, max(axes.get_ylim()[1], 1.03))
            self._label_axes(axes, percent=True)

    def _smoothed(self, amounts: Any) -> Any:
        return np.convolve(amounts, np.ones(2 * int(SMOOTHED_SHARE * len(self._steps) / 2) + 1), "same")

    def _smoothed_per_round(self, amounts: Any) -> Any:
        return self._smoothed(amounts) / np.maximum(self._smoothed(self._rounds), 1)

    def _reward(self, page: HtmlPage) -> None:
        rounds = self._smoothed(self._rated if self._has_unrated else self._rounds)
        rewards = self._smoothed([step.reward for step in self._steps])
        with page.plot("Reward", f"A {'rated ' * self._has_unrated}round's mean, smoothed.") as axes:
            axes.plot(self._x[rounds > 0], rewards[rounds > 0] / rounds[rounds > 0], color=COLOURS[0])
            axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
            self._label_axes(axes)

    def _regret(self, page: HtmlPage) -> None:
        with page.plot("Regret", "What the best policy would have added so far, with its bounds.") as axes:
            axes.plot(
                [x for x, _ in self._standings], [standing.regret for _, standing in self._standings], color=COLOURS[0]
            )
            if bounded := [
                (x, standing.regret_low, standing.regret_high)
                for x, standing in self._standings
                if standing.regret_low is not None
            ]:
                axes.fill_between(*zip(*bounded, strict=True), color=COLOURS[0], alpha=0.15, linewidth=0)
            self._label_axes(axes)

    def _prices(self, page: HtmlPage) -> None:
        prices = {
            name: np.array([standing.prices.get(name, 0) for _, standing in self._standings])
            for name, _ in self._resources
        }
        # Units differ widely, so each price is scaled by its median, which the first wild guesses do not move.
        usual = {name: float(np.median(series[series > 0])) if series.any() else 0 for name, series in prices.items()}
        legend = [(f"{name} (usually {usual[name]:.3g})", colour) for name, colour in self._resources]
        with page.plot("Prices", "The reward that one unit must earn, as a share of its usual price.", legend) as axes:
            for name, colour in self._resources:
                axes.plot([x for x, _ in self._standings], prices[name] / (usual[name] or 1), color=colour)
            axes.set_ylim(0, min(max(axes.get_ylim()[1], 1.2), 3))
            self._label_axes(axes, percent=True)

    def _decisions(self) -> Counter[str]:
        return sum((step.decisions for step in self._steps), Counter[str]())

    def _actions(self, page: HtmlPage) -> None:
        taken = [action for action, _ in self._decisions().most_common() if action != NO_ACTION]
        legend = [*zip(taken, COLOURS, strict=False), (NO_ACTION, "#e2e8f0")]
        shares = [self._smoothed_per_round([step.decisions[action] for step in self._steps]) for action, _ in legend]
        if len(taken) > len(COLOURS):
            legend.append((f"{len(taken) - len(COLOURS)} others", GREY))
            shares.append(1 - sum(shares))
        with page.plot("Actions", "Shares of the rounds, smoothed.", legend) as axes:
            axes.stackplot(self._x, shares, colors=[colour for _, colour in legend])
            axes.set_ylim(0, 1)
            self._label_axes(axes, percent=True)

    def _budget_table(self, page: HtmlPage) -> None:
        rows = []
        for name, budget in self._budgets.items():
            highest = max(self._spent[name][indices].sum() for indices in self._indices_by_period())
            rows.append(
                [name, format_number(budget), format_number(self._spent[name].sum()), f"{highest / (budget or 1):.1%}"]
            )
        header = ["resource", "budget", "spent", "share"]
        if self._campaign.period:
            header = ["resource", "budget for a period", "spent in all periods", "highest share of one"]
        page.table("Budgets", header, rows, "Costs that came after their round closed are in the ledger, and not here.")
