"""Shares a campaign's budgets among its shards. Shard 0 keeps it.

Each account has a ceiling, the most that its shard can believe it holds, and the ceilings never sum past a budget.
A grant raises a ceiling as it is made. It lowers one only when the shard's tally confirms it, so that budget is
released in one commit and granted elsewhere in a later one.
"""

import math
from collections.abc import Mapping, Sequence

import msgspec

from satchel.contract.amounts import Units, as_text, from_text, from_units
from satchel.core.grant import Grant
from satchel.core.mandate import Mandate, calendar_of
from satchel.core.shard import Shard
from satchel.core.tally import Tally
from satchel.core.traffic import Traffic

# A shard's share of the traffic is judged over this long, and over this many rounds for each shard.
TRAFFIC_SECONDS = 2.0
TRAFFIC_ROUNDS = 100
EVEN_SHARE = 0.05  # of what is left goes to all alike, so that a quiet shard can still act
MIN_PACED_ROUNDS = 200  # over fewer, a shard's prices would chase its own noise


class Account(msgspec.Struct):
    opening: Units  # what its shard begins a period with, as far as is known
    ceiling: Units  # in the bank's period
    traffic: float = 0.0
    tally: Tally | None = None
    grant: Grant | None = None  # the last one made

    @property
    def serial(self) -> int:
        return self.grant.serial if self.grant else 0

    @property
    def is_confirmed(self) -> bool:
        return self.tally is not None and self.tally.grant == self.serial


def _highest(*amounts: Mapping[str, int]) -> dict[str, int]:
    return {resource: max(own[resource] for own in amounts) for resource in amounts[0]}


class Bank(msgspec.Struct):
    accounts: list[Account]  # by shard
    period: float = 0.0  # its start
    noted_at: float = 0.0
    traffic: Traffic = msgspec.field(default_factory=Traffic)
    period_rounds_left: float = 1.0

    @classmethod
    def open(cls, shard: Shard) -> "Bank":
        first = as_text(shard.ledger.limit)
        return cls([Account(first, first) for _ in range(shard.shards)])

    @property
    def tallies(self) -> list[Tally]:
        return [account.tally for account in self.accounts if account.tally]

    def note(self, shard: Shard, tallies: Sequence[Tally]) -> None:
        """`shard` is shard 0, whose time and period are the bank's."""
        is_new_period, self.period = shard.ledger.start != self.period, shard.ledger.start
        for account in self.accounts if is_new_period else ():
            account.ceiling = own.limit if (own := self._current(account)) else account.opening
        new_rounds = [0] * len(self.accounts)
        for tally in tallies:
            account = self.accounts[tally.shard]
            new_rounds[tally.shard] += tally.rounds - (account.tally.rounds if account.tally else 0)
            account.tally, account.opening = tally, tally.opening
            if tally.period == self.period:
                higher = as_text(_highest(from_text(account.ceiling), from_text(tally.limit)))
                account.ceiling = tally.limit if account.is_confirmed else higher
        if any(new_rounds):
            age = min((shard.now - self.noted_at) / TRAFFIC_SECONDS, sum(new_rounds) / TRAFFIC_ROUNDS / len(new_rounds))
            self.noted_at = shard.now
            for account, rounds in zip(self.accounts, new_rounds, strict=True):
                account.traffic = account.traffic * math.exp(-age) + rounds
        if shard.campaign.period and (any(new_rounds) or is_new_period):
            calendar = calendar_of(shard.campaign.period, shard.campaign.time_zone)
            if any(new_rounds):
                self.traffic.note(calendar, shard.now, sum(new_rounds))
            self.period_rounds_left = self.traffic.rounds_until(calendar, shard.now, shard.mandate.period_end, 1)

    def record(self, number: int, grant: Grant) -> None:
        account = self.accounts[number]
        if grant.period == self.period:
            account.ceiling = as_text(_highest(from_text(account.ceiling), from_text(grant.limit)))
        account.grant = grant

    def plan(self, shard: Shard) -> dict[int, Grant]:
        """A grant for each shard that has confirmed its last, and needs another or a newer policy."""
        campaign, mandate, shares = shard.campaign, shard.mandate, self._shares()
        limits, grants = self._limits(shard, shares), {}
        to_horizon = campaign.horizon and max(campaign.horizon - sum(tally.rounds for tally in self.tallies), 0)
        rounds_left = self.period_rounds_left if campaign.period else to_horizon
        used = [_expected_use(own) if (own := self._current(a)) else [0.0] * len(limits[0]) for a in self.accounts]
        budgets = (campaign.limits | mandate.budgets).values()
        available = [max(budget - sum(use), 0) for budget, *use in zip(budgets, *used, strict=True)]
        for number, account in enumerate(self.accounts):
            if account.tally and account.is_confirmed:
                rounds, share = account.tally.rounds, min(max(shares[number], MIN_PACED_ROUNDS / (rounds_left or 1)), 1)
                grant = Grant(
                    account.serial,
                    mandate.budgets,
                    mandate.paused,
                    self.period,
                    as_text(limits[number]),
                    [own + share * left for own, left in zip(used[number], available, strict=True)],
                    None if rounds_left is None else rounds + share * rounds_left,
                    None if to_horizon is None else rounds + to_horizon,
                )
                if grant != account.grant or account.tally.policy < shard.policy.number:
                    grants[number] = msgspec.structs.replace(grant, serial=account.serial + 1)
            elif account.grant and account.grant.paused != mandate.paused:  # it moves no money, so it need not wait
                grants[number] = msgspec.structs.replace(
                    account.grant, serial=account.serial + 1, paused=mandate.paused
                )
        return grants

    def _current(self, account: Account) -> Tally | None:
        return account.tally if account.tally and account.tally.period == self.period else None

    def _used_and_ceiling(self, shard: Shard, account: Account) -> tuple[dict[str, int], dict[str, int]]:
        ceiling = from_text(account.ceiling)
        if tally := self._current(account):
            used = {name: int(spent) + int(tally.reserved[name]) for name, spent in tally.spent.items()}
            return used, ceiling
        # It opens the period by whichever budgets it has heard of by then.
        heard = [shard.mandate.budgets, *([account.grant.whole] if account.grant else [])]
        openings = (Mandate(budgets).opening(shard.campaign, shard.shards) for budgets in heard)
        return dict.fromkeys(ceiling, 0), _highest(ceiling, from_text(account.opening), *openings)

    def _shares(self) -> list[float]:
        total, even = sum(account.traffic for account in self.accounts), 1 / len(self.accounts)
        if not total:
            return [even / 2] * len(self.accounts)  # the other half waits to see where the traffic is
        return [EVEN_SHARE * even + (1 - EVEN_SHARE) * account.traffic / total for account in self.accounts]

    def _limits(self, shard: Shard, shares: list[float]) -> list[dict[str, int]]:
        """The busiest come first, and get enough for the dearest action: crumbs on every shard would buy nothing."""
        used, ceilings = zip(*(self._used_and_ceiling(shard, account) for account in self.accounts), strict=True)
        limits: list[dict[str, int]] = [{} for _ in self.accounts]
        for resource, budget in shard.mandate.limits(shard.campaign).items():
            dearest = max(terms.needed.get(resource, 0) for terms in shard.ledger.terms)
            held = [max(ceiling[resource], use[resource]) for ceiling, use in zip(ceilings, used, strict=True)]
            free, left = budget - sum(held), max(budget - sum(use[resource] for use in used), 0)
            unshared = left
            for number in sorted(range(len(shares)), key=lambda number: -shares[number]):
                part = min(max(int(shares[number] * left), dearest), unshared)
                unshared -= part
                # An overrun is no claim on the budget: a limit rises only into what nobody else holds.
                most = max(ceilings[number][resource], held[number] + free)
                limits[number][resource] = limit = min(used[number][resource] + part, most)
                if self.accounts[number].is_confirmed:
                    free -= max(limit - held[number], 0)
        return limits


def _expected_use(tally: Tally) -> list[float]:
    return [from_units(int(spent)) + more for spent, more in zip(tally.spent.values(), tally.expected, strict=True)]
