"""The report's opening in a rollout: the lift in a sentence, over time and as a table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from satchel.contract.events import Lift, Standing
from satchel.core.rollout.lift import lift_sentence
from satchel.core.rollout.tally import REWARD
from satchel.offline.report.page import COLOURS, GREY, HtmlPage, format_number

MAX_PLOTTED_RESOURCES = 2
BAND_NOTE = "The band is a 95% interval that holds however often one looks."


def lift_table(lift: Mapping[str, Lift]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    rows = []
    for name, each in lift.items():
        figures = each.satchel, each.baseline, each.difference, each.low, each.high
        *means, low, high = ("" if figure is None else format_number(figure, 4) for figure in figures)
        rows.append([name, *means, f"{low} to {high}" if low else "too early"])
    return ["a round's mean", "Satchel", "baseline", "difference", "95% interval"], rows


class LiftPlots:
    """`standings` each come with their place on the x axis. `resources` has those most used first."""

    def __init__(self, standings: Sequence[tuple[Any, Standing]], resources: Sequence[str], first_share: float) -> None:
        self._standings = [(x, standing) for x, standing in standings if REWARD in standing.lift]
        last = self._standings[-1][1] if self._standings else None
        self._lift, self._share = (last.lift, last.share) if last else ({REWARD: Lift()}, first_share)
        self._resources = [name for name in resources if name in self._lift]

    def sentence(self) -> str:
        return lift_sentence(self._lift, self._resources, self._share)

    def draw(self, page: HtmlPage, label_axes: Callable[..., None]) -> None:
        if not self._standings:
            return
        x = np.array([x for x, _ in self._standings])
        if self._lift[REWARD].difference is not None:
            self._plot(page, "Lift", f"What a round earns more with Satchel. {BAND_NOTE}", REWARD, x, label_axes)
            for name in self._resources[:MAX_PLOTTED_RESOURCES]:
                note = "What a round spends more with Satchel. Below 0 is a saving."
                self._plot(page, f"Lift in {name}", note, name, x, label_axes)
        with page.plot("Share", "Of the subjects that Satchel decides for. 0 is shadow mode.") as axes:
            axes.fill_between(x, [each.share for _, each in self._standings], step="post", color=GREY, linewidth=0)
            axes.set_ylim(0, 1)
            label_axes(axes, percent=True)
        if self._lift[REWARD].difference is not None:
            page.table("The groups", *lift_table(self._lift))

    def _plot(self, page: HtmlPage, title: str, note: str, name: str, x: Any, label_axes: Callable[..., None]) -> None:
        lifts = [standing.lift.get(name, Lift()) for _, standing in self._standings]
        # None becomes NaN, which leaves a gap.
        difference, low, high = np.array([(each.difference, each.low, each.high) for each in lifts], float).T
        is_bounded = np.isfinite(low)
        with page.plot(title, note) as axes:
            axes.plot(x[[0, -1]], [0, 0], color=GREY)
            axes.plot(x, np.where(is_bounded, difference, np.nan), color=COLOURS[0])
            axes.fill_between(x, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
            if is_bounded.any():  # so that the first wild guesses do not set the scale
                axes.set_ylim(axes.get_ylim())
            axes.plot(x, difference, ":", color=COLOURS[0])
            label_axes(axes)
