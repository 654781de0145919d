"""What the closed rounds spent on each limit's accounts, and the report's tables of that."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from satchel.contract.campaign.definition import Campaign
from satchel.contract.campaign.limits import account_key
from satchel.contract.periods import calendar_of
from satchel.core.budget.ranking import used_share
from satchel.core.limit_status import key_label
from satchel.offline.report.page import HtmlPage, format_number

MAX_SHOWN = 20
NOTE = "The amounts are those of the campaign file, whatever a control event has made of them."


class _Account(NamedTuple):
    limit: str
    key: str | None
    start: float | None  # of its period
    amount: float
    spent: float

    @property
    def share(self) -> float:
        return used_share(self.spent, self.amount)


class AccountSums:
    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        # By limit, then by the period's start, and then by key.
        self._spent: dict[str, dict[float | None, defaultdict[str | None, float]]] = {
            name: {} for name in campaign.limits
        }
        self._last_periods = dict.fromkeys(campaign.limits, (0.0, 0.0))

    def add(self, time: float, keys: Mapping[str, str], cost: Mapping[str, float]) -> None:
        """`keys` is by limit. It lacks one that was added after the round, which the round then did not draw on."""
        for name, limit in self._campaign.limits.items():
            if (amount := cost.get(limit.resource)) and (limit.per is None or name in keys):
                start = self._period_start(name, self._campaign.schedule_of(limit), time)
                self._spent[name].setdefault(start, defaultdict(float))[keys[name] if limit.per else None] += amount

    def _period_start(self, name: str, period: str | None, time: float) -> float | None:
        if period is None:
            return None
        if not self._last_periods[name][0] <= time < self._last_periods[name][1]:
            self._last_periods[name] = calendar_of(period, self._campaign.time_zone).around(time)
        return self._last_periods[name][0]

    def _accounts(self, name: str) -> Iterator[_Account]:
        limit = self._campaign.limits[name]
        amounts: dict[str | None, float] = {account_key(key): amount for key, amount in limit.amounts.items()}
        for start, by_key in self._spent[name].items():
            for key, spent in by_key.items():
                yield _Account(name, key, start, amounts.get(key, limit.amount), spent)

    def draw(self, page: HtmlPage) -> None:
        rows, fullest = [], []
        for name, limit in self._campaign.limits.items():
            own = heapq.nsmallest(MAX_SHOWN, self._accounts(name), key=_fullest_first)
            fullest += own
            periods = self._spent[name].values()
            keys, spent = len({key for by_key in periods for key in by_key}), sum(sum(p.values()) for p in periods)
            highest = f"{own[0].share if own else 0:.1%}"
            rows.append([name, limit.resource, f"{keys:,}" if limit.per else "", format_number(spent), highest])
        if rows:
            page.table("Limits", ["limit", "resource", "keys", "spent in all", "fullest account"], rows, NOTE)
        if fullest:
            shown = map(self._row, heapq.nsmallest(MAX_SHOWN, fullest, key=_fullest_first))
            page.table("Fullest accounts", ["limit", "key", "period from", "amount", "spent", "share"], shown)

    def _row(self, account: _Account) -> list[str]:
        zone = ZoneInfo(self._campaign.time_zone)
        start = "" if account.start is None else f"{datetime.fromtimestamp(account.start, zone):%Y-%m-%d %H:%M:%S}"
        amounts = map(format_number, (account.amount, account.spent))
        return [account.limit, key_label(account.key), start, *amounts, f"{account.share:.1%}"]


def _fullest_first(account: _Account) -> tuple[float, str, float]:
    return -account.share, account.key or "", account.start or 0
